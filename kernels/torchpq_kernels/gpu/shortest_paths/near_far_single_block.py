"""Rounds of the near-far method for a thin frontier of low degrees, as on roads: one program, and a barrier a round.

The state of a round stays in registers, and one scan places all that a tile passes on. There are no stamps, so a vertex
may stand in the frontier twice; of two equal offers only one wins, so copies do not multiply. A lane relaxes a few
edges a round, and an entry's top bits say how many such turns its vertex has had. The launch leaves a frontier as
`rounds` does.
"""

import triton
import triton.language as tl

from ..primitives.codes import largest
from ..primitives.launch import kernel
from ..primitives.phases import scan
from .near_far_state import (
    MET_HUB,
    MIN_LABEL,
    N_EDGES,
    NEXT_ROUND,
    ROUND,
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
from .relax import (
    BLOCK_VERTICES,
    EDGES_PER_LANE,
    Edges,
    Labels,
    edge_columns,
    edge_range,
    edges_of_search,
    enqueue,
    relax_edges,
)

FAN_OUT = EDGES_PER_LANE.value + 1  # the most entries that one entry leaves for the next round
_VERTEX_BITS = tl.constexpr(30)
_VERTEX = tl.constexpr(2**_VERTEX_BITS.value - 1)
_ONE_BATCH = tl.constexpr(2**_VERTEX_BITS.value)
_MAX_DEGREE = tl.constexpr(EDGES_PER_LANE.value << (32 - _VERTEX_BITS.value))
# One scan gives three counts of a tile: the entries that it passes on, its near entries, and its near hubs.
_NEAR_SHIFT = tl.constexpr((FAN_OUT * BLOCK_VERTICES.value).bit_length())
_HUB_SHIFT = tl.constexpr(_NEAR_SHIFT.value + BLOCK_VERTICES.value.bit_length())
_N_PASSED = tl.constexpr(2**_NEAR_SHIFT.value - 1)
_N_NEAR = tl.constexpr(2 * BLOCK_VERTICES.value - 1)
_EDGES_PER_ENTRY = tl.constexpr(3)  # about


@triton.jit
def _relax_tile(
    edges: Edges, search: Labels, entry: tl.tensor, is_live: tl.tensor, threshold: tl.tensor, out: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Writes what the tile passes on to `out`. Returns its three counts, and each lane's least label of those."""
    u = entry & _VERTEX
    n_done = (entry.to(tl.uint32) >> _VERTEX_BITS).to(tl.int32) * EDGES_PER_LANE
    label = tl.load(search.labels + u, mask=is_live, other=0, volatile=True)
    first, degree = edge_range(edges, u, is_live)
    is_near = is_live & (label <= threshold)
    is_hub = is_near & (degree > _MAX_DEGREE)
    is_relaxed = is_near & ~is_hub
    n_left = tl.where(is_relaxed, degree - n_done, 0)
    column = edge_columns()
    e = (first + n_done)[None, :] + column
    v, candidate = relax_edges(edges, search, u[None, :] + 0 * e, label[None, :], e, column < n_left[None, :])

    improves = (candidate < largest(candidate.dtype)).to(tl.int32)
    stays = is_live & (~is_relaxed | (n_left > EDGES_PER_LANE))
    n_passed = tl.sum(improves, 0) + stays
    counts = n_passed | is_relaxed.to(tl.int32) << _NEAR_SHIFT | is_hub.to(tl.int32) << _HUB_SHIFT
    before, totals = scan(counts, 0)
    parent_edge = before & _N_PASSED
    tl.store(out + parent_edge, tl.where(is_relaxed, entry + _ONE_BATCH, entry), mask=stays)
    tl.store(out + ((parent_edge + stays)[None, :] + tl.cumsum(improves, 0) - improves), v, mask=improves != 0)
    return totals, tl.minimum(tl.min(candidate, 0), tl.where(stays, label, largest(label.dtype)))


@triton.jit
def _run_round(
    edges: Edges, search: Labels, row: SearchRow, state: RoundState, number: tl.tensor, min_delta: tl.tensor
) -> tuple[RoundState, tl.tensor]:
    """Returns the next round's slot, and whether this one met a hub."""
    top = largest(search.labels.dtype.element_ty)
    n_settled, cutoff = settle_targets(row, search.labels, state)
    delta = adapt_delta(state, min_delta)
    threshold = (
        find_threshold(state.min_label, delta, edges.weights.dtype.element_ty) if search.distances is None else top
    )
    size = 0
    n_near = 0
    hubs = 0
    min_label = tl.full((BLOCK_VERTICES,), top, top.dtype)
    for start in range(0, state.size, BLOCK_VERTICES):
        i = start + tl.arange(0, BLOCK_VERTICES)
        entry = tl.load(vertices_of(row, number) + i, mask=i < state.size, other=0)
        out = vertices_of(row, number + 1) + size
        counts, tile_min = _relax_tile(edges, search, entry, i < state.size, threshold, out)
        size += counts & _N_PASSED
        n_near += counts >> _NEAR_SHIFT & _N_NEAR
        hubs |= counts >> _HUB_SHIFT
        min_label = tl.minimum(min_label, tile_min)
    after = RoundState(
        size, tl.min(min_label).to(tl.int64), n_near * _EDGES_PER_ENTRY, state.size, delta, n_settled, cutoff
    )
    tl.debug_barrier()
    return after, hubs != 0


@triton.jit
def _write_back(row: SearchRow, state: RoundState, number: tl.tensor) -> None:
    """A last round, which passes every vertex on once."""
    slot = slot_of(row, number + 1)
    clear_slot(slot)
    clear_slot(slot_of(row, number + 2))
    tl.debug_barrier()
    for start in range(0, state.size, BLOCK_VERTICES):
        i = start + tl.arange(0, BLOCK_VERTICES)
        u = tl.load(vertices_of(row, number) + i, mask=i < state.size, other=0) & _VERTEX
        enqueue(frontier_of(row, number + 1), u, i < state.size, MANY=True)
    store_round_state(slot, state.n_scanned, state.delta, state.n_settled, state.cutoff)
    tl.store(slot + MIN_LABEL, state.min_label)
    tl.store(slot + N_EDGES, state.n_edges)
    tl.store(row.record + ROUND, number + 1)
    tl.store(row.record + NEXT_ROUND, number + 1)


@kernel(n_threads=BLOCK_VERTICES.value)
def single_block_kernel(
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
    max_size: tl.tensor,
) -> None:
    """Runs each search until it meets a hub, or its frontier is over `max_size`, whose `FAN_OUT` must fit the room."""
    row = own_row(searches, n_nodes, capacity, n_targets, target_stride)
    which = tl.program_id(1).to(tl.int64)
    bound = tl.load(searches.bounds + which)
    row_edges = edges_of_search(edges, weight_stride)
    if searches.distances is None:
        search = Labels(searches.labels + which * n_nodes, None, bound)
    else:
        search = Labels(searches.labels + which * n_nodes, searches.distances + which * n_nodes, bound)

    number = tl.load(row.record + ROUND).to(tl.int32)
    state = load_slot(slot_of(row, number))
    met_hub = tl.load(row.record + MET_HUB) != 0
    spent = 0
    work = 0
    while is_unfinished(state) & ~met_hub & (state.size <= max_size) & (number < last_round) & (spent < budget):
        state, met_hub = _run_round(row_edges, search, row, state, number, min_delta)
        number += 1
        spent += tl.maximum(state.n_scanned, BLOCK_VERTICES)
        work += state.n_scanned + state.n_edges
    if spent > 0:
        _write_back(row, state, number)
        tl.store(row.record + MET_HUB, met_hub.to(tl.int64))
        tl.atomic_add(row.record + WORK, tl.cast(work, tl.int64), sem="relaxed")
