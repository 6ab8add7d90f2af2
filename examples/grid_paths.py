"""Path-finding on a grid, with a picture: generated obstacles, or a Moving AI map and its queries."""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import torchpq


class Grid:
    """Eight neighbours, and no cutting of corners. A state is (x, y), and a query's goal is its context."""

    def __init__(self, free: torch.Tensor) -> None:
        steps = [(dx, dy) for dx in (-1, 0, 1) for dy in (-1, 0, 1) if dx or dy]
        self.free = free
        padded = torch.nn.functional.pad(free, (1, 1, 1, 1))
        self._steps = torch.tensor([[dx, dy] for dx, dy in steps], dtype=torch.int16)

        def shifted(dx: int, dy: int) -> torch.Tensor:
            return padded.roll((-dy, -dx), (0, 1))[1:-1, 1:-1]

        legal = torch.stack([shifted(dx, dy) & shifted(dx, 0) & shifted(0, dy) for dx, dy in steps], 2)
        self._costs = self._steps.double().norm(dim=1).where(legal, math.inf)

    def expand(self, states: torch.Tensor, goals: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return states[:, None] + self._steps, self._costs[states[:, 1].long(), states[:, 0].long()]

    def is_goal(self, states: torch.Tensor, goals: torch.Tensor) -> torch.Tensor:
        return (states == goals).all(1)

    def octile(self, states: torch.Tensor, goals: torch.Tensor) -> torch.Tensor:
        dx, dy = (states - goals).abs().double().T
        return dx.maximum(dy) + (math.sqrt(2) - 1) * dx.minimum(dy)

    def solve(self, queries: torch.Tensor) -> list[torchpq.SearchResult]:
        """Each row is the x and y of a start, and those of a goal. Queries share each step, so batches can be small."""
        callbacks = self.expand, self.is_goal, self.octile
        return torchpq.best_first_search_many(queries[:, :2], *callbacks, context=queries[:, 2:], batch_size=32)


def read_map(path: str) -> tuple[Grid, torch.Tensor, list[float]]:
    """The grid, and the queries and optimal lengths of the `.scen` file beside it."""
    free = torch.tensor([[cell in ".G" for cell in row] for row in Path(path).read_text().split()[7:]])
    rows = np.loadtxt(f"{path}.scen", skiprows=1, usecols=range(4, 9), ndmin=2)
    return Grid(free), torch.from_numpy(rows[:, :4]).to(torch.int16), rows[:, 4].tolist()


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("map", nargs="?")
    parser.add_argument("-o", "--output", default="grid.png")
    args = parser.parse_args(argv)
    if args.map:
        grid, queries, _ = read_map(args.map)
    else:
        torch.manual_seed(0)
        grid = Grid((torch.rand(32, 32) > 0.25).repeat_interleave(4, 0).repeat_interleave(4, 1))
        cells = grid.free.nonzero().flip(1).to(torch.int16)
        queries = cells[torch.randint(len(cells), (8, 2))].flatten(1)
    figure = Figure(figsize=(7, 7), layout="constrained")
    axes = figure.subplots()
    axes.imshow(grid.free.numpy(), cmap="gray")
    for query, result in zip(queries[-8:], grid.solve(queries[-8:]), strict=True):
        print(f"{query.tolist()}: {result.status}, length {result.cost:.3f}")
        axes.plot(result.states[:, 0], result.states[:, 1])
    figure.savefig(args.output)
    print(f"Saved {args.output}")


if __name__ == "__main__":
    main()
