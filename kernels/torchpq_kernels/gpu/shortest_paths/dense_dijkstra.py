"""The O(N^2) form of Dijkstra's algorithm, for dense graphs on which near-far settles only one vertex per round.

A round relaxes that vertex's edges in parallel, and finds the next vertex by scanning all labels, which costs no more
than the edges do. Both happen in one phase. The scan may miss a label that is being lowered, so the worker that lowers
it reports it too.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ... import gpu_policy
from ...graph import Csr, Query
from ...tensors import code_dtype
from ..primitives.codes import largest
from ..primitives.launch import kernel, work_budget
from ..primitives.phases import (
    DONE,
    GRID_BARRIER_SIZE,
    advance,
    count_resident,
    count_workers,
    enter,
    leave,
    load_volatile,
    new_grid_barrier,
)
from .relax import Edges, SearchLabels, as_edges, edges_of_search, relax_edges

_LANES = tl.constexpr(512)
_MAX_WORKERS = tl.constexpr(32)  # per search, so that one warp can reduce their minima
_SCAN = tl.constexpr(1)  # the first stage only finds a vertex; stage n + 1 is round n


class Searches(NamedTuple):
    labels: torch.Tensor  # [S, N]
    settled: torch.Tensor  # [S, N]
    bounds: torch.Tensor  # [S]
    min_labels: torch.Tensor  # [S, 2, _MAX_WORKERS]: what each worker found in an even and in an odd phase
    min_vertices: torch.Tensor  # the same


def is_dense(csr: Csr) -> bool:
    return (len(csr.offsets) - 1) ** 2 <= gpu_policy.DENSE_VERTICES_PER_EDGE * len(csr.heads)


@triton.jit
def _argmin(label: tl.tensor, vertex: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    min_label = tl.min(label)
    return min_label, tl.max(tl.where(label == min_label, vertex, -1))


@triton.jit
def _settle(
    edges: Edges,
    labels: tl.tensor,
    settled: tl.tensor,
    n_nodes: tl.tensor,
    nearest: tl.tuple,
    bound: tl.tensor,
    worker: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """The worker's part of settling a vertex, or none for -1. Returns the lowest unsettled label that it saw."""
    label, u = nearest
    top = largest(label.dtype)
    stride = tl.num_programs(0) * _LANES
    first, end = tl.load(edges.offsets + u, mask=u >= 0, other=0), tl.load(edges.offsets + u + 1, mask=u >= 0, other=0)
    best = tl.full((_LANES,), top, top.dtype)
    best_vertex = tl.zeros((_LANES,), tl.int32)
    for start in range(worker * _LANES, n_nodes, stride):
        v = start + tl.arange(0, _LANES)
        others = (v < n_nodes) & (v != u)
        vertex_label = load_volatile(labels + v, mask=others, other=top)
        better = (vertex_label < best) & (tl.load(settled + v, mask=others, other=1) == 0)
        best = tl.where(better, vertex_label, best)
        best_vertex = tl.where(better, v, best_vertex)
    for start in range(first + worker * _LANES, end, stride):
        e = start + tl.arange(0, _LANES)
        v, candidate = relax_edges(edges, SearchLabels(labels, None, bound), u, label, e, e < end)
        best_vertex = tl.where(candidate < best, v, best_vertex)
        best = tl.minimum(candidate, best)
    tl.store(settled + u, 1, mask=(u >= 0) & (worker == 0))
    return _argmin(best, best_vertex)


@kernel()
def dense_kernel(
    edges: Edges,
    stride: tl.tensor,
    searches: Searches,
    n_nodes: tl.tensor,
    n_rounds: tl.tensor,
    grid_barriers: tl.tensor,
) -> None:
    row = tl.program_id(1).to(tl.int64)
    labels = searches.labels + row * n_nodes
    settled = searches.settled + row * n_nodes
    bound = tl.load(searches.bounds + row)
    row_edges = edges_of_search(edges, stride)
    workers = tl.arange(0, _MAX_WORKERS)
    grid_barrier = grid_barriers + row * GRID_BARRIER_SIZE
    phase, worker, stage = enter(grid_barrier, _SCAN)
    while stage != DONE:
        now = (2 * row + phase % 2) * _MAX_WORKERS
        after = (2 * row + (phase + 1) % 2) * _MAX_WORKERS
        reported = (workers < tl.num_programs(0)) & (stage != _SCAN)
        label, u = _argmin(
            tl.load(searches.min_labels + now + workers, mask=reported, other=largest(bound.dtype)),
            tl.load(searches.min_vertices + now + workers, mask=reported, other=-1),
        )
        next_stage = DONE
        if (stage == _SCAN) | (label <= bound):
            label, u = _settle(row_edges, labels, settled, n_nodes, (label, u), bound, worker)
            tl.store(searches.min_labels + after + worker, label)
            tl.store(searches.min_vertices + after + worker, u)
            next_stage = tl.where(stage - _SCAN < n_rounds, stage + 1, DONE)
        phase, worker, stage = advance(grid_barrier, phase, worker, stage, next_stage)
    leave(grid_barrier)


def finish(csr: Csr, query: Query, distances: torch.Tensor, settled: torch.Tensor) -> None:
    """Completes each row's search, without a wait. The `settled` vertices are final, and their edges are relaxed."""
    n_rows, n_nodes = distances.shape
    codes = code_dtype(distances.dtype)
    cutoffs = distances.new_full((n_rows,), query.cutoff)
    searches = Searches(
        labels=distances.view(codes),
        settled=settled.view(torch.int8),
        bounds=cutoffs.view(codes),
        min_labels=distances.new_empty(n_rows, 2, _MAX_WORKERS.value, dtype=codes),
        min_vertices=distances.new_empty(n_rows, 2, _MAX_WORKERS.value, dtype=torch.int32),
    )
    edges, stride = as_edges(csr)
    n_workers = count_workers(n_nodes, _LANES.value, min(_MAX_WORKERS.value, count_resident() // n_rows))
    grid_barriers = new_grid_barrier(distances.device, n_rows)
    items_per_round = 2 * n_nodes // n_workers + _LANES.value  # the labels, about as many edges, and a phase
    n_rounds = max(1, min(work_budget(n_workers * n_rows) // items_per_round, gpu_policy.ROUNDS_PER_LAUNCH))
    for _ in range(0, n_nodes, n_rounds):
        query.tighten(cutoffs, distances)
        dense_kernel[n_workers, n_rows](edges, stride, searches, n_nodes, n_rounds, grid_barriers)
