"""Shortest paths by rounds: relax the pile's vertices within `step` of its least distance, and pass on the rest.

The step adapts so that a round's edges about pay for scanning the pile. While its pile is small, a search is one
program that runs round after round. A large pile gets the whole device, `_WIDE_ROUNDS` rounds to a launch. A search
whose work outgrows the graph, or whose rounds are too many to pay, is left to an exact method: that of `dense` on a
dense graph, and otherwise the host's.
"""

from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl

from ..graph import NO_LABEL, Csr, Query
from . import dense
from .codes import code_dtype, largest
from .launch import kernel
from .phases import DONE, GATE_SIZE, advance, enter, leave, new_gate
from .relax import VERTICES, Edges, enqueue, relax

# A search's record has three slots: a round reads one, fills the next and clears the third. Its totals follow.
_LEAST, _EDGES, _SCANNED, _STEP, _SETTLED, _CUTOFF, _SLOT = (tl.constexpr(i) for i in (0, 1, 2, 3, 4, 5, 8))
_ROUND, _WORK, _RECORD = (tl.constexpr(i) for i in (24, 25, 32))
_ROUND_WORK = tl.constexpr(512)  # about what one program does in the time of an idle round
_SOLO_ROUNDS, _SOLO_WORK, _WIDE_ROUNDS, _WIDE_WORKERS = 2**14, 2**14, 24, 128
_PATIENCE = 64  # the work allowed, in multiples of the edges and vertices
_HOST_ITEMS_A_ROUND = 512  # the edges and vertices that the host gets through in the time of a round
_SPARE_ROUNDS = 2048  # for a small graph: a hand-over has fixed costs too
_ROWS_SIDE_BY_SIDE = 256  # about how many searches a device runs at once
_DENSE_ROUNDS_A_ROUND, _SPARE_DENSE_ROUNDS = 64, 48  # the same for `dense`, which takes a round for each vertex


class Searches(NamedTuple):
    labels: torch.Tensor  # [S, N]
    stamps: torch.Tensor  # [S, N]
    piles: torch.Tensor  # [S, 2, N]
    sizes: torch.Tensor  # [S, 3]
    records: torch.Tensor  # [S, _RECORD]
    bounds: torch.Tensor  # [S]


@triton.jit
def _plan(now: tl.tensor, n: tl.tensor, least_step: tl.tensor, DTYPE: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """This round's step, and the code of its limit."""
    least, n_edges = tl.load(now + _LEAST), tl.load(now + _EDGES)
    step = tl.load(now + _STEP).to(tl.float64, bitcast=True)
    wanted = tl.maximum(tl.load(now + _SCANNED), _ROUND_WORK)
    step = tl.where(n_edges > 2 * wanted, 0.6 * step, tl.where((n_edges < wanted) & (n > 0), 1.5 * step, step))
    step = tl.minimum(tl.maximum(step, least_step.to(tl.float64, bitcast=True)), 1e30)
    if tl.float32 == DTYPE:
        limit = (least.to(tl.int32).to(DTYPE, bitcast=True) + step.to(DTYPE)).to(tl.int32, bitcast=True).to(tl.int64)
    elif tl.float64 == DTYPE:
        limit = (least.to(DTYPE, bitcast=True) + step).to(tl.int64, bitcast=True)
    else:
        limit = least + tl.minimum(step, 1e18).to(tl.int64)
    return step, tl.maximum(limit, least)


@triton.jit
def _settle_targets(labels: tl.tensor, goal: tl.tuple, now: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """How many leading targets are settled, and the cutoff, which falls to the least distance once all are."""
    targets, n_targets = goal
    n_settled, cutoff = tl.load(now + _SETTLED), tl.load(now + _CUTOFF)
    if n_settled < n_targets:
        least = tl.load(now + _LEAST)
        i = n_settled + tl.arange(0, VERTICES)
        v = tl.load(targets + i, mask=i < n_targets, other=0)
        # An atomic read, so that every warp sees the same value.
        label = tl.atomic_max(labels + v, 0, mask=i < n_targets, sem="relaxed")
        n_settled = tl.min(tl.where((i < n_targets) & (label <= least), n_settled + VERTICES, i))
        cutoff = tl.where(n_settled == n_targets, tl.minimum(cutoff, least), cutoff)
    return n_settled, cutoff


@triton.jit
def run_round(
    edges: Edges, searches: Searches, distances: tl.tensor, goal: tl.tuple, shape: tl.tuple, row: tl.tensor,
    number: tl.tensor, worker: tl.tensor, n_workers: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """One worker's share of a round. Returns the size of the pile, 0 when the search is over, and the work done."""
    n_nodes, least_step = shape
    record, sizes = searches.records + row * _RECORD, searches.sizes + row * 3
    now, after = record + number % 3 * _SLOT, record + (number + 1) % 3 * _SLOT
    first = row.to(tl.int64) * n_nodes
    labels, pile = searches.labels + first, searches.piles + 2 * first + number % 2 * n_nodes
    next_pile = searches.piles + 2 * first + (number + 1) % 2 * n_nodes
    sink = (next_pile, sizes + (number + 1) % 3, searches.stamps + first, number + 1)
    top = largest(labels.dtype.element_ty)
    n, bound = tl.load(sizes + number % 3), tl.load(searches.bounds + row)
    n = tl.where(tl.load(now + _LEAST) <= tl.load(now + _CUTOFF), n, 0)
    step, limit = _plan(now, n, least_step, edges.weights.dtype.element_ty)
    if distances is not None:
        distances += first
        limit = top
    if worker == 0:
        n_settled, cutoff = _settle_targets(labels, goal, now)
        tl.store(after + _SETTLED, n_settled)
        tl.store(after + _CUTOFF, cutoff)
        tl.store(after + _STEP, step.to(tl.int64, bitcast=True))
        tl.store(after + _SCANNED, n)
        tl.store(record + (number + 2) % 3 * _SLOT + _LEAST, largest(tl.int64))
        tl.store(record + (number + 2) % 3 * _SLOT + _EDGES, 0)
        tl.store(sizes + (number + 2) % 3, 0)

    # With workers to spare, several share a tile and each takes a slice of its vertices' edges.
    n_tiles = tl.cdiv(n, VERTICES)
    n_parts = tl.maximum(n_workers // tl.maximum(n_tiles, 1), 1)
    degrees, leasts = tl.zeros((VERTICES,), tl.int32), tl.full((VERTICES,), top, top.dtype)
    for task in range(worker, n_tiles * n_parts, n_workers):
        i = task // n_parts * VERTICES + tl.arange(0, VERTICES)
        u = tl.load(pile + i, mask=i < n, other=0)
        label = tl.load(labels + u, mask=i < n, other=0, volatile=True)
        far = (i < n) & (label > limit)
        enqueue(sink, u, far, False)
        near = (i < n) & ~far
        degree, offered = relax(edges, labels, distances, u, label, near, task % n_parts, n_parts, bound, sink)
        degrees += degree
        leasts = tl.minimum(leasts, tl.minimum(offered, tl.where(far, label, top)))
    n_edges, least = tl.sum(degrees), tl.min(leasts)
    tl.atomic_min(after + _LEAST, least.to(tl.int64), sem="relaxed")
    tl.atomic_add(after + _EDGES, n_edges.to(tl.int64), sem="relaxed")
    tl.atomic_add(record + _WORK, (n_edges + tl.where(worker == 0, n, 0)).to(tl.int64), sem="relaxed")
    return n, n + n_edges


@kernel(n_threads=VERTICES.value)
def solo_kernel(
    edges: Edges, searches: Searches, distances: tl.tensor, targets: tl.tensor, n_targets: tl.tensor,
    n_nodes: tl.tensor, least_step: tl.int64, n_done: tl.tensor, n_rounds: tl.tensor, most_work: tl.tensor,
) -> None:  # fmt: skip
    """`n_done` is the rounds that a wide launch has run since this kernel last counted."""
    row = tl.program_id(0)
    counter = searches.records + row * _RECORD + _ROUND
    number = tl.load(counter).to(tl.int32) + n_done
    end = number + n_rounds
    while number < end:
        n, work = run_round(edges, searches, distances, (targets, n_targets), (n_nodes, least_step), row, number, 0, 1)
        number += 1
        end = tl.where((n == 0) | (work > most_work), number, end)
        tl.debug_barrier()
    tl.store(counter, number)


@kernel(n_threads=VERTICES.value)
def wide_kernel(
    edges: Edges, searches: Searches, distances: tl.tensor, targets: tl.tensor, n_targets: tl.tensor,
    n_nodes: tl.tensor, least_step: tl.int64, n_rounds: tl.tensor, gates: tl.tensor,
) -> None:  # fmt: skip
    row = tl.program_id(1)
    first = tl.load(searches.records + row * _RECORD + _ROUND).to(tl.int32)
    gate, goal, shape = gates + row * GATE_SIZE, (targets, n_targets), (n_nodes, least_step)
    phase, worker, step = enter(gate, 1)
    while step != DONE:
        run_round(edges, searches, distances, goal, shape, row, first + phase, worker, tl.num_programs(0))
        phase, worker, step = advance(gate, phase, worker, step, tl.where(step == n_rounds, DONE, step + 1))
    leave(gate)


def rounds_worth_running(csr: Csr, n_searches: int = 1) -> int:
    """After this many rounds, a GPU has spent about as long as the host would on these searches from their start."""
    n_items = (len(csr.heads) + len(csr.offsets)) * min(n_searches, _ROWS_SIDE_BY_SIDE)
    return n_items // _HOST_ITEMS_A_ROUND + _SPARE_ROUNDS


def _new_searches(labels: torch.Tensor, sources: torch.Tensor, bounds: torch.Tensor) -> Searches:
    n_rows, n_nodes = labels.shape
    labels.scatter_(1, sources.long(), 0)
    piles, sizes = sources.new_empty(n_rows, 2, n_nodes), sources.new_zeros(n_rows, 3)
    piles[:, 0, : sources.shape[1]], sizes[:, 0] = sources, sources.shape[1]
    records = labels.new_zeros(n_rows, _RECORD.value, dtype=torch.int64)
    records[:, _CUTOFF.value] = records[:, _SLOT.value + _LEAST.value] = NO_LABEL
    return Searches(labels, sources.new_zeros(n_rows, n_nodes), piles, sizes, records, bounds)


def _run(
    csr: Csr, searches: Searches, distances: torch.Tensor | None, targets: torch.Tensor, most_rounds: int
) -> list[tuple[int, torch.Tensor]]:
    """Returns the rows that it gave up on, and their piles."""
    n_rows, n_nodes = searches.labels.shape
    least_step = int(np.float64(csr.least_weight).view(np.int64))
    shared = Edges(*csr[:3]), searches, distances, targets, len(targets), n_nodes, least_step
    n_workers = _WIDE_WORKERS // n_rows
    most_work, gates = (_SOLO_WORK, new_gate(targets.device, n_rows)) if n_workers > 1 else (2**31 - 1, None)
    patience, n_wide, n_run = _PATIENCE * (len(csr.heads) + n_nodes) + 2**24, 0, 0
    while True:
        solo_kernel[n_rows](*shared, n_wide, min(_SOLO_ROUNDS, max(most_rounds - n_run, 1)), most_work)
        status = torch.cat([searches.records[:, _ROUND.value : _WORK.value + 1], searches.sizes], 1).tolist()
        left = [(row, number, work, n[number % 3]) for row, (number, work, *n) in enumerate(status) if n[number % 3]]
        hopeful = [number for _, number, work, _ in left if number < most_rounds and work <= patience]
        if not hopeful:
            return [(row, searches.piles[row, number % 2, :n]) for row, number, _, n in left]
        if gates is not None:
            wide_kernel[n_workers, n_rows](*shared, _WIDE_ROUNDS, gates)
            n_wide = _WIDE_ROUNDS
        n_run = min(hopeful) + n_wide


def rows_at_once(csr: Csr) -> int:
    """How many searches keep their scratch, 12 bytes a vertex each, under 400 MB."""
    return max(1, min(2**25 // len(csr.offsets), 2**14))


def search(csr: Csr, sources: torch.Tensor, query: Query, distances: torch.Tensor) -> list[tuple[int, torch.Tensor]]:
    """Fills a row of `distances` from each row of distinct `sources`. Returns the unfinished rows and their piles."""
    codes = code_dtype(distances.dtype)
    bounds = distances.new_full((len(sources),), query.cutoff).view(codes)
    searches = _new_searches(distances.fill_(query.unreached).view(codes), sources, bounds)
    if not dense.is_dense(csr):
        return _run(csr, searches, None, query.targets, rounds_worth_running(csr, len(sources)))
    most_rounds = distances.shape[1] // _DENSE_ROUNDS_A_ROUND + _SPARE_DENSE_ROUNDS
    if rows := [row for row, _ in _run(csr, searches, None, query.targets, most_rounds)]:
        unfinished = distances[rows]
        least_pending = searches.records[rows, _LEAST.value : _ROUND.value : _SLOT.value].amin(1, keepdim=True)
        dense.finish(csr, query, unfinished, unfinished.view(codes) < least_pending)
        distances[rows] = unfinished
    return []


def grow_trees(
    csr: Csr, sources: torch.Tensor, distances: torch.Tensor, bounds: torch.Tensor
) -> tuple[torch.Tensor, list[int]]:
    """Labels the vertices within each row's bound by a breadth-first search along the edges of shortest paths.

    Returns the labels, and the rows that are left to the host.
    """
    labels, codes = torch.full_like(distances, NO_LABEL, dtype=torch.int64), code_dtype(distances.dtype)
    searches, most_rounds = _new_searches(labels, sources, bounds.view(codes)), rounds_worth_running(csr, len(sources))
    return labels, [row for row, _ in _run(csr, searches, distances.view(codes), sources.new_empty(0), most_rounds)]
