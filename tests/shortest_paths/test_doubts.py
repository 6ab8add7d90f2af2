"""Inputs with two fair readings keep their result and get a warning. All advice is followed here."""

import re
from math import inf, nan
from pathlib import Path

import numpy as np
import pytest
import torch

from advice import arguments, evaluate, expressions, keywords, refusal, warning
from torchpq import Graph, grid_distances, grid_nearest, grid_path, grid_route, sssp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PASSABLE = [[1, 0, 1], [1, 1, 1]]
CORNER = torch.tensor([[1, 0, 0], [0, 0, 0]])
LENGTHS = [
    lambda costs, **mask: grid_path(costs, (0, 0), (0, 2), diagonal=False, **mask)[0],
    lambda costs, **mask: grid_route(costs, (0, 0), (0, 2), diagonal=False, image=torch.zeros(1, 2, 3), **mask)[0],
    lambda costs, **mask: grid_distances(costs, CORNER > 0, diagonal=False, **mask)[0, 2],
    lambda costs, **mask: grid_nearest(costs, CORNER, diagonal=False, **mask)[0][0, 2],
]


@pytest.mark.parametrize("find", LENGTHS)
@pytest.mark.parametrize(
    "costs, around",
    [
        (torch.tensor(PASSABLE).bool(), 4),
        (np.array(PASSABLE, bool), 4),
        (PASSABLE, 4),
        (torch.tensor(PASSABLE).float(), 4),
        (np.array(PASSABLE, np.uint8) * 254, 4 * 254),
        ([[1, 0, 1], [1, 10, 1]], 13),
    ],
)
def test_zero_means_a_wall(find, costs, around):
    length, message = warning(find, costs)
    walled, _, free = arguments(message, costs=costs)
    assert length == find(costs, **free) == int(costs[0][0]) and find(costs, **walled) == around


@pytest.mark.parametrize("find", LENGTHS)
def test_one_means_a_wall(find):
    costs = [[0, 1, 0], [0, 0, 0]]
    length, message = warning(find, costs)
    assert length == 0 and find(**arguments(message, costs=costs)[1]) == 4


@pytest.mark.parametrize(
    "costs", [[[1.0, 0.0, 1.0], [1.0, 2.0, 1.0]], [[1.0, 0.0, 1.0], [1.0, inf, 1.0]], [[True, True, True]] * 2]
)
def test_costs_that_leave_no_doubt(costs):
    assert LENGTHS[0](costs) in (1, 2)


def test_a_backward_pass_does_not_warn_again():
    costs = torch.tensor(PASSABLE).float().requires_grad_()
    (_, path), _ = warning(grid_path, costs, (0, 0), (0, 2), smoothing=1)
    (-path.sum()).backward()
    assert costs.grad is not None


def test_a_mask_of_usable_edges():
    def find(weights):
        return sssp([[0, 1, 0], [1, 2, 2]], 0, edge_weight=weights).distances[2]

    length, message = warning(find, [True, True, False])
    assert [length, *map(find, expressions(message, edge_weight=[True, True, False]))] == [0, 2, 0]


def ones(*batch):
    return torch.ones(*batch, 1, 3)


POINTS = torch.zeros(2, 2).long()


@pytest.mark.parametrize(
    "find, given",
    [
        (grid_path, {"costs": ones(2, 1), "start": POINTS, "goal": (0, 2)}),
        (grid_route, {"costs": ones(2, 1, 1), "start": (0, 0), "goal": POINTS}),
        (grid_path, {"costs": ones(2), "start": POINTS[:, None], "goal": (0, 2)}),
        (grid_path, {"costs": ones(), "start": POINTS, "goal": ones(2, 1).bool()}),
        (grid_path, {"costs": ones(2, 1), "start": (0, 0), "goal": (0, 2), "image": ones(2, 3)}),
        (grid_distances, {"costs": ones(2, 1), "seeds": ones(2).bool()}),
        (grid_distances, {"costs": ones(2), "seeds": ones(2, 1).bool()}),
        (grid_distances, {"costs": ones(2), "seeds": ones().bool(), "initial": ones(2, 1)}),
        (grid_distances, {"costs": ones(2, 1, 1), "seeds": ones(2, 1).bool(), "dims": 3}),
        (grid_nearest, {"costs": ones(2), "markers": ones(2, 1).long()}),
    ],
)
def test_a_channel_axis_crosses_the_batch(find, given):
    def count_searches(**changes):
        result = find(**given | changes)
        return (result[0] if isinstance(result, tuple) else result).numel() // (1 if "goal" in given else 3)

    n_searches, message = warning(count_searches)
    names = re.findall(r"`(\w+)", message)
    assert n_searches == 4 and all(str(list(given[name].shape)) in message for name in names)
    changes = zip(names, expressions(message, **given), strict=True)
    assert [count_searches(**{name: value}) for name, value in changes] == [2, 4]


def test_each_of_some_maps_with_each_of_other_ends_leaves_no_doubt():
    assert grid_path(ones(3, 1), POINTS, (0, 2))[0].shape == (3, 2)


def test_a_batch_of_images_without_channels():
    def find(**options):
        return grid_distances(0, torch.tensor([[[True, False]]] * 2), image=image, **options)[:, 0, 1].tolist()

    image = torch.tensor([[[0.0, 1.0]], [[0.0, 2.0]]])
    lengths, message = warning(find)
    assert [lengths, *(find(**advice) for advice in arguments(message))] == [[3, 3], [3, 3], [1, 2], [1, 2]]


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("method", [grid_path, grid_route])
def test_channels_last(method, batch):
    def find(**options):
        return method(1, (0, 0), (1, 0), image=image, **options)[0].unique().item()

    image = torch.zeros(*batch, 4, 5, 3)
    image[..., 1:, :, 0] = 10
    length, message = warning(find)
    assert [length, *(find(**advice) for advice in arguments(message))] == [1, 1, 11]


def test_channels_last_beside_seeds():
    def find(seeds, **options):
        return grid_distances(1, seeds, image=image, **options)

    image = torch.rand(6, 5, 3)
    seeds = torch.arange(30).view(6, 5) == 0
    advice = arguments(refusal(find, seeds))[0]
    assert torch.equal(find(seeds, **advice), grid_distances(1, seeds, image=image.permute(2, 0, 1)))
    assert find(torch.ones(5, 3).bool()).shape == (5, 3)  # these seeds fit only one reading


@pytest.mark.parametrize("shape", [(1, 8, 9, 10), (8, 9, 10), (1, 1, 8, 9, 10)])
@pytest.mark.parametrize(
    "method", [grid_distances, lambda *args, **options: grid_nearest(args[0], args[1].int(), **options)[0]]
)
def test_a_volume_is_read_as_channels(method, shape):
    def find(**options):
        return method(1, torch.arange(720).view(8, 9, 10) == 0, image=torch.zeros(shape), **options).flatten()[-1]

    length, message = warning(find)
    kept, *_, volume = arguments(message)
    assert [length, find(**kept), find(**volume)] == [inf, inf, 9]


def test_an_image_without_channels():
    [advice] = arguments(refusal(grid_path, 1, (0, 0), (0, 1), image=[[0, 5]]))
    assert grid_path(1, (0, 0), (0, 1), image=[[0, 5]], **advice)[0] == 6


@pytest.mark.parametrize("batch", [(), (1,), (2,), (64,)])
@pytest.mark.parametrize("n_channels", [1, 3, 64])
def test_ordinary_images_leave_no_doubt(batch, n_channels):
    seeds = torch.ones(*batch, 8, 8, dtype=torch.bool)
    assert not grid_distances(torch.zeros(8, 8), seeds, image=torch.rand(*batch, n_channels, 8, 8)).any()


def test_pairs_that_list_each_edge_once():
    pairs = [[0, 1], [1, 2], [2, 3]]
    [graph] = (evaluate(code, Graph=Graph, edge_index=pairs) for code in re.findall("`(.*?)`", refusal(sssp, pairs, 2)))
    assert sssp(graph, 2).distances.tolist() == [2, 1, 0, 1]


@pytest.mark.parametrize("has_edges", [False, True])
def test_positions_are_not_lengths(has_edges):
    from torch_geometric import data, transforms

    mesh = data.Data(pos=torch.tensor([[0.0, 0], [3, 0], [0, 4]]), face=torch.tensor([[0], [1], [2]]))
    if has_edges:
        mesh = transforms.FaceToEdge()(mesh)
        paths, message = warning(sssp, mesh, 1)
        assert paths.distances.tolist() == sssp(mesh, 1, unweighted=True).distances.tolist() == [1, 0, 1]
    else:
        message = refusal(sssp, mesh, 1)
    mesh = transforms.Compose(expressions(message, T=transforms))(mesh)
    assert sssp(mesh, 1, **{"edge_weight": re.search("edge_weight='(.*?)'", message)[1]}).distances.tolist() == [
        3,
        0,
        5,
    ]


def test_a_negative_start_is_shifted():
    initial = torch.tensor([[-3.0, 0.0, 1.0]])
    [shifted] = expressions(refusal(grid_distances, ones(), True, initial=initial), initial=initial)
    assert (grid_distances(ones(), True, initial=shifted) + initial.min()).tolist() == [[-3, -2, -1]]


def test_the_manuals_recipe_for_a_loss_scale():
    manual = (Path(__file__).parents[2] / "docs/grids.md").read_text()
    [recipe] = re.findall(r"`smoothing=(s / scaler.*?)`", manual)
    costs = torch.tensor([[1.0, 3, 1], [1, 1, 1]], requires_grad=True)
    optimizer = torch.optim.SGD([costs], lr=1)
    scaler = torch.amp.GradScaler("cpu")
    for dtype, expected in (torch.float16, 3), (torch.float32, 2.8):  # the first overflows, so its step is skipped
        _, mask = grid_path(costs.to(dtype), (0, 0), (0, 2), smoothing=evaluate(recipe, s=5, scaler=scaler))
        optimizer.zero_grad()
        scaler.scale((mask.float() - torch.tensor([[1, 1, 1], [0, 0, 0]])).abs().sum()).backward()
        scaler.step(optimizer)
        scaler.update()
        assert costs[0, 1].item() == pytest.approx(expected) and scaler.get_scale() == 2**15


@pytest.mark.parametrize(
    "dtype, weight", [(torch.float16, 40_000), (torch.bfloat16, 2.0**127), (torch.float32, 2.0**127)], ids=str
)
def test_a_wider_dtype(dtype, weight):
    costs = torch.full((1, 3), weight, dtype=dtype)
    for find in (
        lambda **options: grid_distances(costs, [[True, False, False]], **options)[0, 2],
        lambda **options: grid_nearest(costs, [[1, 0, 0]], **options)[0][0, 2],
        lambda **options: grid_path(costs, (0, 0), (0, 2), **options)[0],
        lambda **options: grid_route(costs, (0, 0), (0, 2), **options)[0],
        lambda **options: sssp([[0, 1], [1, 2]], 0, edge_weight=costs[0, :2], **options).distances[2],
    ):
        [advice] = keywords(refusal(find))
        assert find(**advice).item() == 2 * weight


def test_a_wider_dtype_for_integers():
    for weight, options in (2**30, {"dtype": torch.int32}), (2**62, {}):
        [advice] = keywords(refusal(sssp, [[0, 1], [1, 2]], 0, edge_weight=[weight] * 2, **options))
        assert sssp([[0, 1], [1, 2]], 0, edge_weight=[weight] * 2, **advice).distances[2] == 2 * weight


@pytest.mark.parametrize(
    "find",
    [
        lambda **options: grid_path(torch.ones(2, 2, 2), (0, 0, 0), (1, 1, 1), **options)[0],
        lambda **options: grid_route(torch.ones(2, 2, 2), [(0, 0, 0)], [(1, 1, 1)], **options)[0],
        lambda **options: grid_distances(torch.ones(2, 2, 2), True, spacing=(1, 1, 2), **options).max() + 1,
        lambda dims=3: grid_path(torch.ones(1, 2, 2), (0, 0), (1, 1), dims=dims)[0],
    ],
)
def test_a_volume_without_dims(find):
    [advice] = keywords(refusal(find))
    assert find(**advice) == 1


@pytest.mark.parametrize("barrier", [nan, -1, -inf])
@pytest.mark.parametrize(
    "find, meaning",
    [
        (lambda value: grid_distances([[1, value]], [[True, False]])[0, 1], "a wall"),
        (lambda value: grid_path([[1, value]], (0, 0), (0, 1))[0], "a wall"),
        (lambda value: sssp([[0], [1]], 0, edge_weight=[value]).distances[1], "no edge"),
    ],
)
def test_another_value_for_a_barrier(find, meaning, barrier):
    assert refusal(find, barrier).endswith(f"for {meaning}, use inf") and find(inf) == inf


@pytest.mark.parametrize("barrier", [nan, -inf])
def test_another_value_for_no_seed(barrier):
    assert refusal(grid_distances, [[2]], True, initial=barrier).endswith("for no seed, use inf")
    assert grid_distances([[2]], True, initial=inf) == inf


def test_a_seed_inside_a_wall_spreads_from_there():
    assert grid_distances([[inf, 2, 2]], [[True, False, False]]).tolist() == [[0, 2, 4]]
    assert grid_distances([[inf, 2, 2]], [[True, False, False]], spacing=1).tolist() == [[0, inf, inf]]
