"""Checks of the calls on grids: beside the cpu backend, and by conditions that only right answers meet."""

import math
from collections.abc import Iterator

import torch

from ..shortest_paths import grid_distances, grid_nearest, grid_path, grid_route, grid_watershed
from .compare import Check, expect, on_both

_SMALL_SIDE = 12  # such a map is one program, and a larger one has tiles
_CELLS_PER_SEED = 400
_NEIGHBOURS = [0, 1, 2, 3, 5, 6, 7, 8]  # of the centre of a 3 x 3 window


def _draw_maps(n: int) -> Iterator[torch.Tensor]:
    """Draws one large map, and a batch of small ones."""
    side = math.isqrt(n)
    for shape in (1, side, side), (max(n // (8 * _SMALL_SIDE**2), 2), _SMALL_SIDE, _SMALL_SIDE):
        yield torch.randint(1, 10, shape).float()


def _draw_markers(like: torch.Tensor) -> torch.Tensor:
    """Draws distinct markers on some cells, among them the first of each map."""
    is_seed = torch.rand(like.shape) < 1 / _CELLS_PER_SEED
    is_seed[:, 0, 0] = True
    return is_seed * torch.arange(1, like.numel() + 1).view(like.shape)


def _around(maps: torch.Tensor) -> torch.Tensor:
    """Returns `[B, 8, H, W]`: the values at each cell's neighbours, or inf."""
    padded = torch.nn.functional.pad(maps[:, None].float(), (1, 1, 1, 1), value=torch.inf)
    return torch.nn.functional.unfold(padded, 3)[:, _NEIGHBOURS].unflatten(2, maps.shape[1:])


def _expect_labels(labels: torch.Tensor, markers: torch.Tensor, field: torch.Tensor) -> None:
    """Checks that each cell but a marker has the label of a neighbour with the least value."""
    is_least = _around(field) == _around(field).amin(1, keepdim=True)
    is_inherited = (is_least & (_around(labels) == labels[:, None])).any(1)
    expect(labels * (is_inherited | (markers > 0)), markers.where(markers > 0, labels), "a cell has a wrong label")


def _expect_field(field: torch.Tensor, costs: torch.Tensor, seeds: torch.Tensor) -> None:
    offers = (_around(field).amin(1) + costs).masked_fill(seeds, 0)
    expect(field, offers, "the distances do not meet Bellman's equations")


def _check_distances(device: torch.device, n: int) -> None:
    for costs in _draw_maps(n):
        seeds = _draw_markers(costs) > 0
        _expect_field(on_both(grid_distances, device, costs, seeds), costs, seeds)


def _check_nearest(device: torch.device, n: int) -> None:
    for costs in _draw_maps(n):
        markers = _draw_markers(costs)
        field, labels = on_both(grid_nearest, device, costs, markers)
        _expect_field(field, costs, markers > 0)
        _expect_labels(labels, markers, field)


def _check_watershed(device: torch.device, n: int) -> None:
    for heights in _draw_maps(n):
        markers = _draw_markers(heights)
        levels, labels = on_both(grid_watershed, device, heights, markers, diagonal=True)
        offers = heights.where(markers > 0, heights.maximum(_around(levels).amin(1)))
        expect(levels, offers, "a level does not follow from those of its neighbours")
        _expect_labels(labels, markers, levels)


def _measure_path(costs: torch.Tensor, goal: tuple[int, int]) -> torch.Tensor:
    """The distance from each map's first cell to the goal, by the cpu backend."""
    seeds = torch.zeros(costs.shape, dtype=torch.bool)
    seeds[:, 0, 0] = True
    return grid_distances(costs, seeds, backend="cpu")[:, *goal]


def _check_path(device: torch.device, n: int) -> None:
    for costs in _draw_maps(n):
        goal = costs.shape[1] - 1, costs.shape[2] // 2
        lengths, masks = on_both(grid_path, device, costs, (0, 0), goal)
        along_masks = (masks * costs).sum((1, 2)) - costs[:, 0, 0]
        expect([lengths, along_masks], [_measure_path(costs, goal)] * 2, "a path is not a shortest one")


def _check_route(device: torch.device, n: int) -> None:
    for costs in _draw_maps(n):
        goal = costs.shape[1] // 8, costs.shape[2] // 4
        lengths, cells = on_both(grid_route, device, costs, (0, 0), goal)
        rows, columns = cells[:, 1:].unbind(2)
        along_cells = costs[torch.arange(len(costs))[:, None], rows, columns].where(rows >= 0, 0).sum(1)
        expect([lengths, along_cells], [_measure_path(costs, goal)] * 2, "a route is not a shortest one")


CHECKS: dict[str, Check] = {
    "grid_distances": _check_distances,
    "grid_nearest": _check_nearest,
    "grid_watershed": _check_watershed,
    "grid_path": _check_path,
    "grid_route": _check_route,
}
