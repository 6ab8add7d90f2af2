"""Dijkstra's algorithm on a 4-ary heap. It finishes the searches that rounds do badly on."""

from typing import NamedTuple

from ..primitives.native import Array, Number, Pointer, inline, jit, pick, prefetch, raw
from .edges import Graph, expect_edges, expect_vertex, follow, span
from .ends import settle_targets

_ARITY = 4


class _Heap(NamedTuple):
    vertices: Pointer
    labels: Pointer  # copies of their distances, so that comparing siblings takes one cache miss
    places: Pointer  # by vertex, or -1


@inline
def _put(heap: _Heap, at: int, v: int, label: Number) -> None:
    heap.vertices[at] = v
    heap.labels[at] = label
    heap.places[v] = at


@inline
def _sift_up(heap: _Heap, at: int, v: int, label: Number) -> None:
    while at > 0:
        parent = (at - 1) // _ARITY
        if heap.labels[parent] <= label:
            break
        _put(heap, at, heap.vertices[parent], heap.labels[parent])
        at = parent
    _put(heap, at, v, label)


@inline
def _remove_top(heap: _Heap, n: int) -> None:
    """`n` entries are left."""
    label = heap.labels[n]
    at = 0
    while _ARITY * at + 1 < n:
        first = _ARITY * at + 1
        prefetch(heap.vertices, first)
        for child in range(first, first + _ARITY):
            prefetch(heap.labels, _ARITY * child + _ARITY)
        best = first
        least = heap.labels[first]
        for child in range(first + 1, min(first + _ARITY, n)):
            best = pick(heap.labels[child] < least, child, best)
            least = min(heap.labels[child], least)
        if label <= least:
            break
        _put(heap, at, heap.vertices[best], least)
        at = best
    _put(heap, at, heap.vertices[n], label)


@jit
def finish_exactly(
    graph: Graph, distances: Array, frontier: Array, n: int, spare: tuple[Array, Array], targets: Array, cutoff: Number
) -> None:
    """Completes a search in progress. `frontier[:n]` holds the vertices whose edges are not yet relaxed.

    `spare` has room for a distance and for a number of each vertex.
    """
    distance = raw(distances)
    heap = _Heap(raw(frontier), raw(spare[0]), raw(spare[1]))
    n_settled = 0
    for v in range(len(distances)):
        heap.places[v] = -1
    for i in range(n):
        _sift_up(heap, i, heap.vertices[i], distance[heap.vertices[i]])
    while n > 0 and heap.labels[0] <= cutoff:
        u = heap.vertices[0]
        reached = heap.labels[0]
        n -= 1
        expect_edges(graph, u, distance)
        _remove_top(heap, n)
        expect_vertex(graph, heap.vertices[0])
        n_settled = settle_targets(distance, targets, n_settled, reached)
        if 0 < n_settled == len(targets):
            cutoff = reached
        first, end = span(graph, u)
        for e in range(first, end):
            v, weight = follow(graph, u, e)
            offer = reached + weight
            if offer < distance[v]:
                distance[v] = offer
                expect_vertex(graph, v)
                is_new = heap.places[v] < 0
                _sift_up(heap, n if is_new else heap.places[v], v, distance[v])
                n += is_new
