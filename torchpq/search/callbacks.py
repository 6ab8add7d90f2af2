"""Calls a search's callbacks, and checks the shape and type of what they return."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch


def _check(name: str, what: str, value: Any, states: torch.Tensor, *shapes: tuple[int, ...]) -> None:
    if not isinstance(value, torch.Tensor):
        raise TypeError(f"{name} must return {what} as a tensor, not {type(value).__name__}")
    if shapes and value.shape not in shapes:
        raise ValueError(f"{name} returned {what} of shape {list(value.shape)}, but must return {list(shapes[0])}")
    if value.device != states.device:
        raise ValueError(f"{name} returned {what} on the device '{value.device}', not on '{states.device}'")


@dataclass
class Callbacks:
    expand: Callable[[torch.Tensor], Any]
    is_goal: Callable[[torch.Tensor], torch.Tensor]
    heuristic: Callable[[torch.Tensor], torch.Tensor] | None
    n_actions: int = 0

    def children(self, states: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        result = self.expand(states)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError("expand must return a pair: children and costs")
        children, costs = result
        _check("expand", "children", children, states)
        self.n_actions = self.n_actions or max(children.shape[1] if children.dim() > 1 else 1, 1)
        _check("expand", "children", children, states, (len(states), self.n_actions, *states.shape[1:]))
        _check("expand", "costs", costs, states, (len(states), self.n_actions))
        if children.dtype != states.dtype:
            raise TypeError(f"expand returned children of {children.dtype} for states of {states.dtype}")
        return children, costs.detach().double().contiguous()

    def goals(self, states: torch.Tensor) -> torch.Tensor:
        goals = self.is_goal(states)
        _check("is_goal", "its answers", goals, states, (len(states),))
        if goals.dtype != torch.bool:
            raise TypeError(f"is_goal must return booleans, not {goals.dtype}")
        return goals

    def estimates(self, states: torch.Tensor) -> torch.Tensor:
        if self.heuristic is None:
            return states.new_zeros(len(states), dtype=torch.float64)
        estimates = self.heuristic(states)
        _check("heuristic", "estimates", estimates, states, (len(states),), (len(states), 1))
        return estimates.detach().reshape(-1).double()
