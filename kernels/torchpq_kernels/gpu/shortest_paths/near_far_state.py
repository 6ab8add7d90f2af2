"""The state that near-far keeps between rounds and launches, and the choice of each round's threshold.

A round relaxes the part of the frontier within delta of its minimum distance. Delta adapts, so that scanning the
frontier costs about as much as relaxing does.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..primitives.codes import largest
from ..primitives.launch import Buffer, kernel
from ..primitives.phases import GRID_BARRIER_SIZE, TILE, append
from .relax import BLOCK_VERTICES, Frontier

# Each search has a record, which begins with three slots. A round reads one slot, fills the next and clears the third,
# so it needs only one grid barrier. These are the words of a slot.
SIZE = tl.constexpr(0)  # of the frontier, as an int32
MIN_LABEL = tl.constexpr(1)  # the frontier's minimum label
N_EDGES = tl.constexpr(2)  # the edges of the previous round's near vertices
N_SCANNED = tl.constexpr(3)  # the size of that round's frontier
DELTA = tl.constexpr(4)  # the previous round's delta, as the bits of a float64
N_SETTLED = tl.constexpr(5)  # how many leading targets are settled
CUTOFF = tl.constexpr(6)  # the search is over once the minimum label is past this
SPENT = tl.constexpr(7)  # the work charged to this launch's budget before the previous round
SLOT = tl.constexpr(8)
N_SLOTS = tl.constexpr(3)
# The words that follow the slots.
ROUND = tl.constexpr(24)  # the number of the next launch's first round
NEXT_ROUND = tl.constexpr(25)  # what that becomes when the launch ends
WORK = tl.constexpr(26)  # the edges and vertices of all rounds
MET_HUB = tl.constexpr(27)  # whether a vertex had too many edges for the single-block kernel
GRID_BARRIER = tl.constexpr(32)
RECORD = tl.constexpr(GRID_BARRIER.value + GRID_BARRIER_SIZE.value)

ROUND_WORK = tl.constexpr(512)  # the fixed cost of a round, in edges
_SHRINK = tl.constexpr(0.6)
_GROW = tl.constexpr(1.5)
_MAX_DELTA = tl.constexpr(1e30)
_MAX_INTEGER_DELTA = tl.constexpr(1e18)


class NearFarBuffers(NamedTuple):
    labels: Buffer  # [S, N]
    distances: Buffer | None  # [S, N], if the labels are those of trees
    bounds: Buffer  # [S]
    targets: Buffer  # [S or 1, T]
    stamps: Buffer  # [S, N]
    frontiers: Buffer  # [S, 2, capacity]: of the even and the odd rounds
    records: Buffer  # [S, RECORD]


class SearchRow(NamedTuple):
    """One search's part of the buffers that do not hold labels."""

    record: Buffer
    frontiers: Buffer
    capacity: tl.tensor
    stamps: Buffer
    targets: Buffer
    n_targets: tl.tensor


class RoundState(NamedTuple):
    size: tl.tensor
    min_label: tl.tensor
    n_edges: tl.tensor
    n_scanned: tl.tensor
    delta: tl.tensor
    n_settled: tl.tensor
    cutoff: tl.tensor


@triton.jit
def own_row(
    searches: NearFarBuffers, n_nodes: tl.tensor, capacity: tl.tensor, n_targets: tl.tensor, target_stride: tl.tensor
) -> SearchRow:
    row = tl.program_id(1).to(tl.int64)
    return SearchRow(
        searches.records + row * RECORD,
        searches.frontiers + 2 * row * capacity,
        capacity,
        searches.stamps + row * n_nodes,
        searches.targets + row * target_stride,
        n_targets,
    )


@triton.jit
def slot_of(row: SearchRow, number: tl.tensor) -> tl.tensor:
    return row.record + number % N_SLOTS * SLOT


@triton.jit
def _size_in(slot: tl.tensor) -> tl.tensor:
    return (slot + SIZE).to(tl.pointer_type(tl.int32))


@triton.jit
def vertices_of(row: SearchRow, number: tl.tensor) -> tl.tensor:
    return row.frontiers + (number & 1) * row.capacity


@triton.jit
def frontier_of(row: SearchRow, number: tl.tensor) -> Frontier:
    return Frontier(vertices_of(row, number), _size_in(slot_of(row, number)), row.stamps, number)


@triton.jit
def load_slot(slot: tl.tensor) -> RoundState:
    return RoundState(
        tl.load(_size_in(slot)),
        tl.load(slot + MIN_LABEL),
        tl.load(slot + N_EDGES).to(tl.int32),
        tl.load(slot + N_SCANNED).to(tl.int32),
        tl.load(slot + DELTA).to(tl.float64, bitcast=True),
        tl.load(slot + N_SETTLED).to(tl.int32),
        tl.load(slot + CUTOFF),
    )


@triton.jit
def store_round_state(
    slot: tl.tensor, n_scanned: tl.tensor, delta: tl.tensor, n_settled: tl.tensor, cutoff: tl.tensor
) -> None:
    """Stores the words that a single program computes. All programs contribute to the others with atomics."""
    tl.store(slot + N_SCANNED, n_scanned)
    tl.store(slot + DELTA, delta.to(tl.int64, bitcast=True))
    tl.store(slot + N_SETTLED, n_settled)
    tl.store(slot + CUTOFF, cutoff)


@triton.jit
def clear_slot(slot: tl.tensor) -> None:
    tl.store(slot + SIZE, 0)
    tl.store(slot + MIN_LABEL, largest(tl.int64))
    tl.store(slot + N_EDGES, 0)


@triton.jit
def is_unfinished(state: RoundState) -> tl.tensor:
    return (state.size > 0) & (state.min_label <= state.cutoff)


@triton.jit
def adapt_delta(state: RoundState, min_delta: tl.tensor) -> tl.tensor:
    """Returns the next round's delta. `min_delta` is the bits of a float64."""
    wanted = tl.maximum(state.n_scanned, ROUND_WORK)
    factor = tl.where(state.n_edges // 2 > wanted, _SHRINK, tl.where(state.n_edges < wanted, _GROW, 1.0))
    return tl.minimum(tl.maximum(factor * state.delta, min_delta.to(tl.float64, bitcast=True)), _MAX_DELTA)


@triton.jit
def find_threshold(min_label: tl.tensor, delta: tl.tensor, WEIGHT: tl.constexpr) -> tl.tensor:
    if tl.float32 == WEIGHT:
        distance = min_label.to(tl.int32).to(WEIGHT, bitcast=True) + delta.to(WEIGHT)
        threshold = distance.to(tl.int32, bitcast=True)
    elif tl.float64 == WEIGHT:
        threshold = (min_label.to(WEIGHT, bitcast=True) + delta).to(tl.int64, bitcast=True)
    else:
        total = min_label + tl.minimum(delta, _MAX_INTEGER_DELTA).to(tl.int64)
        threshold = tl.maximum(total, min_label)  # the sum may overflow
    return threshold


@triton.jit
def settle_targets(row: SearchRow, labels: tl.tensor, state: RoundState) -> tuple[tl.tensor, tl.tensor]:
    """Counts the settled targets. Once all are, the cutoff drops to the minimum label, which ends the search."""
    n_settled = state.n_settled
    cutoff = state.cutoff
    if n_settled < row.n_targets:
        i = n_settled + tl.arange(0, BLOCK_VERTICES)
        inside = i < row.n_targets
        v = tl.load(row.targets + i, mask=inside, other=0)
        label = tl.atomic_max(labels + v, 0, mask=inside, sem="relaxed")  # so that every warp sees the same value
        n_settled = tl.min(tl.where(inside & (label <= state.min_label), n_settled + BLOCK_VERTICES, i))
        cutoff = tl.where(n_settled == row.n_targets, tl.minimum(cutoff, state.min_label), cutoff)
    return n_settled, cutoff


@kernel()
def start_kernel(
    searches: NearFarBuffers, sources: tl.tensor, n_nodes: tl.tensor, capacity: tl.tensor, unreached: tl.int64
) -> None:
    """Sets up each search from its row of a mask. The records must be zero."""
    row = own_row(searches, n_nodes, capacity, 0, 0)
    v = tl.program_id(0) * TILE + tl.arange(0, TILE)
    first = tl.program_id(1).to(tl.int64) * n_nodes
    is_source = tl.load(sources + first + v, mask=v < n_nodes, other=0) != 0
    tl.store(searches.labels + first + v, tl.where(is_source, 0, unreached), mask=v < n_nodes)
    tl.store(row.stamps + v, 0, mask=v < n_nodes)
    if tl.max(is_source.to(tl.int32)) > 0:
        tl.store(row.frontiers + append(_size_in(row.record), is_source), v, mask=is_source)
    if tl.program_id(0) == 0:
        tl.store(row.record + CUTOFF, largest(tl.int64))
        clear_slot(row.record + SLOT)
