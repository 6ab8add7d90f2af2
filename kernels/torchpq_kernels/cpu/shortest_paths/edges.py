"""The two kinds of graph as kernels take them, behind one set of helpers. Integer weights are unsigned."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from ...graph import Csr, Grid, Network
from ..primitives.native import Array, Number, Pointer, as_unsigned, by_type, inline, prefetch, raw

_ROW_PREFETCHED = 8  # edges of a row
_HEADS_PREFETCHED = 16
RUN = 3  # the neighbours of a cell that lie side by side
WITHOUT_DIAGONALS = 6  # the most neighbours


class Edges(NamedTuple):
    offsets: Array
    heads: Array
    weights: Array


class Cells(NamedTuple):
    sides: Array
    steps: Array
    exits: Array
    halves: Array
    weights: Array


Graph: TypeAlias = Edges | Cells


def as_edges(csr: Csr) -> Edges:
    return Edges(csr.offsets.numpy(), csr.heads.numpy(), as_unsigned(csr.weights))


def as_cells(grid: Grid) -> Cells:
    return Cells(*(tensor.numpy() for tensor in (grid.sides, grid.steps, grid.exits, grid.halves, grid.weights)))


def as_graph(network: Network) -> Graph:
    return as_edges(network) if isinstance(network, Csr) else as_cells(network)


@inline
def _edges_for(edges: Edges, row: int) -> Edges:
    return Edges(edges.offsets, edges.heads, edges.weights[min(row, len(edges.weights) - 1) :])


@inline
def _cells_for(cells: Cells, row: int) -> Cells:
    return Cells(cells.sides, cells.steps, cells.exits, cells.halves, cells.weights[min(row, len(cells.weights) - 1) :])


@inline
def _span_of_vertex(edges: Edges, u: int) -> tuple[int, int]:
    return raw(edges.offsets)[u], raw(edges.offsets)[u + 1]


@inline
def _span_of_cell(cells: Cells, u: int) -> tuple[int, int]:
    return 0, len(cells.steps)


@inline
def _follow_edge(edges: Edges, u: int, e: int) -> tuple[int, Number]:
    return raw(edges.heads)[e], raw(edges.weights)[e]


@inline
def step_cost(cells: Cells, u: int, v: int, e: int) -> Number:
    cost = raw(cells.weights)
    return (cost[u] + cost[v]) * raw(cells.halves)[e] if len(cells.halves) else cost[v]


@inline
def _follow_step(cells: Cells, u: int, e: int) -> tuple[int, Number]:
    """A step out of the grid stays where it is, which improves nothing."""
    v = u + raw(cells.steps)[e] * (raw(cells.sides)[u] & raw(cells.exits)[e] == 0)
    return v, step_cost(cells, u, v, e)


@inline
def _expect_vertex(edges: Edges, u: int) -> None:
    prefetch(raw(edges.offsets), u)


@inline
def _expect_cell(cells: Cells, u: int) -> None:
    prefetch(raw(cells.sides), u)


@inline
def _expect_row(edges: Edges, u: int, distance: Pointer) -> None:
    first = raw(edges.offsets)[u]
    head = raw(edges.heads)
    weight = raw(edges.weights)
    prefetch(head, first)
    prefetch(weight, first)
    prefetch(head, first + _ROW_PREFETCHED - 1)
    prefetch(weight, first + _ROW_PREFETCHED - 1)


@inline
def _expect_neighbours(cells: Cells, u: int, distance: Pointer) -> None:
    """Directions come in runs of up to three that share a cache line."""
    e = 0
    n_steps = len(cells.steps)
    while e < n_steps:
        prefetch(distance, u + raw(cells.steps)[e])
        prefetch(raw(cells.weights), u + raw(cells.steps)[e])
        e += RUN if n_steps > WITHOUT_DIAGONALS else 1


@inline
def _expect_heads(edges: Edges, u: int, distance: Pointer, mark: Pointer) -> None:
    first, end = _span_of_vertex(edges, u)
    for e in range(first, min(end, first + _HEADS_PREFETCHED)):
        prefetch(distance, raw(edges.heads)[e])
        prefetch(mark, raw(edges.heads)[e])


@inline
def _expect_nothing(cells: Cells, u: int, distance: Pointer, mark: Pointer) -> None:
    pass


# The graph whose first row of weights is that of one search.
for_search: Callable[..., Any] = by_type({Edges: _edges_for, Cells: _cells_for})
# The range of the numbers of a vertex's edges; and the head and the weight of one of them.
span: Callable[..., tuple[int, int]] = by_type({Edges: _span_of_vertex, Cells: _span_of_cell})
follow: Callable[..., tuple[int, Number]] = by_type({Edges: _follow_edge, Cells: _follow_step})
# Three stages of prefetching for a vertex, each of which reads what the one before has fetched.
expect_vertex: Callable[..., None] = by_type({Edges: _expect_vertex, Cells: _expect_cell})
expect_edges: Callable[..., None] = by_type({Edges: _expect_row, Cells: _expect_neighbours})
expect_heads: Callable[..., None] = by_type({Edges: _expect_heads, Cells: _expect_nothing})
