"""Searches from a start to a goal on grids. On the CPU, near endpoints are searched in a window of a large map."""

import copy
import math
from typing import Self, cast

import numpy as np
import torch

from torchpq_kernels.graph import Forest, Grid, Network, Query
from torchpq_kernels.tensors import empty

from .._core.backend import kernels
from .._core.functorch import under_transforms
from ..shortest_paths.gradient import choose_solver
from ..shortest_paths.problem import Ends, Terms
from .broadcasting import Shape
from .problem import Lattice

Window = tuple[slice, ...]

_MIN_CELLS = 2**16  # a smaller map is always searched whole
_MIN_MARGIN = 16  # cells around the endpoints
_MAX_WINDOW_FRACTION = 1 / 8  # of the map's cells


class PointToPoint(Lattice):
    """The targets are goals as `Kernels.find_paths` takes them, and each tree holds just the path to its goal."""

    single_paths = True

    def _new_distances(self, ends: Ends, dtype: torch.dtype) -> torch.Tensor:
        return empty(ends.sources, ends.sources.shape[0], 1, dtype=dtype)

    def _search(self, network: Network, ends: Ends, cutoff: float, out: torch.Tensor, forest: Forest | None) -> None:
        goals = cast(torch.Tensor, ends.targets).expand(len(out), -1).contiguous()
        trees = forest or self._new_forest(ends.sources)
        kernels(self.backend).find_paths(cast(Grid, network), ends.sources, goals, out, trees)

    def solve_in_window(self, terms: Terms, ends: Ends) -> tuple[Window, torch.Tensor, Forest]:
        """A window of the map, which may be all of it; the lengths; and the paths, numbered within that window.

        The margin around the endpoints doubles until no shortest path can leave the window.
        """
        if self._can_use_window(terms, ends):
            cells = torch.cat([ends.sources, cast(torch.Tensor, ends.targets)]).numpy().ravel()
            points = np.stack(np.unravel_index(cells, self.sides))
            margin = _MIN_MARGIN + np.ptp(points, axis=1).max()
            window = _window_around(points, margin, self.sides)
            while math.prod(sides_of(window)) <= _MAX_WINDOW_FRACTION * self.n_nodes:
                problem, cropped, local_ends = self._crop(window, terms, points)
                lengths, forest = choose_solver(problem, cropped)(cropped, local_ends, with_trees=True)
                is_near = problem._find_cells_within(lengths.detach(), cropped, local_ends.sources)
                if not _touches_inner_border(is_near, window, self.sides):
                    return window, lengths, cast(Forest, forest)
                margin *= 2
                window = _window_around(points, margin, self.sides)
        lengths, forest = choose_solver(self, terms)(terms, ends, with_trees=True)
        return tuple(slice(0, side) for side in self.sides), lengths, cast(Forest, forest)

    def _can_use_window(self, terms: Terms, ends: Ends) -> bool:
        """This checks the costs of the whole map, so that a bad one is reported wherever it lies."""
        sources, goals = ends
        if self.backend != "cpu" or self.n_nodes < _MIN_CELLS or self.dtype != self.sum_dtype:
            return False
        if goals is None or goals.dtype == torch.bool or not len(sources) or under_transforms():
            return False
        return not self.may_overflow(self.read_weights(terms))

    def _crop(self, window: Window, terms: Terms, points: np.ndarray) -> tuple[Self, Terms, Ends]:
        def crop(rows: torch.Tensor) -> torch.Tensor:
            return rows.unflatten(-1, self.sides)[..., *window].flatten(-len(window))

        problem = copy.copy(self)
        problem.sides = sides_of(window)
        problem.n_nodes = math.prod(problem.sides)
        corner = np.array([[axis.start] for axis in window])
        cells = np.ravel_multi_index(tuple(points - corner), problem.sides).astype(np.int32)
        cropped = Terms(crop(terms.weights), None if terms.image is None else crop(terms.image))
        return problem, cropped, Ends(*torch.from_numpy(cells).view(2, -1, 1))

    def _find_cells_within(self, lengths: torch.Tensor, terms: Terms, starts: torch.Tensor) -> np.ndarray:
        """A mask of the cells that are, in any of the searches, no further from the start than the goal is."""
        field = empty(lengths, len(starts), self.n_nodes)
        query = Query(starts.new_empty(1, 0), min(lengths.max().item(), self.cutoff), math.inf)
        self.find_distances(self.network(self.read_weights(terms), self.sum_dtype), starts, query, field)
        return ((field <= lengths) & (field < math.inf)).any(0).view(self.sides).numpy()


def sides_of(window: Window) -> Shape:
    return tuple(axis.stop - axis.start for axis in window)


def _window_around(points: np.ndarray, margin: int, sides: Shape) -> Window:
    return tuple(
        slice(int(max(along.min() - margin, 0)), int(min(along.max() + margin + 1, side)))
        for along, side in zip(points, sides, strict=True)
    )


def _touches_inner_border(mask: np.ndarray, window: Window, sides: Shape) -> bool:
    """Whether the mask has a cell on a face of the window that the map continues behind."""
    for axis, (cut, side) in enumerate(zip(window, sides, strict=True)):
        if (cut.start > 0 and mask.take(0, axis).any()) or (cut.stop < side and mask.take(-1, axis).any()):
            return True
    return False
