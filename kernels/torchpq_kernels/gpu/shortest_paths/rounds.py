"""Shortest paths by the near-far method: a round relaxes the part of the frontier under a threshold.

The threshold lies one step above the frontier's least distance, and the step adapts so that a round's edges about pay
for scanning the frontier. While its frontier is small, a search is one program that runs round after round. A large
frontier gets the whole device, with a phase for each round.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..primitives.codes import largest
from ..primitives.launch import Buffer, kernel
from ..primitives.phases import DONE, GATE_SIZE, TILE, advance, append, enter, leave
from .edges import Edges
from .relax import VERTICES, Frontier, Labels, enqueue, load_rows, relax

# A search's record has three slots: a round reads one, fills the next and clears the third. Its totals follow.
LEAST, _EDGES, _SCANNED, _STEP, _SETTLED, _CUTOFF, SLOT = (tl.constexpr(i) for i in (0, 1, 2, 3, 4, 5, 8))
ROUND, WORK, RECORD = (tl.constexpr(i) for i in (24, 25, 32))
_RUN, _COUNT = tl.constexpr(1), tl.constexpr(2)
_ROUND_WORK = tl.constexpr(512)  # about what one program does in the time of an idle round
_SHRINK, _GROW = tl.constexpr(0.6), tl.constexpr(1.5)
_LARGEST_STEP, _LARGEST_WHOLE_STEP = tl.constexpr(1e30), tl.constexpr(1e18)


class Searches(NamedTuple):
    labels: Buffer  # [S, N]
    distances: Buffer | None  # [S, N], if the labels are those of trees
    bounds: Buffer  # [S]
    targets: Buffer  # [S or 1, T]
    stamps: Buffer  # [S, N]
    frontiers: Buffer  # [S, 2, N]: of the even and the odd rounds
    sizes: Buffer  # [S, 3]: of the frontier, for each slot
    records: Buffer  # [S, RECORD]
    gates: Buffer  # [S, GATE_SIZE]


class _Shape(NamedTuple):
    n_nodes: tl.tensor
    targets: Buffer
    n_targets: tl.tensor
    least_step: tl.tensor  # the bits of a float64


@triton.jit
def _plan(now: tl.tensor, size: tl.tensor, least_step: tl.tensor, DTYPE: tl.constexpr) -> tuple[tl.tensor, ...]:
    """This round's frontier size, step and threshold, and about its work. The loads come first, to overlap."""
    n, least, cutoff, n_edges = tl.load(size), tl.load(now + LEAST), tl.load(now + _CUTOFF), tl.load(now + _EDGES)
    n_scanned, step = tl.load(now + _SCANNED), tl.load(now + _STEP).to(tl.float64, bitcast=True)
    n, wanted = tl.where(least <= cutoff, n, 0), tl.maximum(n_scanned, _ROUND_WORK)
    step = tl.where(n_edges > 2 * wanted, _SHRINK * step, tl.where((n_edges < wanted) & (n > 0), _GROW * step, step))
    step = tl.minimum(tl.maximum(step, least_step.to(tl.float64, bitcast=True)), _LARGEST_STEP)
    if tl.float32 == DTYPE:
        distance = least.to(tl.int32).to(DTYPE, bitcast=True) + step.to(DTYPE)
        threshold = distance.to(tl.int32, bitcast=True).to(tl.int64)
    elif tl.float64 == DTYPE:
        threshold = (least.to(DTYPE, bitcast=True) + step).to(tl.int64, bitcast=True)
    else:
        threshold = least + tl.minimum(step, _LARGEST_WHOLE_STEP).to(tl.int64)
    return n, step, tl.maximum(threshold, least), n + n_edges


@triton.jit
def _settle_targets(
    labels: tl.tensor, targets: tl.tensor, n_targets: tl.tensor, now: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """How many leading targets are settled, and the cutoff, which falls to the least distance once all are."""
    n_settled, cutoff = tl.load(now + _SETTLED), tl.load(now + _CUTOFF)
    if n_settled < n_targets:
        least = tl.load(now + LEAST)
        i = n_settled + tl.arange(0, VERTICES)
        v = tl.load(targets + i, mask=i < n_targets, other=0)
        # An atomic read, so that every warp sees the same value.
        label = tl.atomic_max(labels + v, 0, mask=i < n_targets, sem="relaxed")
        n_settled = tl.min(tl.where((i < n_targets) & (label <= least), n_settled + VERTICES, i))
        cutoff = tl.where(n_settled == n_targets, tl.minimum(cutoff, least), cutoff)
    return n_settled, cutoff


@triton.jit
def _run_round(
    edges: Edges, searches: Searches, shape: _Shape, number: tl.tensor, worker: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """One worker's share of a round. Returns the frontier's size, 0 once the search is over, and the rough work."""
    row, n_nodes = tl.program_id(1), shape.n_nodes
    record, sizes = searches.records + row * RECORD, searches.sizes + row * 3
    now, after = record + number % 3 * SLOT, record + (number + 1) % 3 * SLOT
    first = row.to(tl.int64) * n_nodes
    bound = tl.load(searches.bounds + row)
    n, step, threshold, work = _plan(now, sizes + number % 3, shape.least_step, edges.weights.dtype.element_ty)
    if searches.distances is None:
        search = Labels(searches.labels + first, None, bound)
    else:
        search = Labels(searches.labels + first, searches.distances + first, bound)
        threshold = largest(tl.int64)
    if worker == 0:
        n_settled, cutoff = _settle_targets(search.labels, shape.targets, shape.n_targets, now)
        tl.store(after + _SETTLED, n_settled)
        tl.store(after + _CUTOFF, cutoff)
        tl.store(after + _STEP, step.to(tl.int64, bitcast=True))
        tl.store(after + _SCANNED, n)
        tl.store(record + (number + 2) % 3 * SLOT + LEAST, largest(tl.int64))
        tl.store(record + (number + 2) % 3 * SLOT + _EDGES, 0)
        tl.store(sizes + (number + 2) % 3, 0)

    vertices = searches.frontiers + 2 * first + number % 2 * n_nodes
    next_vertices = searches.frontiers + 2 * first + (number + 1) % 2 * n_nodes
    frontier = Frontier(next_vertices, sizes + (number + 1) % 3, searches.stamps + first, number + 1)
    n_edges, least = _relax_near(edges, search, vertices, n, threshold, frontier, worker)
    tl.atomic_min(after + LEAST, least.to(tl.int64), sem="relaxed")
    tl.atomic_add(after + _EDGES, n_edges.to(tl.int64), sem="relaxed")
    tl.atomic_add(record + WORK, (n_edges + tl.where(worker == 0, n, 0)).to(tl.int64), sem="relaxed")
    return n, work


@triton.jit
def _relax_near(
    edges: Edges,
    search: Labels,
    vertices: tl.tensor,
    n: tl.tensor,
    threshold: tl.tensor,
    frontier: Frontier,
    worker: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """Relaxes the near vertices and passes on the far. Returns the number of edges, and the least label passed on.

    With workers to spare, several share a tile of vertices and each takes a slice of their edges.
    """
    n_tiles, n_workers, top = tl.cdiv(n, VERTICES), tl.num_programs(0), largest(search.labels.dtype.element_ty)
    n_parts = tl.maximum(n_workers // tl.maximum(n_tiles, 1), 1)
    degrees, least = tl.zeros((VERTICES,), tl.int32), tl.full((VERTICES,), top, top.dtype)
    for task in range(worker, n_tiles * n_parts, n_workers):
        i = task // n_parts * VERTICES + tl.arange(0, VERTICES)
        u = tl.load(vertices + i, mask=i < n, other=0)
        label = tl.load(search.labels + u, mask=i < n, other=0, volatile=True)
        far = (i < n) & (label > threshold)
        enqueue(frontier, u, far, False)
        rows = load_rows(edges, u, label, (i < n) & ~far, task % n_parts, n_parts)
        degrees += rows.degree
        least = tl.minimum(least, tl.minimum(relax(edges, search, rows, frontier), tl.where(far, label, top)))
    return tl.sum(degrees), tl.min(least)


@kernel(n_threads=VERTICES.value)
def near_far_kernel(
    edges: Edges,
    weight_stride: tl.tensor,
    searches: Searches,
    n_nodes: tl.tensor,
    n_targets: tl.tensor,
    target_stride: tl.tensor,
    least_step: tl.int64,
    n_rounds: tl.tensor,
    least_work: tl.tensor,
    most_work: tl.tensor,
) -> None:
    """Runs up to `n_rounds` of each search, while a round's work suits this many programs."""
    row = tl.program_id(1)
    record, gate = searches.records + row * RECORD, searches.gates + row * GATE_SIZE
    shape = _Shape(n_nodes, searches.targets + row.to(tl.int64) * target_stride, n_targets, least_step)
    weights = edges.weights + row.to(tl.int64) * weight_stride
    # Made here, because a function of Triton 3.5 cannot return a tuple that holds None.
    its_edges = Edges(edges.offsets, edges.heads, weights, edges.sides, edges.exits, edges.halves)
    phase, worker, step = enter(gate, _RUN)
    first = tl.load(record + ROUND, mask=step == _RUN, other=0).to(tl.int32)
    while step != DONE:
        following = DONE
        if step == _RUN:
            n, work = _run_round(its_edges, searches, shape, first + phase, worker)
            suits = (phase == 0) | ((work >= least_work) & (work <= most_work))
            following = tl.where((n > 0) & suits & (phase + 1 < n_rounds), _RUN, _COUNT)
        elif worker == 0:
            tl.atomic_add(record + ROUND, tl.cast(phase, tl.int64), sem="relaxed")
        phase, worker, step = advance(gate, phase, worker, step, following)
    leave(gate)


@kernel()
def start_kernel(searches: Searches, sources: tl.tensor, n_nodes: tl.tensor, unreached: tl.int64) -> None:
    """Sets up each search from its row of a mask. The sizes and the records must be zero."""
    row, v = tl.program_id(1), tl.program_id(0) * TILE + tl.arange(0, TILE)
    first = row.to(tl.int64) * n_nodes
    is_source = tl.load(sources + first + v, mask=v < n_nodes, other=0) != 0
    tl.store(searches.labels + first + v, tl.where(is_source, 0, unreached), mask=v < n_nodes)
    tl.store(searches.stamps + first + v, 0, mask=v < n_nodes)
    tl.store(searches.frontiers + 2 * first + append(searches.sizes + row * 3, is_source), v, mask=is_source)
    if tl.program_id(0) == 0:
        tl.store(searches.records + row * RECORD + _CUTOFF, largest(tl.int64))
        tl.store(searches.records + row * RECORD + SLOT + LEAST, largest(tl.int64))
