"""Searches from a start to a goal on grids. On the CPU, near endpoints are searched in a window of a large map."""

import copy
import math
from typing import cast

import numpy as np
import torch

from torchpq_kernels import cpu_policy
from torchpq_kernels.graph import Forest, GraphOrGrid, Grid, Query
from torchpq_kernels.tensors import empty

from .._core.backend import kernels
from .._core.functorch import under_transforms
from ..shortest_paths.gradient import choose_solver
from ..shortest_paths.problem import CostInputs, Endpoints
from .broadcasting import Shape
from .problem import GridProblem

Window = tuple[slice, ...]


class PointToPoint(GridProblem):
    """A search from a start to a goal on each map.

    The targets are goals as `Kernels.find_paths` takes them, and each tree holds just the path to its goal.
    """

    single_paths = True

    def _new_distances(self, endpoints: Endpoints, dtype: torch.dtype) -> torch.Tensor:
        return empty(endpoints.sources, endpoints.sources.shape[0], 1, dtype=dtype)

    def _search(
        self, graph: GraphOrGrid, endpoints: Endpoints, cutoff: float, out: torch.Tensor, forest: Forest | None
    ) -> None:
        goals = cast(torch.Tensor, endpoints.targets).expand(len(out), -1).contiguous()
        trees = forest or self._new_forest(endpoints.sources)
        kernels(self.backend).find_paths(cast(Grid, graph), endpoints.sources, goals, out, trees)

    def solve_in_window(self, inputs: CostInputs, endpoints: Endpoints) -> tuple[Window, torch.Tensor, Forest]:
        """A window of the map, which may be all of it; the lengths; and the paths, numbered within that window.

        The margin around the endpoints doubles until no shortest path can leave the window.
        """
        if self._can_use_window(inputs, endpoints):
            sources, goals = cast(tuple[torch.Tensor, torch.Tensor], endpoints)
            cells = sources if goals.dtype == torch.bool else torch.cat([sources, goals])
            points = np.stack(np.unravel_index(cells.numpy().ravel(), self.grid_shape))
            margin = cpu_policy.MIN_WINDOW_MARGIN + np.ptp(points, axis=1).max()
            window = _window_around(points, margin, self.grid_shape)
            while math.prod(shape_of(window)) <= cpu_policy.MAX_WINDOW_FRACTION * self.n_nodes:
                if solved := self._try_window(window, inputs, points, goals):
                    return window, *solved
                margin *= 2
                window = _window_around(points, margin, self.grid_shape)
        lengths, forest = choose_solver(self, inputs)(inputs, endpoints, with_trees=True)
        return tuple(slice(0, side) for side in self.grid_shape), lengths, cast(Forest, forest)

    def _try_window(
        self, window: Window, inputs: CostInputs, points: np.ndarray, goals: torch.Tensor
    ) -> tuple[torch.Tensor, Forest] | None:
        """The lengths and the paths; or None if a search has no goal in the window, or might do better outside it."""
        problem = copy.copy(self)
        problem.grid_shape = shape_of(window)
        problem.n_nodes = math.prod(problem.grid_shape)
        corner = np.array([[axis.start] for axis in window])
        cells = torch.from_numpy(np.ravel_multi_index(tuple(points - corner), problem.grid_shape).astype(np.int32))
        sources = cells[: len(goals), None]
        if goals.dtype != torch.bool:
            goals = cells[len(goals) :, None]
        elif not (goals := self._crop(goals, window)).any(1).all():
            return None
        image = None if inputs.image is None else self._crop(inputs.image, window)
        cropped = CostInputs(self._crop(inputs.weights, window), image)
        lengths, forest = choose_solver(problem, cropped)(cropped, Endpoints(sources, goals), with_trees=True)
        is_near = problem._find_cells_within(lengths.detach(), cropped, sources)
        return None if _touches_inner_border(is_near, window, self.grid_shape) else (lengths, cast(Forest, forest))

    def _can_use_window(self, inputs: CostInputs, endpoints: Endpoints) -> bool:
        """Tells whether a window around the endpoints may be searched first.

        This checks the costs of the whole map, so that a bad one is reported wherever it lies.
        """
        sources, goals = endpoints
        if self.backend != "cpu" or self.n_nodes < cpu_policy.MIN_CELLS_FOR_WINDOW or self.dtype != self.sum_dtype:
            return False
        if goals is None or not len(sources) or under_transforms():
            return False
        return not self.may_overflow(self.read_weights(inputs))

    def _crop(self, rows: torch.Tensor, window: Window) -> torch.Tensor:
        return rows.unflatten(-1, self.grid_shape)[..., *window].flatten(-len(window))

    def _find_cells_within(self, lengths: torch.Tensor, inputs: CostInputs, starts: torch.Tensor) -> np.ndarray:
        """A mask of the cells that are, in any of the searches, no further from the start than the goal is."""
        field = empty(lengths, len(starts), self.n_nodes)
        query = Query(starts.new_empty(1, 0), min(lengths.max().item(), self.cutoff), math.inf)
        self.find_distances(self.graph(self.read_weights(inputs), self.sum_dtype), starts, query, field)
        return ((field <= lengths) & (field < math.inf)).any(0).view(self.grid_shape).numpy()


def shape_of(window: Window) -> Shape:
    return tuple(axis.stop - axis.start for axis in window)


def _window_around(points: np.ndarray, margin: int, grid_shape: Shape) -> Window:
    return tuple(
        slice(int(max(along.min() - margin, 0)), int(min(along.max() + margin + 1, side)))
        for along, side in zip(points, grid_shape, strict=True)
    )


def _touches_inner_border(mask: np.ndarray, window: Window, grid_shape: Shape) -> bool:
    """Whether the mask has a cell on a face of the window that the map continues behind."""
    for axis, (cut, side) in enumerate(zip(window, grid_shape, strict=True)):
        if (cut.start > 0 and mask.take(0, axis).any()) or (cut.stop < side and mask.take(-1, axis).any()):
            return True
    return False
