"""Reads data under `torch.func.grad` and `vmap`, whose wrapper tensors have no storage of their own."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

R = TypeVar("R")


def under_transforms() -> bool:
    return torch._C._are_functorch_transforms_active()


def batch_first(tensor: torch.Tensor, dim: int | None, batch_size: int) -> torch.Tensor:
    """An argument of a `vmap` rule, with the batch moved or broadcast to its first dimension."""
    return tensor.expand(batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)


class _OutsideTransforms(torch.autograd.Function):
    """An `autograd.Function` is the public way to unwrap the tensors.

    The result is returned in a closure, so that functorch does not flatten it as a pytree.
    """

    @staticmethod
    def forward(function: Callable[..., object], *args: object) -> Callable[[], object]:
        result = function(*args)
        return lambda: result

    @staticmethod
    def setup_context(ctx: Any, inputs: object, output: object) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *args: Any) -> tuple[object, None]:
        moved = (arg.movedim(dim, 0) if isinstance(dim, int) else arg for arg, dim in zip(args, dims, strict=True))
        return _OutsideTransforms.apply(*moved), None


def outside_transforms(function: Callable[..., R], *args: object) -> R:
    """Calls `function` outside all transforms. A tensor that `vmap` batches gets its batch dimension in front."""
    return _OutsideTransforms.apply(function, *args)() if under_transforms() else function(*args)
