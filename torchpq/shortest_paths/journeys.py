"""Searches from a start to a goal on grids, and the window of a large map that near ends need."""

import math
from typing import NamedTuple, cast

import numpy as np
import torch

from torchpq_kernels.graph import UNREACHED, Forest

from .._core.transforms import under_transforms
from .gradient import solve_tracked
from .grid_batches import Shape
from .lattice import Lattice
from .problem import Ends, Terms

Window = tuple[slice, ...]

_LEAST_CELLS = 2**16  # of a map that is worth a window
_LEAST_MARGIN = 16
_CELLS_A_WINDOW = 8  # a window has at most one in this many of the map's cells


class Found(NamedTuple):
    lengths: torch.Tensor
    on_path: torch.Tensor  # whether each cell is on its path
    forest: Forest  # the trees of just those paths


class Journeys(NamedTuple):
    lattice: Lattice
    terms: Terms
    ends: Ends

    def find(self) -> Found:
        lengths, forest = solve_tracked(self.lattice, self.terms, self.ends, with_trees=True)
        assert forest is not None
        return Found(lengths, forest.places != UNREACHED, forest)

    def find_nearby(self) -> tuple[Window, Found]:
        """The same paths, numbered within a window. On the CPU, that grows around the ends until no path leaves it."""
        sides = self.lattice.sides
        if self._may_have_a_window():
            cells = torch.cat([self.ends.sources, cast(torch.Tensor, self.ends.targets)]).numpy().ravel()
            points = np.stack(np.unravel_index(cells, sides))
            margin = _LEAST_MARGIN + np.ptp(points, axis=1).max()
            while _CELLS_A_WINDOW * math.prod(sides_of(window := _around(points, margin, sides))) <= math.prod(sides):
                within = self._within(window, points)
                found = within.find()
                if not within._may_leave(found.lengths, window, sides):
                    return window, found
                margin *= 2
        return tuple(slice(0, side) for side in sides), self.find()

    def _may_have_a_window(self) -> bool:
        """This checks the whole map, so a fault is reported wherever it lies."""
        lattice = self.lattice
        sources, goals = self.ends
        if lattice.backend != "cpu" or lattice.n_nodes < _LEAST_CELLS or lattice.dtype != lattice.sum_dtype:
            return False
        if goals is None or goals.dtype == torch.bool or not len(sources) or under_transforms():
            return False
        return not lattice.may_overflow(lattice.read_weights(self.terms))

    def _within(self, window: Window, points: np.ndarray) -> "Journeys":
        def crop(rows: torch.Tensor) -> torch.Tensor:
            return rows.unflatten(-1, self.lattice.sides)[..., *window].flatten(-len(window))

        corner = np.array([[axis.start] for axis in window])
        cells = np.ravel_multi_index(tuple(points - corner), sides_of(window)).astype(np.int32)
        terms = Terms(crop(self.terms.weights), None if self.terms.image is None else crop(self.terms.image))
        return Journeys(self.lattice.resized(sides_of(window)), terms, Ends(*torch.from_numpy(cells).view(2, -1, 1)))

    def _may_leave(self, lengths: torch.Tensor, window: Window, sides: Shape) -> bool:
        """Whether a cell at which the window cuts the map is as near as the goal, so that a path beyond may be too."""
        field = self.lattice.spread_up_to(lengths.detach().max().item(), self.terms, self.ends.sources)
        is_near = ((field <= lengths.detach()) & (field < math.inf)).any(0).view(self.lattice.sides).numpy()
        for axis, (cut, side) in enumerate(zip(window, sides, strict=True)):
            if (cut.start > 0 and is_near.take(0, axis).any()) or (cut.stop < side and is_near.take(-1, axis).any()):
                return True
        return False


def sides_of(window: Window) -> Shape:
    return tuple(axis.stop - axis.start for axis in window)


def _around(points: np.ndarray, margin: int, sides: Shape) -> Window:
    return tuple(
        slice(int(max(along.min() - margin, 0)), int(min(along.max() + margin + 1, side)))
        for along, side in zip(points, sides, strict=True)
    )
