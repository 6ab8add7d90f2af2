"""The rounds of parDijkstra on the CPU heap, compiled as one loop: extract, relax, bulk-update."""

from typing import NamedTuple

from ..heap.levels import N_LIVE, N_STORED
from ..heap.operations import extract, write
from ..primitives.native import Array, inline, jit, pick, prefetch, raw
from .edges import Edges

SHORT_ROW = 4  # this many edges are listed for every vertex, which spares short rows a loop that mispredicts
_LONG_ROW = 32  # in such rows nearly all edges improve or nearly none, and a plain loop is fastest
_VERTEX_COST = 8  # in edges, for the budget


class Entries(NamedTuple):
    keys: Array
    priorities: Array


@inline
def _relax_short_rows(edges: Edges, distances: Array, batch: Array, cutoff: Array, out: Entries) -> tuple[int, int]:
    """Lists the edges of the batch in `out`, then overwrites that list with the vertices that they improve."""
    offset, head, weight, distance = raw(edges.offsets), raw(edges.heads), raw(edges.weights), raw(distances)
    keys, priorities, bound, n_edges, n = raw(out.keys), raw(out.priorities), cutoff[0], 0, 0
    for u in batch:
        prefetch(offset, u)
        prefetch(distance, u)
    for u in batch:
        first, degree, reached = offset[u], offset[u + 1] - offset[u], distance[u]
        prefetch(head, first)
        prefetch(weight, first)
        for i in range(SHORT_ROW):
            keys[n_edges + i], priorities[n_edges + i] = first + i, reached
        if degree > SHORT_ROW:
            for i in range(SHORT_ROW, degree):
                keys[n_edges + i], priorities[n_edges + i] = first + i, reached
        n_edges += degree
    for i in range(n_edges):
        keys[i], priorities[i] = head[keys[i]], priorities[i] + weight[keys[i]]
        prefetch(distance, keys[i])
    for i in range(n_edges):
        v, offer = keys[i], priorities[i]
        better = (offer < distance[v]) & (offer <= bound)
        distance[v], keys[n], priorities[n] = pick(better, offer, distance[v]), v, offer
        n += better
    return n, n_edges


@inline
def _relax_long_rows(edges: Edges, distances: Array, batch: Array, cutoff: Array, out: Entries) -> tuple[int, int]:
    offset, head, weight, distance = raw(edges.offsets), raw(edges.heads), raw(edges.weights), raw(distances)
    keys, priorities, bound, n_edges, n = raw(out.keys), raw(out.priorities), cutoff[0], 0, 0
    for u in batch:
        n_edges, reached = n_edges + offset[u + 1] - offset[u], distance[u]
        for e in range(offset[u], offset[u + 1]):
            v, offer = head[e], reached + weight[e]
            if offer < distance[v] and offer <= bound:
                distance[v], keys[n], priorities[n] = offer, v, offer
                n += 1
    return n, n_edges


@jit
def run_rounds(
    table: Array,
    pairs: Array,
    state: Array,
    edges: Edges,
    distances: Array,
    cutoff: Array,
    batch: Entries,
    improved: Entries,
    budget: int,
) -> None:
    """Runs until the heap is empty, `pairs` has no room for another round, or `budget` edges are relaxed.

    `improved` has room for all edges of a batch, and `SHORT_ROW` more. Integer distances are unsigned, in `cutoff`
    and `improved` too.
    """
    long_rows = len(edges.heads) >= _LONG_ROW * len(distances)
    while state[N_LIVE] > 0 and budget > 0 and 2 * (state[N_STORED] + len(improved.keys)) <= len(pairs):
        k = min(len(batch.keys), state[N_LIVE])
        extract(table, pairs, state, batch.keys[:k], batch.priorities[:k], True, False)
        if long_rows:
            n, n_edges = _relax_long_rows(edges, distances, batch.keys[:k], cutoff, improved)
        else:
            n, n_edges = _relax_short_rows(edges, distances, batch.keys[:k], cutoff, improved)
        write(table, pairs, state, improved.keys[:n], improved.priorities[:n], False)
        budget -= n_edges + _VERTEX_COST * k
