"""Images and volumes as a `Problem`: cells that are numbered in row-major order, with no list of edges."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch

from torchpq_kernels.graph import Forest, Grid, Network

from .._core.backend import check_size
from ..graph import Weights
from .options import Options
from .problem import Problem


def _sides(shape: Sequence[int]) -> np.ndarray:
    """Axis i has the bits 2 i and 2 i + 1, for its first and its last cells."""
    sides = np.full(shape, 0, np.uint8)  # `zeros` would not get huge pages
    for axis in range(len(shape)):
        cells = sides.swapaxes(axis, 0)
        cells[:1] |= 1 << 2 * axis
        cells[-1:] |= 2 << 2 * axis
    return sides.ravel()


@functools.cache
def _directions(dims: int, diagonal: bool) -> tuple[np.ndarray, np.ndarray]:
    """The move along each axis for each direction, and the sides that it would leave by."""
    moves = np.array([move for move in itertools.product((-1, 0, 1), repeat=dims) if any(move)])
    moves = moves if diagonal else moves[np.abs(moves).sum(1) == 1]
    return moves, (((moves < 0) + 2 * (moves > 0)) @ 4 ** np.arange(dims)).astype(np.uint8)


class Lattice(Problem):
    def __init__(
        self, costs: torch.Tensor, dims: int, diagonal: bool, spacing: Sequence[float] | None, options: Options
    ) -> None:
        self.shape = costs.shape[-dims:]
        self._batch_shape = costs.shape[:-dims]
        super().__init__(math.prod(self.shape), costs.device, costs.dtype, options)
        check_size(self.n_nodes, "cells")
        self.strides = [math.prod(self.shape[axis + 1 :]) for axis in range(dims)]
        moves, self._exits = _directions(dims, bool(diagonal))
        self._steps = (moves @ self.strides).astype(np.int32)
        self._halves = np.empty(0) if spacing is None else np.sqrt(((moves * spacing) ** 2).sum(1)) / 2

    def _on_device(self, array: np.ndarray, dtype: torch.dtype | None = None) -> torch.Tensor:
        return torch.from_numpy(array).to(self.device, dtype)

    def read_weights(self, given: torch.Tensor) -> Weights:
        def describe(row: int, cell: int) -> str:
            batch = self._batch_shape if math.prod(self._batch_shape) == len(given) else (len(given),)
            return f"costs{[int(i) for i in np.unravel_index(row * self.n_nodes + cell, (*batch, *self.shape))]}"

        return Weights(given.detach().contiguous(), describe)

    def network(self, weights: Weights, dtype: torch.dtype) -> Network:
        sides, steps, exits = map(self._on_device, (_sides(self.shape), self._steps, self._exits))
        least = weights.least_positive * (2 * self._halves.min() if len(self._halves) else 1)
        return Grid(sides, steps, exits, self._on_device(self._halves, dtype), weights.for_sums_in(dtype), float(least))

    def longest_edge(self, weights: Weights) -> float:
        return weights.largest * 2 * max(1.0, self._halves.max(initial=0).item())

    def spread(self, totals: torch.Tensor, forest: Forest, n_rows: int) -> torch.Tensor:
        if len(self._halves):  # an edge weighs on both of its cells
            shares = totals * self._on_device(self._halves, totals.dtype)[forest.places.clamp(min=0)]
            totals = shares.scatter_add(1, forest.parents.clamp(min=0), shares)
        return totals if n_rows == len(totals) else totals.sum(0, keepdim=True)
