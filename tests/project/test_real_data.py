import sys

import numpy as np
import pytest
import torch
from scipy.sparse.csgraph import dijkstra

from grid_paths import read_map
from puzzle import Puzzle, read_korf
from sssp import to_scipy
from torchpq import (
    beam_search,
    best_first_search,
    best_first_search_many,
    grid_distances,
    grid_route,
    par_dijkstra,
    read_graph,
    sssp,
)


@pytest.mark.parametrize(
    "name, n_nodes, n_edges",
    [
        ("USA-road-d.NY.gr.gz", 264_346, 733_846),
        ("rome99.gr", 3353, 8870),
        ("netscience.mtx", 1589, 5484),
        ("bcspwr10.mtx", 5300, 21_842),
        ("Wiki-Vote.txt.gz", 7115, 103_689),
    ],
)
def test_graphs_give_scipys_distances(target, data, name, n_nodes, n_edges):
    target.skip_if_interpreted()
    graph = read_graph(data / name)
    assert (graph.num_nodes, graph.num_edges) == (n_nodes, n_edges)
    simulated = target.backend == "triton" and "gpusim" in sys.modules  # par_dijkstra takes minutes there on New York
    for method in [sssp] if simulated and n_nodes > 10**5 else [sssp, par_dijkstra]:
        paths = method(graph.to(target.device), 0)
        assert np.array_equal(
            paths.distances.double().where(paths.reached, np.inf).cpu(), dijkstra(to_scipy(graph), indices=0)
        )


@pytest.mark.parametrize("kind, source", [("directed", 1), ("undirected", 2)])
def test_ldbc_answers(target, data, kind, source):
    graph = read_graph(data / f"example-{kind}.e", directed=kind == "directed")
    ids, expected = np.loadtxt(data / f"example-{kind}-SSSP", unpack=True)
    assert list(graph.labels) == ids.tolist()
    np.testing.assert_allclose(sssp(graph.to(target.device), graph.labels.index(source)).distances.cpu(), expected)


@pytest.mark.parametrize("name", ["arena.map", "Berlin_0_256.map"])
@pytest.mark.slow
def test_moving_ai_lengths(data, name):
    grid, queries, lengths = read_map(str(data / name))
    np.testing.assert_allclose([result.cost for result in grid.solve(queries)], lengths, atol=1e-3)


@pytest.mark.parametrize("name", ["arena.map", pytest.param("Berlin_0_256.map", marks=pytest.mark.slow)])
def test_moving_ai_lengths_without_cutting_corners(target, data, name):
    target.skip_if_interpreted()
    grid, queries, lengths = read_map(str(data / name))
    chosen = slice(None, None, len(queries) // 3 if "gpusim" in sys.modules else 1)
    costs = torch.where(grid.free, 1.0, torch.inf).to(target.device, torch.float64)
    starts, goals = queries[chosen].view(-1, 2, 2).flip(2).unbind(1)
    ours, _ = grid_route(costs, starts, goals, spacing=1, cut_corners=False)
    np.testing.assert_allclose(ours.cpu(), lengths[chosen], atol=1e-3)


@pytest.mark.slow
def test_korf_optimal(data):
    puzzle, instances = Puzzle(), read_korf(data / "korf100.txt")
    for start, length in map(instances.get, (12, 19, 31, 42, 48, 55, 73, 79, 85, 94)):
        assert best_first_search(start, puzzle.expand, puzzle.is_goal, puzzle.manhattan).cost == length


@pytest.mark.parametrize("method", ["weighted", "beam"])
@pytest.mark.slow
def test_all_of_korfs_instances_get_solutions(data, method):
    puzzle, (starts, lengths) = Puzzle(), zip(*read_korf(data / "korf100.txt").values(), strict=True)
    callbacks = puzzle.expand, puzzle.is_goal, puzzle.manhattan
    if method == "beam":
        results = [beam_search(start, *callbacks) for start in starts]
    else:
        results = best_first_search_many(torch.stack(starts), *callbacks, weight=2)
    for start, length, result in zip(starts, lengths, results, strict=True):
        assert result.found and result.lower_bound <= length <= result.cost == len(result.actions) <= 2 * length
        assert torch.equal(result.states[[0, -1]], torch.stack([start, puzzle.goal]))
        children, _ = puzzle.expand(result.states[:-1])
        assert torch.equal(children[range(len(children)), result.actions], result.states[1:])


@pytest.mark.parametrize("card", [40, 304], indirect=True)
def test_the_main_jobs_on_the_smallest_and_the_largest_card(target, card, data, host_fallbacks):
    """`par_dijkstra` stops at a hundredth of New York, because the whole takes the simulator many minutes."""
    if target.device == "cuda":
        pytest.skip("the simulator runs it on CPU tensors")
    graph = read_graph(data / "USA-road-d.NY.gr.gz")
    truth = dijkstra(to_scipy(graph), indices=0)
    assert np.array_equal(sssp(graph, 0).distances, truth)
    cutoff = np.quantile(truth, 0.01)
    paths = par_dijkstra(graph, 0, cutoff=cutoff)
    assert np.array_equal(paths.distances[paths.reached], truth[truth <= cutoff])

    puzzle = Puzzle()
    start, length = read_korf(data / "korf100.txt")[12]
    assert best_first_search(start, puzzle.expand, puzzle.is_goal, puzzle.manhattan).cost == length

    costs = torch.where(read_map(str(data / "Berlin_0_256.map"))[0].free, 1.0, torch.inf)
    seeds = torch.rand(costs.shape) < 2e-4
    assert torch.equal(grid_distances(costs, seeds), grid_distances(costs, seeds, backend="cpu"))
    assert not host_fallbacks
