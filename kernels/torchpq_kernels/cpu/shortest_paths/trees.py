"""Trees of shortest paths: a breadth-first search along the tight edges, whose weight is their ends' difference.

Whether an edge is tight is hard to predict. So the tight ones are first collected without a branch, and then followed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...graph import ROOT, UNREACHED
from ..primitives.native import Array, Number, Pointer, by_type, inline, jit, lowest_bit, prefetch, raw
from .edges import Cells, Edges, Graph, expect_edges, expect_vertex, follow, for_search, span
from .ends import Sources, list_sources
from .neighbours import compare_neighbours

MAX_TIGHT = 256  # edges, and then those of one more vertex, are collected at a time
_VERTEX_AHEAD = 16
_ROW_AHEAD = 8


class _Tree(NamedTuple):
    parents: Pointer
    places: Pointer
    hops: Pointer
    queue: Pointer


@inline
def _attach(tree: _Tree, n_queued: int, tight: Pointer, n_tight: int) -> int:
    """Follows the tight edges, each a tail, a number and a head. Returns the new length of the queue."""
    for i in range(n_tight):
        u = tight[3 * i]
        e = tight[3 * i + 1]
        v = tight[3 * i + 2]
        if tree.places[v] == UNREACHED:
            tree.parents[v] = u
            tree.places[v] = e
            tree.hops[v] = tree.hops[u] + 1
            tree.queue[n_queued] = v
            n_queued += 1
        elif e < tree.places[v] and tree.hops[v] == tree.hops[u] + 1:
            tree.parents[v] = u
            tree.places[v] = e
    return n_queued


@inline
def _collect_edges(edges: Edges, u: int, distance: Pointer, bound: Number, tight: Pointer, n: int) -> int:
    reached = distance[u]
    first, end = span(edges, u)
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
        e = lowest_bit(directions)
        v = follow(cells, u, e)[0]
        directions &= directions - 1
        tight[3 * n] = u
        tight[3 * n + 1] = e
        tight[3 * n + 2] = v
        n += distance[v] <= bound
    return n


# Appends the tight edges of a vertex to the `n` that are there, and returns their new number.
_collect: Callable[..., int] = by_type({Edges: _collect_edges, Cells: _collect_steps})


@inline
def _grow(graph: Graph, distance: Pointer, bound: Number, tree: _Tree, n_queued: int, tight: Pointer) -> None:
    i = n_tight = 0
    while i < n_queued:
        if i + _VERTEX_AHEAD < n_queued:
            expect_vertex(graph, tree.queue[i + _VERTEX_AHEAD])
            prefetch(distance, tree.queue[i + _VERTEX_AHEAD])
            expect_edges(graph, tree.queue[i + _ROW_AHEAD], distance)
        n_tight = _collect(graph, tree.queue[i], distance, bound, tight, n_tight)
        i += 1
        if n_tight >= MAX_TIGHT or i == n_queued:
            n_queued = _attach(tree, n_queued, tight, n_tight)
            n_tight = 0


@inline
def _clear(tree: _Tree, n_nodes: int) -> None:
    for v in range(n_nodes):
        tree.parents[v] = -1
    for v in range(n_nodes):
        tree.places[v] = UNREACHED


@inline
def _plant(tree: _Tree, n_roots: int) -> None:
    """Makes roots of the vertices that the queue begins with."""
    for i in range(n_roots):
        tree.places[tree.queue[i]] = ROOT
        tree.hops[tree.queue[i]] = 0


@jit
def grow_rows(
    graph: Graph,
    distances: Array,
    sources: Sources,
    bounds: Array,
    out: tuple[Array, Array],
    words: tuple[Array, Array],
) -> None:
    parents, places = out
    lists, tight = words
    for row in range(len(distances)):
        tree = _Tree(raw(parents[row]), raw(places[row]), raw(lists[0]), raw(lists[1]))
        n_roots = list_sources(sources, row, lists[1])
        _clear(tree, distances.shape[1])
        _plant(tree, n_roots)
        _grow(for_search(graph, row), raw(distances[row]), bounds[row], tree, n_roots, raw(tight))


@inline
def _walk_back(cells: Cells, distance: Pointer, start: int, goal: int, tree: _Tree) -> bool:
    """Follows tight edges back from the goal, as long as there is no choice. Returns whether that reached the start."""
    v = goal
    n_steps = len(cells.steps)
    while v != start:
        n_tight = 0
        for back in range(n_steps):
            u = follow(cells, v, back)[0]
            e = n_steps - 1 - back
            if u != v and distance[u] + follow(cells, u, e)[1] == distance[v]:
                tree.parents[v] = u
                tree.places[v] = e
                n_tight += 1
        if n_tight != 1:
            return False
        v = tree.parents[v]
    tree.places[start] = ROOT
    return True


@inline
def _prune(tree: _Tree, n_nodes: int, goal: int) -> None:
    """Keeps the path to the goal alone."""
    path = tree.queue
    places = tree.hops
    n = 0
    while goal >= 0:
        path[n] = goal
        places[n] = tree.places[goal]
        goal = tree.parents[goal]
        n += 1
    _clear(tree, n_nodes)
    for i in range(n):
        tree.parents[path[i]] = path[i + 1] if i + 1 < n else -1
        tree.places[path[i]] = places[i]


@jit
def trace_rows(
    cells: Cells, distances: Array, ends: tuple[Array, Array], out: tuple[Array, Array], words: tuple[Array, Array]
) -> None:
    """Finds each row's path from its start to its goal. Only where paths tie does that take the whole tree."""
    parents, places = out
    lists, tight = words
    n_nodes = distances.shape[1]
    for row in range(len(distances)):
        tree = _Tree(raw(parents[row]), raw(places[row]), raw(lists[0]), raw(lists[1]))
        distance = raw(distances[row])
        its_cells = for_search(cells, row)
        start = ends[0][row, 0]
        goal = ends[1][row, 0]
        _clear(tree, n_nodes)
        if distance[goal] < np.inf and not _walk_back(its_cells, distance, start, goal, tree):
            _clear(tree, n_nodes)
            tree.queue[0] = start
            _plant(tree, 1)
            _grow(its_cells, distance, distance[goal], tree, 1, raw(tight))
            _prune(tree, n_nodes, goal)
