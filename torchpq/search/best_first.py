"""Batched best-first search (weighted A*) over tensor states.

Each iteration expands the best open nodes of every problem together. A goal is not queued: it becomes its problem's
best solution so far. A problem is solved once no open node has an f below that cost, which is what makes the result
optimal at any batch size.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch

from torchpq_kernels.nodes import N_BAD_COSTS, N_IMPROVED, N_NEW

from .._core.backend import choose_backend
from .._core.eager import eager
from .._core.inputs import as_count, as_tensor
from .._core.progress import progress_bar
from ..heap import BucketHeap
from .callbacks import Callbacks
from .seen import Seen

Status = Literal["found", "no_path", "max_nodes"]


@dataclass
class SearchResult:
    """Without a solution, `cost` is inf and `states` and `actions` are empty.

    Attributes:
        states: `[L + 1, *S]`, from the start to the goal.
        actions: `[L]`, each an index into the children that `expand` returns.
        expanded: the states given to `expand`. One that reopens counts again.
        generated: the distinct states seen, the start among them.
    """

    status: Status
    cost: float
    states: torch.Tensor
    actions: torch.Tensor
    expanded: int
    generated: int

    @property
    def found(self) -> bool:
        return self.status == "found"


@dataclass
class _Problem:
    number: int
    open: BucketHeap  # its keys are negated node numbers, so that of equal f the newest node leaves first
    expanded: int = 0
    generated: int = 0
    hit_limit: bool = False


class _Search:
    def __init__(
        self,
        starts: torch.Tensor,
        callbacks: Callbacks,
        batch_size: int,
        weight: float,
        max_nodes: float,
        chunk_size: int,
        backend: str,
    ) -> None:
        self.callbacks, self.batch_size, self.weight = callbacks, batch_size, weight
        self.max_nodes, self.chunk_size = max_nodes, chunk_size
        self.seen, device, n = Seen(starts, backend), starts.device, len(starts)
        heaps = (BucketHeap(4 * batch_size, torch.float64, device, backend=backend, validate=False) for _ in range(n))
        self.problems = [_Problem(number, heap) for number, heap in enumerate(heaps)]
        self.active = list(self.problems)
        self.best = torch.full((n,), math.inf, dtype=torch.float64, device=device)
        self.spread = self.best.new_zeros(())  # the largest |estimate| so far, and inf once there is a goal
        self.surely_full = False
        numbers, zeros = torch.arange(n, dtype=torch.int32, device=device), torch.zeros_like(self.best)
        self.admit(starts, zeros[:, None], torch.full_like(numbers, -1, dtype=torch.int64), numbers, zeros)

    def step(self) -> None:
        popped = [problem.open.extract_padded(self.batch_size) for problem in self.active]
        if self.surely_full:
            counts = [self.batch_size] * len(popped)
        else:
            bounds = self.best[[problem.number for problem in self.active], None]
            hopeful = (torch.stack([f for _, f, _ in popped]) < bounds).sum(1)
            *counts, spread = torch.cat([hopeful, self.spread.isnan()[None]]).tolist()
            self.check_estimates(spread)
        batches, active = [], []
        for problem, (keys, _, _), count in zip(self.active, popped, counts, strict=True):
            problem.hit_limit = count > 0 and problem.generated > self.max_nodes
            if count and not problem.hit_limit:
                problem.expanded += count
                batches.append(keys[:count])
                active.append(problem)
            else:
                problem.open.clear()
        self.active = active
        if active:
            parents, nodes = -torch.cat(batches), self.seen.nodes
            children, steps = self.callbacks.children(self.seen.states(parents))
            problems, costs = nodes.problems.index_select(0, parents), nodes.costs.index_select(0, parents)
            del nodes  # or its buffers would outlive their replacements
            self.admit(children, steps, parents, problems, costs)

    def admit(self, *moves: torch.Tensor) -> None:
        """Records the children, evaluates the new ones, and queues those with a cheaper route."""
        seen, n = self.seen, len(self.problems)
        report = self.best.new_zeros(n + 1, 3, dtype=torch.int64)
        children, steps, parents, problems, costs = moves
        improved = seen.absorb(children, steps, parents, problems, costs, report)
        report.view(torch.float64)[n, 0] = self.spread
        received = np.array(report.tolist(), np.int64)
        tally, spread = received[:n], received.view(np.float64)[n, 0]
        self.check_estimates(math.isnan(spread))
        if tally[0, N_BAD_COSTS]:
            raise ValueError(f"expand returned a cost that is {'NaN' if steps.isnan().any() else 'negative'}")
        # When enough nodes were open already, the next step need not ask the device how many it got.
        self.surely_full = math.isfinite(spread) and all(
            problem.expanded + self.batch_size <= problem.generated <= self.max_nodes - tally[problem.number, N_NEW]
            for problem in self.active
        )
        self.evaluate(int(tally[:, N_NEW].sum()))
        nodes = improved[: int(tally[:, N_IMPROVED].sum())]
        costs, goals = seen.nodes.costs.index_select(0, nodes), seen.goals.index_select(0, nodes)
        owners = seen.nodes.problems.index_select(0, nodes).long()
        self.best.scatter_reduce_(0, owners, costs.where(goals, math.inf), "amin")
        f = costs + seen.estimates.index_select(0, nodes)
        keys, hopeful, start = -nodes, (f < self.best.index_select(0, owners)) & ~goals, 0
        for problem in self.active:
            n_new, n_improved, _ = tally[problem.number].tolist()
            rows, start = slice(start, start + n_improved), start + n_improved
            problem.generated += n_new
            problem.open.update(keys[rows], f[rows], hopeful[rows])

    def evaluate(self, n_new: int) -> None:
        seen, end = self.seen, self.seen.size + n_new
        for start in range(seen.size, end, self.chunk_size):
            rows = slice(start, min(start + self.chunk_size, end))
            states = seen.states(torch.arange(rows.start, rows.stop, device=seen.device))
            goals, h = self.callbacks.goals(states), self.callbacks.estimates(states)
            seen.goals[rows] = goals
            seen.estimates[rows] = h if self.weight == 1 else h.where(h.isinf(), self.weight * h)
            self.spread = self.spread.maximum(h.abs().max() + torch.where(goals.any(), math.inf, 0.0))
        seen.size = end

    @staticmethod
    def check_estimates(any_nan: bool) -> None:
        if any_nan:
            raise ValueError("heuristic returned NaN")

    def results(self) -> list[SearchResult]:
        seen = self.seen
        goals = seen.goals[: seen.size].nonzero()[:, 0]
        owners = seen.nodes.problems[goals].long()
        cheapest = seen.nodes.costs[goals] == self.best[owners]
        ends = dict(torch.stack([owners[cheapest], goals[cheapest]], 1).flip(0).tolist())
        ends = {number: end for number, end in ends.items() if not self.problems[number].hit_limit}
        routes = dict(zip(ends, seen.routes(list(ends.values()), max(self.callbacks.n_actions, 1)), strict=True))
        results = []
        for problem in self.problems:
            nodes, actions = routes.get(problem.number, (goals[:0], goals[:0]))
            status: Status = "found" if len(nodes) else "max_nodes" if problem.hit_limit else "no_path"
            cost = sum(seen.nodes.steps[nodes].tolist()) if len(nodes) else math.inf
            results.append(SearchResult(status, cost, seen.states(nodes), actions, problem.expanded, problem.generated))
        return results


@eager
def best_first_search_many(
    starts: Any,
    expand: Callable[[torch.Tensor], Any],
    is_goal: Callable[[torch.Tensor], torch.Tensor],
    heuristic: Callable[[torch.Tensor], torch.Tensor] | None = None,
    *,
    batch_size: int = 1024,
    weight: float = 1.0,
    max_nodes: int | None = None,
    chunk_size: int = 2**15,
    backend: str | None = None,
    progress: bool = False,
) -> list[SearchResult]:
    """`best_first_search` from each of `starts[P, *S]`, sharing the calls to the callbacks.

    `batch_size` and `max_nodes` hold for each problem. A goal that differs between problems goes into the state.
    """
    starts = as_tensor(starts, "start")
    if starts.is_floating_point() or starts.is_complex():
        raise TypeError(f"start must be an integer or bool tensor, not {starts.dtype}")
    if starts.dim() == 0 or 0 in starts.shape[1:]:
        raise ValueError(f"starts must have the shape [P, *S] with no empty state, not {list(starts.shape)}")
    if not 0 <= weight < math.inf:
        raise ValueError(f"weight must be finite and not negative, not {weight}")
    batch_size, chunk_size = as_count(batch_size, "batch_size", 1), as_count(chunk_size, "chunk_size", 1)
    limit = math.inf if max_nodes is None else as_count(max_nodes, "max_nodes", 1)
    backend, callbacks = choose_backend(starts.device, backend), Callbacks(expand, is_goal, heuristic)
    if len(starts) == 0:
        return []
    with torch.no_grad(), progress_bar(progress, None, "state") as advance:
        search = _Search(starts, callbacks, batch_size, weight, limit, chunk_size, backend)
        while search.active:
            n_before = search.seen.size
            search.step()
            advance(search.seen.size - n_before)
        return search.results()


def best_first_search(
    start: Any,
    expand: Callable[[torch.Tensor], Any],
    is_goal: Callable[[torch.Tensor], torch.Tensor],
    heuristic: Callable[[torch.Tensor], torch.Tensor] | None = None,
    *,
    batch_size: int = 1024,
    weight: float = 1.0,
    max_nodes: int | None = None,
    chunk_size: int = 2**15,
    backend: str | None = None,
    progress: bool = False,
) -> SearchResult:
    """Searches in order of f = g + weight * h, `batch_size` states at a time.

    With an admissible heuristic the cost is optimal, or within `weight` times the optimum.

    Args:
        start: an integer or bool tensor of any shape S.
        expand: `states[B, *S] -> children[B, A, *S], costs[B, A]`. A cost of inf means no such move.
        is_goal: `states[B, *S] -> bool[B]`.
        heuristic: `states[B, *S] -> [B]` or `[B, 1]`; inf marks a dead end. It sees each state once.
        max_nodes: no further batch is expanded once more than this many distinct states are seen.
        chunk_size: the most states in one call of `heuristic` or `is_goal`.

    >>> double_or_add = lambda n: (torch.stack([2 * n, n + 1], 1), torch.ones(len(n), 2))
    >>> best_first_search(torch.tensor(2), double_or_add, lambda n: n == 10).states
    tensor([ 2,  4,  5, 10])
    """
    return best_first_search_many(
        as_tensor(start, "start")[None],
        expand,
        is_goal,
        heuristic,
        batch_size=batch_size,
        weight=weight,
        max_nodes=max_nodes,
        chunk_size=chunk_size,
        backend=backend,
        progress=progress,
    )[0]
