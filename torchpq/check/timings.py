"""A few small timings beside plain PyTorch on the same device. They reveal a slow path, but are not a benchmark."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import torch

from .. import ops
from ..graph import Graph
from ..heap import BucketHeap
from ..queue import BatchedQueue
from ..shortest_paths import grid_distances, sssp

_SECONDS = 0.2  # spent on each side of a comparison
_BATCH = 1024
_EDGES_PER_VERTEX = 8
_MAP_SIDE = 64
_N_QUEUES = 64
_N_POPPED = 8


class Comparison(NamedTuple):
    """A call of torchpq, and one of plain torch. Both calls give the same tensor, and can be repeated."""

    work: str
    ours: Callable[[], torch.Tensor]
    peer: str
    theirs: Callable[[], torch.Tensor]


def measure_us(run: Callable[[], object], device: torch.device) -> float:
    """The mean time of a warm call. Calls are timed in growing bursts, with one synchronisation after each burst."""
    synchronize = torch.get_device_module(device).synchronize
    n_calls = 1
    while True:
        synchronize(device)
        start = time.perf_counter()
        for _ in range(n_calls):
            run()
        synchronize(device)
        if (seconds := time.perf_counter() - start) > _SECONDS / 2:
            return 1e6 * seconds / n_calls
        n_calls *= 2


def relax_edges(edges: torch.Tensor, weights: torch.Tensor, n_nodes: int) -> torch.Tensor:
    """The distances from vertex 0, by Bellman-Ford."""
    distances = weights.new_full((n_nodes,), torch.inf).index_fill(0, edges.new_zeros(1), 0)
    while True:
        lowered = distances.scatter_reduce(0, edges[1], distances[edges[0]] + weights, "amin")
        if torch.equal(lowered, distances):
            return distances
        distances = lowered


def relax_cells(costs: torch.Tensor, seeds: torch.Tensor) -> torch.Tensor:
    """The same on `[B, H, W]` maps whose cells have 8 neighbours."""
    field = torch.full_like(costs, torch.inf).masked_fill(seeds, 0)
    while True:
        lowered = field.minimum(costs - torch.nn.functional.max_pool2d(-field, 3, stride=1, padding=1))
        if torch.equal(lowered, field):
            return field
        field = lowered


def compare_heap(device: torch.device, n: int) -> Comparison:
    flat = torch.randperm(n).float().to(device)
    heap = BucketHeap(_BATCH, device=device, validate=False, num_keys=n)
    heap.update(torch.arange(n, device=device), flat)

    def ours() -> torch.Tensor:
        keys, priorities, _ = heap.extract_padded(_BATCH)
        heap.update(keys, priorities + n)
        return keys

    def theirs() -> torch.Tensor:
        priorities, keys = flat.topk(_BATCH, largest=False)
        flat[keys] = priorities + n
        return keys

    return Comparison(f"Pop and push {_BATCH:,} on a heap of {n:,}", ours, "topk", theirs)


def compare_queues(device: torch.device, n: int) -> Comparison:
    flat = torch.randperm(n).float().view(_N_QUEUES, -1).to(device)
    queues = BatchedQueue(_N_QUEUES, 2 * flat.shape[1], device=device, validate=False)
    queues.push(flat)

    def ours() -> torch.Tensor:
        priorities, _, _ = queues.pop(_N_POPPED)
        queues.push(priorities + n)
        return priorities

    def theirs() -> torch.Tensor:
        priorities, columns = flat.topk(_N_POPPED, largest=False)
        flat.scatter_(1, columns, priorities + n)
        return priorities

    return Comparison(f"Pop and push {_N_POPPED} on {_N_QUEUES} queues of {flat.shape[1]:,}", ours, "topk", theirs)


def compare_selection(device: torch.device, n: int) -> Comparison:
    values = torch.rand(n).to(device)
    return Comparison(
        f"The median of {n:,}",
        lambda: ops.select_kth(values, n // 2, validate=False),
        "kthvalue",
        lambda: values.kthvalue(n // 2).values,
    )


def compare_graph(device: torch.device, n: int) -> Comparison:
    n_nodes = n // _EDGES_PER_VERTEX
    edges = torch.randint(n_nodes, (2, n)).to(device)
    weights = torch.rand(n).to(device)
    graph = Graph(edges, weights, n_nodes)
    work = f"Distances along {n:,} random edges"
    return Comparison(
        work, lambda: sssp(graph, 0).distances, "Bellman-Ford", lambda: relax_edges(edges, weights, n_nodes)
    )


def compare_grids(device: torch.device, n: int) -> Comparison:
    costs = (1 + torch.rand(math.ceil(n / _MAP_SIDE**2), _MAP_SIDE, _MAP_SIDE)).to(device)
    seeds = torch.arange(_MAP_SIDE**2, device=device).view(_MAP_SIDE, _MAP_SIDE) == 0
    work = f"Distances on {len(costs)} maps of {_MAP_SIDE} x {_MAP_SIDE}"
    return Comparison(work, lambda: grid_distances(costs, seeds), "max_pool2d", lambda: relax_cells(costs, seeds))


COMPARISONS = {
    "BucketHeap": compare_heap,
    "BatchedQueue": compare_queues,
    "ops.select_kth": compare_selection,
    "sssp": compare_graph,
    "grid_distances": compare_grids,
}
