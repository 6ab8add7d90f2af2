"""Dijkstra's algorithm with its distances in a hash table, so that its cost depends only on the vertices it reaches.

It serves `nearest_vertices`, and queries with near targets on large graphs.
"""

from typing import NamedTuple

import numpy as np
import torch

from ... import cpu_policy
from ...graph import Csr, Query
from ...tensors import IN_NUMPY, largest_value
from ...threads import run_chunks
from ..heap.table import find, put
from ..primitives.native import Array, Number, Pointer, as_unsigned, cmov, data_ptr, inline, jit
from .dary_heap import INDEX_BITS, DaryHeap, remove_top, sift_up
from .edges import Edges, as_edges, edge_range, follow, prefetch_edges, prefetch_vertex

_NO_CAPACITY = -1
_TOO_FAR = -2
_FIRST_CAPACITY = 2**10
_GROWTH = 8
_WORDS_PER_LABEL = 4  # the table's size, which keeps it at most half full
_SETTLED_PER_CHUNK = 2**15

# A table from each vertex to its label's number; three rows of distances; and four rows of integers.
_Scratch = tuple[Array, Array, Array]


class _LocalSearch(NamedTuple):
    table: Array
    labels: Pointer
    slots: Pointer  # each label's slot in the table, for clearing it
    heap: DaryHeap  # an item is `vertex << INDEX_BITS | the number of its label`
    settled: Pointer


@inline
def _as_search(scratch: _Scratch) -> _LocalSearch:
    table, values, numbers = scratch
    heap = DaryHeap(data_ptr(numbers[1]), data_ptr(values[1]), data_ptr(numbers[3]))
    return _LocalSearch(table, data_ptr(values[0]), data_ptr(numbers[0]), heap, data_ptr(numbers[2]))


@inline
def _label_of(search: _LocalSearch, v: int, unreached: Number) -> Number:
    slot = find(search.table, v)
    return search.labels[data_ptr(search.table)[2 * slot + 1]] if data_ptr(search.table)[2 * slot] else unreached


@inline
def _relax_to(search: _LocalSearch, v: int, label: Number, n_labels: int, n_open: int) -> tuple[int, int]:
    """Inserts `v` or lowers its label. Returns the new number of labels, and the new size of the heap."""
    words = data_ptr(search.table)
    slot = find(search.table, v)
    is_new = words[2 * slot] == 0
    number = cmov(is_new, n_labels, words[2 * slot + 1])
    if not is_new and search.labels[number] <= label:
        return n_labels, n_open
    put(words, slot, v, number)
    search.slots[number] = slot
    search.labels[number] = label
    position = cmov(is_new, n_open, search.heap.positions[number])
    sift_up(search.heap, position, np.int64(v) << INDEX_BITS | number, label, break_ties=True)
    return n_labels + is_new, n_open + is_new


@jit
def _settle(
    edges: Edges, sources: Array, targets: Array, limits: tuple[int, int], bounds: Array, scratch: _Scratch
) -> int:
    """Lists the vertices in the order that they are settled, with their distances, in row 2 of the scratch arrays.

    It stops after `limits[0]` vertices, at the cutoff, or after the furthest target. It returns the number of vertices;
    or `_NO_CAPACITY` if the scratch is too small; or `_TOO_FAR` after `limits[1]` edges. `bounds` holds zero, the
    cutoff and the unreached distance.
    """
    search = _as_search(scratch)
    capacity = scratch[1].shape[1]
    max_settled, n_edges_left = limits
    cutoff = bounds[1]
    n_labels = n_open = n_settled = n_found = 0
    for source in sources:
        n_labels, n_open = _relax_to(search, source, bounds[0], n_labels, n_open)
    while n_open > 0 and search.heap.labels[0] <= cutoff and 0 <= n_settled < max_settled:
        reached = search.heap.labels[0]
        u = search.heap.items[0] >> INDEX_BITS
        n_open -= 1
        remove_top(search.heap, n_open, break_ties=True)
        search.settled[n_settled] = u
        scratch[1][2, n_settled] = reached
        n_settled += 1
        while n_found < len(targets) and _label_of(search, targets[n_found], bounds[2]) <= reached:
            n_found += 1
        cutoff = reached if 0 < n_found == len(targets) else cutoff
        first, end = edge_range(edges, u)
        n_edges_left -= end - first + 1
        if n_edges_left < 0 or n_labels + end - first >= capacity:
            n_settled = _TOO_FAR if n_edges_left < 0 else _NO_CAPACITY
        elif n_settled < max_settled:
            prefetch_edges(edges, search.heap.items[0] >> INDEX_BITS, search.labels)
            for e in range(first, end):
                v, weight = follow(edges, u, e)
                if reached + weight <= cutoff:
                    prefetch_vertex(edges, v)
                    n_labels, n_open = _relax_to(search, v, reached + weight, n_labels, n_open)
    for number in range(n_labels):
        data_ptr(search.table)[2 * search.slots[number]] = 0
    return n_settled


@jit
def _list_nearest(
    edges: Edges, sources: Array, first: int, bounds: Array, scratch: _Scratch, out: tuple[Array, Array]
) -> int:
    """Fills the rows from `first` on. Returns the first row that needs larger scratch arrays, or the number of rows."""
    vertices, distances = out
    k = vertices.shape[1]
    for row in range(first, len(sources)):
        n = _settle(edges, sources[row : row + 1], sources[:0], (k, 2**62), bounds, scratch)
        if n == _NO_CAPACITY:
            return row
        for i in range(k):
            vertices[row, i] = scratch[2][2, i] if i < n else -1
            distances[row, i] = scratch[1][2, i] if i < n else bounds[2]
    return len(sources)


def _new_scratch(capacity: int, dtype: np.dtype) -> _Scratch:
    table = np.zeros(_WORDS_PER_LABEL * capacity + 2, np.int64)
    return table, np.empty((3, capacity), dtype), np.empty((4, capacity), np.int64)


def _as_bounds(cutoff: float, dtype: torch.dtype) -> Array:
    """Converts the bounds to an array. Integers are unsigned, as the weights are."""
    return np.array([0, cutoff, largest_value(dtype)], IN_NUMPY[dtype] if dtype.is_floating_point else np.uint64)


def find_nearest(
    csr: Csr, sources: torch.Tensor, cutoff: float, vertices: torch.Tensor, distances: torch.Tensor
) -> None:
    edges = as_edges(csr)
    bounds = _as_bounds(cutoff, distances.dtype)

    def run_chunk(rows: slice) -> None:
        chunk_sources = sources.numpy()[rows]
        out = vertices.numpy()[rows], as_unsigned(distances)[rows]
        capacity = _FIRST_CAPACITY
        n_done = 0
        while n_done < len(chunk_sources):
            n_done = _list_nearest(edges, chunk_sources, n_done, bounds, _new_scratch(capacity, bounds.dtype), out)
            capacity *= _GROWTH

    run_chunks(run_chunk, len(sources), _SETTLED_PER_CHUNK // vertices.shape[1] + 1)


def _list_settled(edges: Edges, sources: Array, targets: Array, bounds: Array, max_edges: int) -> Array | None:
    capacity = _GROWTH * _FIRST_CAPACITY + len(sources)
    while True:
        scratch = _new_scratch(capacity, bounds.dtype)
        n = _settle(edges, sources, targets, (len(edges.offsets), max_edges), bounds, scratch)
        if n != _NO_CAPACITY:
            return None if n == _TOO_FAR else scratch[2][2, :n]
        capacity *= _GROWTH


def find_local_vertices(csr: Csr, sources: torch.Tensor, query: Query, dtype: torch.dtype) -> torch.Tensor | None:
    """The ascending vertices that are no further from a row of sources than its furthest target. None if too many."""
    max_edges = (len(csr.offsets) - 1) // cpu_policy.VERTICES_PER_LOCAL_EDGE
    if len(sources) > cpu_policy.MAX_LOCAL_SEARCHES or sources.shape[1] > max_edges:
        return None
    edges = as_edges(csr)
    targets = query.targets.numpy()[0]
    parts = [targets]
    for row in sources.numpy():
        if (settled := _list_settled(edges, row, targets, _as_bounds(query.cutoff, dtype), max_edges)) is None:
            return None
        parts.append(settled)
    return torch.from_numpy(np.unique(np.concatenate(parts)).astype(np.int64))
