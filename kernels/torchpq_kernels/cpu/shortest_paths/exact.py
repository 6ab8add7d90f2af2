"""Dijkstra's algorithm on a 4-ary heap. It finishes the searches that rounds do badly on."""

from ..primitives.native import Array, Number, Pointer, inline, jit, pick, raw
from .edges import Graph, follow, span
from .ends import settle_targets


@inline
def _sift_up(heap: Pointer, place: Pointer, distance: Pointer, at: int, v: int) -> None:
    while at > 0 and distance[v] < distance[heap[(at - 1) >> 2]]:
        heap[at] = heap[(at - 1) >> 2]
        place[heap[at]] = at
        at = (at - 1) >> 2
    heap[at] = v
    place[v] = at


@inline
def _sift_down(heap: Pointer, place: Pointer, distance: Pointer, n: int, v: int) -> None:
    at = 0
    while 4 * at + 1 < n:
        best = 4 * at + 1
        least = distance[heap[best]]
        for child in range(best + 1, min(best + 4, n)):
            its = distance[heap[child]]
            best = pick(its < least, child, best)
            least = min(its, least)
        if distance[v] <= least:
            break
        heap[at] = heap[best]
        place[heap[at]] = at
        at = best
    heap[at] = v
    place[v] = at


@jit
def finish_exactly(
    graph: Graph, distances: Array, frontier: Array, n: int, places: Array, targets: Array, cutoff: Number
) -> None:
    """Completes a search in progress. `frontier[:n]` holds the vertices whose edges are not yet relaxed."""
    distance = raw(distances)
    heap = raw(frontier)
    place = raw(places)
    n_settled = 0
    for v in range(len(distances)):
        place[v] = -1
    for i in range(n):
        _sift_up(heap, place, distance, i, heap[i])
    while n > 0 and distance[heap[0]] <= cutoff:
        u = heap[0]
        n -= 1
        _sift_down(heap, place, distance, n, heap[n])
        reached = distance[u]
        n_settled = settle_targets(distance, targets, n_settled, reached)
        if 0 < n_settled == len(targets):
            cutoff = reached
        first, end = span(graph, u)
        for e in range(first, end):
            v, weight = follow(graph, u, e)
            offer = reached + weight
            if offer < distance[v]:
                distance[v] = offer
                new = place[v] < 0
                _sift_up(heap, place, distance, n if new else place[v], v)
                n += new
