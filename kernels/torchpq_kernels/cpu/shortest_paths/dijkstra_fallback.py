"""Dijkstra's algorithm. It finishes a search on which near-far repeats too much work, which bounds the worst case."""

from ..primitives.native import Array, Number, data_ptr, jit
from .dary_heap import ABSENT, DaryHeap, remove_top, sift_up
from .edges import Graph, edge_range, follow, prefetch_edges, prefetch_vertex, settle_targets


@jit
def finish_with_dijkstra(
    graph: Graph, distances: Array, frontier: Array, n: int, spare: tuple[Array, Array], targets: Array, cutoff: Number
) -> None:
    """Completes a search in progress. `frontier[:n]` holds the vertices whose edges are not yet relaxed.

    `spare` has room for a distance and for a number of each vertex.
    """
    distance = data_ptr(distances)
    heap = DaryHeap(data_ptr(frontier), data_ptr(spare[0]), data_ptr(spare[1]))
    n_settled = 0
    for v in range(len(distances)):
        heap.positions[v] = ABSENT
    for i in range(n):
        sift_up(heap, i, heap.items[i], distance[heap.items[i]], break_ties=False)
    while n > 0 and heap.labels[0] <= cutoff:
        u = heap.items[0]
        reached = heap.labels[0]
        n -= 1
        prefetch_edges(graph, u, distance)
        remove_top(heap, n, break_ties=False)
        prefetch_vertex(graph, heap.items[0])
        n_settled = settle_targets(distance, targets, n_settled, reached)
        if 0 < n_settled == len(targets):
            cutoff = reached
        first, end = edge_range(graph, u)
        for e in range(first, end):
            v, weight = follow(graph, u, e)
            candidate = reached + weight
            if candidate < distance[v]:
                distance[v] = candidate
                prefetch_vertex(graph, v)
                is_new = heap.positions[v] == ABSENT
                sift_up(heap, n if is_new else heap.positions[v], v, distance[v], break_ties=False)
                n += is_new
