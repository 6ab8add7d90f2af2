"""Distances as an operation that autograd and `vmap` understand.

An edge's gradient is the sum of the gradients of the distances whose paths use it: those of the subtree below it.
"""

from collections.abc import Callable
from typing import Any

import torch

from torchpq_kernels.graph import ROOT, Forest

from .._core.functorch import batch_first, under_transforms
from .problem import CostInputs, Endpoints, Problem
from .tree_sums import sum_subtrees

_Solved = tuple[torch.Tensor, torch.Tensor | None, torch.Tensor | None]  # distances, parents and parent edges


def _summed_to(grad: torch.Tensor, given: torch.Tensor) -> torch.Tensor:
    return grad.sum_to_size(given.shape).to(given.dtype)


def _image_gradient(image: torch.Tensor, totals: torch.Tensor, parents: torch.Tensor) -> torch.Tensor:
    """Returns the gradient of the image.

    Each tree edge adds the absolute difference of its two cells, so they get opposite signs in each channel.
    """
    values = image.detach().to(totals.dtype).expand(len(totals), -1, -1)
    tails = parents.clamp(min=0)[:, None].expand(values.shape)
    shares = totals[:, None] * (values - values.gather(2, tails)).sign()
    return _summed_to(shares.scatter_add(2, tails, -shares), image)


class _Distances(torch.autograd.Function):
    @staticmethod
    def forward(
        sources: torch.Tensor,
        targets: torch.Tensor | None,
        weights: torch.Tensor,
        image: torch.Tensor | None,
        initial: torch.Tensor | None,
        problem: Problem,
        with_trees: bool,
    ) -> _Solved:
        inputs = CostInputs(weights, image, initial)
        distances, forest = problem.solve(inputs, Endpoints(sources.contiguous(), targets), with_trees=with_trees)
        return (distances, None, None) if forest is None else (distances, forest.parents, forest.parent_edges)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: _Solved) -> None:
        _, targets, weights, image, initial, ctx.problem, _ = inputs
        ctx.n_rows = len(weights)
        ctx.dtype = weights.dtype
        ctx.set_materialize_grads(value=False)
        ctx.save_for_backward(targets, image, initial, *output[1:])

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor | None) -> tuple[torch.Tensor | None, ...]:
        by_weights = by_image = by_initial = None
        if (grad := grads[0]) is not None:
            targets, image, initial, parents, parent_edges = ctx.saved_tensors
            _, _, needs_weights, needs_image, needs_initial, _, _ = ctx.needs_input_grad
            grad = grad.to(ctx.problem.sum_dtype)
            if not ctx.problem.single_paths:
                if targets is not None:
                    grad = grad.new_zeros(parents.shape).scatter_add(1, targets.expand(grad.shape), grad)
                grad = sum_subtrees(grad, parents, ctx.problem.backend)
            totals = grad.where(parent_edges >= 0, 0)
            if needs_weights:
                forest = Forest(parents, parent_edges)
                by_weights = ctx.problem.weight_gradient(totals, forest, ctx.n_rows).to(ctx.dtype)
            if needs_image:
                by_image = _image_gradient(image, totals, parents)
            if needs_initial:
                by_initial = _summed_to(grad.where(parent_edges == ROOT, 0), initial)
        return None, None, by_weights, by_image, by_initial, None, None

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *args: Any) -> tuple[tuple[torch.Tensor | None, ...], int]:
        """Flattens the `vmap` dimension into the batch of searches."""
        *tensors, problem, with_trees = args
        sources = tensors[0]
        shape = batch_first(sources, dims[0], info.batch_size).shape[:2]

        def rows(tensor: torch.Tensor | None, dim: int | None) -> torch.Tensor | None:
            if tensor is None or (dim is None and len(tensor) == 1 and tensor is not sources):
                return tensor
            batched = batch_first(tensor, dim, info.batch_size)
            return batched.expand(*shape, *batched.shape[2:]).flatten(0, 1)

        solved = _Distances.apply(*map(rows, tensors, dims), problem, with_trees)
        return tuple(None if part is None else part.unflatten(0, shape) for part in solved), 0


def choose_solver(problem: Problem, inputs: CostInputs) -> Callable[..., tuple[torch.Tensor, Forest | None]]:
    """Returns `problem.solve`; or if autograd or `vmap` must see these inputs, a differentiable function like it."""
    # Under `vmap`, a tensor does not say whether it needs a gradient.
    may_learn = any(term is not None and term.requires_grad for term in inputs) or under_transforms()
    needs_gradient = may_learn and problem.dtype.is_floating_point and torch.is_grad_enabled()
    if not needs_gradient and not under_transforms():
        return problem.solve

    def solve(inputs: CostInputs, endpoints: Endpoints, *, with_trees: bool) -> tuple[torch.Tensor, Forest | None]:
        distances, parents, parent_edges = _Distances.apply(*endpoints, *inputs, problem, with_trees or needs_gradient)
        return distances, None if parents is None else Forest(parents, parent_edges)

    return solve
