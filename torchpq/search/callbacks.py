"""Calls a search's callbacks, and checks the shape and type of what they return."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch

# Takes a batch of states, and their rows of the context if there is one.
Callback: TypeAlias = Callable[..., Any]


def _check(name: str, what: str, value: Any, states: torch.Tensor, *shapes: tuple[int, ...]) -> None:
    if not isinstance(value, torch.Tensor):
        raise TypeError(f"{name} must return {what} as a tensor, not {type(value).__name__}")
    if shapes and value.shape not in shapes:
        raise ValueError(f"{name} returned {what} of shape {list(value.shape)}, but must return {list(shapes[0])}")
    if value.device != states.device:
        raise ValueError(f"{name} returned {what} on the device '{value.device}', not on '{states.device}'")


@dataclass
class Callbacks:
    """Each method takes states and the numbers of their problems."""

    expand: Callback
    is_goal: Callback
    heuristic: Callback | None
    action_values: Callback | None
    context: torch.Tensor | None
    n_actions: int = 0

    def _call(self, callback: Callback, states: torch.Tensor, problems: torch.Tensor) -> Any:
        return callback(states) if self.context is None else callback(states, self.context.index_select(0, problems))

    def _count_actions(self, result: torch.Tensor) -> int:
        """The first result fixes the number."""
        self.n_actions = self.n_actions or max(result.shape[1] if result.dim() > 1 else 1, 1)
        return self.n_actions

    def children(self, states: torch.Tensor, problems: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        result = self._call(self.expand, states, problems)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError("expand must return a pair: children and costs")
        children, costs = result
        _check("expand", "children", children, states)
        _check("expand", "children", children, states, (len(states), self._count_actions(children), *states.shape[1:]))
        _check("expand", "costs", costs, states, (len(states), self.n_actions))
        if children.dtype != states.dtype:
            raise TypeError(f"expand returned children of {children.dtype} for states of {states.dtype}")
        return children, costs.detach().double().contiguous()

    def goals(self, states: torch.Tensor, problems: torch.Tensor) -> torch.Tensor:
        goals = self._call(self.is_goal, states, problems)
        _check("is_goal", "its answers", goals, states, (len(states),))
        if goals.dtype != torch.bool:
            raise TypeError(f"is_goal must return booleans, not {goals.dtype}")
        return goals

    def estimates(self, states: torch.Tensor, problems: torch.Tensor) -> torch.Tensor:
        """`[B, 1]` from the heuristic, or `[B, A]` from the action values."""
        if self.action_values is not None:
            values = self._call(self.action_values, states, problems)
            _check("action_values", "values", values, states)
            _check("action_values", "values", values, states, (len(states), self._count_actions(values)))
            return values.detach()
        if self.heuristic is None:
            return states.new_zeros((len(states), 1), dtype=torch.float64)
        estimates = self._call(self.heuristic, states, problems)
        _check("heuristic", "estimates", estimates, states, (len(states),), (len(states), 1))
        return estimates.detach().reshape(-1, 1)
