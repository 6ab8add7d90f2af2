"""Checks the arguments of the functions on grids, and lays them out as a row for each search."""

import math
from typing import NamedTuple

import numpy as np
import torch

from .._core.functorch import outside_transforms, under_transforms
from .._core.inputs import TensorLike, as_tensor, to_int64
from .._core.masks import refuse_mask, split_mask
from .._core.placement import Placement, choose_placement
from .._core.reporting import warn
from .broadcasting import Operand, Shape, broadcast, warn_of_stray_axes

_TRUE_CELLS = (1, 255)


class Maps(NamedTuple):
    """The costs and an optional image, before they are broadcast."""

    costs: torch.Tensor
    image: torch.Tensor | None
    dims: int
    dtype: torch.dtype  # of the result, by default
    placement: Placement

    def shapes(self) -> dict[str, Shape]:
        if self.image is None:
            return {"costs": self.costs.shape}
        grid_shape = self.image.shape[-self.dims :]
        return {"costs": self.costs.shape, "image_without_channels": (*self.image.shape[: -self.dims - 1], *grid_shape)}

    def broadcast(self, **others: Shape) -> Shape:
        """The broadcast shape of all arguments: the batch dimensions, and then those of the grid."""
        shape = broadcast(**self.shapes(), **others)
        warn_of_stray_axes([*self.operands(), *(Operand(name, other, self.dims) for name, other in others.items())])
        return shape

    def operands(self) -> list[Operand]:
        costs = Operand("costs", self.costs.shape, self.dims)
        return [costs] if self.image is None else [costs, Operand("image", self.image.shape, self.dims + 1)]


def as_real(tensor: torch.Tensor, name: str) -> torch.Tensor:
    if tensor.is_complex():
        raise TypeError(f"{name} must be real numbers, not {tensor.dtype}")
    return tensor if tensor.is_floating_point() else tensor.double()


def _is_a_map_of_passable_cells(costs: torch.Tensor) -> bool:
    """Whether the finite costs have just two values: 0, and the 1 or 255 that means True in a mask or a picture."""
    top = costs.masked_fill(costs == math.inf, 0).max()
    return top.item() in _TRUE_CELLS and bool((costs == 0).any() and ((costs == 0) | (costs >= top)).all())


def _as_costs(value: TensorLike, placement: Placement) -> tuple[torch.Tensor, bool]:
    """The costs as floats, and whether they were given as such."""
    value, absent = split_mask(value)
    given = placement.to_compute_device(value, "costs")
    costs = as_real(given, "costs")
    if absent is not None:
        costs = costs.masked_fill(placement.to_compute_device(absent, "costs"), math.inf)
    if not given.is_floating_point() and given.numel() and outside_transforms(_is_a_map_of_passable_cells, costs):
        warn(
            "costs looks like a map of passable cells, but a 0 or False is a cell that is free to enter. To make those "
            "walls, pass `torch.where(torch.as_tensor(costs) != 0, 1.0, torch.inf)`; "
            "to keep them, pass `torch.as_tensor(costs).double()`"
        )
    return costs, given.is_floating_point()


def _as_maps_with_image(costs: TensorLike, image: TensorLike, dims: int, placement: Placement) -> Maps:
    """A masked pixel is a wall. The dtype follows torch's promotion: scalars and integers yield to a float tensor."""
    costs, has_float_costs = _as_costs(costs, placement)
    image, absent = split_mask(image)
    image = placement.to_compute_device(image, "image")
    if image.dim() <= dims:
        layout = "[..., C, H, W]" if dims == 2 else "[..., C, D, H, W]"
        raise ValueError(
            f"image must have the shape {layout}, not {list(image.shape)}: for one channel, pass image[None]"
        )
    if 0 < costs.dim() < dims:
        raise ValueError(
            f"costs must be a scalar or have at least {dims} dimensions, not the shape {list(costs.shape)}"
        )
    floats = [image.dtype] * image.is_floating_point() + [costs.dtype] * (has_float_costs and costs.dim() > 0)
    dtype = torch.promote_types(floats[0], floats[-1]) if floats else torch.float64
    if absent is not None:
        walls = placement.to_compute_device(absent, "image").any(-dims - 1)
        broadcast(costs=costs.shape, image_without_channels=walls.shape)
        warn_of_stray_axes([Operand("costs", costs.shape, dims), Operand("image", image.shape, dims + 1)])
        costs = torch.where(walls, math.inf, costs)
    return Maps(costs, as_real(image, "image"), dims, dtype, placement)


def as_maps(costs: TensorLike, image: TensorLike, dims: int, backend: str | None) -> Maps:
    if dims not in (2, 3):
        raise ValueError(f"dims must be 2 or 3, not {dims!r}")
    leading = image if isinstance(image, torch.Tensor) else costs
    placement = choose_placement(leading.device if isinstance(leading, torch.Tensor) else torch.device("cpu"), backend)
    if image is not None:
        return _as_maps_with_image(costs, image, dims, placement)
    costs, _ = _as_costs(costs, placement)
    if costs.dim() < dims:
        raise ValueError(
            f"costs must have at least {dims} dimensions for dims={dims}, not the shape {list(costs.shape)}"
        )
    return Maps(costs, None, dims, costs.dtype, placement)


def _advise_on_dims(shape: Shape, dims: int) -> str:
    """Advice for an argument with one value per axis, whose length suggests the other value of `dims`."""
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
    """`[S, N]` for the S grids of `shape`."""
    return tensor.expand(shape).reshape(math.prod(shape[:-dims]), math.prod(shape[-dims:]))


def as_shared_rows(tensor: torch.Tensor, shape: Shape, dims: int) -> torch.Tensor:
    """Like `as_rows`, but a single map stays one row that serves all searches, and is not copied."""
    is_single = math.prod(tensor.shape[:-dims]) == 1
    return as_rows(tensor, (*tensor.shape[:-dims], *shape[-dims:]) if is_single else shape, dims)


def as_image_rows(maps: Maps, shape: Shape) -> torch.Tensor | None:
    """`[S or 1, C, N]`."""
    if maps.image is None:
        return None
    dims = maps.dims
    n_channels = maps.image.shape[-dims - 1]
    rows = as_shared_rows(maps.image, (*shape[:-dims], n_channels, *shape[-dims:]), dims + 1)
    return rows.unflatten(1, (n_channels, math.prod(shape[-dims:])))


def _check_inside(coordinates: np.ndarray, name: str, grid_shape: Shape) -> None:
    if (outside := (coordinates < 0) | (coordinates >= grid_shape)).any():
        index = np.argwhere(outside)[0, :-1].tolist()
        where = f"{name}{index or ''}"
        raise ValueError(
            f"{where} is {coordinates[tuple(index)].tolist()}, outside a grid of the shape {list(grid_shape)}"
        )


def as_points(value: TensorLike, name: str, dims: int) -> torch.Tensor | np.ndarray:
    """Coordinates as a host array, so that they can be checked; or as a tensor, under `vmap` or `torch.func.grad`."""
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
    """int32 `[S, 1]`: the numbers of the cells at these coordinates, in the S grids of `shape`."""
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
