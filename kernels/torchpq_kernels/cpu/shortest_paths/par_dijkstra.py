"""The paper's parDijkstra on the CPU heap, compiled as one loop: extract a batch, relax its edges, bulk-update."""

from typing import NamedTuple

from ... import cpu_policy
from ..heap.levels import N_LIVE, N_STORED
from ..heap.operations import extract, write
from ..primitives.native import Array, Pointer, cmov, data_ptr, inline, jit, prefetch
from .edges import Edges

SHORT_ROW = 4  # this many edges are written for every vertex, which spares low degrees a mispredicted loop
_VERTEX_COST = 8  # what a vertex counts for in the budget, in edges


class KeyedLabels(NamedTuple):
    keys: Array
    priorities: Array


@inline
def _list_edges(edges: Edges, distance: Pointer, batch: Array, out: KeyedLabels) -> int:
    """Writes each edge of the batch to `out`, with the distance of its tail. Returns how many."""
    offset = data_ptr(edges.offsets)
    keys = data_ptr(out.keys)
    priorities = data_ptr(out.priorities)
    for u in batch:
        prefetch(offset, u)
        prefetch(distance, u)
    n_edges = 0
    for u in batch:
        first = offset[u]
        degree = offset[u + 1] - first
        reached = distance[u]
        prefetch(data_ptr(edges.heads), first)
        prefetch(data_ptr(edges.weights), first)
        for i in range(SHORT_ROW):
            keys[n_edges + i] = first + i
            priorities[n_edges + i] = reached
        if degree > SHORT_ROW:
            for i in range(SHORT_ROW, degree):
                keys[n_edges + i] = first + i
                priorities[n_edges + i] = reached
        n_edges += degree
    return n_edges


@inline
def _relax_short_rows(edges: Edges, distances: Array, batch: Array, cutoff: Array, out: KeyedLabels) -> tuple[int, int]:
    """Lists the edges of the batch in `out`, then overwrites that list with the vertices that they improve."""
    distance = data_ptr(distances)
    keys = data_ptr(out.keys)
    priorities = data_ptr(out.priorities)
    bound = cutoff[0]
    n_edges = _list_edges(edges, distance, batch, out)
    for i in range(n_edges):
        e = keys[i]
        v = data_ptr(edges.heads)[e]
        priorities[i] += data_ptr(edges.weights)[e]
        keys[i] = v
        prefetch(distance, v)
    n = 0
    for i in range(n_edges):
        v = keys[i]
        candidate = priorities[i]
        better = (candidate < distance[v]) & (candidate <= bound)
        distance[v] = cmov(better, candidate, distance[v])
        keys[n] = v
        priorities[n] = candidate
        n += better
    return n, n_edges


@inline
def _relax_long_rows(edges: Edges, distances: Array, batch: Array, cutoff: Array, out: KeyedLabels) -> tuple[int, int]:
    offset = data_ptr(edges.offsets)
    head = data_ptr(edges.heads)
    weight = data_ptr(edges.weights)
    distance = data_ptr(distances)
    keys = data_ptr(out.keys)
    priorities = data_ptr(out.priorities)
    bound = cutoff[0]
    n_edges = 0
    n = 0
    for u in batch:
        n_edges += offset[u + 1] - offset[u]
        reached = distance[u]
        for e in range(offset[u], offset[u + 1]):
            v = head[e]
            candidate = reached + weight[e]
            if candidate < distance[v] and candidate <= bound:
                distance[v] = candidate
                keys[n] = v
                priorities[n] = candidate
                n += 1
    return n, n_edges


@inline
def _are_past(distances: Array, vertices: Array, cutoff: Array) -> bool:
    """Whether all these vertices lie beyond the cutoff."""
    for v in vertices:  # noqa: SIM110 (Numba compiles no generator)
        if data_ptr(distances)[v] <= cutoff[0]:
            return False
    return True


@jit
def run_rounds(
    table: Array,
    entries: Array,
    state: Array,
    edges: Edges,
    distances: Array,
    cutoff: Array,
    batch: KeyedLabels,
    improved: KeyedLabels,
    budget: int,
) -> bool:
    """Runs until the search is finished, which it returns, or `entries` has no room, or `budget` edges are relaxed.

    `improved` has room for all edges of a batch, and `SHORT_ROW` more. Integer distances are unsigned, in `cutoff`
    and `improved` too.
    """
    long_rows = len(edges.heads) >= cpu_policy.LONG_ROW * len(distances)
    while state[N_LIVE] > 0 and budget > 0 and 2 * (state[N_STORED] + len(improved.keys)) <= len(entries):
        k = min(len(batch.keys), state[N_LIVE])
        no_bound = batch.priorities[:0]
        extract(table, entries, state, batch.keys[:k], batch.priorities[:k], no_bound, removing=True, in_order=False)
        if _are_past(distances, batch.keys[:k], cutoff):
            return True
        if long_rows:
            n, n_edges = _relax_long_rows(edges, distances, batch.keys[:k], cutoff, improved)
        else:
            n, n_edges = _relax_short_rows(edges, distances, batch.keys[:k], cutoff, improved)
        write(table, entries, state, improved.keys[:n], improved.priorities[:n], replace=False)
        budget -= n_edges + _VERTEX_COST * k
    return state[N_LIVE] == 0
