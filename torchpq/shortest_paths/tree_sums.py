"""Subtree sums and root-path sums, with rules for autograd and `vmap`. Each is the transpose of the other."""

from typing import Any

import torch

from .._core.backend import kernels, launching_on
from .._core.functorch import batch_first, under_transforms


class _TreeSums(torch.autograd.Function):
    @staticmethod
    def forward(values: torch.Tensor, parents: torch.Tensor, upwards: bool, backend: str) -> torch.Tensor:
        add_up = kernels(backend).sum_subtrees if upwards else kernels(backend).sum_paths
        with launching_on(values.device):
            return add_up(parents.contiguous(), values.detach().contiguous())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[torch.Tensor, torch.Tensor, bool, str], output: torch.Tensor) -> None:
        _, parents, ctx.upwards, ctx.backend = inputs
        ctx.save_for_backward(parents)

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor, None, None, None]:
        return _TreeSums.apply(grads[0], *ctx.saved_tensors, not ctx.upwards, ctx.backend), None, None, None

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *args: Any) -> tuple[torch.Tensor, int]:
        values, parents = (batch_first(args[i], dims[i], info.batch_size) for i in range(2))
        return _TreeSums.apply(values.flatten(0, 1), parents.flatten(0, 1), *args[2:]).view(values.shape), 0


def _apply(values: torch.Tensor, parents: torch.Tensor, backend: str, *, upwards: bool) -> torch.Tensor:
    run = _TreeSums.apply if values.requires_grad or under_transforms() else _TreeSums.forward  # `apply` is slow
    return run(values, parents, upwards, backend)


def sum_subtrees(values: torch.Tensor, parents: torch.Tensor, backend: str) -> torch.Tensor:
    """Sums each vertex's own value and those of its descendants, in each row."""
    return _apply(values, parents, backend, upwards=True)


def sum_paths(values: torch.Tensor, parents: torch.Tensor, backend: str) -> torch.Tensor:
    """Sums each vertex's own value and those of its ancestors, in each row."""
    return _apply(values, parents, backend, upwards=False)
