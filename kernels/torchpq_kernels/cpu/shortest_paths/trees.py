"""Shortest-path trees, by breadth-first search over the tight edges: those with `distance[u] + weight == distance[v]`.

Tightness is a hard branch to predict. So tight edges are first collected without a branch, and then followed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...graph import ROOT, UNREACHED
from ..grids.cells import Cells
from ..grids.neighbours import compare_neighbours
from ..primitives.native import (
    Array,
    Number,
    Pointer,
    count_trailing_zeros,
    data_ptr,
    dispatch_on_type,
    inline,
    jit,
    prefetch,
)
from .edges import (
    Edges,
    Graph,
    Sources,
    edge_range,
    follow,
    for_search,
    list_sources,
    prefetch_edges,
    prefetch_vertex,
    rank_of,
    start_of,
)

MAX_TIGHT = 256  # tight edges are followed once this many have been collected
_VERTEX_AHEAD = 16
_ROW_AHEAD = 8


class TreeScratch(NamedTuple):
    ranks: Array  # [N]
    queue: Array  # [N]
    tight: Array  # three words for each edge that is collected


class TreeBuffers(NamedTuple):
    parents: Pointer
    parent_edges: Pointer
    ranks: Pointer  # the tie-breaker of each vertex's path: see `rank_of`
    queue: Pointer


@inline
def _attach(graph: Graph, tree: TreeBuffers, n_queued: int, tight: Pointer, n_tight: int) -> int:
    """Follows the tight edges, each a triple of tail, edge index and head. Returns the new length of the queue."""
    for i in range(n_tight):
        u = tight[3 * i]
        e = tight[3 * i + 1]
        v = tight[3 * i + 2]
        rank = tree.ranks[u] + rank_of(graph, e)
        if tree.parent_edges[v] == UNREACHED:
            tree.parents[v] = u
            tree.parent_edges[v] = e
            tree.ranks[v] = rank
            tree.queue[n_queued] = v
            n_queued += 1
        elif rank < tree.ranks[v] or (rank == tree.ranks[v] and e < tree.parent_edges[v]):
            tree.ranks[v] = rank
            tree.parents[v] = u
            tree.parent_edges[v] = e
    return n_queued


@inline
def _collect_edges(edges: Edges, u: int, distance: Pointer, bound: Number, tight: Pointer, n: int) -> int:
    reached = distance[u]
    first, end = edge_range(edges, u)
    for e in range(first, end):
        v, weight = follow(edges, u, e)
        tight[3 * n] = u
        tight[3 * n + 1] = e
        tight[3 * n + 2] = v
        n += (reached + weight == distance[v]) & (distance[v] <= bound)
    return n


@inline
def _collect_steps(cells: Cells, u: int, distance: Pointer, bound: Number, tight: Pointer, n: int) -> int:
    directions = compare_neighbours(cells, u, distance, tight=True)
    while directions:
        e = count_trailing_zeros(directions)
        v = follow(cells, u, e)[0]
        directions &= directions - 1
        tight[3 * n] = u
        tight[3 * n + 1] = e
        tight[3 * n + 2] = v
        n += distance[v] <= bound
    return n


# Appends the tight edges of a vertex to the `n` that are there, and returns their new number.
_collect: Callable[..., int] = dispatch_on_type({Edges: _collect_edges, Cells: _collect_steps})


@inline
def bfs_tight_edges(
    graph: Graph, distance: Pointer, bound: Number, tree: TreeBuffers, n_queued: int, tight: Pointer
) -> int:
    """Searches from the `n_queued` roots in the queue. Returns the queue's final length; it is in order of depth."""
    i = n_tight = 0
    while i < n_queued:
        if i + _VERTEX_AHEAD < n_queued:
            prefetch_vertex(graph, tree.queue[i + _VERTEX_AHEAD])
            prefetch(distance, tree.queue[i + _VERTEX_AHEAD])
            prefetch_edges(graph, tree.queue[i + _ROW_AHEAD], distance)
        n_tight = _collect(graph, tree.queue[i], distance, bound, tight, n_tight)
        i += 1
        if n_tight >= MAX_TIGHT or i == n_queued:
            n_queued = _attach(graph, tree, n_queued, tight, n_tight)
            n_tight = 0
    return n_queued


@inline
def _tree_of(forest: tuple[Array, Array], row: int, scratch: TreeScratch) -> TreeBuffers:
    parents, parent_edges = forest
    return TreeBuffers(
        data_ptr(parents[row]), data_ptr(parent_edges[row]), data_ptr(scratch.ranks), data_ptr(scratch.queue)
    )


@inline
def _clear(tree: TreeBuffers, n_nodes: int) -> None:
    for v in range(n_nodes):
        tree.parents[v] = -1
    for v in range(n_nodes):
        tree.parent_edges[v] = UNREACHED


@inline
def _set_roots(graph: Graph, distances: Array, bound: Number, tree: TreeBuffers, n_sources: int) -> int:
    """Makes roots of the queued sources, except those that another source reaches more cheaply. Returns how many."""
    n_roots = 0
    for i in range(n_sources):
        v = tree.queue[i]
        if distances[v] == start_of(graph, v, distances.dtype.type(0)) and distances[v] <= bound:
            tree.parent_edges[v] = ROOT
            tree.ranks[v] = 0
            tree.queue[n_roots] = v
            n_roots += 1
    return n_roots


@jit
def find_parents_by_row(
    graph: Graph, distances: Array, sources: Sources, bounds: Array, out: tuple[Array, Array], scratch: TreeScratch
) -> None:
    for row in range(len(distances)):
        row_graph = for_search(graph, row)
        tree = _tree_of(out, row, scratch)
        _clear(tree, distances.shape[1])
        n_roots = _set_roots(row_graph, distances[row], bounds[row], tree, list_sources(sources, row, scratch.queue))
        bfs_tight_edges(row_graph, data_ptr(distances[row]), bounds[row], tree, n_roots, data_ptr(scratch.tight))


@inline
def _walk_back(cells: Cells, distance: Pointer, start: int, goal: int, tree: TreeBuffers) -> bool:
    """Follows tight edges back from the goal while there is exactly one. Returns whether that reached the start."""
    v = goal
    n_neighbours = len(cells.neighbour_offsets)
    while v != start:
        n_tight = 0
        for back in range(n_neighbours):
            u = follow(cells, v, back)[0]
            e = n_neighbours - 1 - back
            if u != v and distance[u] + follow(cells, u, e)[1] == distance[v]:
                tree.parents[v] = u
                tree.parent_edges[v] = e
                n_tight += 1
        if n_tight != 1:
            return False
        v = tree.parents[v]
    tree.parent_edges[start] = ROOT
    return True


@inline
def _prune(tree: TreeBuffers, n_nodes: int, goal: int) -> None:
    """Removes everything from the tree but the path to the goal."""
    path = tree.queue
    parent_edges = tree.ranks
    n = 0
    while goal >= 0:
        path[n] = goal
        parent_edges[n] = tree.parent_edges[goal]
        goal = tree.parents[goal]
        n += 1
    _clear(tree, n_nodes)
    for i in range(n):
        tree.parents[path[i]] = path[i + 1] if i + 1 < n else -1
        tree.parent_edges[path[i]] = parent_edges[i]


@inline
def _choose_goal(tree: TreeBuffers, n_goals: int, distance: Pointer, length: Number) -> int:
    """Chooses the first goal with the lowest rank among the nearest, which the queue lists."""
    best = -1
    for i in range(n_goals):
        goal = tree.queue[i]
        if distance[goal] == length and (best < 0 or tree.ranks[goal] < tree.ranks[best]):
            best = goal
    return best


@jit
def trace_rows(
    cells: Cells,
    distances: Array,
    starts: Array,
    goals: Sources,
    lengths: Array,
    out: tuple[Array, Array],
    scratch: TreeScratch,
) -> None:
    """Finds each row's path from its start to its nearest goal. The whole tree is built only if paths tie."""
    n_nodes = distances.shape[1]
    for row in range(len(distances)):
        tree = _tree_of(out, row, scratch)
        distance = data_ptr(distances[row])
        row_cells = for_search(cells, row)
        n_goals = list_sources(goals, row, scratch.queue)
        length = distances.dtype.type(np.inf)
        nearest = n_nearest = 0
        for goal in scratch.queue[:n_goals]:
            if distance[goal] < length:
                length = distance[goal]
                nearest = goal
                n_nearest = 0
            n_nearest += distance[goal] == length
        lengths[row, 0] = length
        _clear(tree, n_nodes)
        if length == np.inf or (n_nearest == 1 and _walk_back(row_cells, distance, starts[row, 0], nearest, tree)):
            continue
        _clear(tree, n_nodes)
        tree.queue[0] = starts[row, 0]
        n_roots = _set_roots(row_cells, distances[row], length, tree, 1)
        bfs_tight_edges(row_cells, distance, length, tree, n_roots, data_ptr(scratch.tight))
        _prune(tree, n_nodes, _choose_goal(tree, list_sources(goals, row, scratch.queue), distance, length))
