"""Shortest paths from one set of sources, by the near-far method.

A round splits the frontier at a threshold, one step above its least distance, and relaxes the near part. The step
adapts so that a round's edges about pay for scanning the frontier. If the work still outgrows the graph, Dijkstra's
algorithm finishes the search, so no graph makes it quadratic.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..grids.cells import Cells, row_in, step_cost
from ..grids.neighbours import compare_neighbours
from ..primitives.native import (
    Array,
    Number,
    Pointer,
    by_type,
    inline,
    jit,
    lowest_bit,
    pick,
    prefetch,
    raw,
    stack_words,
)
from .delta_schedule import (
    CELL_COST,
    CREDIT,
    IN_FRONTIER,
    N_OPEN,
    RELAXED,
    STEP,
    VERTEX_COST,
    Round,
    earned,
    first_credit,
    is_wide,
    step_factor,
)
from .dijkstra_fallback import finish_exactly
from .edges import (
    Edges,
    Graph,
    Sources,
    expect_edges,
    expect_heads,
    expect_vertex,
    follow,
    for_search,
    list_sources,
    settle_targets,
    span,
    start_of,
)

# The words of `bounds`, which gives these numbers the distances' dtype.
_ZERO = 0
_CUTOFF = 1  # the largest distance that counts
_UNREACHED = 2
_THRESHOLD = 3  # of the round in progress: storing it there rounds it

_FEW_NEAR = 32  # with one near vertex in this many, the split's branch predicts well
_LONG_ROW = 32  # in such a row nearly all edges improve or nearly none, so branches predict well too

# How many vertices ahead each stage of a chain of cache misses is asked for, and from which size of round on.
_SPLIT_AHEAD = 32
_VERTEX_AHEAD = 24
_ROW_AHEAD = 12
_HEADS_AHEAD = 4
_PREFETCHED = 16
_SCATTERED = 1024
_CACHED = 2**13  # a graph of so few vertices needs no prefetching

# A grid's frontier of so many cells outgrows the caches, unless it is walked in order.
_GROUPED = 2**15
_ROUNDS_A_GROUPING = 2
_N_PLACES = 2**11

# The least step; the vertices and edges; whether the search may pause; and whether it is on a grid.
Tuning = tuple[float, int, bool, bool]


class Scratch(NamedTuple):
    frontier: Array  # [N + 1]
    near: Array  # [N + 1]
    marks: Array  # [N]
    labels: Array  # [N], untouched unless the search goes to a heap


@inline
def _split_few(
    scratch: Scratch, n: int, distance: Pointer, threshold: Number, least: Number
) -> tuple[int, int, Number]:
    """Moves the vertices within `threshold` to `near`. Returns both sizes, and the least distance that is far."""
    frontier = raw(scratch.frontier)
    near = raw(scratch.near)
    n_far = 0
    n_near = 0
    while n_far < n:
        v = frontier[n_far]
        if distance[v] >= least:
            n_far += 1
        elif distance[v] > threshold:
            least = distance[v]
            n_far += 1
        else:
            near[n_near] = v
            frontier[n_far] = frontier[n - 1]
            n -= 1
            n_near += 1
    return n_far, n_near, least


@inline
def _split(
    scratch: Scratch, n: int, distance: Pointer, threshold: Number, unreached: Number
) -> tuple[int, int, Number]:
    """`_split_few` without a branch, for when many are near."""
    frontier = raw(scratch.frontier)
    near = raw(scratch.near)
    n_far = 0
    n_near = 0
    least = unreached
    for i in range(n):
        prefetch(distance, frontier[min(i + _SPLIT_AHEAD, n - 1)])
        v = frontier[i]
        far = distance[v] > threshold
        least = min(least, pick(far, distance[v], unreached))
        frontier[n_far] = near[n_near] = v
        n_far += far
        n_near += 1 - far
    return n_far, n_near, least


@inline
def _look_ahead(graph: Graph, distance: Pointer, scratch: Scratch, i: int, n_near: int) -> None:
    near = raw(scratch.near)
    mark = raw(scratch.marks)
    if n_near > _PREFETCHED:
        later = near[min(i + _VERTEX_AHEAD, n_near - 1)]
        expect_vertex(graph, later)
        prefetch(distance, later)
        prefetch(mark, later)
        expect_edges(graph, near[min(i + _ROW_AHEAD, n_near - 1)], distance)
    if n_near > _SCATTERED:
        expect_heads(graph, near[min(i + _HEADS_AHEAD, n_near - 1)], distance, mark)


@inline
def _enqueue(v: int, scratch: Scratch, n: int) -> int:
    raw(scratch.marks)[v] |= IN_FRONTIER
    raw(scratch.frontier)[n] = v
    return n + 1


@inline
def _relax_long_row(
    edges: Edges, u: int, distance: Pointer, scratch: Scratch, n: int, least: Number
) -> tuple[int, Number]:
    reached = distance[u]
    first, end = span(edges, u)
    for e in range(first, end):
        v, weight = follow(edges, u, e)
        offer = reached + weight
        if offer < distance[v]:
            distance[v] = offer
            least = min(least, offer)
            if raw(scratch.marks)[v] < IN_FRONTIER:
                n = _enqueue(v, scratch, n)
    return n, least


@inline
def _relax_vertex(
    edges: Edges, u: int, distance: Pointer, scratch: Scratch, n: int, least: Number, unreached: Number
) -> tuple[int, Number, int]:
    """Relaxes the edges of `u`. Returns the frontier's new size and least distance, and the number of edges."""
    frontier = raw(scratch.frontier)
    mark = raw(scratch.marks)
    reached = distance[u]
    first, end = span(edges, u)
    if end - first > _LONG_ROW:
        n, least = _relax_long_row(edges, u, distance, scratch, n, least)
        return n, least, end - first
    for e in range(first, end):
        v, weight = follow(edges, u, e)
        offer = reached + weight
        old = distance[v]
        its_mark = mark[v]
        better = offer < old
        distance[v] = pick(better, offer, old)
        mark[v] = its_mark | IN_FRONTIER * better
        frontier[n] = v
        n += better & (its_mark < IN_FRONTIER)
        least = min(least, pick(better, offer, unreached))
    return n, least, end - first


@inline
def _relax_cell(
    cells: Cells, u: int, distance: Pointer, scratch: Scratch, n: int, least: Number, unreached: Number
) -> tuple[int, Number, int]:
    """The same for a cell. Only one or two of its many neighbours improve, so they are found first.

    Most of those are new. They get no mark, which saves a cache miss: a reached cell without one is in the frontier.
    """
    reached = distance[u]
    mark = raw(scratch.marks)
    directions = compare_neighbours(cells, u, distance, tight=False)
    while directions:
        e = lowest_bit(directions)
        directions &= directions - 1
        v = u + raw(cells.steps)[e]
        offer = reached + step_cost(cells, u, v, e)
        if distance[v] == unreached:
            raw(scratch.frontier)[n] = v
            n += 1
        elif mark[v] == RELAXED:
            n = _enqueue(v, scratch, n)
        distance[v] = offer
        least = min(least, offer)
    return n, least, CELL_COST


_relax: Callable[..., tuple[int, Number, int]] = by_type({Edges: _relax_vertex, Cells: _relax_cell})


@inline
def _start(graph: Graph, distances: Array, n_sources: int, bounds: Array, scratch: Scratch) -> None:
    distance = raw(distances)
    mark = raw(scratch.marks)
    unreached = bounds[_UNREACHED]
    for v in range(len(distances)):
        distance[v] = unreached
        mark[v] = 0
    for i in range(n_sources):
        source = raw(scratch.frontier)[i]
        distance[source] = start_of(graph, source, bounds[_ZERO])
        mark[source] = IN_FRONTIER


@inline
def _relax_near(
    graph: Graph, distances: Array, scratch: Scratch, n_near: int, n: int, least: Number, unreached: Number
) -> tuple[int, Number, int, int]:
    """Returns the frontier's new size and least distance, the work in edges, and how much of that was a repeat."""
    distance = raw(distances)
    near = raw(scratch.near)
    mark = raw(scratch.marks)
    n_edges = 0
    n_repeated = 0
    for i in range(n_near):
        if len(distances) > _CACHED:
            _look_ahead(graph, distance, scratch, i, n_near)
        repeated = mark[near[i]] & RELAXED
        mark[near[i]] = RELAXED
        n, least, degree = _relax(graph, near[i], distance, scratch, n, least, unreached)
        n_edges += degree + VERTEX_COST
        n_repeated += (degree + VERTEX_COST) * repeated
    return n, least, n_edges, n_repeated


@inline
def _group_by_place(scratch: Scratch, n: int, n_nodes: int) -> None:
    """Orders the frontier by the top bits of its numbers, so that a round meets each part of memory once."""
    frontier = raw(scratch.frontier)
    spare = raw(scratch.near)
    starts = stack_words(_N_PLACES)
    shift = 0
    while n_nodes >> shift >= _N_PLACES:
        shift += 1
    for place in range(_N_PLACES):
        starts[place] = 0
    for i in range(n):
        spare[i] = frontier[i]
        starts[frontier[i] >> shift] += 1
    n_before = 0
    for place in range(_N_PLACES):
        starts[place], n_before = n_before, n_before + starts[place]
    for i in range(n):
        frontier[starts[spare[i] >> shift]] = spare[i]
        starts[spare[i] >> shift] += 1


@inline
def _search(
    graph: Graph, distances: Array, targets: Array, bounds: Array, tuning: Tuning, scratch: Scratch, progress: Array
) -> None:
    """Goes on from `progress`, to the end or to a pause."""
    distance = raw(distances)
    cutoff = bounds[_CUTOFF]
    unreached = bounds[_UNREACHED]
    least_step, n_items, may_pause, is_grid = tuning
    n = n_near = int(progress[N_OPEN])
    step = progress[STEP]
    credit = int(progress[CREDIT])
    progress[N_OPEN] = 0
    least = unreached
    for i in range(n):
        least = min(least, distance[raw(scratch.frontier)[i]])
    n_settled = 0
    n_rounds = 0
    while n > 0 and least <= cutoff:
        n_settled = settle_targets(distance, targets, n_settled, least)
        if 0 < n_settled == len(targets):
            cutoff = least
        if credit < 0:
            finish_exactly(graph, distances, scratch.frontier, n, (scratch.labels, scratch.near), targets, cutoff)
            return
        n_rounds += 1
        if is_grid and n > _GROUPED and n_rounds % _ROUNDS_A_GROUPING == 0:
            _group_by_place(scratch, n, len(distances))
        bounds[_THRESHOLD] = min(np.float64(least) + step, np.float64(cutoff))
        threshold = max(bounds[_THRESHOLD], least)
        n_scanned = n
        few = _FEW_NEAR * n_near < n
        if few:
            n, n_near, least = _split_few(scratch, n, distance, threshold, unreached)
        else:
            n, n_near, least = _split(scratch, n, distance, threshold, unreached)
        n, least, n_edges, n_repeated = _relax_near(graph, distances, scratch, n_near, n, least, unreached)
        done = Round(n_scanned, n_near, n_edges, n_repeated)
        credit += earned(done)
        step = max(step * step_factor(done, few), least_step)
        if may_pause and is_wide(done, n, n_items) and least <= cutoff:
            progress[N_OPEN] = n
            progress[STEP] = step
            progress[CREDIT] = credit
            return


@jit
def search_rows(
    graph: Graph,
    distances: Array,
    sources: Sources,
    targets: Array,
    bounds: Array,
    tuning: Tuning,
    words: tuple[Array, Array, Array, Array],
) -> None:
    """A lone search that may pause does so once its rounds are wide. It goes on if `progress` says that it has."""
    lists, marks, labels, progress = words
    scratch = Scratch(lists[0], lists[1], marks, labels)
    least_step, n_items, _, _ = tuning
    for row in range(len(distances)):
        its_graph = for_search(graph, row)
        if progress[N_OPEN] == 0:
            n_sources = list_sources(sources, row, scratch.frontier)
            _start(its_graph, distances[row], n_sources, bounds, scratch)
            progress[N_OPEN] = n_sources
            progress[STEP] = least_step
            progress[CREDIT] = first_credit(n_items)
        _search(its_graph, distances[row], targets[row_in(targets, row)], bounds, tuning, scratch, progress)
