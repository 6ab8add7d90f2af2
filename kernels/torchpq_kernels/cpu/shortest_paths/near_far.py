"""Near-far: delta-stepping (Meyer et al.) with two buckets, after Davidson et al. (2014), for graphs and grids.

A round splits the frontier at its minimum distance plus delta, and relaxes the edges of the near part. Delta adapts, so
that scanning the frontier costs about as much as relaxing does. If repeated work still outgrows the graph, Dijkstra's
algorithm finishes the search, so no input takes quadratic time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ... import cpu_policy
from ..grids.cells import Cells, row_in, step_cost
from ..grids.neighbours import compare_neighbours
from ..primitives.native import (
    Array,
    Number,
    Pointer,
    cmov,
    count_trailing_zeros,
    data_ptr,
    dispatch_on_type,
    inline,
    jit,
    prefetch,
    stack_alloc,
)
from .delta_schedule import (
    CELL_COST,
    CREDIT,
    DELTA,
    IN_FRONTIER,
    N_OPEN,
    RELAXED,
    VERTEX_COST,
    Round,
    delta_factor,
    earned,
    initial_credit,
    should_use_threads,
)
from .dijkstra_fallback import finish_with_dijkstra
from .edges import (
    Edges,
    Graph,
    Sources,
    edge_range,
    follow,
    for_search,
    list_sources,
    prefetch_edges,
    prefetch_heads,
    prefetch_vertex,
    settle_targets,
    start_of,
)

# The entries of `bounds`, an array that gives these scalars the dtype of the distances.
_ZERO = 0
_CUTOFF = 1  # the largest distance that counts
_UNREACHED = 2
_THRESHOLD = 3  # of the current round; storing it in the array rounds it to that dtype


# Prefetch distances in vertices, for each load of a dependent chain; and the sizes of a round from which they pay.
_SPLIT_AHEAD = 32
_VERTEX_AHEAD = 24
_ROW_AHEAD = 12
_HEADS_AHEAD = 4

_ROUNDS_PER_SORT = 2
_N_BUCKETS = 2**11

# The smallest delta; the number of vertices and edges; whether to pause for threads; and whether the graph is a grid.
Tuning = tuple[float, int, bool, bool]


class NearFarScratch(NamedTuple):
    frontier: Array  # [N + 1]
    near: Array  # [N + 1]
    marks: Array  # [N]
    labels: Array  # [N], touched only by the fallback on Dijkstra's algorithm


@inline
def _split_few(
    scratch: NearFarScratch, n: int, distance: Pointer, threshold: Number, min_distance: Number
) -> tuple[int, int, Number]:
    """Moves the vertices within `threshold` to `near`. Returns the far count, the near count and the far minimum."""
    frontier = data_ptr(scratch.frontier)
    near = data_ptr(scratch.near)
    n_far = 0
    n_near = 0
    while n_far < n:
        v = frontier[n_far]
        if distance[v] >= min_distance:
            n_far += 1
        elif distance[v] > threshold:
            min_distance = distance[v]
            n_far += 1
        else:
            near[n_near] = v
            frontier[n_far] = frontier[n - 1]
            n -= 1
            n_near += 1
    return n_far, n_near, min_distance


@inline
def _split(
    scratch: NearFarScratch, n: int, distance: Pointer, threshold: Number, unreached: Number
) -> tuple[int, int, Number]:
    """Does `_split_few` without a branch, for when many are near."""
    frontier = data_ptr(scratch.frontier)
    near = data_ptr(scratch.near)
    n_far = 0
    n_near = 0
    min_distance = unreached
    for i in range(n):
        prefetch(distance, frontier[min(i + _SPLIT_AHEAD, n - 1)])
        v = frontier[i]
        far = distance[v] > threshold
        min_distance = min(min_distance, cmov(far, distance[v], unreached))
        frontier[n_far] = near[n_near] = v
        n_far += far
        n_near += 1 - far
    return n_far, n_near, min_distance


@inline
def _look_ahead(graph: Graph, distance: Pointer, scratch: NearFarScratch, i: int, n_near: int) -> None:
    near = data_ptr(scratch.near)
    mark = data_ptr(scratch.marks)
    if n_near > cpu_policy.MIN_PREFETCHED:
        later = near[min(i + _VERTEX_AHEAD, n_near - 1)]
        prefetch_vertex(graph, later)
        prefetch(distance, later)
        prefetch(mark, later)
        prefetch_edges(graph, near[min(i + _ROW_AHEAD, n_near - 1)], distance)
    if n_near > cpu_policy.MIN_HEADS_PREFETCHED:
        prefetch_heads(graph, near[min(i + _HEADS_AHEAD, n_near - 1)], distance, mark)


@inline
def _enqueue(v: int, scratch: NearFarScratch, n: int) -> int:
    data_ptr(scratch.marks)[v] |= IN_FRONTIER
    data_ptr(scratch.frontier)[n] = v
    return n + 1


@inline
def _relax_long_row(
    edges: Edges, u: int, distance: Pointer, scratch: NearFarScratch, n: int, min_distance: Number
) -> tuple[int, Number]:
    reached = distance[u]
    first, end = edge_range(edges, u)
    for e in range(first, end):
        v, weight = follow(edges, u, e)
        candidate = reached + weight
        if candidate < distance[v]:
            distance[v] = candidate
            min_distance = min(min_distance, candidate)
            if data_ptr(scratch.marks)[v] < IN_FRONTIER:
                n = _enqueue(v, scratch, n)
    return n, min_distance


@inline
def _relax_vertex(
    edges: Edges, u: int, distance: Pointer, scratch: NearFarScratch, n: int, min_distance: Number, unreached: Number
) -> tuple[int, Number, int]:
    """Relaxes the edges of `u`. Returns the frontier's new size and minimum distance, and the number of edges."""
    frontier = data_ptr(scratch.frontier)
    mark = data_ptr(scratch.marks)
    reached = distance[u]
    first, end = edge_range(edges, u)
    if end - first > cpu_policy.LONG_ROW:
        n, min_distance = _relax_long_row(edges, u, distance, scratch, n, min_distance)
        return n, min_distance, end - first
    for e in range(first, end):
        v, weight = follow(edges, u, e)
        candidate = reached + weight
        old = distance[v]
        old_mark = mark[v]
        better = candidate < old
        distance[v] = cmov(better, candidate, old)
        mark[v] = old_mark | IN_FRONTIER * better
        frontier[n] = v
        n += better & (old_mark < IN_FRONTIER)
        min_distance = min(min_distance, cmov(better, candidate, unreached))
    return n, min_distance, end - first


@inline
def _relax_cell(
    cells: Cells, u: int, distance: Pointer, scratch: NearFarScratch, n: int, min_distance: Number, unreached: Number
) -> tuple[int, Number, int]:
    """The same for a cell. Only one or two of its many neighbours improve, so a SIMD test finds those first.

    Most of them are reached for the first time. Those get no mark, which saves a cache miss, so a reached cell without
    a mark is in the frontier.
    """
    reached = distance[u]
    mark = data_ptr(scratch.marks)
    directions = compare_neighbours(cells, u, distance, tight=False)
    while directions:
        e = count_trailing_zeros(directions)
        directions &= directions - 1
        v = u + data_ptr(cells.neighbour_offsets)[e]
        candidate = reached + step_cost(cells, u, v, e)
        if distance[v] == unreached:
            data_ptr(scratch.frontier)[n] = v
            n += 1
        elif mark[v] == RELAXED:
            n = _enqueue(v, scratch, n)
        distance[v] = candidate
        min_distance = min(min_distance, candidate)
    return n, min_distance, CELL_COST


_relax: Callable[..., tuple[int, Number, int]] = dispatch_on_type({Edges: _relax_vertex, Cells: _relax_cell})


@inline
def _start(graph: Graph, distances: Array, n_sources: int, bounds: Array, scratch: NearFarScratch) -> None:
    distance = data_ptr(distances)
    mark = data_ptr(scratch.marks)
    unreached = bounds[_UNREACHED]
    for v in range(len(distances)):
        distance[v] = unreached
        mark[v] = 0
    for i in range(n_sources):
        source = data_ptr(scratch.frontier)[i]
        distance[source] = start_of(graph, source, bounds[_ZERO])
        mark[source] = IN_FRONTIER


@inline
def _relax_near(
    graph: Graph,
    distances: Array,
    scratch: NearFarScratch,
    n_near: int,
    n: int,
    min_distance: Number,
    unreached: Number,
) -> tuple[int, Number, int, int]:
    """Returns the frontier's new size and minimum distance, the work in edges, and how much of that was repeated."""
    distance = data_ptr(distances)
    near = data_ptr(scratch.near)
    mark = data_ptr(scratch.marks)
    n_edges = 0
    n_repeated = 0
    for i in range(n_near):
        if len(distances) > cpu_policy.MAX_CACHED_VERTICES:
            _look_ahead(graph, distance, scratch, i, n_near)
        repeated = mark[near[i]] & RELAXED
        mark[near[i]] = RELAXED
        n, min_distance, degree = _relax(graph, near[i], distance, scratch, n, min_distance, unreached)
        n_edges += degree + VERTEX_COST
        n_repeated += (degree + VERTEX_COST) * repeated
    return n, min_distance, n_edges, n_repeated


@inline
def _bucket_sort_frontier(scratch: NearFarScratch, n: int, n_nodes: int) -> None:
    """Sorts the frontier by the top bits of the cell index, so that a round sweeps through memory once."""
    frontier = data_ptr(scratch.frontier)
    spare = data_ptr(scratch.near)
    starts = stack_alloc(_N_BUCKETS)
    shift = 0
    while n_nodes >> shift >= _N_BUCKETS:
        shift += 1
    for bucket in range(_N_BUCKETS):
        starts[bucket] = 0
    for i in range(n):
        spare[i] = frontier[i]
        starts[frontier[i] >> shift] += 1
    n_before = 0
    for bucket in range(_N_BUCKETS):
        starts[bucket], n_before = n_before, n_before + starts[bucket]
    for i in range(n):
        frontier[starts[spare[i] >> shift]] = spare[i]
        starts[spare[i] >> shift] += 1


@inline
def _search(
    graph: Graph,
    distances: Array,
    targets: Array,
    goals: Array,
    bounds: Array,
    tuning: Tuning,
    scratch: NearFarScratch,
    progress: Array,
) -> None:
    """Resumes the search from `progress`, and runs until it is finished or pauses for threads.

    It may stop once all `targets` are settled, or the nearest vertex of the mask `goals`. Either may be empty.
    """
    distance = data_ptr(distances)
    cutoff = bounds[_CUTOFF]
    unreached = bounds[_UNREACHED]
    min_delta, n_items, may_pause, is_grid = tuning
    n = n_near = int(progress[N_OPEN])
    delta = progress[DELTA]
    credit = int(progress[CREDIT])
    progress[N_OPEN] = 0
    min_distance = unreached
    for i in range(n):
        min_distance = min(min_distance, distance[data_ptr(scratch.frontier)[i]])
    n_settled = 0
    n_rounds = 0
    while n > 0 and min_distance <= cutoff:
        n_settled = settle_targets(distance, targets, n_settled, min_distance)
        if 0 < n_settled == len(targets):
            cutoff = min_distance
        if credit < 0:
            finish_with_dijkstra(graph, distances, scratch.frontier, n, (scratch.labels, scratch.near), targets, cutoff)
            return
        n_rounds += 1
        if is_grid and n > cpu_policy.MIN_SORTED_FRONTIER and n_rounds % _ROUNDS_PER_SORT == 0:
            _bucket_sort_frontier(scratch, n, len(distances))
        bounds[_THRESHOLD] = min(np.float64(min_distance) + delta, np.float64(cutoff))
        threshold = max(bounds[_THRESHOLD], min_distance)
        n_scanned = n
        few = cpu_policy.FEW_NEAR * n_near < n
        if few:
            n, n_near, min_distance = _split_few(scratch, n, distance, threshold, unreached)
        else:
            n, n_near, min_distance = _split(scratch, n, distance, threshold, unreached)
        for i in range(n_near if len(goals) else 0):
            if goals[data_ptr(scratch.near)[i]]:
                cutoff = min(cutoff, distance[data_ptr(scratch.near)[i]])
        n, min_distance, n_edges, n_repeated = _relax_near(
            graph, distances, scratch, n_near, n, min_distance, unreached
        )
        done = Round(n_scanned, n_near, n_edges, n_repeated)
        credit += earned(done)
        delta = max(delta * delta_factor(done, few), min_delta)
        if may_pause and should_use_threads(done, n, n_items) and min_distance <= cutoff:
            progress[N_OPEN] = n
            progress[DELTA] = delta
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
    goals: Array,
) -> None:
    """Runs a search for each row. A single search may pause when its rounds get large, and the next call resumes it."""
    lists, marks, labels, progress = words
    scratch = NearFarScratch(lists[0], lists[1], marks, labels)
    min_delta, n_items, _, _ = tuning
    for row in range(len(distances)):
        row_graph = for_search(graph, row)
        if progress[N_OPEN] == 0:
            n_sources = list_sources(sources, row, scratch.frontier)
            _start(row_graph, distances[row], n_sources, bounds, scratch)
            progress[N_OPEN] = n_sources
            progress[DELTA] = min_delta
            progress[CREDIT] = initial_credit(n_items)
        row_targets = targets[row_in(targets, row)]
        _search(row_graph, distances[row], row_targets, goals[row_in(goals, row)], bounds, tuning, scratch, progress)
