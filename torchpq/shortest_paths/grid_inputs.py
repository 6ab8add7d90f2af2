"""Checks the arguments of the functions on grids, and lays them out as a row for each search."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from .._core.inputs import TensorLike, as_tensor, to_int64
from .._core.placement import Placement, place
from .._core.transforms import plainly, under_transforms

Shape = tuple[int, ...]


class Maps(NamedTuple):
    """The costs, and perhaps an image, whose batches and sides have yet to be broadcast."""

    costs: torch.Tensor
    image: torch.Tensor | None
    dims: int
    dtype: torch.dtype  # of the result, by default
    placement: Placement

    def shapes(self) -> dict[str, Shape]:
        if self.image is None:
            return {"costs": self.costs.shape}
        sides = self.image.shape[-self.dims :]
        return {"costs": self.costs.shape, "image_without_channels": (*self.image.shape[: -self.dims - 1], *sides)}

    def broadcast(self, **others: Shape) -> Shape:
        """The batch and the sides of all searches."""
        shape = broadcast(**self.shapes(), **others)
        if self.image is not None:
            _warn_of_a_channel_axis(self.image, self.dims, {"costs": self.costs.shape} | others)
        return shape


def as_real(tensor: torch.Tensor, name: str) -> torch.Tensor:
    if tensor.is_complex():
        raise TypeError(f"{name} must be real numbers, not {tensor.dtype}")
    return tensor if tensor.is_floating_point() else tensor.double()


def _as_maps_with_image(costs: TensorLike, image: TensorLike, dims: int, placement: Placement) -> Maps:
    """As in torch's arithmetic, a scalar or integers give way to the dtype of the other."""
    costs = placement.take(costs, "costs")
    image = placement.take(image, "image")
    if image.dim() <= dims:
        layout = "[..., C, H, W]" if dims == 2 else "[..., C, D, H, W]"
        raise ValueError(
            f"image must have the shape {layout}, not {list(image.shape)}: for one channel, pass image[None]"
        )
    if 0 < costs.dim() < dims:
        raise ValueError(
            f"costs must be a scalar or have at least {dims} dimensions, not the shape {list(costs.shape)}"
        )
    floats = [tensor.dtype for tensor in (image, costs) if tensor.is_floating_point() and tensor.dim()]
    dtype = torch.promote_types(floats[0], floats[-1]) if floats else torch.float64
    return Maps(as_real(costs, "costs"), as_real(image, "image"), dims, dtype, placement)


def as_maps(costs: TensorLike, image: TensorLike, dims: int, backend: str | None) -> Maps:
    if dims not in (2, 3):
        raise ValueError(f"dims must be 2 or 3, not {dims!r}")
    leading = image if isinstance(image, torch.Tensor) else costs
    placement = place(leading.device if isinstance(leading, torch.Tensor) else torch.device("cpu"), backend)
    if image is not None:
        return _as_maps_with_image(costs, image, dims, placement)
    costs = as_real(placement.take(costs, "costs"), "costs")
    if costs.dim() < dims:
        raise ValueError(f"costs must have at least {dims} dimensions, not the shape {list(costs.shape)}")
    return Maps(costs, None, dims, costs.dtype, placement)


def as_spacing(spacing: TensorLike, dims: int) -> list[float] | None:
    if spacing is None:
        return None
    lengths = np.array(spacing.tolist() if isinstance(spacing, torch.Tensor) else spacing, float)
    if lengths.shape not in ((), (dims,)) or not ((lengths > 0) & (lengths < math.inf)).all():
        raise ValueError(f"spacing must be {dims} positive lengths, one for each axis, not {spacing!r}")
    return np.broadcast_to(lengths, dims).tolist()


def broadcast(**shapes: Sequence[int]) -> Shape:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{list(shape)} of {name.replace('_', ' ')}" for name, shape in shapes.items())
        raise ValueError(f"these shapes do not broadcast: {listed}") from None


def _warn_of_a_channel_axis(image: torch.Tensor, dims: int, shapes: dict[str, Shape]) -> None:
    """A `[B, 1, H, W]` mask beside a `[B, C, H, W]` image would give B * B searches."""
    batch = image.shape[: -dims - 1]
    for name, shape in shapes.items():
        if math.prod(batch) > 1 and shape[:-dims] == (*batch, 1):
            warnings.warn(
                f"{name} of the shape {list(shape)} crosses the batch of image, whose shape is {list(image.shape)}: "
                f"only image has channels, so pass {name}.squeeze({-dims - 1})",
                stacklevel=2,
            )


def as_rows(tensor: torch.Tensor, shape: Shape, dims: int) -> torch.Tensor:
    """`[S, N]` for the S grids of `shape`."""
    return tensor.expand(shape).reshape(math.prod(shape[:-dims]), math.prod(shape[-dims:]))


def as_shared_rows(tensor: torch.Tensor, shape: Shape, dims: int) -> torch.Tensor:
    """The same, but a single map serves all searches without being copied."""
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


def _check_inside(coordinates: np.ndarray, name: str, sides: Shape) -> None:
    if (outside := (coordinates < 0) | (coordinates >= sides)).any():
        index = np.argwhere(outside)[0, :-1].tolist()
        where = f"{name}{index or ''}"
        raise ValueError(f"{where} is {coordinates[tuple(index)].tolist()}, outside a grid of the shape {list(sides)}")


def as_points(value: TensorLike, name: str, dims: int) -> torch.Tensor | np.ndarray:
    """Coordinates. They go to the host, which checks them, unless a transform hides their memory."""
    points = to_int64(as_tensor(value, name), name)
    if points.shape[-1:] != (dims,):
        raise ValueError(f"{name} must have the shape [{dims}] or [..., {dims}], not {list(points.shape)}")
    if not isinstance(value, torch.Tensor):
        return np.asarray(value, np.int64)
    return points if under_transforms() else points.numpy(force=True)


def list_strides(sides: Shape) -> list[int]:
    return [math.prod(sides[axis + 1 :]) for axis in range(len(sides))]


def as_cells(points: torch.Tensor | np.ndarray, name: str, shape: Shape, device: torch.device) -> torch.Tensor:
    """int32 `[S, 1]`: the numbers of the cells at these coordinates, in the S grids of `shape`."""
    dims = points.shape[-1]
    batch, sides = shape[:-dims], shape[-dims:]
    if isinstance(points, np.ndarray):
        _check_inside(points, name, sides)
        cells = np.empty(batch, np.int32)
        cells[...] = points @ list_strides(sides)
        return torch.from_numpy(cells.reshape(-1, 1)).to(device)
    plainly(lambda plain: _check_inside(plain.numpy(force=True), name, sides), points)
    numbers = (points * points.new_tensor(list_strides(sides))).sum(-1)
    return numbers.to(device, torch.int32).expand(batch).reshape(-1, 1)
