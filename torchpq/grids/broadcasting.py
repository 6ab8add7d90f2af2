"""Broadcasts the batch dimensions of the grid functions' arguments, and warns where an axis is ambiguous."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.reporting import warn

Shape = tuple[int, ...]
_MAX_COLOURS = 4  # the channels of a picture with transparency


class Operand(NamedTuple):
    """An argument whose batch is broadcast."""

    name: str
    shape: Shape
    n_own_axes: int  # the trailing axes, which are not batch dimensions

    @property
    def batch(self) -> Shape:
        return tuple(self.shape[: -self.n_own_axes])


def broadcast(advice: str = "", /, **shapes: Sequence[int]) -> Shape:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{list(shape)} of {name.replace('_', ' ')}" for name, shape in shapes.items())
        raise ValueError(f"these shapes do not broadcast: {listed}{advice}") from None


def _warn_of_crossed_batches(batched: list[Operand]) -> None:
    """Warns if batches of `[B, 1]` and `[B]` give B * B searches, where B are likelier meant."""
    for longer, shorter in itertools.permutations(batched, 2):
        n_extra = len(longer.batch) - len(shorter.batch)
        if n_extra > 0 and longer.batch == (*shorter.batch, *[1] * n_extra):
            squeezed = longer.name + f".squeeze({-longer.n_own_axes - 1})" * n_extra
            warn(
                f"{longer.name} of the shape {list(longer.shape)} crosses the batch of {shorter.name}, whose shape is "
                f"{list(shorter.shape)}, so that each is searched with each. To pair them, pass `{squeezed}`; "
                f"to keep all pairs, pass `{shorter.name}{'[None]' * n_extra}`"
            )
            return


def warn_of_stray_axes(operands: list[Operand]) -> None:
    _warn_of_crossed_batches([operand for operand in operands if math.prod(operand.batch) > 1])


def _may_have_channels_last(image: Operand, grids: list[Operand]) -> bool:
    if not image.shape[-image.n_own_axes] > image.shape[-1] <= _MAX_COLOURS:
        return False
    try:
        np.broadcast_shapes(image.shape[:-1], *(grid.shape for grid in grids))
    except ValueError:
        return False
    return True


def _list_other_readings(image: Operand, others: list[Operand]) -> list[str]:
    """Returns advice for each other fair reading of the axis that is taken for the image's channels."""
    dims = image.n_own_axes - 1
    n_channels = image.shape[-image.n_own_axes]
    grids = [other for other in others if other.n_own_axes == dims]
    readings = []
    if _may_have_channels_last(image, grids):
        readings.append("for channels last, pass `channel_axis=-1`")
    if n_channels > 1 and not image.batch and any(other.batch[:1] == (n_channels,) for other in others):
        readings.append("for a batch of images without channels, pass `channel_axis=None`")
    may_be_depth = dims == 2 and len(grids) == len(others) and image.batch[-1:] in ((), (1,))
    if n_channels > 1 and may_be_depth and any(grid.batch[-1:] == (n_channels,) for grid in grids):
        readings.append(f"for a volume, pass `dims=3{'' if image.batch else ', channel_axis=None'}`")
    return readings


def warn_of_ambiguous_channels(image: Operand, others: list[Operand]) -> None:
    """Warns if an image whose `channel_axis` was not given could be read in another way."""
    if readings := _list_other_readings(image, others):
        axis = -image.n_own_axes
        warn(
            f"image of the shape {list(image.shape)} is taken to have {image.shape[axis]} channels. "
            f"To keep that, pass `channel_axis={axis}`; {'; '.join(readings)}"
        )
