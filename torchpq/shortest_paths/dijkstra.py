"""The loop of `par_dijkstra` on each backend's heap. Vertex ids are dense, so the heap is given `num_keys`."""

import numpy as np
import torch

from torchpq_kernels.graph import Csr, Network, Query, RoundPlan, rows_of

from .._core.backend import MAX_ITEMS
from .._core.inputs import Batch
from .._core.streams import CallingStream

_EDGES_A_ROUND = {"cpu": 384, "triton": 4096}  # what the default batch aims at
# Between calls and launches, Python sees Ctrl-C and the cutoff falls to the furthest target.
_EDGES_A_CALL = 2**18
_ROUNDS_A_LAUNCH, _ROUNDS_A_LAUNCH_TO_TARGETS = 1024, 32
_MOST_LAUNCHES_A_WAIT = 16
_LOOSE_BOUND = 4  # times an average batch's edges


def _plan_round(size: int | None, backend: str, csr: Csr) -> RoundPlan:
    n_nodes = len(csr.offsets) - 1
    size = min(size or max(1, _EDGES_A_ROUND[backend] * n_nodes // max(len(csr.heads), 1)), n_nodes)
    degrees = csr.offsets.diff()
    most_edges = size * int(degrees.max())
    if most_edges > _LOOSE_BOUND * size * len(csr.heads) // n_nodes:  # a few hubs: worth a selection
        most_edges = int(degrees.topk(size, sorted=False).values.sum())
    most_edges = max(1, min(most_edges, len(csr.heads)))
    return RoundPlan(size, min(most_edges, n_nodes), most_edges)


def run_dijkstra(
    batch: int | None, backend: str, network: Network, sources: torch.Tensor, query: Query, distances: torch.Tensor
) -> None:
    assert isinstance(network, Csr)
    if not distances.fill_(query.unreached).numel():
        return
    planned, search = _plan_round(batch, backend, network), _on_triton if backend == "triton" else _on_cpu
    for i, row in enumerate(distances):
        keys = sources[i].nonzero()[:, 0] if sources.dtype == torch.bool else sources[i].long()
        if len(keys):
            csr = network._replace(weights=rows_of(network.weights, [i]))
            with CallingStream(distances.device):
                search(
                    planned, csr, query._replace(targets=rows_of(query.targets, [i])), row.index_fill_(0, keys, 0), keys
                )


def _lower_to_targets(cutoff: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
    if query.targets.numel():  # nothing past the furthest target matters
        cutoff.clamp_(max=distances[query.targets].max())


def _on_triton(batch: RoundPlan, csr: Csr, query: Query, distances: torch.Tensor, pending: torch.Tensor) -> None:
    """Runs the search from the `pending` vertices. The host takes over if the rounds are too many to pay."""
    from torchpq_kernels.gpu.shortest_paths.dijkstra import Rounds
    from torchpq_kernels.gpu.shortest_paths.distances import rounds_worth_running

    from ..heap.triton_engine import TritonHeap

    heap = TritonHeap(max(batch.size, batch.most_improved), distances.dtype, distances.device, len(distances))
    heap.write(Batch(pending, distances[pending], None), False)
    levels, cutoff = heap.levels, distances.new_full((1,), query.cutoff)
    rounds = Rounds(csr, distances, cutoff, levels.levels[0], batch)
    width, capacity = (levels.schedule.widths[0], levels.buckets[0].capacity) if levels.last else (0, 2 * MAX_ITEMS - 1)
    n_rounds = min(_ROUNDS_A_LAUNCH_TO_TARGETS if query.targets.numel() else _ROUNDS_A_LAUNCH, rounds.most_rounds)
    most_rounds, n_launches = rounds_worth_running(csr), 1
    while True:
        for _ in range(n_launches):
            levels.open(0, width, width)
            with levels.orders[0]:
                rounds.run(width, capacity, n_rounds)
            levels.close(0, width, width)
            _lower_to_targets(cutoff, query, distances)
        n_done, finished = rounds.status()
        if finished:
            return
        if n_done >= most_rounds:
            break
        n_launches = min(2 * n_launches, _MOST_LAUNCHES_A_WAIT, -((n_done - most_rounds) // n_rounds))
    heap.forget_size()
    csr, on_host = csr.on_host(), distances.cpu()
    _on_cpu(batch, csr, query.on_host(), on_host, heap.extract(len(distances), False)[0].cpu())
    distances.copy_(on_host)


def _on_cpu(batch: RoundPlan, csr: Csr, query: Query, distances: torch.Tensor, pending: torch.Tensor) -> None:
    from torchpq_kernels.cpu.primitives.native import as_unsigned
    from torchpq_kernels.cpu.shortest_paths.dijkstra import SHORT_ROW, Entries, run_rounds
    from torchpq_kernels.cpu.shortest_paths.edges import as_edges

    from ..heap.cpu_engine import CpuHeap

    heap, cutoff = CpuHeap(distances.dtype, len(distances)), distances.new_full((1,), query.cutoff)
    heap.reserve(len(pending))
    heap.write(Batch(pending, distances[pending], None), False)
    edges, labels = as_edges(csr), as_unsigned(distances)
    n_improved = batch.most_edges + SHORT_ROW
    extracted = Entries(np.empty(batch.size, np.int64), np.empty(batch.size, distances.numpy().dtype))
    improved = Entries(np.empty(n_improved, np.int64), np.empty(n_improved, labels.dtype))
    search = edges, labels, as_unsigned(cutoff), extracted, improved
    while not heap.is_empty():
        heap.reserve(len(distances) + n_improved)
        run_rounds(heap.table, heap.pairs, heap.state, *search, _EDGES_A_CALL)
        _lower_to_targets(cutoff, query, distances)
