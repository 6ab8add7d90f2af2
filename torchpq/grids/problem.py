"""Images and volumes as a `Problem`: an implicit graph whose vertices are cells in row-major order."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from torchpq_kernels.graph import Forest, GraphOrGrid, Grid, list_moves
from torchpq_kernels.tensors import MinMax

from .._core.backend import check_size, kernels, launching_on
from .._core.inputs import TensorLike, as_flag
from .._core.reporting import warn
from ..graph.weights import MAX_DELTA, Weights
from ..shortest_paths.problem import CostInputs, Options, Problem
from .broadcasting import Shape
from .inputs import as_diagonal, as_spacing
from .maps import Maps

_DELTAS_PER_CONTRAST = 10_000  # if all cells are free, the smallest delta is the image's range over this
_SHIFT_INITIAL = "shift the values: pass `initial - initial.min()`, and add that minimum to the distances"


class Neighbours(NamedTuple):
    """Which steps are allowed, and how long they are."""

    diagonal: bool
    cut_corners: bool
    spacing: list[float] | None


def as_neighbours(diagonal: bool, cut_corners: bool, spacing: TensorLike, dims: int) -> Neighbours:
    return Neighbours(as_diagonal(diagonal), as_flag(cut_corners, "cut_corners"), as_spacing(spacing, dims))


class _CellWeights(Weights):
    """The costs of the cells, and the other terms of a distance."""

    image: torch.Tensor | None = None
    contrast = 0.0  # an upper bound on what the image adds to one step
    initial: torch.Tensor | None = None
    max_initial = 0.0


def _widened(given: torch.Tensor) -> torch.Tensor:
    values = given.detach().contiguous()
    return values.float() if values.itemsize < 4 else values


class GridProblem(Problem):
    def __init__(self, maps: Maps, shape: Shape, neighbours: Neighbours, options: Options) -> None:
        """Sets up a search on these maps. `shape` has the batch dimensions, and then those of the grid."""
        self.grid_shape = shape[-maps.dims :]
        super().__init__(math.prod(self.grid_shape), maps.placement, maps.dtype, options)
        check_size(self.n_nodes, "cells")
        if not self.dtype.is_floating_point:
            raise TypeError(f"dtype must be a float type, so that a wall can cost inf, not {self.dtype}")
        self._batches = {name: operand_shape[: -maps.dims] for name, operand_shape in maps.shapes().items()}
        self._batch = shape[: -maps.dims]
        self._neighbours = neighbours
        self._channel_axis = maps.channel_axis
        self._doubted_dtype = maps.doubted_dtype
        self._half_lengths = np.empty(0)
        if neighbours.spacing is not None:
            moves = list_moves(maps.dims, diagonal=neighbours.diagonal)
            self._half_lengths = np.sqrt(((moves * neighbours.spacing) ** 2).sum(1)) / 2

    def _half_lengths_in(self, dtype: torch.dtype) -> torch.Tensor:
        if not len(self._half_lengths):
            return torch.empty(0, dtype=dtype, device=self.device)
        return torch.from_numpy(self._half_lengths).to(self.device, dtype)

    def _minmax(self, values: torch.Tensor) -> MinMax:
        with launching_on(self.device):
            return kernels(self.backend).minmax(values)

    def _index_of(self, own_batch: Shape, rows: torch.Tensor, row: int, column: int) -> list[int]:
        """Where a value of `rows` lies in the argument that they came from, for an error message."""
        batch = next((each for each in (own_batch, self._batch) if math.prod(each) == len(rows)), (len(rows),))
        shape = *batch, *rows.shape[1:-1], *self.grid_shape
        return [int(i) for i in np.unravel_index(row * math.prod(rows.shape[1:]) + column, shape)]

    def _namer(self, name: str, own_batch: Shape, rows: torch.Tensor) -> Callable[[int, int], str]:
        return lambda row, column: f"{name}{self._index_of(own_batch, rows, row, column)}"

    def _name_pixel(self, image: torch.Tensor, row: int, column: int) -> str:
        index = self._index_of(self._batches["image_without_channels"], image, row, column)
        channel = index.pop(-len(self.grid_shape) - 1)
        if self._channel_axis is not None:
            index.insert(len(index) + 1 + self._channel_axis, channel)
        return f"image{index}"

    def _warn_of_zeros(self, weights: Weights, *, has_image: bool) -> None:
        """Warns at most once, though a backward pass or a window reads costs again."""
        dtype = self._doubted_dtype
        self._doubted_dtype = None
        if dtype is None or weights.least > 0 or not weights.values.numel():
            return
        if dtype.is_floating_point:
            could_be_binary = weights.largest == 1 or (weights.largest == 0 and not has_image)
            if not (could_be_binary and ((weights.values == 0) | (weights.values == 1)).all()):
                return
        warn(
            "costs has zeros, and a zero or False is a cell that is free to enter. If the zeros are walls, pass "
            "`mask=torch.as_tensor(costs) != 0`; if they are the floor, pass "
            "`costs=1, mask=torch.as_tensor(costs) == 0`; to keep them free, pass `mask=True`"
        )

    def _find_contrast(self, image: torch.Tensor) -> float:
        if not image.numel():
            return 0.0
        found = self._minmax(image)
        if found.has_inf or not found.minimum > -math.inf:
            rows = image.flatten(1)
            row, column = (~rows.isfinite()).nonzero()[0].tolist()
            name = self._name_pixel(image, row, column)
            value = rows[row, column].item()
            raise ValueError(
                f"{name} is {'NaN' if math.isnan(value) else value}: for a wall, give its cell the cost inf, and a "
                "finite pixel"
            )
        if max(found.maximum, -found.minimum) > torch.finfo(self.sum_dtype).max:
            raise OverflowError(f"the image overflows {self.sum_dtype}: scale it, or use dtype=torch.float64")
        return image.shape[1] * (found.maximum - found.minimum)

    def read_weights(self, given: CostInputs) -> Weights:
        costs = _widened(given.weights)
        describe = functools.partial(self._describe_cost, costs)
        weights = _CellWeights(costs, describe, self._minmax, absence="a wall")
        self._warn_of_zeros(weights, has_image=given.image is not None)
        if given.image is not None:
            weights.image = _widened(given.image)
            weights.contrast = self._find_contrast(weights.image)
        if given.initial is not None:
            initial = _widened(given.initial)
            name = self._namer("initial", self._batch, initial)
            weights.max_initial = Weights(
                initial, name, self._minmax, absence="no seed", if_negative=_SHIFT_INITIAL
            ).largest
            weights.initial = initial.abs()  # -0.0 would show in the result
        return weights

    def _describe_cost(self, costs: torch.Tensor, row: int, cell: int) -> str:
        return self._namer("costs", self._batches["costs"], costs)(row, cell)

    def graph(self, weights: Weights, dtype: torch.dtype) -> GraphOrGrid:
        costs = weights.for_sums_in(dtype)
        image = costs.new_empty(1, 0, self.n_nodes)
        initial = costs.new_empty(1, 0)
        min_weight = weights.least_positive * (2 * self._half_lengths.min() if len(self._half_lengths) else 1)
        if isinstance(weights, _CellWeights):
            image = image if weights.image is None else weights.image.to(dtype)
            initial = initial if weights.initial is None else weights.initial.to(dtype)
            if weights.least_positive == MAX_DELTA and weights.contrast:
                min_weight = min(weights.contrast / _DELTAS_PER_CONTRAST, MAX_DELTA)
        return Grid(
            shape=self.grid_shape,
            diagonal=self._neighbours.diagonal,
            cut_corners=self._neighbours.cut_corners,
            half_lengths=self._half_lengths_in(dtype),
            weights=costs,
            image=image,
            initial=initial,
            min_weight=float(min_weight),
        )

    def longest_edge(self, weights: Weights) -> float:
        """An upper bound on one step's cost. A starting distance counts as one more step."""
        assert isinstance(weights, _CellWeights)
        longest = weights.largest * 2 * max(1.0, self._half_lengths.max(initial=0).item()) + weights.contrast
        return max(longest, weights.max_initial)

    def weight_gradient(self, totals: torch.Tensor, forest: Forest, n_rows: int) -> torch.Tensor:
        if len(self._half_lengths):  # a step's cost depends on both of its cells
            shares = totals * self._half_lengths_in(totals.dtype)[forest.parent_edges.clamp(min=0)]
            totals = shares.scatter_add(1, forest.parents.clamp(min=0), shares)
        return totals if n_rows == len(totals) else totals.sum(0, keepdim=True)
