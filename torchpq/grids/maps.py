"""The arguments that say what a grid's steps cost: `costs`, `image` and `mask`, in whichever layout they came."""

import math
import operator
from types import EllipsisType
from typing import NamedTuple, TypeAlias

import torch

from .._core.inputs import TensorLike
from .._core.masks import split_mask
from .._core.placement import Placement
from .broadcasting import Operand, Shape, broadcast, warn_of_ambiguous_channels, warn_of_stray_axes
from .inputs import as_grid_mask, as_real, as_shared_rows, check_dims, place_like

ChannelAxis: TypeAlias = int | EllipsisType | None  # `...` if it is not given
_OTHER_LAYOUTS = (
    ". If the image has its channels last, pass `channel_axis=-1`; if it has none, `channel_axis=None`; "
    "and for a volume, `dims=3`"
)


class Maps(NamedTuple):
    """The costs with inf for walls, and an optional image with its channels before the grid. Neither is broadcast."""

    costs: torch.Tensor
    image: torch.Tensor | None
    dims: int
    dtype: torch.dtype  # of the result, by default
    placement: Placement
    operands: list[Operand]  # the arguments as they were given
    channel_axis: int | None  # of the image as it was given, counted from the end
    are_channels_assumed: bool
    doubted_dtype: torch.dtype | None  # that of the given costs, if their zeros could be meant as walls

    def shapes(self) -> dict[str, Shape]:
        if self.image is None:
            return {"costs": self.costs.shape}
        grid_shape = self.image.shape[-self.dims :]
        return {"costs": self.costs.shape, "image_without_channels": (*self.image.shape[: -self.dims - 1], *grid_shape)}

    def broadcast(self, **others: Shape) -> Shape:
        """The broadcast shape of all arguments: the batch dimensions, and then those of the grid."""
        return broadcast(_OTHER_LAYOUTS if self.are_channels_assumed else "", **self.shapes(), **others)

    def warn_of_ambiguous_shapes(self, others: list[Operand]) -> None:
        warn_of_stray_axes([*self.operands, *others])
        if self.are_channels_assumed:
            *before, image = self.operands
            warn_of_ambiguous_channels(image, [*before, *others])


def _as_channel_axis(given: ChannelAxis, shape: Shape, dims: int) -> int | None:
    grid = "H, W" if dims == 2 else "D, H, W"
    if given is None:
        if len(shape) < dims:
            raise ValueError(f"image must have the shape [..., {grid}], not {list(shape)}")
        return None
    if len(shape) <= dims:
        advice = "if it has no channels, pass `channel_axis=None`"
        raise ValueError(f"image must have the shape [..., C, {grid}], not {list(shape)}: {advice}")
    if isinstance(given, EllipsisType):
        return -dims - 1
    if isinstance(given, bool) or not hasattr(given, "__index__"):
        raise TypeError(f"channel_axis must be an integer or None, not {given!r}")
    if not -len(shape) <= (axis := operator.index(given)) < len(shape):
        raise ValueError(f"channel_axis is {axis}, which is out of range for an image of the shape {list(shape)}")
    return axis if axis < 0 else axis - len(shape)


def _move_channels(image: torch.Tensor, axis: int | None, dims: int) -> torch.Tensor:
    return image.unsqueeze(-dims - 1) if axis is None else image.movedim(axis, -dims - 1)


def _with_walls(maps: Maps, is_open: torch.Tensor, name: str) -> Maps:
    """Makes walls of the cells that are not open. Whatever a wall's own cost and pixel are, they raise no error."""
    maps.broadcast(**{name: is_open.shape})
    image = maps.image
    if image is not None:
        is_open = is_open[(None,) * (maps.dims - is_open.dim())]
        image = image.where(is_open.unsqueeze(-maps.dims - 1) | image.isfinite(), 0)
    return maps._replace(costs=torch.where(is_open, maps.costs, math.inf), image=image)


def _with_image(maps: Maps, value: TensorLike, channel_axis: ChannelAxis, has_float_costs: bool) -> Maps:
    """Adds the image.

    A masked pixel is a wall. The dtype follows torch's promotion: scalars and integers yield to a float tensor.
    """
    dims = maps.dims
    value, absent = split_mask(value)
    given = maps.placement.to_compute_device(value, "image")
    axis = _as_channel_axis(channel_axis, given.shape, dims)
    floats = [given.dtype] * given.is_floating_point() + [maps.dtype] * has_float_costs
    is_batch_in_front = axis is None or axis >= -dims - 1
    maps = maps._replace(
        image=_move_channels(as_real(given, "image"), axis, dims),
        dtype=torch.promote_types(floats[0], floats[-1]) if floats else torch.float64,
        operands=maps.operands + [Operand("image", given.shape, dims + (axis is not None))] * is_batch_in_front,
        channel_axis=axis,
        are_channels_assumed=channel_axis is ...,
    )
    if absent is None:
        return maps
    absent = _move_channels(maps.placement.to_compute_device(absent, "image"), axis, dims)
    return _with_walls(maps, ~absent.any(-dims - 1), "image")


def as_maps(
    costs: TensorLike, image: TensorLike, channel_axis: ChannelAxis, mask: TensorLike, dims: int, backend: str | None
) -> Maps:
    check_dims(dims)
    placement = place_like(
        next((each for each in (image, costs, mask) if isinstance(each, torch.Tensor)), None), backend
    )
    costs, absent = split_mask(costs)
    given = placement.to_compute_device(costs, "costs")
    mask = as_grid_mask(mask, placement)
    has_shape = image is not None or (mask is not None and mask.dim() >= dims)
    if given.dim() < dims and (given.dim() or not has_shape):
        allowed = "be a scalar or have" if has_shape else "have"
        raise ValueError(
            f"costs must {allowed} at least {dims} dimensions for dims={dims}, not the shape {list(given.shape)}"
        )
    costs = as_real(given, "costs")
    if absent is not None:
        costs = costs.masked_fill(placement.to_compute_device(absent, "costs"), math.inf)
    maps = Maps(
        costs=costs,
        image=None,
        dims=dims,
        dtype=costs.dtype,
        placement=placement,
        operands=[Operand("costs", given.shape, dims), *([] if mask is None else [Operand("mask", mask.shape, dims)])],
        channel_axis=None,
        are_channels_assumed=False,
        doubted_dtype=given.dtype if mask is None and given.dim() else None,
    )
    if image is not None:
        maps = _with_image(maps, image, channel_axis, has_float_costs=given.is_floating_point() and given.dim() > 0)
    elif channel_axis is not ... and channel_axis is not None:
        raise ValueError("channel_axis is for image, which is not given: costs have no channels")
    return maps if mask is None else _with_walls(maps, mask, "mask")


def as_image_rows(maps: Maps, shape: Shape) -> torch.Tensor | None:
    """Lays the image out as `[S or 1, C, N]`."""
    if maps.image is None:
        return None
    dims = maps.dims
    n_channels = maps.image.shape[-dims - 1]
    rows = as_shared_rows(maps.image, (*shape[:-dims], n_channels, *shape[-dims:]), dims + 1)
    return rows.unflatten(1, (n_channels, math.prod(shape[-dims:])))
