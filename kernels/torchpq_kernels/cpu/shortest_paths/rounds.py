"""Shortest paths from one set of sources, by the near-far method.

A round splits the frontier at a threshold, one step above its least distance, and relaxes the near part. The step
adapts so that a round's edges about pay for scanning the frontier. If the work still outgrows the graph, Dijkstra's
algorithm finishes the search, so no graph makes it quadratic.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..primitives.native import Array, Number, Pointer, by_type, inline, jit, lowest_bit, pick, prefetch, raw
from .cells import Cells, row_in, step_cost
from .edges import Edges, Graph, expect_edges, expect_heads, expect_vertex, follow, for_search, span, start_of
from .ends import Sources, list_sources, settle_targets
from .exact import finish_exactly
from .neighbours import compare_neighbours

# The bits of a vertex's mark.
_RELAXED = 1
_IN_FRONTIER = 2

# The words of `bounds`, which gives these numbers the distances' dtype.
_ZERO = 0
_CUTOFF = 1  # the largest distance that counts
_UNREACHED = 2
_THRESHOLD = 3  # of the round in progress: storing it there rounds it

# Work is counted in edges. A search starts with some credit, earns more by each edge that it relaxes for the first
# time, and pays for repeated edges and for scans. Without credit it goes to Dijkstra's algorithm.
_VERTEX_COST = 2
_CELL_COST = 2  # of all its steps, which are compared together
_FIRST_CREDIT = 4096
_ITEMS_A_FIRST_CREDIT = 8
_CREDIT_AN_EDGE = 6
_COST_OF_A_REPEAT = 2
_SCANS_AN_EDGE = 4

# A smaller step repeats fewer edges, and a larger one scans the frontier less often.
_SHRINK = 0.7
_GROW = 1.5
_GROW_FAST = 4.0
_EDGES_A_REPEAT = 8  # the step shrinks if more than one edge in this many is a repeat,
_MOST_EDGES_A_SCAN = 3  # or if a round has this many edges for each vertex scanned
_FAR_TOO_FEW = 16  # it grows fast if a round scans this many vertices for each edge
_ROUND_COST = 32  # the fixed cost of a round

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


class Scratch(NamedTuple):
    frontier: Array  # [N + 1]
    near: Array  # [N + 1]
    marks: Array  # [N]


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
    raw(scratch.marks)[v] |= _IN_FRONTIER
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
            if raw(scratch.marks)[v] < _IN_FRONTIER:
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
        mark[v] = its_mark | _IN_FRONTIER * better
        frontier[n] = v
        n += better & (its_mark < _IN_FRONTIER)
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
        elif mark[v] == _RELAXED:
            n = _enqueue(v, scratch, n)
        distance[v] = offer
        least = min(least, offer)
    return n, least, _CELL_COST


_relax: Callable[..., tuple[int, Number, int]] = by_type({Edges: _relax_vertex, Cells: _relax_cell})


@inline
def _step_factor(n_scanned: int, n_near: int, n_edges: int, n_repeated: int, scan_was_cheap: bool) -> float:
    if _EDGES_A_REPEAT * n_repeated > max(n_edges, n_scanned):
        return _SHRINK
    if n_edges > _MOST_EDGES_A_SCAN * n_scanned + 2 * _ROUND_COST:
        return _SHRINK
    if n_near < n_scanned and n_edges * (_MOST_EDGES_A_SCAN if scan_was_cheap else 1) < n_scanned + _ROUND_COST:
        return _GROW if _FAR_TOO_FEW * n_edges > n_scanned else _GROW_FAST
    return 1.0


@inline
def _start(graph: Graph, distances: Array, n_sources: int, bounds: Array, scratch: Scratch) -> Number:
    """Returns the least distance of the sources."""
    distance = raw(distances)
    mark = raw(scratch.marks)
    unreached = bounds[_UNREACHED]
    for v in range(len(distances)):
        distance[v] = unreached
        mark[v] = 0
    least = unreached
    for i in range(n_sources):
        source = raw(scratch.frontier)[i]
        distance[source] = start_of(graph, source, bounds[_ZERO])
        mark[source] = _IN_FRONTIER
        least = min(least, distance[source])
    return least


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
        repeated = mark[near[i]] & _RELAXED
        mark[near[i]] = _RELAXED
        n, least, degree = _relax(graph, near[i], distance, scratch, n, least, unreached)
        n_edges += degree + _VERTEX_COST
        n_repeated += (degree + _VERTEX_COST) * repeated
    return n, least, n_edges, n_repeated


@inline
def _search(
    graph: Graph, distances: Array, n: int, targets: Array, bounds: Array, tuning: tuple[float, int], scratch: Scratch
) -> None:
    """Searches from the `n` vertices that the frontier begins with."""
    distance = raw(distances)
    cutoff = bounds[_CUTOFF]
    unreached = bounds[_UNREACHED]
    least_step, n_items = tuning
    least = _start(graph, distances, n, bounds, scratch)
    step = least_step
    n_near = n
    n_settled = 0
    credit = _FIRST_CREDIT + n_items // _ITEMS_A_FIRST_CREDIT
    while n > 0 and least <= cutoff:
        n_settled = settle_targets(distance, targets, n_settled, least)
        if 0 < n_settled == len(targets):
            cutoff = least
        if credit < 0:
            finish_exactly(graph, distances, scratch.frontier, n, scratch.near, targets, cutoff)
            return
        bounds[_THRESHOLD] = min(np.float64(least) + step, np.float64(cutoff))
        threshold = max(bounds[_THRESHOLD], least)
        n_scanned = n
        few = _FEW_NEAR * n_near < n
        if few:
            n, n_near, least = _split_few(scratch, n, distance, threshold, unreached)
        else:
            n, n_near, least = _split(scratch, n, distance, threshold, unreached)
        n, least, n_edges, n_repeated = _relax_near(graph, distances, scratch, n_near, n, least, unreached)
        credit += _CREDIT_AN_EDGE * (n_edges - n_repeated)
        credit -= _COST_OF_A_REPEAT * n_repeated + n_scanned // _SCANS_AN_EDGE
        step = max(step * _step_factor(n_scanned, n_near, n_edges, n_repeated, few), least_step)


@jit
def search_rows(
    graph: Graph,
    distances: Array,
    sources: Sources,
    targets: Array,
    bounds: Array,
    tuning: tuple[float, int],
    words: tuple[Array, Array],
) -> None:
    """`tuning` is the least step, and the number of vertices and edges."""
    lists, marks = words
    scratch = Scratch(lists[0], lists[1], marks)
    for row in range(len(distances)):
        n = list_sources(sources, row, scratch.frontier)
        _search(for_search(graph, row), distances[row], n, targets[row_in(targets, row)], bounds, tuning, scratch)
