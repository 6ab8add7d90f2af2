"""Shortest paths for tensors on a device that has no kernels, or whose kernels are not wanted."""

import copy
import sys

import pytest
import torch

import torchpq
from torchpq import Graph, generators
from torchpq._core import backend, placement


@pytest.fixture(params=["mps", "no Triton", "argument", "variable"])
def elsewhere(request, gpu, monkeypatch):
    """A device, and the options that send its work to the host."""
    kernels = pytest.importorskip("torchpq_kernels.gpu.primitives.launch")
    monkeypatch.setattr(kernels.Kernel, "__getitem__", lambda *args: pytest.fail("a kernel was launched"))
    if request.param == "mps":
        if "gpusim.pretend" not in sys.modules:
            pytest.skip("needs the pretend devices")
        return torch.device("mps", 0), {}
    if request.param == "no Triton":
        monkeypatch.setitem(sys.modules, "triton", None)
        for cached in placement._has_triton, backend._check_triton:
            cached.cache_clear()
            request.addfinalizer(cached.cache_clear)
    if request.param == "variable":
        monkeypatch.setenv("TORCHPQ_BACKEND", "cpu")
    return torch.device("cuda", 0), {"backend": "cpu"} if request.param == "argument" else {}


def assert_same_as_on_the_host(solve, device, options):
    found = solve(device, **options)
    assert [tensor.device for tensor in found] == [device] * len(found)
    assert [tensor.tolist() for tensor in found] == [tensor.tolist() for tensor in solve("cpu")]


def test_graphs(elsewhere):
    edges, lengths = generators.grid(3, 4)

    def solve(device, **options):
        weights = lengths.float().to(device).requires_grad_()
        sources = torch.tensor([0, 7], device=device)
        paths = torchpq.sssp(edges.to(device), sources, edge_weight=weights, nearest=True, predecessors=True, **options)
        pairs = torchpq.all_pairs(edges.to(device), sources.new_zeros(12), edge_weight=weights, **options)
        (paths.distances.sum() + pairs.sum()).backward()
        found = [paths.distances, paths.reached, paths.nearest, paths.predecessors, paths.path(5), paths.edges(5)]
        for graph in Graph(edges, lengths).to(device), copy.deepcopy(Graph(edges.to(device), lengths.tolist())):
            paths = torchpq.par_dijkstra(graph, 0, targets=sources, predecessors=True, **options)
            found += [paths.distances, paths.predecessors, torchpq.all_pairs(graph, **options)]
        found += [
            *torchpq.nearest_vertices(graph, 3, **options),
            *torchpq.all_pairs_paths(graph, max_edges=2, **options),
        ]
        return [*found, torchpq.sssp(graph, paths.reached.repeat(6), **options).distances, pairs, weights.grad]

    assert_same_as_on_the_host(solve, *elsewhere)


def test_a_graph_follows_its_parameter(elsewhere):
    device, options = elsewhere
    weights = torch.nn.Parameter(torch.ones(2, device=device))
    graph = Graph(torch.tensor([[0, 1], [1, 2]], device=device), weights)
    with torch.no_grad():
        weights += 1
    assert torchpq.sssp(graph, 0, **options).distances.tolist() == [0, 2, 4]


def test_grids(elsewhere):
    maps = torch.randint(1, 9, (3, 2, 4, 5)).float()

    def solve(device, **options):
        costs, image, initial = (part.clone().to(device).requires_grad_() for part in maps)
        markers = (maps[0, 0] > 6).long().to(device)
        field = torchpq.grid_distances(costs, markers > 0, image=image[:, None], initial=initial, **options)
        length, mask = torchpq.grid_path(costs, markers.new_zeros(2), markers > 0, smoothing=5, **options)
        (field.sum() + length.sum() + mask[:, 0].sum()).backward()
        nearest = torchpq.grid_nearest(1, markers, image=image, **options)
        route = torchpq.grid_route(costs, (0, 0), (3, 4), spacing=2, **options)
        return [field, length, mask, *nearest, *route, costs.grad, image.grad, initial.grad]

    assert_same_as_on_the_host(solve, *elsewhere)


def test_what_is_refused(elsewhere):
    device, options = elsewhere
    costs = torch.ones(2, 2, dtype=torch.int64, device=device)
    with pytest.raises(ValueError, match="seeds is on the device 'cpu'"):
        torchpq.grid_distances(costs, torch.ones(2, 2, dtype=torch.bool), **options)
    if device.type == "mps":
        assert torchpq.grid_path(costs, (0, 0), (1, 1))[0].dtype == torch.float32
        assert torchpq.sssp(costs, 0, edge_weight=[0.5, 1.5]).distances.dtype == torch.float32
        with pytest.raises(TypeError, match="has no float64"):
            torchpq.sssp(costs, 0, dtype=torch.float64)
    if device.type == "mps" or sys.modules["triton"] is None:
        with pytest.raises((ValueError, RuntimeError), match=r"no backend|needs the triton package"):
            torchpq.sssp(costs, 0, backend="triton")
