import itertools
import tracemalloc
from math import inf, nan

import numpy as np
import pytest
import torch

from torchpq import Graph, grid_distances, grid_nearest, grid_path, grid_route, grid_watershed, sssp


def as_graph(costs, diagonal):
    """The same grid with a list of edges."""
    cells, edges = torch.arange(costs.numel()).view(costs.shape), []
    for move in itertools.product((-1, 0, 1), repeat=costs.dim()):
        if any(move) and (diagonal or sum(map(abs, move)) == 1):
            tails, heads = (
                tuple(slice(max(0, s * d), n + min(0, s * d)) for d, n in zip(move, costs.shape, strict=True))
                for s in (-1, 1)
            )
            edges.append(torch.stack([cells[tails].flatten(), cells[heads].flatten()]))
    edges = torch.cat(edges, 1)
    return Graph(edges, costs.flatten()[edges[1]], costs.numel())


def hard_costs(kind, shape):
    costs = {"plain": 1 + 9 * torch.rand(shape), "ties": torch.randint(3, shape).float()}.get(kind)
    costs = 10 ** (18 * torch.rand(shape) - 9) if costs is None else costs
    return costs.masked_fill(torch.rand(shape) < 0.2, inf)


@pytest.mark.parametrize("kind", ["plain", "ties", "spread"])
@pytest.mark.parametrize(
    "shape, diagonal", [((17, 23), True), ((1, 40), False), ((5, 2, 7), True), ((6, 5, 4), False)], ids=str
)
def test_fields_and_paths_equal_those_of_a_graph(target, kind, shape, diagonal):
    if (kind, shape) != ("ties", (5, 2, 7)):
        target.skip_if_interpreted()
    costs, seeds = (
        hard_costs(kind, (3, *shape)),
        torch.rand(3, *shape) < torch.tensor([0, 0.03, 0.5]).view(3, *[1] * len(shape)),
    )
    options = {"dims": len(shape), "diagonal": diagonal}
    field = grid_distances(costs.to(target.device), seeds.to(target.device), **options).cpu()
    start, goals = [0] * len(shape), torch.stack([torch.randint(n, (3,)) for n in shape], 1)
    lengths, masks = (part.cpu() for part in grid_path(costs.to(target.device), start, goals, **options))
    assert torch.equal(masks, grid_path(costs, start, goals, **options, backend="cpu")[1])
    for i in range(3):
        graph, goal = as_graph(costs[i], diagonal), np.ravel_multi_index(goals[i].tolist(), shape)
        nearest = sssp(graph, seeds[i].flatten().nonzero()[:, 0], nearest=True, backend="cpu")
        assert torch.equal(field[i].flatten(), nearest.distances)
        paths = sssp(graph, 0, predecessors=True, backend="cpu")
        assert lengths[i] == paths.distances[goal] and masks[i].sum() == len(paths.path(goal))
        if lengths[i] < inf:
            assert (
                grid_path(costs[i].where(masks[i] == 1, inf), start, goals[i], **options, backend="cpu")[0]
                == lengths[i]
            )


@pytest.mark.slow
def test_equals_dijkstra3d_and_scikit_image(target):
    target.skip_if_interpreted()
    dijkstra3d, graphs = pytest.importorskip("dijkstra3d"), pytest.importorskip("skimage.graph")
    costs, seeds = 1 + 9 * torch.rand(9, 12, 14), torch.zeros(9, 12, 14, dtype=torch.bool)
    seeds[2, 3, 4] = True
    field = grid_distances(costs.to(target.device), seeds.to(target.device), dims=3).cpu()
    assert np.array_equal(field, dijkstra3d.distance_field(costs.numpy(), (2, 3, 4)))
    spaced = grid_distances(costs.to(target.device), seeds.to(target.device), dims=3, spacing=(2.5, 1, 0.3)).cpu()
    expected, _ = graphs.MCP_Geometric(costs.double().numpy(), sampling=(2.5, 1, 0.3)).find_costs([(2, 3, 4)])
    np.testing.assert_allclose(spaced, expected, rtol=1e-5)
    assert torch.equal(spaced, grid_distances(costs, seeds, dims=3, spacing=(2.5, 1, 0.3), backend="cpu"))


@pytest.mark.slow
@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("shape", [(12, 14), (6, 7, 8)], ids=str)
def test_the_manuals_translations_of_scikit_image(shape, diagonal):
    skimage = pytest.importorskip("skimage")
    dims = len(shape)
    costs = (1 + 9 * torch.rand(shape, dtype=torch.float64)).numpy()
    start, end = (1,) * dims, (5,) * dims
    markers = np.zeros(shape, int)
    markers[start] = 1
    markers[end] = 2
    walled = np.where((np.random.default_rng(0).random(shape) < 0.1) & (markers == 0), -1, costs)
    options = {"diagonal": diagonal, "dims": dims, "mask": walled >= 0}

    expected, _ = skimage.graph.MCP(walled, fully_connected=diagonal).find_costs([start, end])
    np.testing.assert_allclose(grid_distances(walled, markers > 0, initial=walled, **options), expected)
    spacing = (2.5, 1, 0.3)[:dims]
    expected, _ = skimage.graph.MCP_Geometric(walled, None, diagonal, spacing).find_costs([start, end])
    np.testing.assert_allclose(grid_distances(walled, markers > 0, spacing=spacing, **options), expected)
    their_cells, their_length = skimage.graph.route_through_array(walled, start, end, fully_connected=diagonal)
    length, cells = grid_route(walled, start, end, spacing=1, **options)
    assert length.item() == pytest.approx(their_length) and np.array_equal(cells, their_cells)
    expected = skimage.segmentation.watershed(costs, markers, dims if diagonal else 1, mask=walled >= 0)
    assert np.array_equal(grid_watershed(costs, markers, **options)[1], expected)
    border = np.pad(np.zeros([n - 2 for n in shape], int), 1, constant_values=1)
    expected = skimage.morphology.reconstruction(np.where(border, costs, costs.max()), costs, "erosion")
    assert np.array_equal(grid_watershed(costs, border, diagonal=True, dims=dims)[0], expected)


def test_a_large_grid_gets_many_programs_and_a_batch_few_launches(target, gpusim, monkeypatch):
    kernel, grids = pytest.importorskip("torchpq_kernels.gpu.grids.active_tiles").tiles_kernel, []
    monkeypatch.setattr(
        kernel.function, "run", lambda *a, run=kernel.function.run, **k: grids.append(k["grid"]) or run(*a, **k)
    )
    costs = 1 + torch.rand(24, 24, 24, device=target.device)
    seeds = costs == costs.min()
    field = grid_distances(costs, seeds, dims=3)
    assert torch.equal(field.cpu(), grid_distances(costs.cpu(), seeds.cpu(), dims=3, backend="cpu"))
    assert grids == [(54,)]
    with gpusim.watch() as counts:
        grid_distances(costs.view(-1, 16, 16), costs.view(-1, 16, 16) < 1.01)
    assert counts.launches == 2


def test_small_maps_take_few_launches_and_waits(target, gpusim):
    costs = (1 + torch.rand(4, 32, 32, device=target.device)).requires_grad_()
    pull = torch.randn(costs.shape, device=target.device)
    with gpusim.watch() as counts:
        _, masks = grid_path(costs, (0, 0), (31, 31), smoothing=2)
        (grad,) = torch.autograd.grad(masks, costs, pull)
    assert counts.launches == 4 and counts.host_syncs == 2 and grad.any()
    assert counts.launches + counts.torch_ops <= (15 if target.device == "cpu" else 17)  # the ends are copied to a GPU


def test_several_launches_share_a_long_search(target, host_fallbacks, monkeypatch):
    target.skip_if_interpreted()
    monkeypatch.setattr("torchpq_kernels.gpu_policy.VISITS_PER_LAUNCH", 2)
    costs, markers = 1 + torch.rand(20, 200), torch.zeros(20, 200, dtype=torch.int64)
    markers[0, 0], markers[19, 30] = 1, 2
    ours = grid_nearest(costs.to(target.device), markers.to(target.device))
    assert not host_fallbacks
    torch.testing.assert_close(ours, grid_nearest(costs, markers, backend="cpu"), rtol=0, atol=0, check_device=False)


def test_the_host_finishes_a_maze(target, host_fallbacks):
    target.skip_if_interpreted()
    costs = torch.ones(2, 99, 99)
    costs[:, 1::4, :-1] = costs[:, 3::4, 1:] = inf
    costs[1] *= 2
    lengths, masks = grid_path(costs.to(target.device), (0, 0), (98, 0), diagonal=False)
    assert lengths.tolist() == [4998, 9996] and torch.equal(masks.cpu().bool(), costs < inf)
    field, labels = grid_nearest(
        costs.to(target.device), (torch.arange(99**2) == 0).int().view(99, 99).numpy(), diagonal=False
    )
    assert field[:, 98, 0].tolist() == [4998, 9996] and torch.equal(labels.cpu().bool(), costs < inf)
    assert len(host_fallbacks) == 4  # twice a field and a tree


def test_broadcasting_cutoff_and_empty_input(target):
    costs, seeds = (
        torch.ones(1, 4, device=target.device),
        torch.eye(4, dtype=torch.bool, device=target.device)[:2, None],
    )
    assert grid_distances(costs.int(), seeds, cutoff=2).tolist() == [[[0, 1, 2, inf]], [[1, 0, 1, 2]]]
    assert grid_distances(costs.half(), seeds[0]).dtype == torch.half
    assert grid_distances(costs, seeds[:0]).shape == (0, 1, 4) and grid_distances(costs[:0], False).shape == (0, 4)
    lengths, masks = grid_path(costs, (0, 1), [[0, 1], [0, 3]])
    assert lengths.tolist() == [0, 2] and masks.tolist() == [[[0, 1, 0, 0]], [[0, 1, 1, 1]]]


@pytest.mark.parametrize("spacing", [None, (1.5, 0.5)])
def test_gradcheck(target, spacing):
    target.skip_if_interpreted()
    costs = (torch.rand(2, 3, 4, dtype=torch.float64, device=target.device) + 0.1).requires_grad_()
    seeds = torch.arange(12, device=target.device).view(3, 4) % 7 == 0

    def both(costs):
        return grid_distances(costs, seeds, spacing=spacing), grid_path(
            costs[0], [(0, 0), (2, 0)], (1, 3), spacing=spacing
        )[0]

    assert torch.autograd.gradcheck(both, costs, nondet_tol=1e-12, fast_mode=True)


def test_smoothing_and_transforms(target):
    target.skip_if_interpreted()
    costs, pull = torch.rand(4, 6, 6, device=target.device), torch.randn(6, 6, device=target.device)
    goals = torch.tensor([[5, 5], [0, 5], [3, 3], [5, 1]], device=target.device)

    def loss(costs, goal):
        length, mask = grid_path(costs, (0, 0), goal, smoothing=0.5)
        return (mask * pull).sum() + length.sum()

    mask, other = (grid_path(each, (0, 0), goals)[1] for each in (costs, (costs + 0.5 * pull).clamp(min=0)))
    entered = mask.clone()
    entered[:, 0, 0] = 0
    expected = (other - mask) / 0.5 + entered
    assert (other != mask).any() and not grid_path(costs.clone().requires_grad_(), (0, 0), goals)[1].requires_grad
    assert torch.equal(torch.autograd.grad(loss(costs.requires_grad_(), goals), costs)[0], expected)
    if target.device == "cpu" and target.backend == "cpu":
        assert torch.equal(torch.func.vmap(torch.func.grad(loss))(costs, goals), expected)


def test_a_field_needs_little_memory():
    costs = torch.rand(1000, 1000)
    grid_distances(costs[:9], costs[:9] < 0.01)
    tracemalloc.start()
    grid_distances(costs, costs < 0.01)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 4 < peak / costs.numel() < 24


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: grid_distances([[[1, 2]], [[3, -4]]], [True, False]), r"costs\[1, 0, 1\] is negative"),
        (lambda: grid_path([[1, nan]], (0, 0), (0, 1)), r"costs\[0, 1\] is NaN"),
        (lambda: grid_path([[1, 2]], (0, 0), (0, 2)), r"goal is \[0, 2\], outside a grid of the shape \[1, 2\]"),
        (lambda: grid_path([[1, 2]], [(0, 0), (-1, 0)], (0, 1)), r"start\[1\] is \[-1, 0\]"),
        (lambda: grid_path([[1, 2]], 0, (0, 1)), "start must have the shape"),
        (lambda: grid_path([[1, 2]], (0, 0), (0, 1), smoothing=0), "smoothing"),
        (lambda: grid_distances([[1, 2]], [[0, 1]]), "bool mask"),
        (lambda: grid_distances([[1, 2]], [True] * 3), "do not broadcast"),
        (lambda: grid_distances([[1, 2]], True, dims=3), "at least 3 dimensions"),
        (lambda: grid_distances([[1, 2]], True, spacing=(1, 0)), "spacing"),
        (lambda: grid_distances(torch.full((1, 3), 3e38), [True, False, False]), "overflows"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises((ValueError, TypeError, OverflowError), match=cause):
        call()
