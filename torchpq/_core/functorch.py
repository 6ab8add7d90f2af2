"""Reads data under `torch.func.grad` and `vmap`, whose wrapper tensors have no storage of their own."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.utils._pytree import tree_map_only

R = TypeVar("R")
under_transforms: Callable[[], bool] = torch._C._are_functorch_transforms_active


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


def _unwrap(tensor: torch.Tensor) -> torch.Tensor:
    functorch = torch._C._functorch
    while functorch.is_functorch_wrapped_tensor(tensor):
        if functorch.is_batchedtensor(tensor):
            raise RuntimeError(
                "vmap cannot batch a call on a heap or a queue. Nothing has changed: make the call outside vmap, "
                "as on a BatchedQueue with a queue for each row"
            )
        if functorch.is_functionaltensor(tensor):
            torch._sync(tensor)
        tensor = functorch.get_unwrapped(tensor)
    return tensor


def without_transforms(function: Callable[..., R], *args: object, **options: object) -> R:
    """Calls a function that has side effects, with all transforms off. They treat its result as a constant."""
    if not under_transforms():
        return function(*args, **options)
    args, options = tree_map_only(torch.Tensor, _unwrap, (args, options))
    with temporarily_clear_interpreter_stack():
        return function(*args, **options)
