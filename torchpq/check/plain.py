"""The same answers by plain PyTorch."""

import torch


def relax_edges(edges: torch.Tensor, weights: torch.Tensor, n_nodes: int) -> torch.Tensor:
    """The distances from vertex 0, by Bellman and Ford's method."""
    distances = weights.new_full((n_nodes,), torch.inf).index_fill(0, edges.new_zeros(1), 0)
    while True:
        lowered = distances.scatter_reduce(0, edges[1], distances[edges[0]] + weights, "amin")
        if torch.equal(lowered, distances):
            return distances
        distances = lowered


def relax_cells(costs: torch.Tensor, seeds: torch.Tensor) -> torch.Tensor:
    """The same on `[B, H, W]` maps whose cells have 8 neighbours."""
    field = torch.full_like(costs, torch.inf).masked_fill(seeds, 0)
    while True:
        lowered = field.minimum(costs - torch.nn.functional.max_pool2d(-field, 3, stride=1, padding=1))
        if torch.equal(lowered, field):
            return field
        field = lowered


def take_least(priorities: torch.Tensor, k: int) -> torch.Tensor:
    """Removes the `k` least from a heap that has a place for each key, and returns their keys."""
    keys = priorities.argsort(stable=True)[:k]
    priorities[keys] = torch.inf
    return keys
