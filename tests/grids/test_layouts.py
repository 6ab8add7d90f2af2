"""`mask`, `channel_axis`, and masks of goals."""

from math import inf, nan

import pytest
import torch

from advice import refusal
from torchpq import grid_distances, grid_nearest, grid_path, grid_route
from torchpq.grids.point_to_point import PointToPoint

SEEDS = torch.arange(30).view(5, 6) == 0
METHODS = [
    lambda costs, **options: grid_distances(costs, SEEDS.numpy(), **options),
    lambda costs, **options: grid_nearest(costs, SEEDS.int().numpy(), **options),
    lambda costs, **options: grid_path(costs, (0, 0), (4, 5), **options),
    lambda costs, **options: grid_route(costs, (0, 0), (4, 5), **options),
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow_if_interpreted
def test_false_in_a_mask_is_a_wall_whatever_lies_there(target, method):
    costs, image = torch.rand(5, 6, device=target.device), torch.rand(2, 5, 6, device=target.device)
    mask = torch.ones(3, 5, 6, dtype=torch.bool, device=target.device)
    mask[:, 2, :4] = mask[1, 3, 4] = False
    expected = method(costs.where(mask, inf), image=image)
    costs[2, 1] = image[1, 2, 2] = nan
    torch.testing.assert_close(method(costs, image=image, mask=mask), expected, rtol=0, atol=0)


@pytest.mark.parametrize("axis", [0, 1, -1, -3, None])
def test_any_axis_may_hold_the_channels(axis):
    def lay_out(image):
        return image.squeeze(1) if axis is None else image.movedim(1, axis)

    image = torch.rand(2, 1 if axis is None else 3, 5, 6, requires_grad=True)
    for method in METHODS:
        torch.testing.assert_close(method(1, image=lay_out(image), channel_axis=axis), method(1, image=image))
    fields = METHODS[0](1, image=lay_out(image), channel_axis=axis), METHODS[0](1, image=image)
    torch.testing.assert_close(*(torch.autograd.grad(field.sum(), image) for field in fields))
    bad = lay_out(image.detach().index_put(tuple(torch.tensor([1, 0, 2, 4])), torch.tensor(nan)))
    assert refusal(METHODS[0], 1, image=bad, channel_axis=axis).startswith(f"image{bad.isnan().nonzero()[0].tolist()}")


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"image": torch.ones(1, 5, 6), "channel_axis": 3}, "channel_axis is 3, which is out of range"),
        ({"image": torch.ones(1, 5, 6), "channel_axis": True}, "channel_axis must be an integer or None"),
        ({"channel_axis": -1}, "image, which is not given"),
        ({"mask": torch.ones(5, 6)}, "mask must be boolean"),
        ({"mask": torch.ones(6, 5).bool()}, "[6, 5] of mask"),
    ],
)
def test_bad_layouts(options, cause):
    assert cause in refusal(METHODS[0], torch.ones(5, 6), **options)


@pytest.mark.parametrize("offset, is_windowed", [(5, True), (40, True), (300, False)])
def test_a_mask_of_goals_stops_at_its_nearest(offset, is_windowed, monkeypatch):
    costs = torch.randint(1, 4, (700, 700)).float().requires_grad_()
    goals = torch.zeros(2, 700, 700, dtype=torch.bool)
    goals[:, 350 + offset, 300:400] = goals[:, 0] = goals[1, 350, 350 - offset] = True
    starts = [(350, 350), (352, 351)]
    tried = []
    monkeypatch.setattr(
        PointToPoint, "_try_window", lambda *args, run=PointToPoint._try_window: tried.append(run(*args)) or tried[-1]
    )
    lengths, paths = grid_path(costs, starts, goals)
    assert (tried[-1] is not None) == is_windowed
    torch.testing.assert_close((lengths, paths), grid_path(costs, starts, goals, smoothing=1), rtol=0, atol=0)
    for length, start, mask in zip(lengths, starts, goals, strict=True):
        seeds = torch.zeros_like(mask).index_put(tuple(torch.tensor(start)), torch.tensor(True))
        assert length == grid_distances(costs.detach(), seeds)[mask].min()


def test_a_near_mask_of_goals_spares_the_device_the_far_tiles(target, gpusim):
    costs = 1 + torch.rand(160, 160, device=target.device)
    n_instructions = []
    for corner in 5, 158:
        goals = torch.zeros_like(costs, dtype=torch.bool)
        goals[corner:, corner:] = True
        with gpusim.watch() as counts:
            length, _ = grid_path(costs, (0, 0), goals)
        assert length.item() == grid_path(costs.cpu(), (0, 0), goals.cpu(), backend="cpu")[0]
        n_instructions.append(counts.instructions)
    assert 2 * n_instructions[0] < n_instructions[1]
