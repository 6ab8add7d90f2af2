import itertools
from math import inf, nan

import numpy as np
import pytest
import torch

from advice import arguments, refusal
from torchpq import grid_watershed

FAR = 2**40


def fixed_point(values, offers):
    while ((lower := np.minimum(values, offers(values))) != values).any():
        values = lower
    return values


def reference(heights, markers, mask, diagonal):
    """The rule itself, as three fixed points: levels, hops on plateaus, and roots."""
    moves = [move for move in itertools.product((-1, 0, 1), repeat=heights.ndim) if any(move)]
    moves = [move for move in moves if diagonal or np.abs(move).sum() == 1]

    def neighbours(cells, outside):
        padded = np.pad(cells, 1, constant_values=outside)
        return np.stack(
            [padded[*(slice(1 + m, 1 + m + n) for m, n in zip(move, cells.shape, strict=True))] for move in moves]
        )

    heights = np.where(mask, heights, inf)
    is_seed = (markers != 0) & mask
    levels = fixed_point(
        np.where(is_seed, heights, inf), lambda known: np.maximum(heights, neighbours(known, inf).min(0))
    )
    around = neighbours(levels, inf)
    may_be_parent = (around == around.min(0)) & ~is_seed
    hops = np.where(is_seed | (around.min(0) < levels), 0, FAR)
    hops = fixed_point(hops, lambda known: np.where(may_be_parent, neighbours(known, FAR) + 1, FAR).min(0))
    side = np.where(may_be_parent, neighbours(hops, FAR), 2 * FAR).argmin(0)
    cells = np.arange(heights.size).reshape(heights.shape)
    roots = np.where(
        is_seed | (levels == inf), cells, np.take_along_axis(neighbours(cells, 0), side[None], 0)[0]
    ).ravel()
    for _ in range(heights.size.bit_length()):
        roots = roots[roots]
    return levels, (markers * is_seed).ravel()[roots].reshape(heights.shape)


def draw_markers(shape, n):
    markers = torch.zeros(shape, dtype=torch.int32)
    markers.view(-1)[torch.randperm(markers.numel())[:n]] = torch.arange(n, dtype=torch.int32) - n // 2
    return markers


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.slow_if_interpreted
def test_a_batch_follows_the_rule(target, dims, diagonal):
    shape = target.size([(70, 45), (11, 9, 20)], [(18, 5), (2, 9, 9)])[dims - 2]
    n_heights = torch.tensor([1, 3, 40, 10**6]).view(4, *[1] * dims)
    heights = (torch.rand(4, *shape) * n_heights).floor() - 2
    markers = draw_markers(heights.shape, 24)
    for mask in torch.ones(shape).bool(), torch.rand(heights.shape) < 0.7:
        given = heights.where(mask, nan).to(target.device)
        found = grid_watershed(given, markers.numpy(), mask=mask.numpy(), dims=dims, diagonal=diagonal)
        for i, (levels, labels) in enumerate(zip(*found, strict=True)):
            expected = reference(heights[i].numpy(), markers[i].numpy(), mask.expand_as(heights)[i].numpy(), diagonal)
            assert np.array_equal(levels.cpu(), expected[0]) and np.array_equal(labels.cpu(), expected[1])


@pytest.mark.parametrize("n_heights", [4, 256, 10**6])
def test_a_map_whose_heap_is_emptied_in_batches(n_heights):
    heights = torch.randint(n_heights, (150, 150), dtype=torch.int32)
    markers = draw_markers(heights.shape, 3000)
    expected = reference(heights.numpy(), markers.numpy(), np.True_, diagonal=False)
    assert all(map(np.array_equal, grid_watershed(heights, markers), expected))


@pytest.mark.parametrize(
    "dtype",
    [
        torch.bool,
        torch.uint8,
        torch.int16,
        torch.float16,
        torch.bfloat16,
        torch.float32,
        *(
            pytest.param(dtype, marks=pytest.mark.slow)
            for dtype in (torch.uint32, torch.int64, torch.uint64, torch.float64)
        ),
    ],
    ids=str,
)
@pytest.mark.slow_if_interpreted
def test_the_extremes_of_any_real_dtype(target, dtype):
    if dtype == torch.bool:
        low, high = False, True
    else:
        low, high = (-inf, inf) if dtype.is_floating_point else (torch.iinfo(dtype).min, torch.iinfo(dtype).max)
    heights = torch.tensor([[low, low, high, low, low, low]], dtype=dtype, device=target.device)
    levels, labels = grid_watershed(heights, np.array([[7, 0, 0, 0, 5, 0]], np.uint8), mask=[True] * 4 + [False, True])
    assert levels.dtype == dtype and levels.tolist() == [[low, low, high, high, high, high]]
    assert labels.dtype == torch.uint8 and labels.tolist() == [[7, 7, 7, 7, 0, 0]]


@pytest.mark.slow
@pytest.mark.parametrize("diagonal", [False, True])
def test_it_agrees_with_scikit_image(target, diagonal):
    target.skip_if_interpreted()
    skimage = pytest.importorskip("skimage")
    edges = skimage.filters.sobel(skimage.data.coins() / 255)
    markers = np.zeros(edges.shape, np.int64)
    markers.flat[np.random.default_rng(0).choice(edges.size, 100, replace=False)] = np.arange(1, 101)
    footprint = np.ones((3, 3)) if diagonal else skimage.morphology.diamond(1)
    distinct = edges + 1e-9 * np.random.default_rng(0).random(edges.shape)
    for heights, min_share in (distinct, 1), (np.round(255 * edges / edges.max()), 0.995):
        levels, labels = grid_watershed(torch.tensor(heights, device=target.device), markers, diagonal=diagonal)
        theirs = skimage.segmentation.watershed(heights, markers, connectivity=1 + diagonal)
        assert (labels.cpu().numpy() == theirs).mean() >= min_share
        seeds = np.where(markers != 0, heights, heights.max())
        assert np.array_equal(levels.cpu(), skimage.morphology.reconstruction(seeds, heights, "erosion", footprint))


def test_the_host_finishes_a_winding_plateau(target, host_fallbacks):
    target.skip_if_interpreted()
    mask = torch.ones(99, 99, dtype=torch.bool)
    mask[1::4, :-1] = mask[3::4, 1:] = False
    markers = torch.zeros(2, 99, 99, dtype=torch.int64)
    markers[0, 0, 0] = markers[1, :, 50] = 1
    markers[0, 1, -1] = 2
    heights = torch.zeros(99, 99)
    found = grid_watershed(heights.to(target.device), markers.numpy(), mask=mask.numpy())
    expected = grid_watershed(heights, markers, mask=mask, backend="cpu")
    torch.testing.assert_close(found, expected, rtol=0, atol=0, check_device=False)
    assert len(host_fallbacks) == 1


def test_nan_is_named_and_can_be_masked():
    heights = torch.tensor([[[1.0, 2, 3]], [[1, nan, 3]]])
    message = refusal(grid_watershed, heights, [[1, 0, 0]])
    [advice] = arguments(message, heights=heights)
    assert message.startswith("heights[1, 0, 1] is NaN")
    for given, options in (heights, advice), (np.ma.masked_invalid(heights.numpy()), {}):
        assert grid_watershed(given, [[1, 0, 0]], **options)[1].tolist() == [[[1, 1, 1]], [[1, 0, 0]]]


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"markers": [[1, 0]]}, r"\[1, 3\] of heights, \[1, 2\] of markers"),
        ({"mask": [True, False]}, r"\[2\] of mask"),
        ({"mask": [[1, 1, 0]]}, "mask must be boolean"),
        ({"markers": [[1.0, 0, 0]]}, "markers must be integers"),
        ({"dims": 3}, "heights must have at least 3 dimensions"),
        ({"heights": torch.ones(1, 3) * 1j}, "heights must be real"),
    ],
)
def test_bad_input(changes, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        grid_watershed(**{"heights": [[1.0, 2, 3]], "markers": [[1, 0, 0]]} | changes)


@pytest.mark.parametrize("shape", [(0, 2, 2), (2, 0, 2), (2, 2)])
@pytest.mark.slow_if_interpreted
def test_nothing_to_flood(target, shape):
    levels, labels = grid_watershed(torch.ones(shape, device=target.device, requires_grad=True), 0)
    assert levels.shape == labels.shape == shape and levels.isinf().all() and not labels.any()


def test_a_rising_basin_whose_cells_all_come_before_the_rest_of_their_batch():
    """Many high markers fill the heap. The basin's front outgrows the batch, which then goes back to the heap."""
    y, x = np.mgrid[:150, :150]
    heights = np.hypot(y - 40, x - 75) + np.random.default_rng(0).random((150, 150)) + 999 * (y >= 100)
    markers = (y >= 100) * (3 + x % 5)
    markers[40, 74:76] = 1, 2
    expected = reference(heights, markers, y >= 0, diagonal=False)
    assert all(map(np.array_equal, grid_watershed(heights, markers), expected))
