import functools
import importlib
from math import inf, nan

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.sparse.csgraph import dijkstra

import torchpq
from sssp import to_scipy
from torchpq import Graph, par_dijkstra, sssp
from torchpq.generators import dense_dag, grid

methods = pytest.mark.parametrize("method", [sssp, par_dijkstra], ids=["sssp", "par_dijkstra"])


def arcs(text, dtype=torch.float64, num_nodes=None):
    rows = [arc.replace(">", ":").split(":") for arc in text.split()]
    weights = [(float if dtype.is_floating_point else int)(row[2]) for row in rows]
    return Graph([[int(row[i]) for row in rows] for i in (0, 1)], torch.tensor(weights, dtype=dtype), num_nodes)


def gpu_module(name):
    return pytest.importorskip(f"torchpq_kernels.gpu.shortest_paths.{name}")


def floats(paths):
    return paths.distances.double().where(paths.reached, inf).cpu().numpy()


@methods
@pytest.mark.parametrize(
    "graph, options, expected",
    [
        (arcs("0>1:0 1>2:4 0>2:7"), {}, [0, 0, 4]),
        (arcs("0>2:5e-20 0>1:1e-20 1>2:1e-20"), {}, [0, 1e-20, 2e-20]),
        (arcs("0>1:8 0>1:3 0>1:5"), {}, [0, 3]),
        (arcs("0>1:5 2>1:1"), {"source": [0, 2, 0], "nearest": True}, [0, 1, 0]),
        (arcs("0>1:2 1>2:inf"), {}, [0, 2, inf]),
        (arcs("0>1:1500000000 1>2:1500000000 2>3:1500000000", torch.int32), {}, [0, 15e8, 30e8, 45e8]),
        (arcs("0>3:2", num_nodes=5), {}, [0, inf, inf, 2, inf]),
        (arcs("0>1:0 1>2:1"), {"cutoff": 0}, [0, 0, inf]),
        (Graph([[], []], num_nodes=2), {}, [0, inf]),
    ],
)
def test_small_cases(target, method, graph, options, expected):
    assert floats(method(graph.to(target.device), **{"source": 0} | options)).tolist() == expected


@methods
def test_paths_through_zero_weight_cycles(target, method):
    paths = method(arcs("0>2:1 2>1:0 1>1:0 1>2:0 1>3:inf").to(target.device), 0, predecessors=True)
    assert paths.path(1).tolist() == [0, 2, 1] and paths.path(3).tolist() == []
    assert paths.predecessors.tolist() == [-1, 2, 0, -1]


@methods
@pytest.mark.parametrize("dtype", [torch.int64, torch.float32], ids=str)
def test_queries_equal_scipy_and_the_cpu_backend(target, method, dtype):
    if method is par_dijkstra and dtype == torch.int64:
        target.skip_if_interpreted()
    n = target.size(1500, 5 if method is par_dijkstra else 30)
    host = Graph(torch.randint(n, (2, 3 * n)), torch.randint(9, (3 * n,)).to(dtype), n)
    graph, sources, targets = host.to(target.device), [0, 3], [2, 1, 2]
    expected = dijkstra(to_scipy(host), indices=sources)
    paths = method(graph, sources, predecessors=True)
    assert paths.distances.dtype == dtype and np.array_equal(floats(paths), expected)
    assert torch.equal(paths.predecessors.cpu(), sssp(host, sources, predecessors=True, backend="cpu").predecessors)
    assert np.array_equal(floats(method(graph, 0, cutoff=12)), np.where(expected[0] <= 12, expected[0], inf))
    early = method(graph, 0, targets=targets, predecessors=True)
    assert np.array_equal(floats(early), expected[0, targets]) and torch.equal(early.path(2), paths.path(2)[0])
    nearest = method(graph, sources, nearest=True)
    assert np.array_equal(floats(nearest), expected.min(0))
    assert np.array_equal(np.where(nearest.nearest.cpu() == 3, expected[1], expected[0]), expected.min(0))


@pytest.mark.parametrize("batch", [1, 7])
def test_the_papers_graph(target, batch):
    n = target.size(120, 6)
    graph = Graph(*dense_dag(n, n * n // 3)).to(target.device)
    assert graph.num_edges == n * n // 3 and par_dijkstra(graph, 0, batch=batch).distances.tolist() == list(range(n))


@pytest.mark.parametrize("shape", ["star", "path", "spread", "random"])
def test_hard_shapes(target, shape, monkeypatch):
    target.skip_if_interpreted()
    n = 10**6 if target.backend == "cpu" else 30_000 if shape in ("star", "random") else 2000
    heads = torch.arange(1, n)
    edges = {"star": torch.stack([0 * heads, heads]), "path": torch.stack([heads - 1, heads])}.get(shape)
    edges = torch.randint(n, (2, 6 * n)) if edges is None else edges
    weights = torch.rand(edges.shape[1], dtype=torch.float64)
    graph = Graph(edges, 10 ** (18 * weights - 9) if shape == "spread" else weights, n)
    min_works = []
    if target.backend == "triton" and shape == "random":
        hook = [lambda *args, min_work, **others: min_works.append(min_work)]
        monkeypatch.setattr(gpu_module("near_far").near_far_kernel.function, "pre_run_hooks", hook)
    paths = sssp(graph.to(target.device), 0, predecessors=shape == "random")
    assert np.array_equal(floats(paths), dijkstra(to_scipy(graph), indices=0))
    assert any(min_works) or target.backend == "cpu" or shape != "random"


@methods
def test_the_host_finishes_a_search_whose_rounds_do_not_pay(target, host_fallbacks, method, monkeypatch):
    monkeypatch.setattr("torchpq_kernels.gpu_policy.ROUNDS_PER_LAUNCH", 3)
    monkeypatch.setattr(gpu_module("launchers"), "rounds_worth_running", lambda *args: 3)
    monkeypatch.setattr("torchpq.shortest_paths.triton_dijkstra.rounds_worth_running", lambda *args: 3)
    graph = Graph(*grid(12, 12))
    paths = method(graph.to(target.device), 0, predecessors=True)
    assert np.array_equal(floats(paths), dijkstra(to_scipy(graph), indices=0)) and len(host_fallbacks) == 2
    assert torch.equal(paths.predecessors.cpu(), sssp(graph, 0, predecessors=True, backend="cpu").predecessors)


@pytest.fixture
def launched(on_streams, monkeypatch):
    """The names of the launches of rounds: single_block, one_program or many_programs."""
    launcher, names = gpu_module("near_far_host")._Launcher, []
    for name in "single_block", "one_program", "many_programs":
        launch = getattr(launcher, f"_launch_{name}")
        monkeypatch.setattr(launcher, launch.__name__, lambda *args, n=name, f=launch: names.append(n) or f(*args))
    return names


def assert_equals_the_cpu_backend(graph, device, sources, **options):
    ours = sssp(graph.to(device), sources, predecessors=True, **options)
    theirs = sssp(graph, sources, predecessors=True, backend="cpu", **options)
    assert torch.equal(ours.distances.cpu(), theirs.distances)
    assert torch.equal(ours.predecessors.cpu(), theirs.predecessors)


def broom(n_handle, n_bristles):
    """A path, whose last vertex leads to many others, all of which lead to a second path."""
    handle, bristles = torch.arange(n_handle), n_handle + 1 + torch.arange(n_bristles)
    rest = bristles[-1] + 1 + handle
    tails = torch.cat([handle, 0 * bristles + n_handle, bristles, rest])
    heads = torch.cat([handle + 1, bristles, 0 * bristles + rest[0], rest + 1])
    return Graph(torch.stack([tails, heads]), torch.randint(1, 99, tails.shape))


@pytest.mark.parametrize(
    "degree, expected", [(5, {"single_block"}), (16, {"single_block"}), (17, {"single_block", "one_program"})]
)
def test_the_single_block_kernel_relaxes_edges_in_batches_and_leaves_a_hub(target, launched, degree, expected):
    assert_equals_the_cpu_backend(broom(2, degree), target.device, 0)
    assert set(launched) == expected


def test_one_program_leaves_a_great_hub_to_the_whole_device(target, launched):
    target.skip_if_interpreted()
    graph = broom(3, 40_000)
    assert np.array_equal(floats(sssp(graph.to(target.device), 0)), dijkstra(to_scipy(graph), indices=0))
    assert "many_programs" in launched


@pytest.mark.parametrize("sources, wider", [(0, "many_programs"), (range(60), "one_program")], ids=["one", "many"])
def test_a_small_frontier_that_grows_and_shrinks(target, launched, sources, wider):
    target.skip_if_interpreted()
    n = 30_000 if sources == 0 else 1500
    edges = torch.stack([torch.arange(n).repeat(3), torch.randint(n, (3 * n,))])
    assert_equals_the_cpu_backend(Graph(edges, torch.rand(3 * n)), target.device, sources)
    assert {"single_block", wider} <= set(launched)


@pytest.mark.parametrize("options", [{}, {"targets": [5, 700]}], ids=str)
@pytest.mark.parametrize(
    "degree, sources", [(3, 0), (40, 0), (40, range(60))], ids=["single_block", "many_programs", "one_program"]
)
def test_a_launch_keeps_to_its_budget(target, launched, degree, sources, options, monkeypatch):
    target.skip_if_interpreted()
    n = 800
    graph = Graph(torch.randint(n, (2, degree * n)), torch.randint(50, (degree * n,)), n)
    monkeypatch.setattr(gpu_module("near_far_host"), "count_multiprocessors", lambda: 4)
    assert_equals_the_cpu_backend(graph, target.device, sources, **options)
    n_usual = len(launched)
    monkeypatch.setattr(gpu_module("near_far_host"), "work_budget", lambda n_programs: 1500)
    assert_equals_the_cpu_backend(graph, target.device, sources, **options)
    assert len(launched) > 3 * n_usual


def test_a_single_round_keeps_to_the_budget(target, gpusim, monkeypatch):
    """The second round of each search has nearly all edges."""
    graph = Graph(torch.ones(200, 200).nonzero().T).to(target.device)
    monkeypatch.setattr(gpu_module("near_far_host"), "count_multiprocessors", lambda: 1)
    longest_us = []
    for budget in 2**22, 2**12:
        monkeypatch.setattr(gpu_module("near_far_host"), "work_budget", lambda n_programs, budget=budget: budget)
        with gpusim.watch(timed=True) as counts:
            assert sssp(graph, 0).distances.tolist() == [0] + [1] * 199
        longest_us.append(counts.longest_us)
    assert longest_us[1] < longest_us[0] / 4


def test_a_long_path_does_not_crawl(target, gpusim):
    line = torch.arange(10**5, device=target.device)
    graph = Graph(torch.stack([line, line + 1]))
    with gpusim.watch(timed=True) as counts:
        assert sssp(graph, 0, predecessors=True).distances[-1] == 10**5
    assert counts.span_us < 50_000  # a round for each vertex would take twenty times that


@pytest.mark.parametrize(
    "sources, options", [(0, {}), ([0, 7, 2], {"cutoff": 90}), (range(130), {"targets": [70, 5]})], ids=str
)
def test_a_dense_graph_with_long_paths(target, on_streams, sources, options, monkeypatch):
    target.skip_if_interpreted()
    dense, finished, n = gpu_module("dense_dijkstra"), [], 600 if sources == 0 else 150
    monkeypatch.setattr("torchpq_kernels.gpu_policy.ROUNDS_PER_LAUNCH", 40)
    monkeypatch.setattr(dense.dense_kernel.function, "pre_run_hooks", [lambda *a, **k: finished.append(1)])
    edges, weights = dense_dag(n, n * n // 3)
    graph = Graph(edges, weights * (torch.rand(len(weights)) > 0.0002).float())
    assert_equals_the_cpu_backend(graph, target.device, sources, **options)
    assert finished


@pytest.mark.parametrize("batch", [1, 5])
def test_par_dijkstra_on_a_heap_of_many_levels(target, gpusim, batch):
    tails = torch.arange(900).repeat_interleave(3)
    heads = (torch.randint(300, (900, 3)) + torch.tensor([0, 300, 600])).flatten()
    graph = Graph(torch.stack([tails, heads]), torch.randint(50, (2700,)))
    with gpusim.watch() as counts:
        paths = par_dijkstra(graph.to(target.device), 0, batch=batch)
    assert np.array_equal(floats(paths), dijkstra(to_scipy(graph), indices=0))
    assert len(counts.streams) > 1 and 20 < counts.launches < 2 * int(paths.reached.sum()) / batch


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")
def test_forms_of_a_graph():
    from torch_geometric.data import Data

    index, weights = torch.tensor([[0, 1, 0, 0], [1, 2, 2, 2]]), torch.tensor([0.0, 4, 7, 5])
    frozen = np.asfortranarray(index.int().numpy())
    frozen.flags.writeable = False
    coo = torch.sparse_coo_tensor(index, weights, (3, 3), check_invariants=True)
    matrix = scipy.sparse.coo_array((weights, index.numpy()), shape=(3, 3))
    for graph in (
        coo,
        coo.coalesce().to_sparse_csr(),
        matrix,
        matrix.tocsc(),
        Data(None, index, edge_weight=weights, num_nodes=3),
    ):
        assert sssp(graph, 0).distances.tolist() == [0, 0, 4]
    for graph in frozen, index.T.contiguous().T, index.tolist():
        assert sssp(graph, 0, edge_weight=weights.numpy().repeat(2)[::2]).distances.tolist() == [0, 0, 4]
    assert sssp(Graph(index, weights, directed=False), 2).distances.tolist() == [4, 4, 0]
    assert sssp(index, 1).distances.tolist() == [2**63 - 1, 0, 1]
    assert sssp(index, []).distances.shape == (0, 3)
    assert weights.tolist() == [0, 4, 7, 5] and np.array_equal(frozen, index)


@methods
@pytest.mark.parametrize("weight, dtype", [(2**62, torch.int64), (3e38, torch.float32)], ids=str)
def test_overflow_is_an_error(target, method, weight, dtype):
    graph = arcs(f"0>1:{weight} 1>2:{weight}", dtype, 4).to(target.device)
    with pytest.raises(OverflowError, match="overflows"):
        method(graph, 0)
    assert method(graph, 1).reached.tolist() == [False, True, True, False]


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: arcs("0>1:1 2>1:-4"), r"edge 1 \(2 -> 1\) is negative"),
        (lambda: Graph([[2, 0], [1, 1]], [nan, 1]), r"edge 0 \(2 -> 1\) is NaN"),
        (lambda: Graph([[0], [2]], num_nodes=2), "edge 0 .* out of range"),
        (lambda: Graph([[0], [2**40]]), "limit"),
        (lambda: Graph([[0.0], [1.0]]), "must be integers"),
        (lambda: Graph([[0], [1]], [1, 2]), "lengths differ"),
        (lambda: sssp([[0], [1]], 2), "source 2 is out of range"),
        (lambda: par_dijkstra([[0], [1]], -1), "source -1 is out of range"),
        (lambda: sssp([[0], [1]], 0, cutoff=nan), "cutoff"),
        (lambda: sssp([[0], [1]], 0).path(1), "predecessors=True"),
        (lambda: sssp(arcs("0>1:0.5"), 0, dtype=torch.int64), "whole numbers"),
        (lambda: sssp(arcs("0>1:3e9"), 0, dtype=torch.int32), "overflows torch.int32"),
        (lambda: torchpq.all_pairs([[0], [1]], [0, 1]), "edge 0 joins two graphs"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises((ValueError, TypeError, OverflowError), match=cause):
        call()


def test_threads_and_progress(capsys, request):
    request.addfinalizer(functools.partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    graph = Graph(*grid(100, 100))
    with torch.inference_mode():
        paths = sssp(graph, range(64), targets=range(0, 10_000, 7), progress=True)
    assert np.array_equal(floats(paths), dijkstra(to_scipy(graph), indices=range(64))[:, ::7])
    assert "64/64" in capsys.readouterr().err


@pytest.mark.parametrize("batch", [1, 4])
def test_par_dijkstra_stops_at_its_targets(target, batch, monkeypatch):
    """The source reaches most vertices at once, so they are queued when the target is settled."""
    target.skip_if_interpreted()
    n_nodes = 600
    graph = Graph(*dense_dag(n_nodes, 150_000)).to(target.device)
    n_rounds = []
    if target.backend == "cpu":
        loop = importlib.import_module("torchpq.shortest_paths.cpu_dijkstra")
        heap = loop.CpuHeap(torch.int64, n_nodes)
        monkeypatch.setattr(loop, "CpuHeap", lambda *args: heap)
        monkeypatch.setattr(loop, "_EDGES_PER_CALL", 1)
    else:
        rounds = importlib.import_module("torchpq_kernels.gpu.shortest_paths.par_dijkstra").Rounds
        status = rounds.status
        monkeypatch.setattr(rounds, "status", lambda self: n_rounds.append(status(self)[0]) or status(self))
    paths = par_dijkstra(graph, 0, batch=batch, targets=[40], predecessors=True)
    assert paths.path(40).tolist() == list(range(41))
    assert heap.size() > n_nodes // 3 if target.backend == "cpu" else n_rounds[-1] < 100


def test_a_fractional_cutoff_on_integer_weights():
    assert sssp([[0, 1], [1, 2]], 0, edge_weight=[2, 1], cutoff=2.5).reached.tolist() == [True, True, False]


@pytest.mark.parametrize("weight", [2**31 - 1, 2**31, 2**32])
def test_integer_weights_around_the_limit_of_int32(weight):
    assert sssp([[0, 1], [1, 2]], 0, edge_weight=[weight, 1]).distances.tolist() == [0, weight, weight + 1]
    beyond = sssp([[0, 0], [1, 2]], 0, edge_weight=[weight, 1], cutoff=weight - 1)
    assert beyond.reached.tolist() == [True, False, True]


def test_a_distance_that_would_look_unreached_is_an_overflow():
    assert sssp([[0], [1]], 0, edge_weight=[2**31 - 2], dtype=torch.int32).reached.all()
    with pytest.raises(OverflowError, match="int32"):
        sssp([[0], [1]], 0, edge_weight=[2**31 - 1], dtype=torch.int32)
