"""Near-far for a small frontier of low degrees, as on road networks: one program, and one block barrier per round.

The state of a round stays in registers, and one scan compacts a tile's output. There are no stamps, so a vertex may be
in the frontier twice; only one of two equal candidates wins, so copies do not multiply. A lane relaxes a batch of
`EDGES_PER_LANE` edges per round, and an entry's top bits count the batches that its vertex has had. A vertex with too
many edges for that, a hub, ends the launch, which leaves the state as `near_far.py` expects it.
"""

import triton
import triton.language as tl

from ..primitives.codes import largest
from ..primitives.launch import kernel
from ..primitives.phases import load_volatile, scan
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
    SearchLabels,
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
# One scan carries three packed counts: a tile's output entries, its near entries, and its near hubs.
_NEAR_SHIFT = tl.constexpr((FAN_OUT * BLOCK_VERTICES.value).bit_length())
_HUB_SHIFT = tl.constexpr(_NEAR_SHIFT.value + BLOCK_VERTICES.value.bit_length())
_N_OUTPUT = tl.constexpr(2**_NEAR_SHIFT.value - 1)
_N_NEAR = tl.constexpr(2 * BLOCK_VERTICES.value - 1)
_EDGES_PER_ENTRY = tl.constexpr(3)  # an estimate, for adapting delta


@triton.jit
def _relax_tile(
    edges: Edges, search: SearchLabels, entry: tl.tensor, is_live: tl.tensor, threshold: tl.tensor, out: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Writes the next round's entries to `out`. Returns the three packed counts, and each lane's minimum label."""
    u = entry & _VERTEX
    n_done = (entry.to(tl.uint32) >> _VERTEX_BITS).to(tl.int32) * EDGES_PER_LANE
    label = load_volatile(search.labels + u, mask=is_live, other=0)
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
    n_output = tl.sum(improves, 0) + stays
    counts = n_output | is_relaxed.to(tl.int32) << _NEAR_SHIFT | is_hub.to(tl.int32) << _HUB_SHIFT
    before, totals = scan(counts, 0)
    offset = before & _N_OUTPUT
    tl.store(out + offset, tl.where(is_relaxed, entry + _ONE_BATCH, entry), mask=stays)
    tl.store(out + ((offset + stays)[None, :] + tl.cumsum(improves, 0) - improves), v, mask=improves != 0)
    return totals, tl.minimum(tl.min(candidate, 0), tl.where(stays, label, largest(label.dtype)))


@triton.jit
def _run_round(
    edges: Edges, search: SearchLabels, row: SearchRow, state: RoundState, number: tl.tensor, min_delta: tl.tensor
) -> tuple[RoundState, tl.tensor]:
    """Returns the next round's state, and whether this one met a hub."""
    top = largest(search.labels.dtype.element_ty)
    n_settled, cutoff = settle_targets(row, search.labels, state)
    delta = adapt_delta(state, min_delta)
    threshold = top
    if search.distances is None:
        threshold = find_threshold(state.min_label, delta, edges.weights.dtype.element_ty)
    size = 0
    n_near = 0
    hubs = 0
    min_label = tl.full((BLOCK_VERTICES,), top, top.dtype)
    for start in range(0, state.size, BLOCK_VERTICES):
        i = start + tl.arange(0, BLOCK_VERTICES)
        entry = tl.load(vertices_of(row, number) + i, mask=i < state.size, other=0)
        out = vertices_of(row, number + 1) + size
        counts, tile_min = _relax_tile(edges, search, entry, i < state.size, threshold, out)
        size += counts & _N_OUTPUT
        n_near += counts >> _NEAR_SHIFT & _N_NEAR
        hubs |= counts >> _HUB_SHIFT
        min_label = tl.minimum(min_label, tile_min)
    n_edges = n_near * _EDGES_PER_ENTRY
    after = RoundState(size, tl.min(min_label).to(tl.int64), n_edges, state.size, delta, n_settled, cutoff)
    tl.debug_barrier()
    return after, hubs != 0


@triton.jit
def _write_back(row: SearchRow, state: RoundState, number: tl.tensor) -> None:
    """Stores the state in memory, and copies the frontier without its duplicates."""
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
    """Runs each search until it meets a hub, or its frontier exceeds `max_size`, at most `capacity // FAN_OUT`."""
    row = own_row(searches, n_nodes, capacity, n_targets, target_stride)
    which = tl.program_id(1).to(tl.int64)
    bound = tl.load(searches.bounds + which)
    row_edges = edges_of_search(edges, weight_stride)
    if searches.distances is None:
        search = SearchLabels(searches.labels + which * n_nodes, None, bound)
    else:
        search = SearchLabels(searches.labels + which * n_nodes, searches.distances + which * n_nodes, bound)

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
