"""A grid as the CPU's kernels take it, and what its steps cost."""

import functools
from typing import NamedTuple

import numpy as np

from ...graph import Grid, list_moves
from ..primitives.native import Array, Number, count_trailing_zeros, data_ptr, inline

_KEPT_CELLS = 2**16  # the layout of so small a grid takes longer to make than a search, and is kept


class Layout(NamedTuple):
    borders: Array  # uint8 [N]: a bit for each side of the grid that the cell lies on
    neighbour_offsets: Array  # int32 [K]: what each direction adds to a cell's number
    exits: Array  # uint8 [K]: the sides from which each direction leads out of the grid
    extra_axes: Array  # int32 [K]: the axes that each direction moves along, less one
    boxes: Array  # int64 [K]: a bit for each direction that stays in the box that a diagonal one spans


class Cells(NamedTuple):
    """The members of a `Layout` and of a `Grid`. `boxes` is empty if corners may be cut."""

    borders: Array
    neighbour_offsets: Array
    exits: Array
    extra_axes: Array
    boxes: Array
    half_lengths: Array
    weights: Array
    image: Array
    initial: Array


def _border_flags(shape: tuple[int, ...]) -> Array:
    """Axis i has the bits 2 i and 2 i + 1, for its first and its last cells."""
    borders = np.full(shape, 0, np.uint8)  # `zeros` would not get huge pages
    for axis in range(len(shape)):
        cells = borders.swapaxes(axis, 0)
        cells[:1] |= 1 << 2 * axis
        cells[-1:] |= 2 << 2 * axis
    return borders.ravel()


def _lay_out(shape: tuple[int, ...], diagonal: bool) -> Layout:
    moves = list_moves(len(shape), diagonal=diagonal)
    strides = np.cumprod((1, *shape[:0:-1]))[::-1]
    extra_axes = np.abs(moves).sum(1) - 1
    is_in_box = ((moves[None] == 0) | (moves[None] == moves[:, None])).all(2)
    return Layout(
        borders=_border_flags(shape),
        neighbour_offsets=(moves @ strides).astype(np.int32),
        exits=(((moves < 0) + 2 * (moves > 0)) @ 4 ** np.arange(len(shape))).astype(np.uint8),
        extra_axes=extra_axes.astype(np.int32),
        boxes=(is_in_box @ 2 ** np.arange(len(moves), dtype=np.int64)) * (extra_axes > 0),
    )


_kept_layout = functools.lru_cache(maxsize=16)(_lay_out)


def as_cells(grid: Grid) -> Cells:
    layout = (_kept_layout if grid.weights.shape[1] <= _KEPT_CELLS else _lay_out)(grid.shape, grid.diagonal)
    return Cells(
        borders=layout.borders,
        neighbour_offsets=layout.neighbour_offsets,
        exits=layout.exits,
        extra_axes=layout.extra_axes,
        boxes=layout.boxes[:0] if grid.cut_corners else layout.boxes,
        half_lengths=grid.half_lengths.numpy(),
        weights=grid.weights.numpy(),
        image=grid.image.numpy(),
        initial=grid.initial.numpy(),
    )


@inline
def row_in(rows: Array, search: int) -> int:
    """A search's row, of an array that may have one row for all."""
    return min(search, len(rows) - 1)


@inline
def cells_for(cells: Cells, row: int) -> Cells:
    weights = cells.weights[row_in(cells.weights, row) :]
    image = cells.image[row_in(cells.image, row) :]
    initial = cells.initial[row_in(cells.initial, row) :]
    return Cells(
        cells.borders,
        cells.neighbour_offsets,
        cells.exits,
        cells.extra_axes,
        cells.boxes,
        cells.half_lengths,
        weights,
        image,
        initial,
    )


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
    """A step that is not allowed stays where it is, which improves nothing."""
    is_allowed = data_ptr(cells.borders)[u] & data_ptr(cells.exits)[e] == 0
    if len(cells.boxes) and is_allowed:
        is_allowed = not cuts_a_corner(cells, u, e)
    v = u + data_ptr(cells.neighbour_offsets)[e] * is_allowed
    return v, step_cost(cells, u, v, e)
