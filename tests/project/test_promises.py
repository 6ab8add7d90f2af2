"""What users wrote and stored with a release keeps working. The files in `released/` were written by commit 3512e44."""

import importlib
import pickle
from pathlib import Path

import pytest
import torch

import torchpq

RELEASED = Path(__file__).with_name("released")
PUBLIC = {
    "check": "run_checks",
    "cli": "main",
    "distributed": "ShardedBucketHeap sssp",
    "generators": "dense_dag grid",
    "graph": "Graph as_graph",
    "heap": "BucketHeap new_engine",
    "ops": "compact_duplicates merge select_kth",
    "paths": "Paths Tree unreached_value",
    "queue": "PriorityQueue",
    "readers": "read_graph",
    "readers.dimacs": "read_dimacs",
    "readers.edge_list": "read_edge_list",
    "readers.fields": "parse_vertices parse_weights",
    "readers.matrix_market": "read_matrix_market",
    "readers.text": "read_text",
    "search": "SearchResult Status best_first_search best_first_search_many",
    "shortest_paths": "par_dijkstra sssp",
    "transforms": "AddDistances",
}


@pytest.fixture(params=["pickle", "torch.save"])
def stored(request):
    if request.param == "pickle":
        return pickle.loads((RELEASED / "objects_v1.pickle").read_bytes())
    return torch.load(RELEASED / "objects_v1.pt", weights_only=False)


@pytest.mark.parametrize("module", PUBLIC)
def test_public_modules_import(module):
    assert set(PUBLIC[module].split()) <= set(vars(importlib.import_module(f"torchpq.{module}")))


def test_new_pickles_record_the_released_names(stored):
    names = {f"{type(value).__module__}.{type(value).__name__}".removeprefix("torchpq.") for value in stored.values()}
    assert names == {"heap.BucketHeap", "queue.PriorityQueue", "graph.Graph", "paths.Paths", "search.SearchResult"}


def test_a_stored_heap_and_queue(stored):
    heap, queue = stored["heap"], stored["queue"]
    heap.update(5, 9)
    assert [part.tolist() for part in heap.items()] == [[2**62, -8, 5], [1, 2, 9]] and heap.batch_size == 2
    queue.push([0.5], {"id": [4], "rows": (torch.ones(1, 3),)})
    priorities, payload = queue.pop(9)
    assert (priorities.tolist(), payload["id"].tolist()) == ([0.5] * 3, [1, 3, 4])
    assert payload["rows"][0].tolist() == [[1, 0, 0], [0, 0, 1], [1, 1, 1]]


def test_a_stored_graph(stored):
    graph, learnable = stored["graph"], stored["learnable"]
    assert graph.labels == list("abcd") and torchpq.sssp(graph, 0).distances[:3].tolist() == [0, 2, 7]
    assert torchpq.par_dijkstra(graph, 0, edge_weight=[2, 5, 3], predecessors=True).path(2).tolist() == [0, 2]
    assert torchpq.sssp(graph.with_weights([2, 5, 3]), 0).distances[2] == 3
    torchpq.sssp(learnable, 2).distances[0].backward()
    assert learnable.differentiable.grad.tolist() == [1, 1, 0]


def test_stored_paths(stored):
    paths, nearest = stored["paths"], stored["nearest"]
    assert paths.distances[:, 2].tolist() == [7, 5] and paths.predecessors[0].tolist() == [-1, 0, 1, -1]
    assert [path.tolist() for path in paths.path(2)] == [[0, 1, 2], [1, 2]]
    assert (nearest.nearest.tolist(), nearest.reached.tolist()) == ([1, -1], [True, False])


def test_stored_search_results(stored):
    result, unsolved = stored["result"], stored["unsolved"]
    assert (result.found, result.cost, result.states.tolist()) == (True, 3, [2, 4, 5, 10])
    assert (unsolved.found, unsolved.status) == (False, "max_nodes") and "max_nodes" in repr(unsolved)
