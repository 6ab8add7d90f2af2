"""A grid in the form that the CPU kernels take, and the cost of its steps."""

import functools
from typing import NamedTuple

import numpy as np

from ... import cpu_policy
from ...graph import Grid, list_moves
from ..primitives.native import Array, Number, count_trailing_zeros, data_ptr, inline


class Cells(NamedTuple):
    """The tables that a grid's shape determines, and then the arrays of its `Grid`."""

    borders: Array  # uint8 [N]: a bit for each face of the grid that the cell lies on
    neighbour_offsets: Array  # int32 [K]: what each direction adds to a cell's number
    exits: Array  # uint8 [K]: the faces through which each direction would leave the grid
    extra_axes: Array  # int32 [K]: the number of axes that each direction moves along, minus one
    boxes: Array  # int64 [K]: a bit mask of the directions within a diagonal's box; empty if corners may be cut
    half_lengths: Array
    weights: Array
    image: Array
    initial: Array


def _border_flags(shape: tuple[int, ...]) -> Array:
    """Flags the borders that each cell lies on.

    Axis i has the bits 2 i and 2 i + 1, for its first and its last cells.
    """
    borders = np.full(shape, 0, np.uint8)  # `zeros` would not get huge pages
    for axis in range(len(shape)):
        cells = borders.swapaxes(axis, 0)
        cells[:1] |= 1 << 2 * axis
        cells[-1:] |= 2 << 2 * axis
    return borders.ravel()


def _make_tables(shape: tuple[int, ...], diagonal: bool, cut_corners: bool) -> tuple[Array, Array, Array, Array, Array]:
    moves = list_moves(len(shape), diagonal=diagonal)
    neighbour_offsets = (moves @ np.cumprod((1, *shape[:0:-1]))[::-1]).astype(np.int32)
    exits = (((moves < 0) + 2 * (moves > 0)) @ 4 ** np.arange(len(shape))).astype(np.uint8)
    extra_axes = (np.abs(moves).sum(1) - 1).astype(np.int32)
    is_in_box = ((moves[None] == 0) | (moves[None] == moves[:, None])).all(2)
    boxes = (is_in_box @ 2 ** np.arange(len(moves), dtype=np.int64)) * (extra_axes > 0)
    return _border_flags(shape), neighbour_offsets, exits, extra_axes, boxes[:0] if cut_corners else boxes


_cached_tables = functools.lru_cache(maxsize=16)(_make_tables)


def as_cells(grid: Grid) -> Cells:
    make_tables = _cached_tables if grid.weights.shape[1] <= cpu_policy.MAX_CACHED_CELLS else _make_tables
    tables = make_tables(grid.shape, grid.diagonal, grid.cut_corners)
    return Cells(*tables, grid.half_lengths.numpy(), grid.weights.numpy(), grid.image.numpy(), grid.initial.numpy())


@inline
def row_in(rows: Array, search: int) -> int:
    """The row of a search, in an array that may have a single row for all searches."""
    return min(search, len(rows) - 1)


@inline
def cells_for(cells: Cells, row: int) -> Cells:
    borders, neighbour_offsets, exits, extra_axes, boxes, half_lengths, weights, image, initial = cells
    weights = weights[row_in(weights, row) :]
    image = image[row_in(image, row) :]
    initial = initial[row_in(initial, row) :]
    return Cells(borders, neighbour_offsets, exits, extra_axes, boxes, half_lengths, weights, image, initial)


@inline
def step_cost(cells: Cells, u: int, v: int, e: int) -> Number:
    cost = data_ptr(cells.weights)
    weight = (cost[u] + cost[v]) * data_ptr(cells.half_lengths)[e] if len(cells.half_lengths) else cost[v]
    for channel in range(cells.image.shape[1]):
        first = channel * cells.image.shape[2]
        weight += abs(data_ptr(cells.image)[first + v] - data_ptr(cells.image)[first + u])
    return weight


@inline
def cuts_a_corner(cells: Cells, u: int, e: int) -> bool:
    """Whether a step that stays in the grid is diagonal, and has a wall in its box. `boxes` must not be empty."""
    cost = data_ptr(cells.weights)
    box = data_ptr(cells.boxes)[e]
    is_blocked = (box != 0) & (cost[u] == np.inf)
    while box:
        is_blocked |= cost[u + data_ptr(cells.neighbour_offsets)[count_trailing_zeros(box)]] == np.inf
        box &= box - 1
    return is_blocked


@inline
def follow_step(cells: Cells, u: int, e: int) -> tuple[int, Number]:
    """The head and the cost of step `e` from `u`. A forbidden step becomes a self-loop, which improves nothing."""
    is_allowed = data_ptr(cells.borders)[u] & data_ptr(cells.exits)[e] == 0
    if len(cells.boxes) and is_allowed:
        is_allowed = not cuts_a_corner(cells, u, e)
    v = u + data_ptr(cells.neighbour_offsets)[e] * is_allowed
    return v, step_cost(cells, u, v, e)
