"""Checks of the searches. Each move appends a bit, so the cheapest way from 0 to a number has a move for each bit."""

import functools
from collections.abc import Callable
from typing import Any

import torch

from ..search import beam_search, beam_search_many, best_first_search, best_first_search_many
from .compare import Check, expect, on_both

_N_PROBLEMS = 8


def _expand(states: torch.Tensor, goals: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    return torch.stack([2 * states, 2 * states + 1], 1), torch.ones(len(states), 2, device=states.device)


def _check_search(search: Callable[..., Any], size: str, device: torch.device, n: int, *, many: bool) -> None:
    """Checks one kind of search.

    `size` names the option that limits a step. Here a step takes all states of one depth, which are up to `n`.
    """

    def solve(goals: torch.Tensor, backend: str | None = None) -> list[tuple[object, ...]]:
        context = goals if many else goals[0]
        found = search(torch.zeros_like(context), _expand, torch.eq, context=context, backend=backend, **{size: n})
        return [(each.cost, each.states[-1], each.actions, each.generated) for each in (found if many else [found])]

    n_problems = _N_PROBLEMS if many else 1
    goals = torch.randint(n // 4 // n_problems, n // 2 // n_problems, (n_problems,))
    expected = [(float(int(goal).bit_length()), goal) for goal in goals]
    expect([result[:2] for result in on_both(solve, device, goals)], expected, "a solution is not the cheapest")


CHECKS: dict[str, Check] = {
    "best_first_search": functools.partial(_check_search, best_first_search, "batch_size", many=False),
    "best_first_search_many": functools.partial(_check_search, best_first_search_many, "batch_size", many=True),
    "beam_search": functools.partial(_check_search, beam_search, "width", many=False),
    "beam_search_many": functools.partial(_check_search, beam_search_many, "width", many=True),
}
