"""Trains a network as a heuristic for the 8-puzzle by value iteration, and counts the expansions that it saves."""

import torch

import torchpq
from puzzle import Puzzle


class CostToGo(torch.nn.Module):
    """Manhattan distance plus a learned correction. It is not admissible, so a solution may be longer than optimal."""

    def __init__(self, puzzle: Puzzle) -> None:
        super().__init__()
        self.manhattan = puzzle.manhattan
        linear = torch.nn.Linear
        relu = torch.nn.ReLU
        self.layers = torch.nn.Sequential(linear(81, 192), relu(), linear(192, 64), relu(), linear(64, 1))

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        tiles = torch.nn.functional.one_hot(states.long(), 9).flatten(1).float()
        return self.manhattan(states) + self.layers(tiles)[:, 0]


def train(puzzle: Puzzle, n_rounds: int) -> CostToGo:
    model = CostToGo(puzzle)
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    pool = torch.cat([puzzle.scramble(4000, n_moves) for n_moves in (0, 3, 6, 11, 16, 25, 40, 61, 90, 151)])
    for _ in range(n_rounds):
        states = pool[torch.randint(len(pool), (16_384,))]
        with torch.no_grad():
            children, costs = puzzle.expand(states)
            children = children.flatten(0, 1)
            ahead = model(children).where(~puzzle.is_goal(children), 0).view(-1, 4)
            targets = (costs + ahead).amin(1).where(~puzzle.is_goal(states), 0)
        for rows in torch.randint(len(states), (100, 256)):
            optimizer.zero_grad()
            torch.nn.functional.mse_loss(model(states[rows]), targets[rows]).backward()
            optimizer.step()
    return model


def main(n_rounds: int = 60) -> dict[str, int]:
    torch.manual_seed(0)
    puzzle = Puzzle(3)
    model = train(puzzle, n_rounds)
    starts = puzzle.scramble(100, 300)
    expansions = {}
    for name, heuristic in ("Manhattan", puzzle.manhattan), ("network", model):
        results = torchpq.best_first_search_many(starts, puzzle.expand, puzzle.is_goal, heuristic, batch_size=4)
        expansions[name] = sum(result.expanded for result in results)
        print(f"{name}: {expansions[name]:,} expansions, mean length {sum(r.cost for r in results) / len(starts):.2f}")
    print(f"The network saves {1 - expansions['network'] / expansions['Manhattan']:.0%} of the expansions")
    return expansions


if __name__ == "__main__":
    main()
