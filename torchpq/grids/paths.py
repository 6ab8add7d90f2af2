"""`grid_path` and `grid_route`: a shortest path from a start to a goal, in batches of images and volumes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch

from torchpq_kernels.graph import UNREACHED, Forest
from torchpq_kernels.tensors import sparse_zeros

from .._core.compiling import eager
from .._core.inputs import ArrayLike, TensorLike, as_tensor
from .._core.masks import split_mask
from ..shortest_paths.gradient import choose_solver
from ..shortest_paths.problem import CostInputs, Endpoints, Options
from ..shortest_paths.tree_sums import sum_paths
from .broadcasting import Operand, Shape, broadcast
from .inputs import as_cells, as_points, as_rows, as_shared_rows, list_strides
from .maps import ChannelAxis, Maps, as_image_rows, as_maps
from .point_to_point import PointToPoint, Window, shape_of
from .problem import GridProblem, Neighbours, as_neighbours

_NO_COST = torch.zeros((), device="cpu")


def _plan(
    maps: Maps, start: TensorLike, goal: TensorLike, neighbours: Neighbours, options: Options
) -> tuple[PointToPoint, CostInputs, Endpoints, Shape]:
    """Lays the arguments out as a row for each search. The last result is the shape of their batch."""
    dims = maps.dims
    device = maps.costs.device
    starts = as_points(start, "start", dims)
    start_operand = Operand("start", starts.shape, 1)
    if as_tensor(split_mask(goal)[0], "goal").dtype == torch.bool:
        mask = maps.placement.to_compute_device(goal, "goal", absent=0)
        if mask.dim() < dims:
            raise ValueError(f"a mask of goals must have at least {dims} dimensions, not the shape {list(mask.shape)}")
        grids = maps.broadcast(goal=mask.shape)
        shape = *broadcast(the_batch_of_costs_and_goal=grids[:-dims], start=starts.shape[:-1]), *grids[-dims:]
        maps.warn_of_ambiguous_shapes([start_operand, Operand("goal", mask.shape, dims)])
        goals = as_rows(mask, shape, dims).contiguous()
    else:
        points = as_points(goal, "goal", dims)
        grids = maps.broadcast()
        batch = broadcast(the_batch_of_costs=grids[:-dims], start=starts.shape[:-1], goal=points.shape[:-1])
        shape = *batch, *grids[-dims:]
        maps.warn_of_ambiguous_shapes([start_operand, Operand("goal", points.shape, 1)])
        goals = as_cells(points, "goal", shape, device)
    problem = PointToPoint(maps, shape, neighbours, options)
    inputs = CostInputs(as_shared_rows(maps.costs, shape, dims), as_image_rows(maps, shape))
    return problem, inputs, Endpoints(as_cells(starts, "start", shape, device), goals), shape[:-dims]


def _cells_on_path(forest: Forest | None) -> torch.Tensor:
    assert forest is not None
    return forest.parent_edges != UNREACHED


def _as_mask(on_path: torch.Tensor, window: Window, problem: GridProblem) -> torch.Tensor:
    if shape_of(window) == problem.grid_shape:
        return on_path.to(problem.dtype)
    mask = sparse_zeros((len(on_path), *problem.grid_shape), problem.dtype)
    mask[:, *window] = on_path.view(-1, *shape_of(window))
    return mask


class _Smoothed(torch.autograd.Function):
    """Gives a path's mask the gradient of Vlastelica et al., "Differentiation of Blackbox Combinatorial Solvers"."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        costs: torch.Tensor,
        image: torch.Tensor | None,
        on_path: torch.Tensor,
        starts: torch.Tensor,
        goals: torch.Tensor,
        problem: GridProblem,
        smoothing: float,
    ) -> torch.Tensor:
        return on_path.to(problem.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        *tensors, ctx.problem, ctx.smoothing = inputs
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        """Searches again under the moved costs.

        A gradient that is not finite is passed on as NaN, which is how a `GradScaler` learns of an overflow.
        """
        costs, image, on_path, starts, goals = ctx.saved_tensors
        with torch.no_grad():
            moved = (costs + ctx.smoothing * grads[0]).fmax(_NO_COST)
            inputs = CostInputs(moved, image)
            _, forest = choose_solver(ctx.problem, inputs)(inputs, Endpoints(starts, goals), with_trees=True)
        change = _cells_on_path(forest).view(torch.int8) - on_path.view(torch.int8)
        dtype = torch.float64 if costs.dtype == torch.float64 else torch.float32
        smoothing = torch.tensor(ctx.smoothing, dtype=dtype, device="cpu")  # gives the quotient its dtype
        return (change / smoothing).add(grads[0], alpha=0).sum_to_size(costs.shape), None, None, None, None, None, None


@eager
def grid_path(
    costs: ArrayLike,
    start: ArrayLike,
    goal: ArrayLike,
    *,
    dims: int = 2,
    diagonal: bool = True,
    spacing: Sequence[float] | float | None = None,
    image: ArrayLike | None = None,
    channel_axis: ChannelAxis = ...,
    mask: ArrayLike | None = None,
    cut_corners: bool = True,
    smoothing: float | None = None,
    dtype: torch.dtype | None = None,
    backend: str | None = None,
) -> tuple[torch.Tensor, torch.Tensor]:
    """Finds a shortest path on each map, as a mask. `grid_distances` has the details of the options.

    Of tied paths, the one with the fewest steps is chosen, and of those the one with the fewest diagonal moves. The
    length is differentiable in `costs` and `image`. Masked coordinates are refused.

    On a CPU and without `smoothing`, a path between near points of a large map costs one pass that checks the costs,
    and a search of a window around them. There is no heuristic, so across an open map A* is faster.

    Args:
        costs: `[..., H, W]`, or `[..., D, H, W]`. A step costs the cell that it enters, and inf is a wall.
        start: coordinates `[dims]` or `[..., dims]`, in the order of the axes: (y, x), or (z, y, x). They broadcast
            with the batch of `costs`.
        goal: the same; or a bool mask that broadcasts with `costs`, at whose nearest cell the path ends.
        dims: 2 for images, or 3 for volumes.
        diagonal: whether a cell has 8 or 26 neighbours, and not 4 or 6.
        spacing: a cell's length along each axis. A step then costs its length times the mean of its two cells.
        image: `[..., C, H, W]`. A step also costs the absolute difference of its two pixels.
        channel_axis: the axis of `image` that holds the channels, or None if it has none.
        mask: booleans that broadcast with `costs`. False is a wall.
        cut_corners: if False, no diagonal step passes a wall.
        smoothing: makes the mask differentiable in `costs`, by a second search under `costs + smoothing * grad`. Choose
            it so that `smoothing * grad` is about as large as the costs.
        dtype: of the distances. By default that of `costs` and `image`, and float64 for integers.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.

    Returns:
        The `[...]` lengths; and masks in the shape of the maps, with ones on the path and on both of its ends. Without
        a path, inf and zeros.

    Raises:
        ValueError: for a cost that is negative or NaN, a pixel that is not finite, a point outside the grid, or shapes
            that do not broadcast. The message gives the index.

    Example:
        >>> length, mask = grid_path(torch.tensor([[1.0, 9.0, 2.0], [1.0, 3.0, 1.0]]), (0, 0), (0, 2))
        >>> length, mask.tolist()
        (tensor(5.), [[1.0, 0.0, 1.0], [0.0, 1.0, 0.0]])
    """
    maps = as_maps(costs, image, channel_axis, mask, dims, backend)
    if smoothing is not None and not 0 < smoothing < math.inf:
        raise ValueError(f"smoothing must be positive and finite, not {smoothing}")
    neighbours = as_neighbours(diagonal, cut_corners, spacing, dims)
    problem, inputs, endpoints, batch = _plan(maps, start, goal, neighbours, Options(dtype=dtype, backend=backend))
    if smoothing is None:
        window, lengths, forest = problem.solve_in_window(inputs, endpoints)
        path = _as_mask(_cells_on_path(forest), window, problem)
    else:
        lengths, trees = choose_solver(problem, inputs)(inputs, endpoints, with_trees=True)
        on_path = _cells_on_path(trees)
        image = None if inputs.image is None else inputs.image.detach()
        path = _Smoothed.apply(inputs.weights, image, on_path, endpoints.sources, endpoints.targets, problem, smoothing)
    to_result_device = maps.placement.to_result_device
    return to_result_device(lengths.view(batch)), to_result_device(path.view(*batch, *problem.grid_shape))


def _list_cells(forest: Forest, backend: str) -> torch.Tensor:
    """Returns `[S, L]`: the flat indices of each path's cells in order, padded with -1."""
    # Counted from 1 along the path, and 0 elsewhere.
    positions = sum_paths(_cells_on_path(forest).int(), forest.parents, backend).long()
    n_longest = int(positions.max()) if positions.numel() else 0
    numbers = torch.arange(positions.shape[1], device=positions.device).expand_as(positions)
    return positions.new_full((len(positions), n_longest + 1), -1).scatter(1, positions, numbers)[:, 1:]


@eager
def grid_route(
    costs: ArrayLike,
    start: ArrayLike,
    goal: ArrayLike,
    *,
    dims: int = 2,
    diagonal: bool = True,
    spacing: Sequence[float] | float | None = None,
    image: ArrayLike | None = None,
    channel_axis: ChannelAxis = ...,
    mask: ArrayLike | None = None,
    cut_corners: bool = True,
    dtype: torch.dtype | None = None,
    backend: str | None = None,
) -> tuple[torch.Tensor, torch.Tensor]:
    """Finds the path of `grid_path`, as its cells in order. `grid_distances` has the details of the options.

    Args:
        costs: `[..., H, W]`, or `[..., D, H, W]`. A step costs the cell that it enters, and inf is a wall.
        start: coordinates `[dims]` or `[..., dims]`, in the order of the axes: (y, x), or (z, y, x). They broadcast
            with the batch of `costs`.
        goal: the same; or a bool mask that broadcasts with `costs`, at whose nearest cell the path ends.
        dims: 2 for images, or 3 for volumes.
        diagonal: whether a cell has 8 or 26 neighbours, and not 4 or 6.
        spacing: a cell's length along each axis. A step then costs its length times the mean of its two cells.
        image: `[..., C, H, W]`. A step also costs the absolute difference of its two pixels.
        channel_axis: the axis of `image` that holds the channels, or None if it has none.
        mask: booleans that broadcast with `costs`. False is a wall.
        cut_corners: if False, no diagonal step passes a wall.
        dtype: of the distances. By default that of `costs` and `image`, and float64 for integers.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.

    Returns:
        The `[...]` lengths, and the int64 coordinates `[..., L, dims]` from the start to the goal. A path that is
        shorter than the batch's longest is padded with -1.

    Raises:
        ValueError: for a cost that is negative or NaN, a pixel that is not finite, a point outside the grid, or shapes
            that do not broadcast. The message gives the index.

    Example:
        >>> grid_route(torch.tensor([[1.0, 9.0, 2.0], [1.0, 3.0, 1.0]]), (0, 0), (0, 2))[1].tolist()
        [[0, 0], [1, 1], [0, 2]]
    """
    maps = as_maps(costs, image, channel_axis, mask, dims, backend)
    neighbours = as_neighbours(diagonal, cut_corners, spacing, dims)
    problem, inputs, endpoints, batch = _plan(maps, start, goal, neighbours, Options(dtype=dtype, backend=backend))
    window, lengths, forest = problem.solve_in_window(inputs, endpoints)
    cells = _list_cells(forest, problem.backend)[:, :, None]
    grid_shape = shape_of(window)
    strides, bounds, corner = cells.new_tensor([list_strides(grid_shape), grid_shape, [axis.start for axis in window]])
    coordinates = cells // strides % bounds + corner
    route = coordinates.where(cells >= 0, -1).reshape(*batch, cells.shape[1], dims)
    return maps.placement.to_result_device(lengths.view(batch)), maps.placement.to_result_device(route)
