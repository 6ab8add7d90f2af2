"""Images, starting distances, corners, markers, routes and ties, beside the same grid as a list of edges."""

import itertools
from math import inf, nan

import numpy as np
import pytest
import torch

from torchpq import Graph, grid_distances, grid_nearest, grid_path, grid_route, sssp


def list_edges(costs, image=None, spacing=None, diagonal=True, cut_corners=True):
    """The tails, the heads and the weights, in plain torch."""
    shape, points = torch.tensor(costs.shape), torch.ones_like(costs).nonzero()
    strides, flat, parts = torch.tensor(costs.contiguous().stride()), costs.flatten(), []
    for move in map(torch.tensor, itertools.product((-1, 0, 1), repeat=costs.dim())):
        if move.any() and (diagonal or move.abs().sum() == 1):
            at = points[((points + move >= 0) & (points + move < shape)).all(1)]
            u, v = at @ strides, (at + move) @ strides
            weight = flat[v]
            if spacing is not None:
                weight = (flat[u] + flat[v]) * ((move * torch.tensor(spacing, dtype=torch.float64)).norm() / 2).to(flat)
            for channel in () if image is None else image.flatten(1):
                weight = weight + (channel[v] - channel[u]).abs()
            if not cut_corners and move.abs().sum() > 1:
                for corner in itertools.product((0, 1), repeat=costs.dim()):
                    weight = weight.masked_fill(flat[(at + move * torch.tensor(corner)) @ strides] == inf, inf)
            parts.append((u, v, weight))
    return [torch.cat(column) for column in zip(*parts, strict=True)]


def from_a_hub(costs, seeds, initial, **options):
    """The field, by a search from one more vertex that leads to each seed."""
    tails, heads, weights = list_edges(costs, **options)
    starts, hub = seeds.flatten().nonzero()[:, 0], costs.numel()
    edges = torch.stack([torch.cat([tails, 0 * starts + hub]), torch.cat([heads, starts])])
    graph = Graph(edges, torch.cat([weights, initial.flatten()[starts]]), hub + 1)
    return sssp(graph, hub, backend="cpu").distances[:-1].view(costs.shape)


def on(device, options):
    return {name: value.to(device) if torch.is_tensor(value) else value for name, value in options.items()}


def assert_same(ours, theirs):
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0, check_device=False)


def problem(shape, kind, dtype=torch.float32):
    """Two maps with walls. Whole numbers make many ties."""
    draw = (
        (lambda *size: torch.randint(3, size).to(dtype))
        if kind == "ties"
        else lambda *size: torch.rand(size, dtype=dtype)
    )
    costs = draw(2, *shape).masked_fill(torch.rand(2, *shape) < 0.15, inf)
    return costs, draw(2, 2, *shape), 3 * draw(*shape)


CASES = [
    ((5, 6), "ties", {"cut_corners": False}),
    ((37, 45), "reals", {"spacing": (1.5, 0.7), "cut_corners": False}),
    ((37, 45), "ties", {}),
    ((3, 400), "ties", {"diagonal": False}),
    ((4, 6, 5), "ties", {"cut_corners": False}),
    ((9, 10, 11), "reals", {"spacing": (2, 1, 0.5), "cut_corners": False}),
    ((9, 10, 11), "ties", {}),
    ((11, 10, 12), "reals", {"diagonal": False}),
]


@pytest.mark.parametrize("shape, kind, rules", CASES, ids=str)
def test_fields_and_labels_with_an_image_and_starting_distances(target, shape, kind, rules):
    if shape != (5, 6):
        target.skip_if_interpreted()
    costs, image, initial = problem(shape, kind)
    markers = torch.randint(-2, 3, shape) * 2**40 * (torch.rand(shape) < max(0.01, 4 / costs[0].numel()))
    options = rules | {"dims": len(shape), "image": image, "initial": initial}
    field, labels = grid_nearest(costs.to(target.device), markers.to(target.device), **on(target.device, options))
    assert_same((field, labels), grid_nearest(costs, markers, **options, backend="cpu"))
    assert_same(
        grid_distances(costs.to(target.device), markers.to(target.device) != 0, **on(target.device, options)), field
    )
    for i, (its_field, its_labels) in enumerate(zip(field.cpu(), labels.cpu(), strict=True)):
        assert_same(its_field, from_a_hub(costs[i], markers != 0, initial, image=image[i], **rules))
        assert torch.equal(its_labels == 0, its_field == inf) and its_labels.any()
        for label in its_labels[its_labels != 0].unique():
            alone = from_a_hub(costs[i], markers == label, initial, image=image[i], **rules)
            assert_same(alone[its_labels == label], its_field[its_labels == label])


@pytest.mark.parametrize("masked", [False, True], ids=["point", "mask"])
@pytest.mark.parametrize("shape, kind, rules", CASES, ids=str)
def test_routes_are_shortest_paths_in_order(target, shape, kind, rules, masked):
    if shape != (5, 6):
        target.skip_if_interpreted()
    costs, image, _ = problem(shape, kind)
    start, corner, goals = (0,) * len(shape), tuple(n - 1 for n in shape), torch.zeros(shape, dtype=torch.bool)
    costs[0][tuple(slice(2) for _ in shape)] = costs[0][tuple(slice(-2, None) for _ in shape)] = 1
    goals[(..., -1) if masked else corner] = True
    options = rules | {"dims": len(shape), "image": image, "goal": goals if masked else corner}
    lengths, routes = grid_route(costs.to(target.device), start, **on(target.device, options))
    assert_same((lengths, routes), grid_route(costs, start, **options, backend="cpu"))
    _, masks = grid_path(costs.to(target.device), start, **on(target.device, options))
    for i, route in enumerate(routes.cpu()):
        tails, heads, weights = list_edges(costs[i], image[i], **rules)
        field = sssp(Graph(torch.stack([tails, heads]), weights), 0, backend="cpu").distances
        assert lengths[i].cpu() == field[goals.flatten()].min()
        cells = np.ravel_multi_index(route[route[:, 0] >= 0].T.numpy(), shape).tolist()
        assert sorted(cells) == masks[i].flatten().nonzero()[:, 0].tolist() and (route[len(cells) :] == -1).all()
        assert bool(cells) == (lengths[i] < inf)
        if cells:
            steps = [weights[(tails == u) & (heads == v)][0] for u, v in itertools.pairwise(cells)]
            assert cells[0] == 0 and goals.flatten()[cells[-1]] and sum(steps) == lengths[i].cpu()


@pytest.mark.parametrize("side", [9, 41])
def test_tied_paths_go_straight(target, side):
    if side > 9:
        target.skip_if_interpreted()
    costs, middle = torch.ones(side, side, device=target.device), side // 2
    last_column = (torch.arange(side, device=target.device) == side - 1)[None]
    for goal in (middle, side - 1), last_column:
        assert grid_route(costs, (middle, 0), goal)[1].tolist() == [[middle, x] for x in range(side)]
    _, route = grid_route(costs, (side - 1, middle), (0, middle + 3))
    assert route.diff(dim=0)[:, 1].abs().sum() == 3


def test_a_route_without_a_goal_or_a_batch(target):
    costs = torch.ones(2, 3, device=target.device)
    goals = (
        torch.tensor([[[0, 0, 0], [0, 0, 0]], [[1, 0, 0], [0, 0, 1]], [[0, 1, 0], [0, 0, 0]]], device=target.device) > 0
    )
    lengths, routes = grid_route(costs, (0, 0), goals)
    assert lengths.tolist() == [inf, 0, 1]
    assert routes.tolist() == [[[-1, -1], [-1, -1]], [[0, 0], [-1, -1]], [[0, 0], [0, 1]]]
    assert grid_route(costs, (0, 0), goals[0])[1].shape == (0, 2) and grid_route(costs, (0, 0), goals[:0])[1].shape == (
        0,
        0,
        2,
    )


def test_a_seed_may_be_overtaken_cut_off_or_absent(target):
    costs, markers = torch.ones(1, 6, device=target.device), [[1, 0, 2, 0, 3, 4]]
    field, labels = grid_nearest(costs, np.uint8(markers), initial=[0.5, -1, 9, nan, inf, 4], cutoff=3.5)
    assert field.tolist() == [[0.5, 1.5, 2.5, 3.5, inf, inf]]
    assert labels.tolist() == [[1, 1, 1, 1, 0, 0]] and labels.dtype == torch.uint8


def test_scalar_costs_dtypes_and_shared_images(target):
    image, seeds = torch.tensor([[[0, 4, 1]]], device=target.device), torch.eye(3, device=target.device)[:2, None] > 0
    field = grid_distances(0.5, seeds, image=image.float())
    assert field.tolist() == [[[0, 4.5, 8]], [[4.5, 0, 3.5]]] and field.dtype == torch.float32
    assert_same(grid_distances(0, seeds, image=image.byte()), torch.tensor([[[0.0, 4, 7]], [[4, 0, 3]]]).double())
    assert grid_distances(torch.ones(1, 3, device=target.device), seeds, image=image).dtype == torch.float32
    halves = torch.full((1, 3), 40_000.0, dtype=torch.half, device=target.device)
    assert grid_distances(halves, seeds[0], dtype=torch.float32).tolist() == [[0, 40_000, 80_000]]
    length, mask = grid_path(halves, (0, 0), (0, 2), dtype=torch.float64)
    assert (length.item(), length.dtype, mask.dtype) == (80_000, torch.float64, torch.float64)


@pytest.mark.parametrize("shape, spacing", [((3, 4), None), ((2, 2, 3), (1.5, 0.5, 1))], ids=str)
def test_gradcheck(target, shape, spacing):
    target.skip_if_interpreted()
    drawn = torch.rand(2, *shape), torch.rand(2, *shape), torch.rand(2, *shape)
    inputs = [(tensor + 0.1).to(target.device, torch.float64).requires_grad_() for tensor in drawn]
    markers = torch.arange(12, device=target.device).view(shape) % 7 // 6 + (
        torch.arange(12, device=target.device) == 0
    ).view(shape)

    def everything(costs, image, initial):
        options = {"dims": len(shape), "spacing": spacing, "image": image[None], "cut_corners": False}
        options["channel_axis"] = 1
        field, _ = grid_nearest(costs, markers, initial=3 * initial, **options)
        return field, grid_route(costs[0, 0].sum(), [n - 1 for n in shape], markers > 0, **options)[0]

    assert torch.autograd.gradcheck(everything, inputs, nondet_tol=1e-12, fast_mode=True)


def test_an_image_under_transforms_and_smoothing():
    images, costs, seeds = torch.rand(3, 2, 5, 5), torch.rand(5, 5), torch.eye(25)[0].view(5, 5) > 0

    def total(image, initial):
        return grid_distances(costs, seeds, image=image, initial=initial).sum()

    by_image, by_initial = torch.func.vmap(torch.func.grad(total, (0, 1)))(images, torch.rand(3))
    assert by_initial.tolist() == [25] * 3
    assert_same(by_image, torch.autograd.grad(total(images.requires_grad_(), 0), images)[0])
    pull = torch.randn(3, 5, 5)
    masks = [grid_path(each, (0, 0), (4, 4), image=images)[1] for each in (costs, (costs + 2 * pull).clamp(min=0))]
    _, mask = grid_path(costs.requires_grad_(), (0, 0), (4, 4), image=images, smoothing=2)
    assert_same(torch.autograd.grad(mask, costs, pull)[0], ((masks[1] - masks[0]) / 2).sum(0))


def test_a_channel_axis_on_the_seeds_gets_advice_that_works():
    image, seeds = torch.rand(2, 3, 4, 4), torch.rand(2, 1, 4, 4) < 0.5
    with pytest.warns(UserWarning, match=r"pass `seeds\.squeeze\(-3\)"):
        assert grid_distances(1, seeds, image=image).shape == (2, 2, 4, 4)
    assert grid_distances(1, seeds.squeeze(-3), image=image).shape == (2, 4, 4)


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda t: grid_distances(1, True, image=t([[[[1, 2]], [[3, nan]]]] * 2)), r"image\[0, 1, 0, 1\] is NaN"),
        (lambda t: grid_path(1, (0, 0), (0, 1), image=t([[[-inf, 2]]])), r"image\[0, 0, 0\] is -inf"),
        (lambda t: grid_route(1, (0, 0), (0, 1), image=t([[[1, inf]]])), r"image\[0, 0, 1\] is inf"),
        (
            lambda t: grid_distances(1, True, image=t([[1.0, 2]])),
            r"\[\.\.\., C, H, W\], not \[1, 2\].*channel_axis=None",
        ),
        (lambda t: grid_distances(t([[1.0] * 3]), True, image=t([[[1.0, 2]]])), r"\[1, 2\] of image without channels"),
        (lambda t: grid_distances(t([1.0, 2]), True, image=t([[[1.0, 2]]])), "scalar or have at least 2 dimensions"),
        (lambda t: grid_distances(-1, True, image=t([[[1.0, 2]]])), r"costs\[0, 0\] is negative"),
        (lambda t: grid_distances(t([[1.0, nan]]), True), r"costs\[0, 1\] is NaN"),
        (
            lambda t: grid_distances(t([[1.0, 2]]), True, initial=[[[0, 1]], [[2, -3]]]),
            r"initial\[1, 0, 1\] is negative",
        ),
        (lambda t: grid_nearest(t([[1.0, 2]]), [[1, 2]], initial=[nan, 0]), r"initial\[0, 0\] is NaN"),
        (lambda t: grid_distances(t([[1.0, 2]]), True, initial=[0, 1, 2]), r"\[3\] of initial"),
        (lambda t: grid_nearest(t([[1.0, 2]]), [[0.5, 0]]), "markers must be integers"),
        (lambda t: grid_path(t([[1.0, 2]]), (0, 0), [[True] * 3]), r"\[1, 3\] of goal"),
        (lambda t: grid_path(t([[1.0, 2]]), (0, 0), [False, True]), "mask of goals must have at least 2"),
        (lambda t: grid_distances(t([[1.0, 2]]), True, dtype=torch.int64), "dtype must be a float type"),
        (lambda t: grid_distances(1, [True, False], image=t([[[-3e38, 3e38]]])), "overflows"),
        (lambda t: grid_distances(t([[1.0, 1e38]]), [True, False], initial=3e38), "overflows"),
        (lambda t: grid_route(t([[3e38] * 3]), (0, 0), [[False, False, True]]), "overflows"),
    ],
)
def test_bad_input(target, call, cause):
    with pytest.raises((ValueError, TypeError, OverflowError), match=cause):
        call(lambda values: torch.tensor(values, device=target.device))
