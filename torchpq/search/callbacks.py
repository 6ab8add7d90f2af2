"""Calls a search's callbacks, and checks the shape and type of what they return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import torch

from .._core.inputs import TensorLike, without_subclass
from .training_mode import watch_first_call

# Takes a batch of states, and their rows of the context if there is one.
Callback: TypeAlias = Callable[..., Any]

_COST_DTYPES = (torch.float32, torch.float64)  # that the kernels read

HOW_TO_PACK = (
    "pack a state into one integer or bool tensor. Join its parts with "
    "`torch.cat([part.flatten() for part in parts])`; round floats to a grid with `(x / step).round().long()`, "
    "or keep their bits with `x.double().view(torch.int64)`"
)
_HOW_TO_PAD = "give every state the same number A of moves, and pad with any child at a cost of inf"
_HOW_TO_PAD_STATES = (
    "all states must have one shape, so pad the start to the greatest length, and write into the padding"
)


def _detached(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.detach() if tensor.requires_grad else tensor


def _check(name: str, what: str, value: Any, states: torch.Tensor, *shapes: tuple[int, ...], advice: str = "") -> None:
    """Checks a callback's result. If its shape is none of `shapes`, the error names the first of them."""
    if not isinstance(value, torch.Tensor):
        raise TypeError(f"{name} must return {what} as a tensor, not {type(value).__name__}")
    if shapes and value.shape not in shapes:
        fault = f"{name} returned {what} of shape {list(value.shape)}, but must return {list(shapes[0])}"
        raise ValueError(f"{fault}: {advice}" if advice else fault)
    if value.device != states.device:
        raise ValueError(f"{name} returned {what} on the device '{value.device}', not on '{states.device}'")


@dataclass
class Callbacks:
    """A search's callbacks. Each method takes a batch of states, and the index of each one's problem."""

    expand: Callback
    is_goal: Callback
    heuristic: Callback | None
    action_values: Callback | None
    context: TensorLike  # a tensor or None, once the search has begun
    n_actions: int = 0
    _called: set[str] = field(default_factory=set)

    def _call(self, name: str, states: torch.Tensor, problems: torch.Tensor) -> Any:
        """Calls one callback. The callback is free to change its arguments, so `states` must be a copy."""
        callback = getattr(self, name)
        arguments = (states,) if self.context is None else (states, self.context.index_select(0, problems))
        if name in self._called:
            return without_subclass(callback(*arguments))
        self._called.add(name)
        with watch_first_call(name, callback, states.device):
            return without_subclass(callback(*arguments))

    def _count_actions(self, result: torch.Tensor) -> int:
        """The number of moves, which the first result fixes."""
        self.n_actions = self.n_actions or max(result.shape[1] if result.dim() > 1 else 1, 1)
        return self.n_actions

    def _check_children(self, children: Any, states: torch.Tensor, batch_shape: torch.Size) -> None:
        if isinstance(children, (dict, tuple, list)):
            advice = _HOW_TO_PAD if isinstance(children, list) else HOW_TO_PACK
            raise TypeError(f"expand must return children as a tensor, not {type(children).__name__}: {advice}")
        _check("expand", "children", children, states)
        shape = batch_shape[0], self._count_actions(children), *batch_shape[1:]
        are_states_resized = children.dim() == len(shape) and children.shape[:2] == shape[:2]
        advice = _HOW_TO_PAD_STATES if are_states_resized else _HOW_TO_PAD
        _check("expand", "children", children, states, shape, advice=advice)

    def children(self, states: torch.Tensor, problems: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Returns the children and the costs of the moves. Unlike the other methods, it may change `states`."""
        batch_shape = states.shape
        result = self._call("expand", states, problems)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError("expand must return a pair: children and costs")
        children, costs = map(without_subclass, result)
        self._check_children(children, states, batch_shape)
        _check("expand", "costs", costs, states, (batch_shape[0], self.n_actions))
        if children.dtype != states.dtype:
            raise TypeError(f"expand returned children of {children.dtype} for states of {states.dtype}")
        costs = _detached(costs)
        return children, (costs if costs.dtype in _COST_DTYPES else costs.double()).contiguous()

    def goals(self, states: torch.Tensor, problems: torch.Tensor) -> torch.Tensor:
        goals = self._call("is_goal", states.clone(), problems)
        _check("is_goal", "its answers", goals, states, (states.shape[0],))
        if goals.dtype != torch.bool:
            raise TypeError(f"is_goal must return booleans, not {goals.dtype}")
        return goals

    def estimates(self, states: torch.Tensor, problems: torch.Tensor) -> torch.Tensor:
        """Returns `[B, 1]` from the heuristic, or `[B, A]` from the action values."""
        if self.action_values is not None:
            values = self._call("action_values", states.clone(), problems)
            _check("action_values", "values", values, states)
            shape = len(states), self._count_actions(values)
            _check("action_values", "values", values, states, shape, advice=_HOW_TO_PAD)
            return _detached(values)
        if self.heuristic is None:
            return states.new_zeros((len(states), 1), dtype=torch.float64)
        estimates = self._call("heuristic", states.clone(), problems)
        _check("heuristic", "estimates", estimates, states, (states.shape[0],), (states.shape[0], 1))
        return _detached(estimates).reshape(-1, 1)
