"""One set of accessors for CSR graphs and grids, and the sources and targets of a search.

Integer weights are viewed as unsigned.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch

from ...graph import Csr, GraphOrGrid
from ..grids.cells import Cells, as_cells, cells_for, follow_step, row_in
from ..primitives.native import Array, Number, Pointer, as_unsigned, data_ptr, dispatch_on_type, inline, prefetch

_ROW_PREFETCHED = 8  # the edges of a vertex that are prefetched
_HEADS_PREFETCHED = 16
RUN = 3  # the neighbours of a cell that are adjacent in memory
WITHOUT_DIAGONALS = 6  # the most neighbours that a cell has without diagonal steps
_ONE_STEP = 2**32  # a grid path's rank counts steps in its upper half, and extra axes in its lower half

Sources = tuple[Array, Array]  # lists and masks, of which the unused one has no columns


class Edges(NamedTuple):
    offsets: Array
    heads: Array
    weights: Array


Graph: TypeAlias = Edges | Cells


def as_edges(csr: Csr) -> Edges:
    return Edges(csr.offsets.numpy(), csr.heads.numpy(), as_unsigned(csr.weights))


def as_arrays(graph: GraphOrGrid) -> Graph:
    return as_edges(graph) if isinstance(graph, Csr) else as_cells(graph)


@inline
def _edges_for(edges: Edges, row: int) -> Edges:
    return Edges(edges.offsets, edges.heads, edges.weights[row_in(edges.weights, row) :])


@inline
def _edge_range_of_vertex(edges: Edges, u: int) -> tuple[int, int]:
    return data_ptr(edges.offsets)[u], data_ptr(edges.offsets)[u + 1]


@inline
def _edge_range_of_cell(cells: Cells, u: int) -> tuple[int, int]:
    return 0, len(cells.neighbour_offsets)


@inline
def _follow_edge(edges: Edges, u: int, e: int) -> tuple[int, Number]:
    return data_ptr(edges.heads)[e], data_ptr(edges.weights)[e]


@inline
def _start_of_vertex(edges: Edges, v: int, zero: Number) -> Number:
    return zero


@inline
def _start_of_cell(cells: Cells, v: int, zero: Number) -> Number:
    return data_ptr(cells.initial)[v] if cells.initial.shape[1] else zero


@inline
def _rank_of_edge(edges: Edges, e: int) -> int:
    return 1


@inline
def _rank_of_step(cells: Cells, e: int) -> int:
    return _ONE_STEP + data_ptr(cells.extra_axes)[e]


@inline
def _prefetch_vertex(edges: Edges, u: int) -> None:
    prefetch(data_ptr(edges.offsets), u)


@inline
def _prefetch_cell(cells: Cells, u: int) -> None:
    prefetch(data_ptr(cells.borders), u)


@inline
def _prefetch_row(edges: Edges, u: int, distance: Pointer) -> None:
    first = data_ptr(edges.offsets)[u]
    head = data_ptr(edges.heads)
    weight = data_ptr(edges.weights)
    prefetch(head, first)
    prefetch(weight, first)
    prefetch(head, first + _ROW_PREFETCHED - 1)
    prefetch(weight, first + _ROW_PREFETCHED - 1)


@inline
def _prefetch_neighbours(cells: Cells, u: int, distance: Pointer) -> None:
    """Prefetches a cell's neighbours. Directions come in runs of up to three that share a cache line."""
    e = 0
    n_neighbours = len(cells.neighbour_offsets)
    while e < n_neighbours:
        prefetch(distance, u + data_ptr(cells.neighbour_offsets)[e])
        prefetch(data_ptr(cells.weights), u + data_ptr(cells.neighbour_offsets)[e])
        if cells.image.shape[1]:
            prefetch(data_ptr(cells.image), u + data_ptr(cells.neighbour_offsets)[e])
        e += RUN if n_neighbours > WITHOUT_DIAGONALS else 1


@inline
def _prefetch_heads(edges: Edges, u: int, distance: Pointer, mark: Pointer) -> None:
    first, end = _edge_range_of_vertex(edges, u)
    for e in range(first, min(end, first + _HEADS_PREFETCHED)):
        prefetch(distance, data_ptr(edges.heads)[e])
        prefetch(mark, data_ptr(edges.heads)[e])


@inline
def _prefetch_nothing(cells: Cells, u: int, distance: Pointer, mark: Pointer) -> None:
    pass


# The same graph, with a given search's weights as its first row.
for_search: Callable[..., Any] = dispatch_on_type({Edges: _edges_for, Cells: cells_for})
# The range of a vertex's edge indices; and the head and the weight of one edge.
edge_range: Callable[..., tuple[int, int]] = dispatch_on_type(
    {Edges: _edge_range_of_vertex, Cells: _edge_range_of_cell}
)
follow: Callable[..., tuple[int, Number]] = dispatch_on_type({Edges: _follow_edge, Cells: follow_step})
# The distance at which a source starts.
start_of: Callable[..., Number] = dispatch_on_type({Edges: _start_of_vertex, Cells: _start_of_cell})
# What an edge adds to a path's rank, which is the tie-breaker among equally short paths that `Forest` describes.
rank_of: Callable[..., int] = dispatch_on_type({Edges: _rank_of_edge, Cells: _rank_of_step})
# Three stages of prefetching for a vertex, each of which reads what the one before has fetched.
prefetch_vertex: Callable[..., None] = dispatch_on_type({Edges: _prefetch_vertex, Cells: _prefetch_cell})
prefetch_edges: Callable[..., None] = dispatch_on_type({Edges: _prefetch_row, Cells: _prefetch_neighbours})
prefetch_heads: Callable[..., None] = dispatch_on_type({Edges: _prefetch_heads, Cells: _prefetch_nothing})


def as_sources(sources: torch.Tensor) -> Sources:
    given = sources.numpy()
    if given.dtype == np.bool_:
        return np.empty((len(given), 0), np.int32), given
    return given, np.empty((len(given), 0), np.bool_)


@inline
def list_sources(sources: Sources, row: int, out: Array) -> int:
    """Writes one search's sources to `out`, and returns how many."""
    lists, masks = sources
    n = lists.shape[1]
    for i in range(n):
        data_ptr(out)[i] = lists[row, i]
    for v in range(masks.shape[1]):
        if masks[row, v]:
            data_ptr(out)[n] = v
            n += 1
    return n


@inline
def settle_targets(distance: Pointer, targets: Array, n_settled: int, min_distance: Number) -> int:
    """Advances the count of leading targets that are settled, given the frontier's minimum distance."""
    while n_settled < len(targets) and distance[targets[n_settled]] <= min_distance:
        n_settled += 1
    return n_settled
