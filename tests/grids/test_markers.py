"""Markers and seeds as users of other libraries pass them, and the manual's recipes for them."""

import numpy as np
import pytest
import scipy.ndimage
import torch

from advice import arguments, expressions, refusal, warning
from torchpq import grid_distances, grid_nearest, grid_watershed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WITH_MARKERS = [grid_watershed, grid_nearest]


def find_reached(costs, markers, **options):
    return None, grid_distances(costs, markers != 0, **options).isfinite().long()


@pytest.mark.parametrize("function", [*WITH_MARKERS, find_reached])
def test_a_volume_without_dims(target, function):
    heights = torch.ones(3, 2, 2, device=target.device)
    markers = torch.zeros_like(heights, dtype=torch.int64)
    markers[1, 0, 0] = 1
    (_, labels), message = warning(function, heights, markers)
    assert labels.sum() == 4
    [advice] = arguments(message)
    assert function(heights, markers, **advice)[1].all()


@pytest.mark.parametrize("function", WITH_MARKERS)
def test_a_batch_is_no_volume_if_all_images_have_markers_or_there_is_an_axis_between(function):
    markers = torch.tensor([[[1, 0]], [[0, 2]]])
    assert function(torch.ones(1, 2), markers)[1].flatten().tolist() == [1, 1, 2, 2]
    assert function(torch.ones(1, 2), (markers % 2)[:, None])[1].flatten().tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize("function", WITH_MARKERS)
def test_markers_that_mean_something_else(function):
    heights = torch.tensor([[1.0, 2, 9, 3, 1]])
    (_, labels), message = warning(function, heights, 2)
    assert (labels == 2).all() and "no count" in message
    minima = heights == 1
    [markers] = expressions(refusal(function, heights, minima), markers=minima)
    assert function(heights, markers)[1].tolist() == [[1, 1, 1, 2, 2]]


def test_a_colour_picture():
    picture = torch.zeros(2, 5, 3)
    picture[:, 1:, 2] = 9
    markers = torch.tensor([[1, 0, 0, 0, 2], [0] * 5])
    message = refusal(grid_watershed, picture, markers)
    [(_, labels)] = expressions(message, grid_nearest=grid_nearest, heights=picture, markers=markers)
    assert labels.tolist() == [[1, 2, 2, 2, 2]] * 2


def test_terrain_in_a_collar_of_nan(target):
    pit = torch.tensor([[5.0, 5, 5], [5, 1, 5], [5, 3, 5]])
    heights = torch.nn.functional.pad(pit, [1] * 4, value=torch.nan).to(target.device)
    markers = heights.isnan().int()
    [masked] = arguments(refusal(grid_watershed, heights, markers), heights=heights)
    (levels, _), message = warning(grid_watershed, heights, markers, **masked)
    assert levels.isinf().all()
    [advice] = arguments(message, heights=heights, markers=markers, **masked)
    assert grid_watershed(**advice)[0][1:-1, 1:-1].tolist() == [[5, 5, 5], [5, 3, 5], [5, 3, 5]]


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "uint32", "uint64", "int16"])
@pytest.mark.parametrize("function", WITH_MARKERS)
def test_numpys_dtypes_are_kept(function, dtype):
    most = np.iinfo(dtype).max
    markers = np.array([[most, 0, 0, 1]], dtype)
    levels, labels = function(np.array([[1, 2, 2, 1]], dtype), markers)
    assert labels.dtype == getattr(torch, dtype) and labels.tolist() == [[most, most, 1, 1]]
    assert function is grid_nearest or levels.dtype == labels.dtype


def divide_touching_discs(draw):
    """How much larger the upper of two equal discs comes out: on their distance transform, and by the recipe."""
    upper = 12 + draw.random(2)
    angle = draw.uniform(0, np.pi / 2)
    centres = np.array([upper, upper + draw.uniform(9, 12) * np.array([np.cos(angle), np.sin(angle)])])
    objects = (np.linalg.norm(np.moveaxis(np.mgrid[:36, :36], 0, -1) - centres[:, None, None], axis=-1) <= 7).any(0)
    markers = np.zeros(objects.shape, int)
    markers[*centres.round().astype(int).T] = 1, 2
    depth = grid_distances(np.ones(objects.shape), ~objects, spacing=1).numpy()
    for heights in -depth, -depth - scipy.ndimage.gaussian_filter(depth, 2) / 1000:
        _, upper_area, lower_area = grid_watershed(heights, markers, mask=objects)[1].flatten().bincount().tolist()
        yield upper_area / lower_area - 1


def test_the_recipe_for_touching_objects_favours_no_side():
    draw = np.random.default_rng(0)
    plain, by_the_recipe = np.mean([list(divide_touching_discs(draw)) for _ in range(300)], 0)
    assert plain > 0.02 and abs(by_the_recipe) < 0.005


def test_fastgeodis_in_three_dimensions():
    """FastGeodis 1.0.5 gives these for a column of three cells, with `lamb=0`."""
    m = torch.tensor([0.0, 1, 1]).view(1, 3, 1, 1)
    image = torch.zeros(1, 1, 3, 1, 1)
    field = grid_distances(1, m >= 0, dims=3, spacing=(4, 1, 1), image=image, initial=1e10 * m)
    assert field.flatten().tolist() == [0, 4, 8]
