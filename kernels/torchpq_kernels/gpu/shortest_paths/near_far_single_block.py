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
    LEAST,
    MET_HUB,
    N_EDGES,
    NEXT_ROUND,
    ROUND,
    WORK,
    Row,
    Searches,
    Slot,
    adapt_step,
    clear_slot,
    find_threshold,
    frontier_of,
    is_unfinished,
    load_slot,
    own_row,
    pass_on,
    settle_targets,
    slot_of,
    vertices_of,
)
from .relax import AT_ONCE, VERTICES, Edges, Labels, edge_columns, edge_range, edges_of_search, enqueue, offer_edges

FAN_OUT = AT_ONCE.value + 1  # the most entries that one entry leaves for the next round
_VERTEX_BITS = tl.constexpr(30)
_VERTEX = tl.constexpr(2**_VERTEX_BITS.value - 1)
_ONE_TURN = tl.constexpr(2**_VERTEX_BITS.value)
_MOST_DEGREE = tl.constexpr(AT_ONCE.value << (32 - _VERTEX_BITS.value))
# One scan gives three counts of a tile: the entries that it passes on, its near entries, and its near hubs.
_NEAR_SHIFT = tl.constexpr((FAN_OUT * VERTICES.value).bit_length())
_HUB_SHIFT = tl.constexpr(_NEAR_SHIFT.value + VERTICES.value.bit_length())
_N_PASSED = tl.constexpr(2**_NEAR_SHIFT.value - 1)
_N_NEAR = tl.constexpr(2 * VERTICES.value - 1)
_EDGES_AN_ENTRY = tl.constexpr(3)  # about


@triton.jit
def _relax_tile(
    edges: Edges, search: Labels, entry: tl.tensor, is_live: tl.tensor, threshold: tl.tensor, out: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Writes what the tile passes on to `out`. Returns its three counts, and each lane's least label of those."""
    u = entry & _VERTEX
    n_done = (entry.to(tl.uint32) >> _VERTEX_BITS).to(tl.int32) * AT_ONCE
    label = tl.load(search.labels + u, mask=is_live, other=0, volatile=True)
    first, degree = edge_range(edges, u, is_live)
    is_near = is_live & (label <= threshold)
    is_hub = is_near & (degree > _MOST_DEGREE)
    has_turn = is_near & ~is_hub
    n_left = tl.where(has_turn, degree - n_done, 0)
    column = edge_columns()
    e = (first + n_done)[None, :] + column
    v, offer = offer_edges(edges, search, u[None, :] + 0 * e, label[None, :], e, column < n_left[None, :])

    improves = (offer < largest(offer.dtype)).to(tl.int32)
    stays = is_live & (~has_turn | (n_left > AT_ONCE))
    n_passed = tl.sum(improves, 0) + stays
    counts = n_passed | has_turn.to(tl.int32) << _NEAR_SHIFT | is_hub.to(tl.int32) << _HUB_SHIFT
    before, totals = scan(counts, 0)
    place = before & _N_PASSED
    tl.store(out + place, tl.where(has_turn, entry + _ONE_TURN, entry), mask=stays)
    tl.store(out + ((place + stays)[None, :] + tl.cumsum(improves, 0) - improves), v, mask=improves != 0)
    return totals, tl.minimum(tl.min(offer, 0), tl.where(stays, label, largest(label.dtype)))


@triton.jit
def _run_round(
    edges: Edges, search: Labels, row: Row, now: Slot, number: tl.tensor, least_step: tl.tensor
) -> tuple[Slot, tl.tensor]:
    """Returns the next round's slot, and whether this one met a hub."""
    top = largest(search.labels.dtype.element_ty)
    n_settled, cutoff = settle_targets(row, search.labels, now)
    step = adapt_step(now, least_step)
    threshold = find_threshold(now.least, step, edges.weights.dtype.element_ty) if search.distances is None else top
    size = 0
    n_near = 0
    hubs = 0
    least = tl.full((VERTICES,), top, top.dtype)
    for start in range(0, now.size, VERTICES):
        i = start + tl.arange(0, VERTICES)
        entry = tl.load(vertices_of(row, number) + i, mask=i < now.size, other=0)
        out = vertices_of(row, number + 1) + size
        counts, its_least = _relax_tile(edges, search, entry, i < now.size, threshold, out)
        size += counts & _N_PASSED
        n_near += counts >> _NEAR_SHIFT & _N_NEAR
        hubs |= counts >> _HUB_SHIFT
        least = tl.minimum(least, its_least)
    after = Slot(size, tl.min(least).to(tl.int64), n_near * _EDGES_AN_ENTRY, now.size, step, n_settled, cutoff)
    tl.debug_barrier()
    return after, hubs != 0


@triton.jit
def _write_back(row: Row, now: Slot, number: tl.tensor) -> None:
    """A last round, which passes every vertex on once."""
    slot = slot_of(row, number + 1)
    clear_slot(slot)
    clear_slot(slot_of(row, number + 2))
    tl.debug_barrier()
    for start in range(0, now.size, VERTICES):
        i = start + tl.arange(0, VERTICES)
        u = tl.load(vertices_of(row, number) + i, mask=i < now.size, other=0) & _VERTEX
        enqueue(frontier_of(row, number + 1), u, i < now.size, MANY=True)
    pass_on(slot, now.n_scanned, now.step, now.n_settled, now.cutoff)
    tl.store(slot + LEAST, now.least)
    tl.store(slot + N_EDGES, now.n_edges)
    tl.store(row.record + ROUND, number + 1)
    tl.store(row.record + NEXT_ROUND, number + 1)


@kernel(n_threads=VERTICES.value)
def thin_kernel(
    edges: Edges,
    weight_stride: tl.tensor,
    searches: Searches,
    n_nodes: tl.tensor,
    room: tl.tensor,
    n_targets: tl.tensor,
    target_stride: tl.tensor,
    least_step: tl.int64,
    last_round: tl.tensor,
    budget: tl.tensor,
    most_size: tl.tensor,
) -> None:
    """Runs each search until it meets a hub, or its frontier is over `most_size`, whose `FAN_OUT` must fit the room."""
    row = own_row(searches, n_nodes, room, n_targets, target_stride)
    which = tl.program_id(1).to(tl.int64)
    bound = tl.load(searches.bounds + which)
    its_edges = edges_of_search(edges, weight_stride)
    if searches.distances is None:
        search = Labels(searches.labels + which * n_nodes, None, bound)
    else:
        search = Labels(searches.labels + which * n_nodes, searches.distances + which * n_nodes, bound)

    number = tl.load(row.record + ROUND).to(tl.int32)
    now = load_slot(slot_of(row, number))
    met_hub = tl.load(row.record + MET_HUB) != 0
    spent = 0
    work = 0
    while is_unfinished(now) & ~met_hub & (now.size <= most_size) & (number < last_round) & (spent < budget):
        now, met_hub = _run_round(its_edges, search, row, now, number, least_step)
        number += 1
        spent += tl.maximum(now.n_scanned, VERTICES)
        work += now.n_scanned + now.n_edges
    if spent > 0:
        _write_back(row, now, number)
        tl.store(row.record + MET_HUB, met_hub.to(tl.int64))
        tl.atomic_add(row.record + WORK, tl.cast(work, tl.int64), sem="relaxed")
