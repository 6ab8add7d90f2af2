"""Best-first branch and bound on a 0-1 knapsack, a batch of nodes at a time.

A node has decided on the first items, in order of value per weight. Its priority is Dantzig's upper bound, which fills
the rest of the knapsack greedily and takes a fraction of the last item.
"""

import argparse

import torch

import torchpq


class Knapsack:
    """A node is a row of three integers: the number of items decided on, the room that is left, and the value."""

    def __init__(self, weights: torch.Tensor, values: torch.Tensor, capacity: int) -> None:
        order = (values.double() / weights).argsort(descending=True, stable=True)
        self.capacity = capacity
        # A last item that never fits and is worth nothing ends every greedy filling.
        self.weights = torch.cat([weights[order], weights.new_tensor([capacity + 1])])
        self.values = torch.cat([values[order], values.new_zeros(1)])
        self.weights_before = self.weights.cumsum(0) - self.weights
        self.values_before = self.values.cumsum(0) - self.values
        self.root = weights.new_tensor([[0, capacity, 0]])
        self._taking = torch.stack([torch.ones_like(self.weights), -self.weights, self.values], 1)
        self._leaving = weights.new_tensor([1, 0, 0])

    def branch(self, nodes: torch.Tensor) -> torch.Tensor:
        """The children that leave or take the next item, if it fits."""
        taken = nodes + self._taking[nodes[:, 0]]
        return torch.cat([nodes + self._leaving, taken[taken[:, 1] >= 0]])

    def bounds(self, nodes: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The value of each node's greedy filling with whole items, and its upper bound."""
        depth, room, value = nodes.unbind(1)
        reach = self.weights_before[depth] + room
        split = torch.searchsorted(self.weights_before, reach, right=True) - 1
        whole = value + self.values_before[split] - self.values_before[depth]
        return whole, whole + (reach - self.weights_before[split]) * self.values[split] // self.weights[split]


def branch_and_bound(problem: Knapsack, batch: int) -> int:
    queue = torchpq.PriorityQueue(torch.int64, problem.root.device, largest=True, batch_size=batch)
    nodes = problem.root
    best = 0
    while len(nodes):
        lower, upper = problem.bounds(nodes)
        if (found := int(lower.max())) > best:
            best = found
            queue.prune(best + 1)
        queue.push(upper, nodes, mask=upper > best)
        nodes = problem.branch(queue.pop(batch)[1])
    return best


def solve_by_dynamic_programming(problem: Knapsack) -> int:
    best = problem.values.new_zeros(problem.capacity + 1)
    for weight, value in zip(problem.weights.tolist(), problem.values.tolist(), strict=True):
        best[weight:] = best[weight:].maximum(best[:-weight] + value)
    return int(best[-1])


def draw_problem(n_items: int, device: str | torch.device) -> Knapsack:
    """Values are strongly correlated with weights, which is the hard case for these bounds (Pisinger, 2005)."""
    weights = torch.randint(1, 1001, (n_items,), generator=torch.Generator().manual_seed(0)).to(device)
    return Knapsack(weights, weights + 100, int(weights.sum()) // 2)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=50)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args(argv)
    problem = draw_problem(args.items, args.device)
    best = branch_and_bound(problem, batch=1024)
    if best != solve_by_dynamic_programming(problem):
        raise SystemExit("branch and bound disagrees with dynamic programming")
    print(f"The best choice among {args.items} items is worth {best:,}, as dynamic programming confirms")


if __name__ == "__main__":
    main()
