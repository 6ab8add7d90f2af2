"""What a search returns."""

from dataclasses import dataclass
from typing import Literal

import torch

Status = Literal["found", "no_path", "max_nodes", "time_limit", "max_steps", "beam_empty", "cutoff"]


@dataclass
class SearchResult:
    """The best solution that a search holds, even if a limit stopped it.

    Without one, `cost` is inf, and `states` and `actions` are empty.

    Attributes:
        status: "found", "no_path", or the limit that was hit. A beam that runs out of states gives "beam_empty",
            and a search that ends only because of its cutoff gives "cutoff".
        states: `[L + 1, *S]`, from the start to the goal.
        actions: `[L]`, each an index into the children that `expand` returns.
        expanded: the states given to `expand`. One that reopens counts again.
        generated: the distinct states seen, the start among them.
        lower_bound: with an admissible heuristic, no solution is cheaper.
    """

    status: Status
    cost: float
    states: torch.Tensor
    actions: torch.Tensor
    expanded: int
    generated: int
    lower_bound: float = 0.0

    @property
    def found(self) -> bool:
        """Whether a best-first search has proven its solution, or a beam search or one without reopening has any."""
        return self.status == "found"
