"""Faults that any argument of a kind could have: a tensor's subclass, and a number for a flag."""

import inspect

import pytest
import torch

import torchpq
from advice import warning
from torchpq import ops


class Tagged(torch.Tensor):
    """Like MONAI's `MetaTensor`, it spreads to results, and its `new_empty` takes other arguments."""

    def new_empty(self, size, dtype=None):
        raise TypeError("a subclass reached the library's own code")


def plain(values):
    return torch.as_tensor(values)


def tagged(values):
    return plain(values).as_subclass(Tagged)


def use_containers(t):
    heap, queue, queues = torchpq.BucketHeap(), torchpq.PriorityQueue(), torchpq.BatchedQueue(1, 2)
    heap.update(t([4, 5]), t([2.0, 1.0]), t([True, True]))
    for _ in range(2):
        queue.push(t([2.0, 1.0]), {"id": t([4, 5])})
        queues.push(t([[2.0, 1.0]]), t([[4, 5]]))
    return heap.extract_min(2, bound=t(1.5)), heap.get(t([4])), queue.pop(3), queues.pop(1, t([True]))


def search(t):
    def expand(n):
        return t(torch.stack([n + 1, 2 * n], 1)), t(torch.ones(len(n), 2))

    return torchpq.best_first_search(t(1), expand, lambda n: t(n == 6), lambda n: t(n * 0.0)).states


EDGES = [[0, 1], [1, 2]]
ROW = [[1.0, 2.0, 3.0]]
USES = [
    lambda t: torchpq.grid_distances(t(ROW), t([[True, False, False]]), initial=t(ROW), mask=t([True])),
    lambda t: torchpq.grid_nearest(t(1.0), t([[3, 0, 0]]), image=t([[ROW]] * 2), spacing=t([1.0, 2.0])),
    lambda t: torchpq.grid_path(t(ROW), t([0, 0]), t([[False, False, True]])),
    lambda t: torchpq.grid_route(t(ROW), t([0, 0]), t([0, 2])),
    lambda t: torchpq.grid_watershed(t(ROW), t([[3, 0, 0]]), mask=t([True])),
    lambda t: torchpq.sssp(t(EDGES), t([0]), edge_weight=t([1.0, 2.0]), targets=t([2]), cutoff=t(9.0)).distances,
    lambda t: torchpq.all_pairs(t(EDGES), t([0, 0, 0]), edge_weight=t([1.0, 2.0])),
    lambda t: torchpq.nearest_vertices(t(EDGES), 2, t([0]), edge_weight=t([1.0, 2.0])),
    lambda t: ops.merge(*[t(ROW[0])] * 4),
    lambda t: (ops.compact_duplicates(t([1, 1, 2]), t(ROW[0])), ops.select_kth(t(ROW[0]), 2)),
    use_containers,
    search,
]


@pytest.mark.parametrize("use", USES)
def test_a_subclass_gives_what_a_tensor_gives(use):
    found = use(tagged)
    torch.testing.assert_close(found, use(plain), rtol=0, atol=0)
    assert {type(leaf) for leaf in torch.utils._pytree.tree_leaves(found)} == {torch.Tensor}


def test_a_subclass_gets_its_gradient():
    costs = tagged(ROW).requires_grad_()
    torchpq.grid_distances(costs, [[True, False, False]]).sum().backward()
    assert costs.grad.tolist() == [[0, 2, 1]]


def list_calls(file):
    ones = torch.ones(2, dtype=torch.int64)
    steps = lambda n: (n[:, None] + 1, torch.ones(len(n), 1)), lambda n: n == 2
    return {
        "BatchedQueue": (1, 1),
        "BucketHeap": (),
        "PriorityQueue": (),
        "read_graph": (file,),
        "merge": (ones,) * 4,
        "compact_duplicates": (ones, ones),
        "select_kth": (ones, 1),
        "nearest_vertices": (EDGES, 1),
        "grid_distances": (ROW, True),
        **dict.fromkeys(["Graph", "all_pairs", "all_pairs_paths"], (EDGES,)),
        **dict.fromkeys(["sssp", "par_dijkstra"], (EDGES, 0)),
        **dict.fromkeys(["grid_nearest", "grid_watershed"], (ROW, [1, 0, 0])),
        **dict.fromkeys(["grid_path", "grid_route"], (ROW, (0, 0), (0, 2))),
        **dict.fromkeys(["best_first_search", "beam_search"], (0, *steps)),
        **dict.fromkeys(["best_first_search_many", "beam_search_many"], ([0], *steps)),
    }


REQUIRED = {"max_edges": 1, "beam_width": 1, "width": 1, "num_keys": 4, "heuristic": lambda n: n * 0.0}
FLAGS = [
    pytest.param(function, parameter.name, id=f"{name}-{parameter.name}")
    for module in (torchpq, ops)
    for name in module.__all__
    if callable(function := getattr(module, name)) and name not in ("Paths", "SearchResult")
    for parameter in inspect.signature(function).parameters.values()
    if parameter.annotation in (bool, bool | None)
]


@pytest.mark.parametrize("function, flag", FLAGS)
def test_a_number_for_a_flag_gets_a_warning(function, flag, tmp_path):
    (file := tmp_path / "edges.txt").write_text("0 1\n1 2\n")
    required = {name: value for name, value in REQUIRED.items() if name in inspect.signature(function).parameters}
    _, message = warning(function, *list_calls(file)[function.__name__], **required, **{flag: 1.41})
    assert message.startswith(f"{flag} is a flag, so 1.41 counts as True")


def test_a_number_for_diagonal_still_counts_as_true():
    (length, _), _ = warning(torchpq.grid_path, torch.ones(3, 3), (0, 0), (2, 2), diagonal=4)
    assert length == 2
