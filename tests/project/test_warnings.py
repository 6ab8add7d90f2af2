"""A warning points at the line of the call that caused it."""

import warnings

import networkx
import pytest
import torch
from torch_geometric.data import Data

import torchpq
from torchpq.transforms import AddDistances

TIMESTAMP = torch.tensor([1_700_000_001])


def read(folder, text):
    (folder / "graph").write_text(text)
    return folder / "graph"


def expand(n):
    return n[:, None] + 1, torch.ones(len(n), 1)


def update_in_compiled_code(heap):
    heap.update(TIMESTAMP % 2, TIMESTAMP)


CALLS = [
    lambda _: torchpq.BucketHeap().update([1], TIMESTAMP),
    lambda _: torchpq.PriorityQueue().push(TIMESTAMP),
    lambda _: torchpq.BatchedQueue(1, 1).push(TIMESTAMP[None]),
    lambda _: torchpq.sssp([[0], [1]], 0, edge_weight=[False]),
    lambda _: torchpq.sssp(networkx.path_graph([3, 5]), 0),
    lambda _: torchpq.grid_distances([[0, 1]], [[True, False]]),
    lambda _: torchpq.grid_distances(torch.ones(2, 1, 3, 3), torch.ones(2, 3, 3).bool()),
    lambda _: torchpq.best_first_search(0, expand, lambda n: n == 1, lambda n: torch.rand(len(n))),
    lambda _: AddDistances()(Data(edge_index=torch.tensor([[0], [1]]), length=torch.tensor([2.0]), num_nodes=2)),
    lambda folder: torchpq.read_graph(read(folder, "3 3 2\n1 2 1\n2 3 1")),
    lambda folder: torchpq.read_graph(read(folder, "a b\nA a")),
    lambda folder: torchpq.read_graph(read(folder, "0 1 2\n1 0 3\n2 3 0")),
]


@pytest.mark.parametrize("call", CALLS)
def test_the_callers_line(call, tmp_path):
    with pytest.warns(UserWarning) as caught:
        call(tmp_path)
    assert {(each.filename, each.lineno) for each in caught} == {(__file__, call.__code__.co_firstlineno)}


@pytest.mark.parametrize("compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_compiled_code(compiler):
    heap = torchpq.BucketHeap(num_keys=2, capturable=True)
    with pytest.warns(UserWarning, match="dtype=torch") as caught:
        torch.compile(update_in_compiled_code, backend=compiler, fullgraph=True)(heap)
    assert {each.filename for each in caught if each.category is UserWarning} == {__file__}


def test_each_caller_is_warned():
    heap = torchpq.BucketHeap()
    with warnings.catch_warnings(record=True, action="default") as caught:
        heap.update([1], TIMESTAMP)
        heap.update([1], TIMESTAMP)
    assert len(caught) == 2
