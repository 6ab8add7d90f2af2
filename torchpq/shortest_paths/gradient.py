"""Distances as an operation that autograd and `vmap` understand.

An edge's gradient is the sum of the gradients of the distances whose paths use it: those of the subtree below it.
"""

from typing import Any

import torch

from torchpq_kernels.graph import Forest

from .._core.transforms import batch_first, under_transforms
from .._core.tree_sums import sum_subtrees
from .problem import Ends, Problem

_Solved = tuple[torch.Tensor, torch.Tensor | None, torch.Tensor | None]  # distances, parents and places


class _Distances(torch.autograd.Function):
    @staticmethod
    def forward(
        weights: torch.Tensor, sources: torch.Tensor, targets: torch.Tensor | None, problem: Problem, with_trees: bool
    ) -> _Solved:
        ends = Ends(sources.contiguous(), targets)
        distances, forest = problem.solve(problem.read_weights(weights), ends, with_trees=with_trees)
        return (distances, None, None) if forest is None else (distances, forest.parents, forest.places)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: _Solved) -> None:
        weights, _, targets, ctx.problem, _ = inputs
        ctx.shape = weights.shape
        ctx.dtype = weights.dtype
        ctx.set_materialize_grads(value=False)
        ctx.save_for_backward(targets, *output[1:])

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor | None) -> tuple[torch.Tensor | None, ...]:
        if (grad := grads[0]) is None:
            return (None,) * 5
        targets, parents, places = ctx.saved_tensors
        grad = grad.to(ctx.problem.sum_dtype)
        if not ctx.problem.single_paths:
            if targets is not None:
                grad = grad.new_zeros(parents.shape).scatter_add(1, targets.expand(grad.shape), grad)
            grad = sum_subtrees(grad, parents, ctx.problem.backend)
        totals = grad.where(places >= 0, 0)
        return ctx.problem.spread(totals, Forest(parents, places), ctx.shape[0]).to(ctx.dtype), None, None, None, None

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *args: Any) -> tuple[tuple[torch.Tensor | None, ...], int]:
        """Makes one batch of all searches."""
        shape = batch_first(args[1], dims[1], info.batch_size).shape[:2]

        def rows(tensor: torch.Tensor | None, dim: int | None) -> torch.Tensor | None:
            if tensor is None or (dim is None and len(tensor) == 1 and tensor is not args[1]):
                return tensor
            return batch_first(tensor, dim, info.batch_size).expand(*shape, -1).flatten(0, 1)

        solved = _Distances.apply(*map(rows, args[:3], dims), *args[3:])
        return tuple(None if part is None else part.unflatten(0, shape) for part in solved), 0


def solve_tracked(
    problem: Problem, weights: torch.Tensor, ends: Ends, *, with_trees: bool
) -> tuple[torch.Tensor, Forest | None]:
    """`problem.solve` for `[S or 1, W]` weights as the caller has them, which gradients may flow to."""
    # Under `vmap`, a tensor does not say whether it needs a gradient.
    may_learn = weights.requires_grad or under_transforms()
    learning = may_learn and problem.dtype.is_floating_point and torch.is_grad_enabled()
    if not learning and not under_transforms():
        return problem.solve(problem.read_weights(weights), ends, with_trees=with_trees)
    distances, parents, places = _Distances.apply(weights, *ends, problem, with_trees or learning)
    return distances, None if parents is None else Forest(parents, places)
