"""Broadcasts the batch dimensions of the grid functions' arguments, and warns where an axis is ambiguous."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.reporting import warn

Shape = tuple[int, ...]


class Operand(NamedTuple):
    """An argument whose batch is broadcast."""

    name: str
    shape: Shape
    n_own_axes: int  # the trailing axes, which are not batch dimensions

    @property
    def batch(self) -> Shape:
        return tuple(self.shape[: -self.n_own_axes])


def broadcast(**shapes: Sequence[int]) -> Shape:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{list(shape)} of {name.replace('_', ' ')}" for name, shape in shapes.items())
        raise ValueError(f"these shapes do not broadcast: {listed}") from None


def _warn_of_crossed_batches(batched: list[Operand]) -> None:
    """Batches of `[B, 1]` and `[B]` give B * B searches, where B are likelier meant."""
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


def _warn_of_a_batch_as_channels(image: Operand, others: list[Operand]) -> None:
    if not image.batch and any(other.batch[0] == image.shape[0] > 1 for other in others):
        warn(
            f"image of the shape {list(image.shape)} is taken for the channels of one image. For a batch of "
            f"{image.shape[0]}, pass `image[:, None]`; for channels, pass `image[None]`"
        )


def warn_of_stray_axes(operands: list[Operand]) -> None:
    if batched := [operand for operand in operands if math.prod(operand.batch) > 1]:
        _warn_of_crossed_batches(batched)
        for operand in operands:
            if operand.name == "image":
                _warn_of_a_batch_as_channels(operand, batched)
