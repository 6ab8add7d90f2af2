"""The 15-puzzle beside two usual designs of batched A*, all with the same callbacks. The answer is the optimal cost."""

import heapq
import math
from collections.abc import Callable

import torch

from puzzle import Puzzle
from torchpq import best_first_search, best_first_search_many

from .harness import Run

BATCH = 4096
START = [6, 12, 11, 3, 13, 7, 9, 15, 2, 14, 8, 10, 4, 1, 5, 0]  # instance 20 of Korf (1985)


class Closed:
    """The cheapest known cost of each state, in a dict keyed by its bytes."""

    def __init__(self, puzzle: Puzzle, start: torch.Tensor) -> None:
        self.puzzle = puzzle
        self.best = math.inf
        self.costs = {bytes(start.tolist()): 0.0}

    def expand(
        self, states: torch.Tensor, g: torch.Tensor
    ) -> tuple[list[bytes], torch.Tensor, torch.Tensor, torch.Tensor]:
        """The children with a cheaper route: as bytes, as a tensor, their g and their f."""
        children, steps = self.puzzle.expand(states)
        children = children.flatten(0, 1)
        g = (g[:, None] + steps).flatten()
        keys = children.cpu().numpy().view("V16")[:, 0].tolist()
        kept = []
        costs = self.costs
        for i, (key, cost) in enumerate(zip(keys, g.tolist(), strict=True)):
            if cost < costs.get(key, math.inf):
                costs[key] = cost
                kept.append(i)
        rows = torch.tensor(kept, dtype=torch.int64, device=g.device)
        children = children[rows]
        g = g[rows]
        self.best = min([self.best, *g[self.puzzle.is_goal(children)].tolist()])
        return [keys[i] for i in kept], children, g, g + self.puzzle.manhattan(children)


def with_heapq(puzzle: Puzzle, start: torch.Tensor) -> float:
    closed = Closed(puzzle, start)
    heap = [(0.0, 0, 0.0, bytes(start.tolist()))]
    serial = 0
    while True:
        batch: list[tuple[float, bytes]] = []
        while heap and len(batch) < BATCH and heap[0][0] < closed.best:
            _, _, cost, key = heapq.heappop(heap)
            if cost == closed.costs[key]:
                batch.append((cost, key))
        if not batch:
            return closed.best
        states = torch.frombuffer(bytearray().join(key for _, key in batch), dtype=torch.uint8).view(-1, 16)
        keys, _, g, f = closed.expand(states.to(start.device), torch.tensor([c for c, _ in batch], device=start.device))
        for entry in zip(f.tolist(), range(serial, serial - len(keys), -1), g.tolist(), keys, strict=True):
            heapq.heappush(heap, entry)
        serial -= len(keys)


def with_sorting(puzzle: Puzzle, start: torch.Tensor) -> float:
    closed = Closed(puzzle, start)
    states = start[None]
    g = f = torch.zeros(1, device=start.device)
    while len(f) and f.min() < closed.best:
        order = f.argsort(stable=True)
        top = order[:BATCH]
        rest = order[BATCH:]
        top = top[f[top] < closed.best]
        _, *new = closed.expand(states[top], g[top])
        states, g, f = (torch.cat([a, b.index_select(0, rest)]) for a, b in zip(new, (states, g, f), strict=True))
    return closed.best


def _many_small(run: Run) -> None:
    """From 1 to 49, double or add one to reach 200. No move passes it."""
    starts = torch.arange(run.size(1000, 3), device=run.device) % 49 + 1

    def expand(n: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        children = torch.stack([2 * n, n + 1], 1)
        return children, torch.where(children <= 200, 1.0, torch.inf)

    def solve(some: torch.Tensor) -> list[float]:
        return [result.cost for result in best_first_search_many(some, expand, lambda n: n == 200, batch_size=64)]

    work = f"{len(starts):,} small problems"
    run.compare(work, lambda: solve(starts), {"one at a time": lambda: [solve(start)[0] for start in starts.split(1)]})
    run.compare(work, lambda: solve(starts)[0], {"the first alone": lambda: solve(starts[:1])[0]})


def _puzzle(run: Run) -> None:
    puzzle = Puzzle(4, run.device)
    start = torch.tensor(START, dtype=torch.uint8, device=run.device)
    if run.trial:
        start = Puzzle(4).scramble(1, 10)[0].to(run.device)

    def ours() -> float:
        result = best_first_search(start, puzzle.expand, puzzle.is_goal, puzzle.manhattan, batch_size=BATCH)
        if result.generated < run.size(5 * 10**6, 1):
            raise SystemExit(f"the search saw only {result.generated:,} states")
        return result.cost

    peers: dict[str, Callable[[], float]] = {
        "heapq and dict": lambda: with_heapq(puzzle, start),
        "sorted open list": lambda: with_sorting(puzzle, start),
    }
    run.compare("best_first_search, 15-puzzle", ours, peers)


def measure(run: Run) -> None:
    _puzzle(run)
    _many_small(run)
