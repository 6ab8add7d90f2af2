"""Keeps a compiled backward pass from repeating a call on a container, whose contents may have changed by then.

By default, the compiler saves the result of an operator that it does not know. Some of its settings recompute even
those. Under them, each result is marked as one that must be saved. Where the compiler ignores that, the repeated call
raises.
"""

import functools
from typing import Any

import torch
from torch.utils.checkpoint import CheckpointPolicy, checkpoint, create_selective_checkpoint_contexts

from .compiling import register

_REGION_BUDGET = "_region_activation_memory_budget"  # the annotation that sets the budget for a part of a program


def _may_recompute_any_operator() -> bool:
    from torch._functorch import config

    annotations = torch.fx.traceback.get_current_meta().get("custom", {})
    budget = annotations.get(_REGION_BUDGET, config.activation_memory_budget)
    return budget < 1 or config.aggressive_recomputation or not config.ban_recompute_not_in_allowlist


# This is `torch.compiler.assume_constant_result`, which would import the compiler.
vars(_may_recompute_any_operator)["_dynamo_marked_constant"] = True


def _must_save(*args: object, **options: object) -> CheckpointPolicy:
    return CheckpointPolicy.MUST_SAVE


def _copy(tensor: torch.Tensor) -> torch.Tensor:
    """Carries the mark, because a region of `checkpoint` cannot mutate, and a plain `clone` would be dropped."""
    return tensor.clone()


register("saved_copy", _copy, _copy)
_saving_contexts = functools.partial(create_selective_checkpoint_contexts, _must_save)


def _call_copy(tensor: torch.Tensor) -> torch.Tensor:
    return torch.ops.torchpq.saved_copy(tensor)


def saved_for_backward(result: Any) -> Any:
    """Marks the tensors that a traced operator has returned, so that the backward pass does not recompute them."""
    if not (torch.compiler.is_dynamo_compiling() and torch.is_grad_enabled() and _may_recompute_any_operator()):
        return result
    if isinstance(result, torch.Tensor):
        return checkpoint(_call_copy, result, use_reentrant=False, context_fn=_saving_contexts)
    return result and type(result)(saved_for_backward(part) for part in result)


def refuse_recomputation() -> None:
    """Raises if the calling operator is a part of a compiled backward pass."""
    node = torch._C._current_autograd_node()
    if node is not None and node.name() == "CompiledFunctionBackward":
        raise RuntimeError(
            "the compiled backward pass repeats a call on a heap or queue, whose contents may have changed, so the "
            "gradient could be wrong. An activation memory budget of 0 does that, and so does torch.utils.checkpoint: "
            "make the call outside the compiled function, and pass its result in"
        )
