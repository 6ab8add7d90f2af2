"""What the cpu backend does only on large inputs. Each test asserts that it took that way."""

import pickle
import subprocess
import sys
from math import inf, nan
from pathlib import Path

import pytest
import torch

from torchpq import Graph, generators, grid_distances, grid_path, grid_route, par_dijkstra, sssp
from torchpq.grids import point_to_point
from torchpq_kernels import cpu_policy
from torchpq_kernels.cpu.shortest_paths import local_dijkstra, near_far_threads


def spy(monkeypatch, owner, name):
    """A list that gets the result of each call."""
    results = []
    function = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: results.append(function(*args)) or results[-1])
    return results


@pytest.fixture
def scattered(monkeypatch):
    monkeypatch.setattr(cpu_policy, "MIN_VERTICES_PER_THREAD", 10_000)
    generator = torch.Generator().manual_seed(0)
    edges = torch.randint(200_000, (2, 2_400_000), generator=generator)
    return edges, torch.rand(2_400_000, generator=generator)


@pytest.mark.parametrize("n_threads", [2, 5])
@pytest.mark.parametrize("kind", ["floats", "ties", "unweighted", "cutoff", "targets"])
def test_threads_share_large_rounds(scattered, kind, n_threads, monkeypatch):
    edges, weights = scattered
    graph = Graph(edges, {"ties": (4 * weights).int(), "unweighted": None}.get(kind, weights))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    runs = spy(monkeypatch, near_far_threads.ThreadedRounds, "run")
    whole = sssp(graph, 0).distances
    options = {"cutoff": {"cutoff": whole.quantile(0.7) if kind == "cutoff" else 0}, "targets": {"targets": range(99)}}
    alone = sssp(graph, 0, **options.get(kind, {})).distances
    assert not runs
    monkeypatch.setattr(torch, "get_num_threads", lambda: n_threads)
    assert torch.equal(sssp(graph, 0, **options.get(kind, {})).distances, alone) and runs
    runs.clear()
    assert torch.equal(sssp(graph, [0] * n_threads).distances[1], whole) and not runs


def test_a_star_stays_on_one_thread(monkeypatch):
    """Its frontier is large, but has no work ahead that could repay partitioning it."""
    leaves = torch.arange(1, 2**19)
    weights = torch.rand(len(leaves))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    runs = spy(monkeypatch, near_far_threads.ThreadedRounds, "run")
    paths = sssp(torch.stack([0 * leaves, leaves]), 0, edge_weight=weights)
    assert torch.equal(paths.distances[1:], weights) and not runs


def test_a_hub_is_deferred_until_its_partition_has_capacity(scattered, monkeypatch):
    edges, weights = scattered
    hub = sssp(edges, 0, edge_weight=weights).distances.median(0).indices
    spokes = torch.stack([hub.expand(500_000), edges[1, :500_000]])
    graph = Graph(torch.cat([edges, spokes], 1), torch.cat([weights, weights[:500_000]]))
    expected = par_dijkstra(graph, 0).distances
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    partitions = spy(monkeypatch, near_far_threads, "_run_partition")
    assert torch.equal(sssp(graph, 0).distances, expected) and any(n_missing for *_, n_missing in partitions)


def test_a_large_frontier_of_cells():
    costs = torch.randint(1, 9, (400, 400)).float()
    seeds = torch.rand(400, 400) < 0.3
    initial = 30 * torch.rand(400, 400)
    assert seeds.sum() > cpu_policy.MIN_SORTED_FRONTIER
    field = grid_distances(costs, seeds, initial=initial)
    around = torch.nn.functional.unfold(torch.nn.functional.pad(field, [1] * 4, value=inf)[None], 3)
    offers = costs + around[[0, 1, 2, 3, 5, 6, 7, 8]].amin(0).view(400, 400)
    assert torch.equal(field, offers.minimum(initial.where(seeds, inf)))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says what the peak was")
@pytest.mark.parametrize("work, most", [("pairs", 1.2), ("short beam", 100)])
def test_peak_memory(work, most):
    said = subprocess.check_output(
        [sys.executable, "-m", "bench.peaks", work], cwd=Path(__file__).parents[2], text=True
    )
    assert float(said.partition(": ")[2].split()[0]) < most


def describe(paths, targets):
    parts = [paths.distances, paths.predecessors, paths.nearest]
    for target in targets:
        for found in paths.path(target), paths.edges(target):
            parts += found if isinstance(found, list) else [found]
    return [None if part is None else part.tolist() for part in parts]


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("dtype", [torch.int64, torch.float32], ids=str)
def test_a_near_target_needs_only_a_local_search(directed, dtype, monkeypatch):
    """Weights of 0 to 2 make many ties, and the last vertex has no edge."""
    edges, weights = generators.grid(40, 40)
    chosen = torch.randperm(edges.shape[1])[: 5000 if directed else 2000]
    graph = Graph(edges[:, chosen], (weights[chosen] % 3).to(dtype), 1601, directed)
    monkeypatch.setattr(cpu_policy, "VERTICES_PER_LOCAL_EDGE", 1)
    monkeypatch.setattr(local_dijkstra, "_FIRST_CAPACITY", 2)
    n_local = 0
    for v in range(100, 1500, 100):
        for source, targets, options in (
            (v, [v + 41, v, v + 41], {}),
            ([v, v + 2], [v + 1], {"dtype": torch.float16}),
            ([v + 3, v, v], [v + 40, v + 2], {"nearest": True}),
            (v, [1600, v + 1], {"cutoff": 3}),
        ):
            monkeypatch.setattr(cpu_policy, "MIN_VERTICES_FOR_LOCAL_SEARCH", inf)
            expected = describe(sssp(graph, source, targets=targets, predecessors=True, **options), targets)
            monkeypatch.setattr(cpu_policy, "MIN_VERTICES_FOR_LOCAL_SEARCH", 0)
            paths = (sssp if v % 200 else par_dijkstra)(graph, source, targets=targets, predecessors=True, **options)
            assert describe(paths, targets) == describe(pickle.loads(pickle.dumps(paths)), targets) == expected
            n_local += paths._tree.parents.shape[1] < 800
    assert n_local > 30


def test_a_far_target_gets_the_whole_search(monkeypatch):
    graph = Graph(*generators.grid(520, 520))
    whole = sssp(graph, 0).distances
    for target, is_near in (3, True), (520**2 - 1, False):
        paths = sssp(graph, 0, targets=[target], predecessors=True)
        assert paths.distances == whole[target] and (paths._tree.vertices is not None) == is_near


def plan(costs, start, goal, **options):
    costs = costs.clone().requires_grad_()
    lengths, mask = grid_path(costs, start, goal, **options)
    lengths.nan_to_num(posinf=0).sum().backward()
    return lengths, mask, costs.grad, grid_route(costs, start, goal, **options)[1]


@pytest.mark.parametrize("kind", ["random", "open", "detour", "far detour", "free", "walled in", "batch", "volume"])
def test_near_ends_cost_their_window(kind, monkeypatch):
    costs = torch.ones(400, 400) if kind == "open" else torch.randint(1, 5, (400, 400)).float()
    start, goal = torch.tensor([[200, 4], [205, 10]])
    options = {}
    if "detour" in kind:
        costs[202, : 40 if kind == "detour" else 399] = inf
    elif kind == "free":  # the cheapest way leaves the first window, though that has a way too
        costs[200, :60] = costs[205, :60] = costs[200:205, 59] = 0
        costs[201:205, :59] = 9
    elif kind == "walled in":
        costs[198:203, 2:7] = inf
        costs[200, 4] = 1
    elif kind == "batch":
        costs = torch.stack([costs, costs.T])
        start = torch.stack([start, start + 3])
        options = {"image": torch.rand(2, 1, 400, 400), "spacing": (1, 2), "cut_corners": False}
    elif kind == "volume":
        costs = costs.expand(3, -1, -1)
        start, goal = torch.tensor([[0, 200, 4], [2, 205, 10]])
        options = {"dims": 3}
    with monkeypatch.context() as patch:
        patch.setattr(cpu_policy, "MIN_CELLS_FOR_WINDOW", inf)
        expected = plan(costs, start, goal, **options)
    leaves = spy(monkeypatch, point_to_point, "_touches_inner_border")
    torch.testing.assert_close(plan(costs, start, goal, **options), expected, rtol=0, atol=0)
    assert leaves[0] == (kind in ("detour", "far detour", "free"))
    assert leaves[-1] or kind != "far detour"


@pytest.mark.parametrize("fault", [nan, -nan, -1.0])
def test_a_fault_outside_the_window_is_reported(fault):
    costs = torch.ones(600, 600)
    costs[0, :2] = torch.tensor([inf, -0.0])
    assert grid_path(costs, (9, 9), (9, 11))[0] == grid_path(costs.abs(), (9, 9), (9, 11))[0] == 2
    costs[0, 1] = 0
    costs[599, 5] = fault
    with pytest.raises(ValueError, match=r"costs\[599, 5\]"):
        grid_path(costs, (9, 9), (9, 11))


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("direction", [-1, 1])
def test_a_cheap_detour_through_each_face_of_the_window(axis, direction, monkeypatch):
    monkeypatch.setattr(cpu_policy, "MIN_CELLS_FOR_WINDOW", 0)
    monkeypatch.setattr(cpu_policy, "MIN_WINDOW_MARGIN", 1)
    costs = torch.full((61, 61), 9.0)
    rows = torch.arange(12) * direction + 30
    costs[rows, 29] = costs[rows, 32] = costs[rows[-1], 29:33] = 0
    ends = [(30, 29), (30, 32)]
    if axis:
        costs = costs.T
        ends = [end[::-1] for end in ends]
    assert grid_path(costs, *ends)[0] == 0
