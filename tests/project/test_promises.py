"""What users wrote and stored with a release keeps working. Each folder in `released/` was written by that commit."""

import copy
import json
import pickle
import re
from pathlib import Path

import pytest
import torch
from torch_geometric.data import Data

import offered
import torchpq
from stored_payloads import Beam, Step, new_capturable_model, new_max_model, new_model
from torchpq.cli import main

RELEASED = Path(__file__).with_name("released")
RELEASES = ["3512e44", "5aed4ac", "1076d9e", "57af051"]
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# 5aed4ac made these two defaults None, which means "directed, unless the graph itself says otherwise".
RESPELLED = {
    "3512e44": [
        "torchpq.Graph.__init__: directed had the default True, and has None",
        "sssp --undirected is gone or has changed",
    ]
}
# A container's dtype now has the default None, which is float32 too.
RESPELLED_DTYPE = re.compile(r".*(Heap|Queue)\.__init__: dtype had the default torch.float32, and has None")
# Exported only for the package's own use, and documented nowhere.
HELPERS = ("torchpq.heap.new_engine", "torchpq.graph.Weights", "torchpq.graph.as_graph", "torchpq.graph.device_of")


def load(release, way):
    if way == "pickle":
        return pickle.loads((RELEASED / release / "objects.pickle").read_bytes())
    return torch.load(RELEASED / release / "objects.pt", weights_only=False)


@pytest.fixture(params=["pickle", "torch.save"])
def stored(request):
    return load("3512e44", request.param)


@pytest.fixture(scope="module")
def today():
    return offered.describe()


def recorded(release):
    described = json.loads((RELEASED / release / "offered.json").read_text())
    names = {name: its for name, its in described["names"].items() if not name.startswith(HELPERS)}
    return described | {"names": names}


def changed_parameters(then, now):
    """A parameter may gain a default, and a new one that has a default may come after the old positional ones."""
    places = {name: place for place, (name, _, _) in enumerate(now)}
    for place, (name, kind, default) in enumerate(then):
        if name not in places:
            yield f"{name} is gone"
            continue
        _, its_kind, its_default = now[places[name]]
        if its_kind != kind or (kind in BY_POSITION and places[name] != place):
            yield f"{name} is passed in another way"
        if default not in (None, its_default):
            yield f"{name} had the default {default}, and has {its_default}"
    for name, kind, default in now:
        if default is None and not kind.startswith("VAR") and all(name != old for old, _, _ in then):
            yield f"{name} is new and required"


def broken_promises(then, now):
    for name, parameters in then["names"].items():
        if name not in now["names"] or (parameters is not None and now["names"][name] is None):
            yield f"{name} is gone"
        elif parameters is not None:
            yield from (f"{name}: {change}" for change in changed_parameters(parameters, now["names"][name]))
    for flag, meaning in then["flags"].items():
        if now["flags"].get(flag) != meaning:
            yield f"{flag} is gone or has changed"
    for flag in now["flags"].keys() - then["flags"].keys():
        if now["flags"][flag]["required"] and any(old.split()[0] == flag.split()[0] for old in then["flags"]):
            yield f"{flag} is new and required"


@pytest.mark.parametrize("release", RELEASES)
def test_all_that_a_release_offered_is_offered_still(release, today):
    changes = [change for change in broken_promises(recorded(release), today) if not RESPELLED_DTYPE.fullmatch(change)]
    assert changes == RESPELLED.get(release, [])


def test_the_respelled_defaults_mean_what_they_meant(tmp_path, capsys):
    assert torchpq.Graph([[0], [1]]).directed is True
    sharded = torchpq.distributed.ShardedBucketHeap().shard
    for container in torchpq.BucketHeap(), torchpq.PriorityQueue(), torchpq.BatchedQueue(1, 1), sharded:
        assert container.dtype == torch.float32
    (tmp_path / "graph").write_text("1 2")
    for flags, distance in ([], "inf"), (["--undirected"], "1"):
        assert main(["sssp", str(tmp_path / "graph"), "--source=2", "--target=1", *flags]) == 0
        assert capsys.readouterr().out == f"node,distance\n1,{distance}\n"


@pytest.mark.parametrize(
    "section, name, change, says",
    [
        ("names", "torchpq.ops.merge", None, "torchpq.ops.merge is gone"),
        ("names", "torchpq.BatchedQueue.sizes", None, "sizes is gone"),
        ("names", "torchpq.BucketHeap.update", lambda p: p[:3], "mask is gone"),
        ("names", "torchpq.BucketHeap.update", lambda p: [p[0], p[2], p[1], p[3]], "keys is passed in another way"),
        ("names", "torchpq.BucketHeap.peek", lambda p: [p[0], ["k", "KEYWORD_ONLY", "1"]], "k is passed in another"),
        ("names", "torchpq.BucketHeap.peek", lambda p: [p[0], [*p[1][:2], "2"]], "had the default 1, and has 2"),
        ("names", "torchpq.sssp", lambda p: [*p, ["step", "KEYWORD_ONLY", None]], "step is new and required"),
        ("flags", "sssp --weight", None, "--weight is gone"),
        ("flags", "sssp --device", lambda flag: flag | {"default": "'cuda'"}, "--device is gone or has changed"),
    ],
)
def test_a_broken_promise_is_noticed(today, section, name, change, says):
    changed = copy.deepcopy(today)
    before = changed[section].pop(name)
    if change is not None:
        changed[section][name] = change(before)
    assert any(says in broken for broken in broken_promises(recorded("5aed4ac"), changed))


def test_new_pickles_record_the_released_names(stored):
    names = {f"{type(value).__module__}.{type(value).__name__}".removeprefix("torchpq.") for value in stored.values()}
    assert names == {"heap.BucketHeap", "queue.PriorityQueue", "graph.Graph", "paths.Paths", "search.SearchResult"}


@pytest.mark.parametrize(
    "module, names",
    [
        ("_all_pairs", "all_pairs"),
        ("search", "best_first_search best_first_search_many"),
        ("search.methods", "beam_search beam_search_many best_first_search best_first_search_many"),
        ("shortest_paths", "par_dijkstra sssp"),
        ("shortest_paths.grid_fields", "grid_distances grid_nearest"),
        ("shortest_paths.grid_paths", "grid_path grid_route"),
        ("shortest_paths.grids", "grid_distances grid_path"),
        ("shortest_paths.methods", "par_dijkstra sssp"),
        ("shortest_paths.neighbourhoods", "nearest_vertices"),
        ("shortest_paths.pairs", "all_pairs all_pairs_paths"),
        ("readers", "read_graph"),
    ],
)
def test_functions_that_a_release_pickled_by_their_module(module, names):
    for name in names.split():
        assert pickle.loads(f"ctorchpq.{module}\n{name}\n.".encode()) is getattr(torchpq, name)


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


def assert_holds_what_was_stored(model):
    assert [part.tolist() for part in model.heap.items()] == [[2**62, -8, 5], [1, 2, 9]]
    assert model.dense.items()[0].tolist() == [0, 3] and model.dense.num_keys == 4
    priorities, beam = model.queue.pop(9)
    assert (priorities.tolist(), type(beam), beam.id.tolist()) == ([3, 3, 1], Beam, [11, 12, 10])
    step = beam.steps["last"]
    assert type(step) is Step and step.token.dtype == torch.half and step.state.tolist() == [True, True, False]
    assert step.token.tolist() == [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
    top = model.tops.pop(9)[1]
    assert (top.values.tolist(), top.indices.tolist()) == ([[4], [7]], [[0], [1]])
    assert (model.queues.sizes.tolist(), model.queues.dropped.tolist()) == ([1, 1], [1, 2])
    model.queues.push([[2.0], [3.0]], Step([[8], [9]], torch.zeros(2, 1, 2)))
    priorities, steps, valid = model.queues.pop(2)
    assert (priorities.tolist(), type(steps), steps.token.tolist()) == ([[2, 2], [3, 4]], Step, [[2, 8], [9, 4]])
    assert steps.state[:, :, 0].tolist() == [[1, 0], [0, 1]] and valid.all()


def test_a_checkpoint_with_a_batched_queue_and_named_tuples(target):
    model = new_model().to(target.device)
    model.load_state_dict(torch.load(RELEASED / "5aed4ac/checkpoint.pt", weights_only=True))
    assert_holds_what_was_stored(model.cpu())


@pytest.mark.parametrize("way", ["pickle", "torch.save"])
def test_pickles_with_a_batched_queue_and_named_tuples(way):
    stored = load("5aed4ac", way)
    assert_holds_what_was_stored(stored["model"])
    assert torchpq.sssp(stored["graph"], 0).distances[:, 2].tolist() == [7, 3]
    assert [edges.tolist() for edges in stored["paths"].edges(2)] == [[0, 1], [2]]
    assert stored["nearest"].nearest.tolist() == [0, 0, 3, 3]
    assert (stored["result"].found, stored["result"].states.tolist()) == (True, [2, 4, 5, 10])


def assert_holds_what_1076d9e_stored(model):
    model.heap.update(1, 2.0)
    assert model.heap.capturable and model.heap.items()[0].tolist() == [0, 3, 1]
    priorities, payload, valid = model.queues.pop(2)
    assert (priorities[valid].tolist(), payload["id"][valid].tolist()) == ([3, 6], [0, 5])
    assert model.queue.pop(2)[1].tolist() == [10, 20]
    assert "heap.keys" in model.state_dict()


def test_a_checkpoint_with_a_capturable_heap(target):
    model = new_capturable_model().to(target.device)
    model.load_state_dict(torch.load(RELEASED / "1076d9e/checkpoint.pt", weights_only=True))
    assert_holds_what_1076d9e_stored(model.cpu())


@pytest.mark.parametrize("way", ["pickle", "torch.save"])
def test_pickles_with_a_capturable_heap_names_and_a_local_query(way):
    stored = load("1076d9e", way)
    assert_holds_what_1076d9e_stored(stored["model"])
    assert stored["named"].names == ["Bern", None, "Chur"]
    assert torchpq.sssp(stored["named"], 0).distances.tolist() == [0, 2, 7]
    assert stored["local"].path(997).tolist() == [1000, 999, 998, 997]
    assert stored["local"].edges(997).tolist() == [2**18 - 1001 + i for i in range(3)]
    data = stored["transform"](Data(edge_index=torch.tensor([[0], [1]]), num_nodes=2))
    assert (data.distances.tolist(), data.path_edges[1].tolist()) == ([0, 1, -1, 0], [0, -1])
    assert stored["result"].status == "cutoff"


def assert_holds_what_57af051_stored(model):
    assert [part.tolist() for part in model.heap.extract_max(None, bound=2)] == [[7, -1], [3, 2]]
    assert model.queue.pop()[1]["id"].shape == (0, 2)
    model.queue.push([1.0], [5])  # the form was provisional
    assert model.queue.pop()[1].tolist() == [5]
    priorities, payload, _ = model.queues.pop(2)
    assert (priorities.tolist(), payload.tolist(), model.queues.dropped.tolist()) == ([[0, 1]], [[0, 1]], [9000 - 8192])
    assert model.queues.sizes.tolist() == [8190] and "scratch.keys" not in model.state_dict()


def test_a_checkpoint_with_a_max_heap_and_a_provisional_form(target):
    target.skip_if_interpreted()
    model = new_max_model().to(target.device)
    model.load_state_dict(torch.load(RELEASED / "57af051/checkpoint.pt", weights_only=True))
    assert_holds_what_57af051_stored(model.cpu())


@pytest.mark.parametrize("way", ["pickle", "torch.save"])
def test_pickles_with_a_max_heap_and_a_heap_that_is_not_persistent(way):
    model = load("57af051", way)["model"]
    assert model.scratch.items()[0].tolist() == [4]
    assert_holds_what_57af051_stored(model)
