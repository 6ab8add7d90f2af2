"""A masked value is absent, wherever an array is taken."""

from math import inf, nan

import networkx
import numpy as np
import pytest
import torch

import torchpq
from advice import refusal
from torchpq import BatchedQueue, BucketHeap, Graph, PriorityQueue, grid_distances, ops, sssp

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The PyTorch API of MaskedTensor")
EDGES = [[0, 1, 0], [1, 2, 2]]
LEFT = [[True, False, False]]
MIDDLE = [[False, True, False]]


class Variable:
    """As netCDF4 has them."""

    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array


def as_items(array):
    return [as_items(row) for row in array] if array.ndim > 1 else list(array)


def as_masked_tensor(array):
    return torch.masked.masked_tensor(torch.from_numpy(array.data), torch.from_numpy(~array.mask))


@pytest.fixture(params=[lambda array: array, list, as_items, Variable, as_masked_tensor])
def masked(request):
    """Each spelling of a masked array: itself, a list of its rows, lists that hold `np.ma.masked`, and two others."""
    return lambda values, mask: request.param(np.ma.array(values, mask=mask))


@pytest.mark.parametrize("hidden", [0, -9999, nan])
def test_a_masked_cost_or_pixel_is_a_wall(masked, hidden):
    costs = masked([[1, hidden, 1]], MIDDLE)
    image = masked([[[0, 0, 0]], [[5, hidden, 5]]], [[[False] * 3], MIDDLE])
    assert grid_distances(costs, LEFT).tolist() == grid_distances(1, LEFT, image=image).tolist() == [[0, inf, inf]]
    assert torchpq.grid_nearest(costs, [[7, 0, 0]])[1].tolist() == [[7, 0, 0]]
    for find in torchpq.grid_path, torchpq.grid_route:
        assert find(costs, (0, 0), (0, 2))[0] == find(1, (0, 0), (0, 2), image=image)[0] == inf


def test_a_masked_seed_or_goal_is_none(masked):
    costs = torch.ones(1, 3)
    ends = [[True, False, True]]
    for options in (
        {"seeds": masked(ends, LEFT)},
        {"seeds": ends, "initial": masked([[0, 0, 0]], LEFT)},
    ):
        assert grid_distances(costs, **options).tolist() == [[2, 1, 0]]
    assert torchpq.grid_nearest(costs, masked([[4, 0, 5]], LEFT))[1].tolist() == [[5, 5, 5]]
    assert torchpq.grid_path(costs, (0, 0), masked(ends, LEFT))[0] == 2
    assert sssp(EDGES, masked([0, 1], [True, False]), nearest=True).reached.tolist() == [False, True, True]


@pytest.mark.parametrize("hidden", [5, -1, nan])
def test_a_masked_weight_or_end_is_no_edge(masked, hidden):
    weights = masked([2, hidden, 9], MIDDLE[0])
    for graph in (
        Graph(EDGES, weights),
        Graph(EDGES).with_weights(weights),
        Graph(masked(EDGES, [[False] * 3, *MIDDLE]), [2, 5, 9]),
    ):
        paths = sssp(graph, 0, predecessors=True)
        assert paths.distances.tolist() == torchpq.all_pairs(graph)[0, 0].tolist() == [0, 2, 9]
        assert paths.edges(2).tolist() == [2]


def test_a_masked_attribute():
    graph = networkx.DiGraph()
    graph.add_weighted_edges_from(zip(*EDGES, np.ma.masked_equal([2, 5, 9], 5), strict=True))
    assert sssp(graph, 0).distances.tolist() == [0, 2, 9]


def test_a_masked_row_is_not_written(masked):
    heap = BucketHeap(num_keys=9)
    heap.update(masked([1, -9999, 2], MIDDLE[0]), 5.0)
    heap.assign([1, 2, 3], masked([nan, 4.0, 6.0], LEFT[0]))
    heap.update([4, 5], [0.0, 7.0], masked([True, True], [True, False]))
    heap.update(8, np.ma.masked)
    heap.delete(masked([1, 3], [True, False]))
    assert [part.tolist() for part in heap.items()] == [[2, 1, 5], [4, 5, 7]]
    queue = PriorityQueue()
    queue.push(masked([2, 0, 1], MIDDLE[0]), [20, 0, 10])
    queues = BatchedQueue(1, 9)
    queues.push(masked([[2, 0, 1]], MIDDLE), [[20, 0, 10]])
    assert queue.pop(3)[1].tolist() == [10, 20] and queues.pop(3)[1].tolist() == [[10, 20, 0]]


@pytest.mark.parametrize(
    "call",
    [
        lambda value: sssp(EDGES, value),
        lambda value: sssp(EDGES, 0, targets=value),
        lambda value: torchpq.all_pairs([[0], [0]], value),
        lambda value: torchpq.grid_path(torch.ones(2, 2), value, (0, 0)),
        lambda value: torchpq.grid_route(torch.ones(2, 2), (0, 0), value),
        lambda value: grid_distances(torch.ones(1, 3), LEFT, spacing=value),
        lambda value: BucketHeap().get(value),
        lambda value: PriorityQueue().push([1, 2], value),
        lambda value: BatchedQueue(2, 2).prune(value),
        lambda value: ops.select_kth(value, 1),
        lambda value: torchpq.beam_search(value, None, lambda states: states[:, 0] == 1),
    ],
)
def test_where_absence_has_no_meaning(masked, call):
    value = masked([1, 1], [True, False])
    message = refusal(call, value)
    assert "has masked values" in message
    if hasattr(value, method := message.rpartition(" .")[2].removesuffix("(value)")):
        call(getattr(value, method)(1))
    call(masked([1, 1], [False, False]))


def test_what_cannot_be_absent_exactly():
    assert "masked" in refusal(sssp, EDGES, 0, cutoff=np.ma.masked)
    assert "masked" in refusal(Graph, np.ma.masked_equal(np.eye(3), 0))
    assert "cannot hold" in refusal(Graph, EDGES, np.ma.masked_equal([2**53 + 1, 0, 1], 0))
