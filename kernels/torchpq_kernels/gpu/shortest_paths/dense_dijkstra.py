"""Dijkstra's algorithm in its first form, for a dense graph on which each round settles just one vertex.

A round gives the lanes to the edges of that vertex, and finds the next by a scan of all labels, which costs no more
than the edges do. Both happen in one phase: whoever lowers a label reports it, so the scan may miss the change.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ...graph import Csr, Query
from ...tensors import code_dtype
from ..primitives.codes import largest
from ..primitives.launch import budget_of, kernel
from ..primitives.phases import DONE, GATE_SIZE, advance, count_workers, enter, leave, new_gate
from .relax import Edges, Labels, as_edges, edges_of_search, offer_edges

_LANES = tl.constexpr(512)
_MOST_WORKERS = tl.constexpr(32)  # for one search: one warp can then compare their reports
_MOST_PROGRAMS = 256  # for all searches together
_ROUNDS_A_LAUNCH = 1024  # between launches, the cutoff falls to the furthest target
_SCAN = tl.constexpr(1)  # the first step only finds a vertex; step n + 1 is round n
_VERTICES_AN_EDGE = 16  # a graph is dense if a scan is at most this many times as long as an average row


class Searches(NamedTuple):
    labels: torch.Tensor  # [S, N]
    settled: torch.Tensor  # [S, N]
    bounds: torch.Tensor  # [S]
    least_labels: torch.Tensor  # [S, 2, _MOST_WORKERS]: what each worker found in an even and in an odd phase
    least_vertices: torch.Tensor  # the same


def is_dense(csr: Csr) -> bool:
    return (len(csr.offsets) - 1) ** 2 <= _VERTICES_AN_EDGE * len(csr.heads)


@triton.jit
def _least(label: tl.tensor, vertex: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    least = tl.min(label)
    return least, tl.max(tl.where(label == least, vertex, -1))


@triton.jit
def _settle(
    edges: Edges,
    labels: tl.tensor,
    settled: tl.tensor,
    n_nodes: tl.tensor,
    least: tl.tuple,
    bound: tl.tensor,
    worker: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """The worker's share of settling a vertex, or none for -1. Returns the least unsettled label that it saw."""
    label, u = least
    top = largest(label.dtype)
    stride = tl.num_programs(0) * _LANES
    first, end = tl.load(edges.offsets + u, mask=u >= 0, other=0), tl.load(edges.offsets + u + 1, mask=u >= 0, other=0)
    best = tl.full((_LANES,), top, top.dtype)
    best_vertex = tl.zeros((_LANES,), tl.int32)
    for start in range(worker * _LANES, n_nodes, stride):
        v = start + tl.arange(0, _LANES)
        others = (v < n_nodes) & (v != u)
        its_label = tl.load(labels + v, mask=others, other=top, volatile=True)
        better = (its_label < best) & (tl.load(settled + v, mask=others, other=1) == 0)
        best = tl.where(better, its_label, best)
        best_vertex = tl.where(better, v, best_vertex)
    for start in range(first + worker * _LANES, end, stride):
        e = start + tl.arange(0, _LANES)
        v, offer = offer_edges(edges, Labels(labels, None, bound), u, label, e, e < end)
        best_vertex = tl.where(offer < best, v, best_vertex)
        best = tl.minimum(offer, best)
    tl.store(settled + u, 1, mask=(u >= 0) & (worker == 0))
    return _least(best, best_vertex)


@kernel()
def dense_kernel(
    edges: Edges, stride: tl.tensor, searches: Searches, n_nodes: tl.tensor, n_rounds: tl.tensor, gates: tl.tensor
) -> None:
    row = tl.program_id(1).to(tl.int64)
    labels = searches.labels + row * n_nodes
    settled = searches.settled + row * n_nodes
    bound = tl.load(searches.bounds + row)
    its_edges = edges_of_search(edges, stride)
    workers = tl.arange(0, _MOST_WORKERS)
    gate = gates + row * GATE_SIZE
    phase, worker, step = enter(gate, _SCAN)
    while step != DONE:
        now = (2 * row + phase % 2) * _MOST_WORKERS
        after = (2 * row + (phase + 1) % 2) * _MOST_WORKERS
        reported = (workers < tl.num_programs(0)) & (step != _SCAN)
        label, u = _least(
            tl.load(searches.least_labels + now + workers, mask=reported, other=largest(bound.dtype)),
            tl.load(searches.least_vertices + now + workers, mask=reported, other=-1),
        )
        following = DONE
        if (step == _SCAN) | (label <= bound):
            label, u = _settle(its_edges, labels, settled, n_nodes, (label, u), bound, worker)
            tl.store(searches.least_labels + after + worker, label)
            tl.store(searches.least_vertices + after + worker, u)
            following = tl.where(step - _SCAN < n_rounds, step + 1, DONE)
        phase, worker, step = advance(gate, phase, worker, step, following)
    leave(gate)


def finish(csr: Csr, query: Query, distances: torch.Tensor, settled: torch.Tensor) -> None:
    """Completes each row's search, without a wait. The `settled` vertices are final, and their edges are relaxed."""
    n_rows, n_nodes = distances.shape
    codes = code_dtype(distances.dtype)
    cutoffs = distances.new_full((n_rows,), query.cutoff)
    searches = Searches(
        labels=distances.view(codes),
        settled=settled.view(torch.int8),
        bounds=cutoffs.view(codes),
        least_labels=distances.new_empty(n_rows, 2, _MOST_WORKERS.value, dtype=codes),
        least_vertices=distances.new_empty(n_rows, 2, _MOST_WORKERS.value, dtype=torch.int32),
    )
    edges, stride = as_edges(csr)
    n_workers = count_workers(n_nodes, _LANES.value, min(_MOST_WORKERS.value, _MOST_PROGRAMS // n_rows))
    gates = new_gate(distances.device, n_rows)
    items_a_round = 2 * n_nodes // n_workers + _LANES.value  # the labels, about as many edges, and a phase
    n_rounds = max(1, min(budget_of(n_workers * n_rows) // items_a_round, _ROUNDS_A_LAUNCH))
    for _ in range(0, n_nodes, n_rounds):
        query.tighten(cutoffs, distances)
        dense_kernel[n_workers, n_rows](edges, stride, searches, n_nodes, n_rounds, gates)
