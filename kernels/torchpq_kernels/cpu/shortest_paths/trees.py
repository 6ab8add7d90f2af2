"""Trees of shortest paths: a breadth-first search along the tight edges, whose weight is their ends' difference.

Whether an edge is tight is hard to predict. So the tight ones are first collected without a branch, and then followed.
"""

from typing import NamedTuple

from ...graph import ROOT, UNREACHED
from ..primitives.native import Array, Number, Pointer, inline, jit, prefetch, raw
from .edges import Graph, expect_edges, expect_vertex, follow, for_search, span
from .ends import Sources, list_sources

MAX_TIGHT = 256  # collected at a time
_VERTEX_AHEAD, _ROW_AHEAD = 16, 8


class _Tree(NamedTuple):
    parents: Pointer
    places: Pointer
    hops: Pointer
    queue: Pointer


@inline
def _attach(tree: _Tree, n_queued: int, tight: Pointer, n_tight: int) -> int:
    """Follows the tight edges, each a tail, a number and a head. Returns the new length of the queue."""
    for i in range(n_tight):
        u, e, v = tight[3 * i], tight[3 * i + 1], tight[3 * i + 2]
        if tree.places[v] == UNREACHED:
            tree.parents[v], tree.places[v], tree.hops[v], tree.queue[n_queued] = u, e, tree.hops[u] + 1, v
            n_queued += 1
        elif e < tree.places[v] and tree.hops[v] == tree.hops[u] + 1:
            tree.parents[v], tree.places[v] = u, e
    return n_queued


@inline
def _grow(graph: Graph, distance: Pointer, bound: Number, tree: _Tree, n_queued: int, tight: Pointer) -> None:
    i = n_tight = 0
    while i < n_queued:
        later = tree.queue[min(i + _VERTEX_AHEAD, n_queued - 1)]
        expect_vertex(graph, later)
        prefetch(distance, later)
        expect_edges(graph, tree.queue[min(i + _ROW_AHEAD, n_queued - 1)], distance)
        u, i = tree.queue[i], i + 1
        reached, (first, end) = distance[u], span(graph, u)
        for e in range(first, end):
            v, weight = follow(graph, u, e)
            tight[3 * n_tight], tight[3 * n_tight + 1], tight[3 * n_tight + 2] = u, e, v
            n_tight += (reached + weight == distance[v]) & (distance[v] <= bound)
            if n_tight == MAX_TIGHT:
                n_queued, n_tight = _attach(tree, n_queued, tight, n_tight), 0
        if i + _ROW_AHEAD > n_queued:
            n_queued, n_tight = _attach(tree, n_queued, tight, n_tight), 0


@jit
def grow_rows(
    graph: Graph,
    distances: Array,
    sources: Sources,
    bounds: Array,
    out: tuple[Array, Array],
    words: tuple[Array, Array],
) -> None:
    (parents, places), (lists, tight) = out, words
    for row in range(len(distances)):
        tree = _Tree(raw(parents[row]), raw(places[row]), raw(lists[0]), raw(lists[1]))
        for v in range(distances.shape[1]):
            tree.parents[v], tree.places[v] = -1, UNREACHED
        n_roots = list_sources(sources, row, lists[1])
        for i in range(n_roots):
            tree.places[tree.queue[i]], tree.hops[tree.queue[i]] = ROOT, 0
        _grow(for_search(graph, row), raw(distances[row]), bounds[row], tree, n_roots, raw(tight))
