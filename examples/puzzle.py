"""The 15-puzzle under Manhattan distance: a scrambled board, or instances from Korf's korf100.txt."""

import argparse
import functools

import numpy as np
import torch

import torchpq


class Puzzle:
    """A state lists the tiles row by row, as uint8. 0 is the blank, and the goal is 0, 1, 2, ..."""

    def __init__(self, side: int = 4, device: str | torch.device = "cpu") -> None:
        self.goal = torch.arange(side * side, dtype=torch.uint8, device=device)
        cells = self.goal.long()
        rows, columns = cells // side, cells % side
        legal = torch.stack([rows > 0, rows < side - 1, columns > 0, columns < side - 1], 1)
        self._moves = (cells[:, None] + cells.new_tensor([-side, side, -1, 1])).where(legal, cells[:, None])
        self._costs = torch.where(legal, 1.0, torch.inf)
        distances = (rows[:, None] - rows).abs() + (columns[:, None] - columns).abs()
        self._distances = (distances * (cells > 0)).to(torch.uint8)  # by cell and tile

    def expand(self, states: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        blank = states.argmin(1)
        moves = self._moves.index_select(0, blank)
        children = states.repeat(1, 4).view(len(states), 4, -1)
        children.scatter_(2, blank[:, None, None].expand(-1, 4, 1), states.gather(1, moves)[:, :, None])
        return children.scatter_(2, moves[:, :, None], 0), self._costs.index_select(0, blank)

    def is_goal(self, states: torch.Tensor) -> torch.Tensor:
        if len(self.goal) % 8:
            return (states == self.goal).all(1)
        return (states.view(torch.int64) == self.goal.view(torch.int64)).all(1)  # eight tiles to a comparison

    def manhattan(self, states: torch.Tensor) -> torch.Tensor:
        return self._distances.gather(1, states.T.contiguous().long()).sum(0, dtype=torch.uint8)

    def scramble(self, n: int, n_moves: int) -> torch.Tensor:
        states = self.goal.repeat(n, 1)
        for _ in range(n_moves):
            children, costs = self.expand(states)
            states = children[torch.arange(n), costs.isfinite().float().multinomial(1)[:, 0]]
        return states


def read_korf(path: str) -> dict[int, tuple[torch.Tensor, int]]:
    """Each instance's board and optimal length."""
    rows = np.loadtxt(path, dtype=np.int64, ndmin=2).tolist()
    return {row[0]: (torch.tensor(row[1:17], dtype=torch.uint8), row[17]) for row in rows}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--instances", type=int, nargs="+", default=[12, 79])
    parser.add_argument("--moves", type=int, default=120, help="that scramble the board, without a file")
    parser.add_argument("--weight", type=float, default=1.0)
    parser.add_argument("--beam", type=int, metavar="WIDTH", help="a beam search, which promises no optimum")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    puzzle = Puzzle(4, args.device)
    starts = [read_korf(args.file)[i][0] for i in args.instances] if args.file else list(puzzle.scramble(1, args.moves))
    for start in starts:
        callbacks = puzzle.expand, puzzle.is_goal, puzzle.manhattan
        search = functools.partial(torchpq.beam_search, width=args.beam) if args.beam else torchpq.best_first_search
        result = search(start.to(args.device), *callbacks, weight=args.weight, max_nodes=10**8)
        moves = "".join("UDLR"[action] for action in result.actions)
        print(f"{start.tolist()}: {result.status}, {len(moves)} moves, {result.generated:,} states seen\n{moves}")


if __name__ == "__main__":
    main()
