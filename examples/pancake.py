"""Q* search on the pancake puzzle, where each state has many moves: the rows that it saves a network.

A move flips the top of a stack, and the goal is a sorted one. The gap heuristic (Helmert, 2010) stands in for a
network: it counts the neighbours that differ in size by more than one, and a flip mends at most one of those.
"""

import argparse

import torch

import torchpq


class Pancakes:
    """A state lists the sizes from the top down. Move a flips the top a + 2."""

    def __init__(self, n: int, device: str | torch.device = "cpu") -> None:
        self.goal = torch.arange(n, dtype=torch.int8, device=device)
        self.n_rows = 0
        places = torch.arange(n, device=device)
        lasts = torch.arange(1, n, device=device)[:, None]
        self._flips = torch.where(places <= lasts, lasts - places, places)

    def expand(self, states: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return states[:, self._flips], torch.ones(len(states), len(self._flips), device=states.device)

    def is_goal(self, states: torch.Tensor) -> torch.Tensor:
        return (states == self.goal).all(1)

    def _on_plate(self, states: torch.Tensor) -> torch.Tensor:
        self.n_rows += len(states)
        return torch.nn.functional.pad(states, (0, 1), value=len(self.goal))

    def gaps(self, states: torch.Tensor) -> torch.Tensor:
        return (self._on_plate(states).diff().abs() > 1).sum(1)

    def action_values(self, states: torch.Tensor) -> torch.Tensor:
        """1 for the flip, plus the gaps after it. A flip puts the top pancake on the one below the flipped part."""
        stack = self._on_plate(states)
        gaps = (stack.diff().abs() > 1).int()
        new_gaps = ((stack[:, 2:] - stack[:, :1]).abs() > 1).int()
        return 1 + gaps.sum(1, keepdim=True) - gaps[:, 1:] + new_gaps


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pancakes", type=int, default=30)
    parser.add_argument("--stacks", type=int, default=20)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    starts = torch.rand(args.stacks, args.pancakes).argsort(1).to(args.device, torch.int8)
    plain = Pancakes(args.pancakes, args.device)
    deferred = Pancakes(args.pancakes, args.device)
    a_star = torchpq.best_first_search_many(starts, plain.expand, plain.is_goal, plain.gaps, batch_size=16)
    q_star = torchpq.best_first_search_many(
        starts, deferred.expand, deferred.is_goal, action_values=deferred.action_values, batch_size=16
    )
    if [result.cost for result in a_star] != [result.cost for result in q_star]:
        raise SystemExit("A* and Q* disagree")
    print(f"Both sort {args.stacks} stacks in the optimal {sum(result.cost for result in q_star):.0f} flips")
    print(
        f"A* evaluates {plain.n_rows:,} rows, and Q* {deferred.n_rows:,}: {plain.n_rows / deferred.n_rows:.0f}x fewer"
    )


if __name__ == "__main__":
    main()
