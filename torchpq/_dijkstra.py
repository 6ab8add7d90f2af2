"""The loop of `par_dijkstra` on each backend's heap."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torchpq_kernels.graph import Csr, Query

from ._backend import kernels
from .heap import new_engine

_EDGES_A_ROUND = {"cpu": 128, "triton": 4096}
_ROUNDS_A_WAIT = 32
_EDGES_A_CALL = 2**18  # between calls, Python sees Ctrl-C and the targets are looked at


def run_dijkstra(
    batch: int | None, backend: str, csr: Csr, sources: torch.Tensor, query: Query, distances: torch.Tensor
) -> None:
    n_nodes, n_edges = distances.shape[1], len(csr.heads)
    if not sources.numel():
        distances.fill_(query.unreached)
        return
    batch = min(batch or max(1, _EDGES_A_ROUND[backend] * n_nodes // max(n_edges, 1)), n_nodes)
    most_edges = max(1, int(csr.offsets.diff().topk(batch, sorted=False).values.sum()))
    rounds = _triton_rounds if backend == "triton" else _cpu_rounds
    for row, keys in zip(distances, sources.long(), strict=True):
        row.fill_(query.unreached).index_fill_(0, keys, 0)
        heap = new_engine(backend, max(batch, min(most_edges, n_nodes)), row.dtype, row.device, n_nodes)
        heap.reserve(len(keys))
        heap.write(keys, row[keys], None, False)
        cutoff = row.new_full((1,), query.cutoff)
        for _ in rounds(heap, csr, row, cutoff, batch, most_edges):
            if len(query.targets):  # nothing past the furthest target matters
                cutoff.clamp_(max=row[query.targets].max())
            if heap.is_empty():
                break


def _triton_rounds(
    heap: Any, csr: Csr, distances: torch.Tensor, cutoff: torch.Tensor, batch: int, most_edges: int
) -> Iterator[None]:
    relax = kernels("triton", "dijkstra").Relaxer(csr, distances, cutoff, min(most_edges, len(distances)))
    while True:
        for _ in range(min(_ROUNDS_A_WAIT, len(distances))):
            vertices, _, valid = heap.extract_padded(batch)
            heap.write(*relax(vertices, valid), False)
        yield


def _cpu_rounds(
    heap: Any, csr: Csr, distances: torch.Tensor, cutoff: torch.Tensor, batch: int, most_edges: int
) -> Iterator[None]:
    as_array, dtype = kernels("cpu", "sssp").as_array, distances.numpy().dtype
    graph = csr.offsets.numpy(), csr.heads.numpy(), as_array(csr.weights), as_array(distances)
    buffers = [np.empty(n, kind) for n in (batch, most_edges + 1) for kind in (np.int64, dtype)]
    while True:
        heap.reserve_entries(len(distances) + 2 * most_edges + 1)
        arrays = heap.table, heap.pairs, heap.state, *graph, *buffers, as_array(cutoff)
        kernels("cpu", "dijkstra").run_rounds(*arrays, _EDGES_A_CALL)
        yield
