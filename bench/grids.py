"""Distance fields beside dijkstra3d, and batches of paths beside a loop over pyastar2d. Costs are from 1 to 10."""

import dijkstra3d
import numpy as np
import pyastar2d
import torch

from torchpq import grid_distances, grid_path

from .harness import Run, to_numpy


def _field(run: Run, shape: tuple[int, ...]) -> None:
    costs = 1 + 9 * torch.rand(shape)
    centre = tuple(n // 2 for n in shape)
    ours = costs.to(run.device)
    seeds = torch.zeros(shape, dtype=torch.bool, device=run.device)
    seeds[centre] = True
    theirs = np.asfortranarray(costs.numpy())  # its own layout
    peers = {"dijkstra3d": lambda: dijkstra3d.distance_field(theirs, centre, connectivity=3 ** len(shape) - 1)}
    work = f"distance field, {' x '.join(map(str, shape))}"
    run.compare(work, lambda: grid_distances(ours, seeds, dims=len(shape)), peers)


def _paths(run: Run, side: int) -> None:
    """The answer is each path's cost, from the gradient. The costs are multiples of 2 ** -10, so sums are exact."""
    costs = torch.randint(1024, 10_240, (run.size(256, 3), side, side)) / 1024
    goal = side - 1, side - 1
    ours = costs.to(run.device, copy=True).requires_grad_()
    maps = costs.numpy()

    def with_gradient() -> torch.Tensor:
        lengths, _ = grid_path(ours, (0, 0), goal)
        return torch.autograd.grad(lengths.sum(), ours)[0]

    def loop() -> np.ndarray:
        grad = np.zeros_like(maps)
        for its_costs, its_grad in zip(maps, grad, strict=True):
            path = pyastar2d.astar_path(its_costs, (0, 0), goal, allow_diagonal=True)
            its_grad[path[1:, 0], path[1:, 1]] = 1
        return grad

    work = f"{len(maps)} paths with gradients, {side} x {side}"
    run.compare(work, with_gradient, {"pyastar2d loop": loop}, read=lambda grad: (to_numpy(grad) * maps).sum((1, 2)))


def measure(run: Run) -> None:
    _field(run, (run.size(2048, 20),) * 2)
    _field(run, (run.size(160, 7),) * 3)
    _paths(run, run.size(64, 16))
    _paths(run, 12)
