"""Near-far: delta-stepping (Meyer et al.) with two buckets, after Davidson et al. (2014).

This kernel takes any frontier, on one program or on many, with one phase per round. Each program has a work budget per
launch, so that a display's watchdog never kills it. A round that would exceed the budget defers its remaining near
vertices as if they were far.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..primitives.codes import largest
from ..primitives.launch import kernel
from ..primitives.phases import DONE, advance, enter, leave, load_volatile
from .near_far_state import (
    GRID_BARRIER,
    MIN_LABEL,
    N_EDGES,
    NEXT_ROUND,
    ROUND,
    ROUND_WORK,
    SPENT,
    WORK,
    NearFarBuffers,
    RoundState,
    SearchRow,
    adapt_delta,
    clear_slot,
    find_threshold,
    frontier_of,
    is_unfinished,
    load_slot,
    own_row,
    settle_targets,
    slot_of,
    store_round_state,
    vertices_of,
)
from .relax import BLOCK_VERTICES, EdgeRanges, Edges, SearchLabels, edges_of_search, enqueue, load_edge_ranges, relax

_RUN = tl.constexpr(1)
_COUNT = tl.constexpr(2)
ANY_WORK = tl.constexpr(2**31 - 1)
_OVERSHOOT = tl.constexpr(8)  # a round may exceed the work that its launch is meant for by this factor


class _Round(NamedTuple):
    number: tl.tensor
    size: tl.tensor  # of the frontier
    threshold: tl.tensor
    allowance: tl.tensor  # the edges that a worker may relax
    must_advance: tl.tensor  # whether a worker relaxes its first vertex even beyond the allowance


@triton.jit
def _find_deferred(degree: tl.tensor, n_relaxed: tl.tensor, this: _Round) -> tl.tensor:
    end = n_relaxed + tl.cumsum(degree, 0)
    return (degree > 0) & (end > this.allowance) & ~(this.must_advance & (end == degree))


@triton.jit
def _relax_near(edges: Edges, search: SearchLabels, row: SearchRow, this: _Round, worker: tl.tensor) -> None:
    """Relaxes the near vertices, and queues the far ones again. Spare workers share a tile by slicing its edges."""
    top = largest(search.labels.dtype.element_ty)
    vertices = vertices_of(row, this.number)
    frontier = frontier_of(row, this.number + 1)
    n_tiles = tl.cdiv(this.size, BLOCK_VERTICES)
    n_parts = tl.maximum(tl.num_programs(0) // n_tiles, 1)
    n_wanted = 0
    n_relaxed = 0
    min_label = tl.full((BLOCK_VERTICES,), top, top.dtype)
    for task in range(worker, n_tiles * n_parts, tl.num_programs(0)):
        i = task // n_parts * BLOCK_VERTICES + tl.arange(0, BLOCK_VERTICES)
        u = tl.load(vertices + i, mask=i < this.size, other=0)
        label = load_volatile(search.labels + u, mask=i < this.size, other=0)
        far = (i < this.size) & (label > this.threshold)
        _, _, first, degree = load_edge_ranges(edges, u, label, (i < this.size) & ~far, task % n_parts, n_parts)
        n_edges = tl.sum(degree)
        n_wanted += n_edges
        if n_relaxed + n_edges > this.allowance:
            far |= _find_deferred(degree, n_relaxed, this)
            n_edges = tl.sum(tl.where(far, 0, degree))
        degree = tl.where(far, 0, degree)  # AMD's compiler fails if this is inside the branch
        n_relaxed += n_edges
        enqueue(frontier, u, far, MANY=False)
        min_label = tl.minimum(min_label, tl.where(far, label, top))
        min_label = tl.minimum(min_label, relax(edges, search, EdgeRanges(u, label, first, degree), frontier))
    after = slot_of(row, this.number + 1)
    tl.atomic_min(after + MIN_LABEL, tl.min(min_label).to(tl.int64), sem="relaxed")
    tl.atomic_add(after + N_EDGES, tl.cast(n_wanted, tl.int64), sem="relaxed")
    tl.atomic_add(row.record + WORK, (n_relaxed + tl.where(worker == 0, this.size, 0)).to(tl.int64), sem="relaxed")


@triton.jit
def _keep_record(
    row: SearchRow, labels: tl.tensor, state: RoundState, number: tl.tensor, delta: tl.tensor, spent: tl.tensor
) -> None:
    n_settled, cutoff = settle_targets(row, labels, state)
    store_round_state(slot_of(row, number + 1), state.size, delta, n_settled, cutoff)
    tl.store(slot_of(row, number + 1) + SPENT, spent)
    clear_slot(slot_of(row, number + 2))
    tl.store(row.record + NEXT_ROUND, number + 1)


@kernel(n_threads=BLOCK_VERTICES.value)
def near_far_kernel(
    edges: Edges,
    weight_stride: tl.tensor,
    searches: NearFarBuffers,
    n_nodes: tl.tensor,
    capacity: tl.tensor,
    n_targets: tl.tensor,
    target_stride: tl.tensor,
    min_delta: tl.int64,
    last_round: tl.tensor,
    budget: tl.tensor,
    min_work: tl.tensor,
    max_work: tl.tensor,
) -> None:
    """Runs each search for as long as the work of its rounds lies between `min_work` and `max_work`."""
    row = own_row(searches, n_nodes, capacity, n_targets, target_stride)
    number = tl.program_id(1).to(tl.int64)
    bound = tl.load(searches.bounds + number)
    row_edges = edges_of_search(edges, weight_stride)
    # This is made here, because a function of Triton 3.5 cannot return a tuple that holds None.
    if searches.distances is None:
        search = SearchLabels(searches.labels + number * n_nodes, None, bound)
    else:
        search = SearchLabels(searches.labels + number * n_nodes, searches.distances + number * n_nodes, bound)
    max_edges = tl.minimum(max_work, ANY_WORK // _OVERSHOOT) * _OVERSHOOT

    phase, worker, stage = enter(row.record + GRID_BARRIER, _RUN)
    first_round = tl.load(row.record + ROUND, mask=stage == _RUN, other=0).to(tl.int32)
    while stage != DONE:
        next_stage = DONE
        if stage == _RUN:
            next_stage = _COUNT
            slot = slot_of(row, first_round + phase)
            state = load_slot(slot)
            spent = tl.load(slot + SPENT) + (state.n_scanned.to(tl.int64) + state.n_edges) // tl.num_programs(0)
            spent = tl.where(phase == 0, 0, spent + ROUND_WORK)
            work = state.size.to(tl.int64) + state.n_edges
            suits = (work >= min_work) & (work <= max_work)
            if is_unfinished(state) & suits & (first_round + phase < last_round) & (spent < budget):
                next_stage = _RUN
                delta = adapt_delta(state, min_delta)
                if worker == 0:
                    _keep_record(row, search.labels, state, first_round + phase, delta, spent)
                if searches.distances is None:
                    threshold = find_threshold(state.min_label, delta, edges.weights.dtype.element_ty)
                else:
                    threshold = largest(tl.int64)
                allowance = tl.minimum(budget - spent, max_edges).to(tl.int32)
                this = _Round(first_round + phase, state.size, threshold, allowance, max_work == ANY_WORK)
                _relax_near(row_edges, search, row, this, worker)
        elif worker == 0:
            tl.store(row.record + ROUND, tl.load(row.record + NEXT_ROUND))
        phase, worker, stage = advance(row.record + GRID_BARRIER, phase, worker, stage, next_stage)
    leave(row.record + GRID_BARRIER)
