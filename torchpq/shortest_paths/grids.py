"""`grid_distances` and `grid_path`: shortest paths through batches of images and volumes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchpq_kernels.graph import UNREACHED

from .._core.eager import eager
from .._core.inputs import TensorLike, as_tensor, to_int64
from .._core.transforms import plainly, under_transforms
from .gradient import solve_tracked
from .lattice import Lattice
from .options import Options
from .problem import Ends


def _as_costs(value: TensorLike, dims: int) -> torch.Tensor:
    costs = as_tensor(value, "costs")
    if dims not in (2, 3):
        raise ValueError(f"dims must be 2 or 3, not {dims!r}")
    if costs.dim() < dims:
        raise ValueError(f"costs must have at least {dims} dimensions, not the shape {list(costs.shape)}")
    if costs.is_complex():
        raise TypeError(f"costs must be real numbers, not {costs.dtype}")
    return costs if costs.is_floating_point() else costs.double()


def _as_spacing(spacing: TensorLike, dims: int) -> list[float] | None:
    if spacing is None:
        return None
    lengths = np.array(spacing.tolist() if isinstance(spacing, torch.Tensor) else spacing, float)
    if lengths.shape not in ((), (dims,)) or not ((lengths > 0) & (lengths < math.inf)).all():
        raise ValueError(f"spacing must be {dims} positive lengths, one for each axis, not {spacing!r}")
    return np.broadcast_to(lengths, dims).tolist()


def _broadcast(**shapes: Sequence[int]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{list(shape)} of {name.replace('_', ' ')}" for name, shape in shapes.items())
        raise ValueError(f"these shapes do not broadcast: {listed}") from None


def _as_rows(tensor: torch.Tensor, shape: tuple[int, ...], dims: int) -> torch.Tensor:
    """`[B, N]` for the B grids of `shape`."""
    return tensor.expand(shape).reshape(math.prod(shape[:-dims]), math.prod(shape[-dims:]))


def _cost_rows(costs: torch.Tensor, shape: tuple[int, ...], dims: int) -> torch.Tensor:
    """A single map serves all searches without being copied."""
    single = math.prod(costs.shape[:-dims]) == 1
    return _as_rows(costs, (*costs.shape[:-dims], *shape[-dims:]) if single else shape, dims)


@eager
def grid_distances(
    costs: TensorLike,
    seeds: TensorLike,
    *,
    dims: int = 2,
    diagonal: bool = True,
    spacing: Sequence[float] | None = None,
    cutoff: float | None = None,
    backend: str | None = None,
) -> torch.Tensor:
    """The distance from the nearest seed to each cell, or inf. It is exact, and differentiable in `costs`.

    Args:
        costs: `[..., H, W]`, or `[..., D, H, W]` with `dims=3`. A step costs the cell that it enters; inf is a wall.
        seeds: a bool mask that broadcasts with `costs`.
        diagonal: whether a cell has 8 or 26 neighbours, and not 4 or 6. Corners may be cut.
        spacing: a length for each axis. A step then costs its length times the mean of its two cells.
        cutoff: cells further than this count as unreached.

    >>> grid_distances(torch.tensor([[1.0, 9.0, 2.0], [1.0, 3.0, 1.0]]), [[True, False, False], [False] * 3])
    tensor([[0., 9., 5.],
            [1., 3., 4.]])
    """
    costs = _as_costs(costs, dims)
    seeds = as_tensor(seeds, "seeds", costs.device)
    if seeds.dtype != torch.bool:
        raise TypeError(f"seeds must be a bool mask, not {seeds.dtype}")
    shape = _broadcast(costs=costs.shape, seeds=seeds.shape)
    costs = costs.expand(*costs.shape[:-dims], *shape[-dims:])
    lattice = Lattice(costs, dims, diagonal, _as_spacing(spacing, dims), Options(cutoff=cutoff, backend=backend))
    ends = Ends(_as_rows(seeds, shape, dims).contiguous(), None)
    return solve_tracked(lattice, _cost_rows(costs, shape, dims), ends, with_trees=False)[0].view(shape)


def _check_inside(points: torch.Tensor, name: str, shape: Sequence[int]) -> None:
    coordinates = points.cpu().numpy()
    if (outside := (coordinates < 0) | (coordinates >= shape)).any():
        index = np.argwhere(outside)[0, :-1].tolist()
        where = f"{name}{index or ''}"
        raise ValueError(f"{where} is {coordinates[tuple(index)].tolist()}, outside a grid of the shape {list(shape)}")


def _as_cells(value: TensorLike, name: str, lattice: Lattice) -> torch.Tensor:
    """The numbers of the cells at these coordinates."""
    points = to_int64(as_tensor(value, name), name)
    dims = len(lattice.shape)
    if points.shape[-1:] != (dims,):
        raise ValueError(f"{name} must have the shape [{dims}] or [..., {dims}], not {list(points.shape)}")
    plainly(_check_inside, points, name, tuple(lattice.shape))
    if points.is_cpu and not under_transforms():  # NumPy's calls are cheaper
        return torch.from_numpy(np.asarray(points.numpy() @ lattice.strides)).to(lattice.device)
    return (points * torch.tensor(lattice.strides, device=points.device)).sum(-1).to(lattice.device)


class _Smoothed(torch.autograd.Function):
    """Gives a path's mask the gradient of Vlastelica et al., "Differentiation of Blackbox Combinatorial Solvers"."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        costs: torch.Tensor,
        mask: torch.Tensor,
        starts: torch.Tensor,
        goals: torch.Tensor,
        lattice: Lattice,
        smoothing: float,
    ) -> torch.Tensor:
        return mask.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        *tensors, ctx.lattice, ctx.smoothing = inputs
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        costs, mask, starts, goals = ctx.saved_tensors
        with torch.no_grad():
            _, other = _find_paths(ctx.lattice, (costs + ctx.smoothing * grads[0]).clamp(min=0), starts, goals)
        return ((other - mask) / ctx.smoothing).sum_to_size(costs.shape), None, None, None, None, None


def _find_paths(
    lattice: Lattice, costs: torch.Tensor, starts: torch.Tensor, goals: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    lengths, forest = solve_tracked(lattice, costs, Ends(starts, goals), with_trees=True)
    assert forest is not None
    return lengths, (forest.places != UNREACHED).to(costs.dtype)


@eager
def grid_path(
    costs: TensorLike,
    start: TensorLike,
    goal: TensorLike,
    *,
    dims: int = 2,
    diagonal: bool = True,
    spacing: Sequence[float] | None = None,
    smoothing: float | None = None,
    backend: str | None = None,
) -> tuple[torch.Tensor, torch.Tensor]:
    """The length of a shortest path, and a mask with ones on it, both ends included. Without a path, inf and zeros.

    The length is differentiable in `costs`. The other arguments are those of `grid_distances`.

    Args:
        start, goal: coordinates, `[dims]` or `[..., dims]`.
        smoothing: makes the mask differentiable too, by a second search under `costs + smoothing * grad`.

    >>> grid_path(torch.tensor([[1.0, 9.0, 2.0], [1.0, 3.0, 1.0]]), (0, 0), (0, 2))
    (tensor(5.), tensor([[1., 0., 1.],
            [0., 1., 0.]]))
    """
    costs = _as_costs(costs, dims)
    if smoothing is not None and not 0 < smoothing < math.inf:
        raise ValueError(f"smoothing must be positive and finite, not {smoothing}")
    lattice = Lattice(costs, dims, diagonal, _as_spacing(spacing, dims), Options(backend=backend))
    lattice.single_paths = True
    starts = _as_cells(start, "start", lattice)
    goals = _as_cells(goal, "goal", lattice)
    batch = _broadcast(the_batch_of_costs=costs.shape[:-dims], start=starts.shape, goal=goals.shape)
    shape = *batch, *lattice.shape
    starts, goals = (cells.expand(batch).reshape(-1, 1) for cells in (starts, goals))
    rows = _cost_rows(costs, shape, dims)
    starts = starts.int()
    lengths, mask = _find_paths(lattice, rows, starts, goals)
    if smoothing is not None:
        mask = _Smoothed.apply(rows, mask, starts, goals, lattice, smoothing)
    return lengths.view(batch), mask.view(shape)
