"""The tree of shortest paths: a breadth-first search along the edges whose weight is their ends' difference."""

from ...graph import NO_LABEL
from ..primitives.native import Array, Number, jit, raw
from .edges import Edges


@jit
def grow_tree(edges: Edges, distances: Array, sources: Array, bound: Number, labels: Array, queue: Array) -> None:
    offset, head, weight = raw(edges.offsets), raw(edges.heads), raw(edges.weights)
    distance, label = raw(distances), raw(labels)
    n, i = len(sources), 0
    for v in range(len(labels)):
        label[v] = NO_LABEL
    for j in range(n):
        queue[j], label[sources[j]] = sources[j], 0
    while i < n:
        u, i = queue[i], i + 1
        hops = ((label[u] >> 32) + 1) << 32
        for e in range(offset[u], offset[u + 1]):
            v = head[e]
            if (distance[u] + weight[e] == distance[v]) & (distance[v] <= bound):
                queue[n] = v
                n += label[v] == NO_LABEL
                label[v] = min(label[v], hops | e)
