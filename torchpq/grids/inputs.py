"""Checks the arguments of the functions on grids, and lays them out as a row for each search."""

import math
from typing import Any

import numpy as np
import torch

from .._core.functorch import outside_transforms, under_transforms
from .._core.inputs import TensorLike, as_flag, as_tensor, to_int64
from .._core.masks import refuse_mask
from .._core.placement import Placement, choose_placement
from .broadcasting import Shape


def check_dims(dims: int) -> None:
    if dims not in (2, 3):
        raise ValueError(f"dims must be 2 or 3, not {dims!r}")


def place_like(value: TensorLike, backend: str | None) -> Placement:
    return choose_placement(value.device if isinstance(value, torch.Tensor) else torch.device("cpu"), backend)


def as_real(tensor: torch.Tensor, name: str) -> torch.Tensor:
    if tensor.is_complex():
        raise TypeError(f"{name} must be real numbers, not {tensor.dtype}")
    return tensor if tensor.is_floating_point() else tensor.double()


def as_grid_mask(value: TensorLike, placement: Placement) -> torch.Tensor | None:
    if value is None:
        return None
    mask = placement.to_compute_device(value, "mask", absent=0)
    if mask.dtype != torch.bool:
        raise TypeError(f"mask must be boolean, not {mask.dtype}: if its zeros are the walls, pass `mask=mask != 0`")
    return mask


def as_diagonal(value: Any) -> bool:
    return as_flag(value, "diagonal", ". True gives a cell 8 or 26 neighbours, and False 4 or 6")


def _advise_on_dims(shape: Shape, dims: int) -> str:
    """Returns advice for an argument with one value per axis, whose length suggests the other value of `dims`."""
    if dims == 2 and shape[-1:] == (3,):
        return ": for a volume, pass dims=3"
    return ": for an image, pass dims=2" if dims == 3 and shape[-1:] == (2,) else ""


def as_spacing(spacing: TensorLike, dims: int) -> list[float] | None:
    if spacing is None:
        return None
    spacing = refuse_mask(spacing, "spacing")
    lengths = np.array(spacing.tolist() if isinstance(spacing, torch.Tensor) else spacing, float)
    if lengths.shape not in ((), (dims,)) or not ((lengths > 0) & (lengths < math.inf)).all():
        advice = _advise_on_dims(lengths.shape, dims)
        raise ValueError(f"spacing must be {dims} positive lengths, one for each axis, not {spacing!r}{advice}")
    return np.broadcast_to(lengths, dims).tolist()


def as_rows(tensor: torch.Tensor, shape: Shape, dims: int) -> torch.Tensor:
    """Lays a tensor out as `[S, N]`, for the S grids of `shape`."""
    return tensor.expand(shape).reshape(math.prod(shape[:-dims]), math.prod(shape[-dims:]))


def as_shared_rows(tensor: torch.Tensor, shape: Shape, dims: int) -> torch.Tensor:
    """Works like `as_rows`, but a single map stays one row that serves all searches, and is not copied."""
    is_single = math.prod(tensor.shape[:-dims]) == 1
    return as_rows(tensor, (*tensor.shape[:-dims], *shape[-dims:]) if is_single else shape, dims)


def _check_inside(coordinates: np.ndarray, name: str, grid_shape: Shape) -> None:
    if (outside := (coordinates < 0) | (coordinates >= grid_shape)).any():
        index = np.argwhere(outside)[0, :-1].tolist()
        where = f"{name}{index or ''}"
        raise ValueError(
            f"{where} is {coordinates[tuple(index)].tolist()}, outside a grid of the shape {list(grid_shape)}"
        )


def as_points(value: TensorLike, name: str, dims: int) -> torch.Tensor | np.ndarray:
    """Converts coordinates to a host array, so that they can be checked. Under a transform, they stay a tensor."""
    points = to_int64(as_tensor(value, name), name)
    if points.shape[-1:] != (dims,):
        advice = _advise_on_dims(points.shape, dims)
        raise ValueError(f"{name} must have the shape [{dims}] or [..., {dims}], not {list(points.shape)}{advice}")
    if not isinstance(value, torch.Tensor):
        return np.asarray(value, np.int64)
    return points if under_transforms() else points.numpy(force=True)


def list_strides(grid_shape: Shape) -> list[int]:
    return [math.prod(grid_shape[axis + 1 :]) for axis in range(len(grid_shape))]


def as_cells(points: torch.Tensor | np.ndarray, name: str, shape: Shape, device: torch.device) -> torch.Tensor:
    """Returns the numbers of the cells at these coordinates, as int32 `[S, 1]` for the S grids of `shape`."""
    dims = points.shape[-1]
    batch, grid_shape = shape[:-dims], shape[-dims:]
    if isinstance(points, np.ndarray):
        _check_inside(points, name, grid_shape)
        cells = np.empty(batch, np.int32)
        cells[...] = points @ list_strides(grid_shape)
        return torch.from_numpy(cells.reshape(-1, 1)).to(device)
    outside_transforms(lambda plain: _check_inside(plain.numpy(force=True), name, grid_shape), points)
    numbers = (points * points.new_tensor(list_strides(grid_shape))).sum(-1)
    return numbers.to(device, torch.int32).expand(batch).reshape(-1, 1)
