"""Nearest vertices, the paths of all pairs, and sets of sources."""

import heapq
from math import inf

import pytest
import torch
from torch_geometric.data import Batch, Data

from advice import keywords, refusal
from torchpq import Graph, all_pairs, all_pairs_paths, nearest_vertices, par_dijkstra, sssp
from torchpq.shortest_paths import pairs
from torchpq.transforms import AddDistances


def settle(edges, weights, source, k, cutoff):
    rows = sorted(zip(*edges.tolist(), weights.tolist(), strict=True))
    settled = {}
    heap = [(0, source)]
    while heap and len(settled) < k:
        distance, u = heapq.heappop(heap)
        if u not in settled and distance <= cutoff:
            settled[u] = distance
            for _, v, weight in (row for row in rows if row[0] == u):
                heapq.heappush(heap, (distance + weight, v))
    return list(settled.items())


@pytest.mark.parametrize(
    "k, cutoff, dtype",
    [
        (5, None, torch.float32),
        (32, 2, torch.int64),
        (1, None, torch.int64),
        (40, None, torch.float64),
        (600, 9, torch.float32),
    ],
    ids=str,
)
def test_nearest_vertices_settle_as_in_dijkstras_algorithm(target, k, cutoff, dtype):
    """Weights of 0 make ties that a sort by distance and number would break in another way. Vertex 1 is a hub."""
    if k != 5:
        target.skip_if_interpreted()
    n = target.size(90, 9)
    edges = torch.randint(n, (2, 4 * n))
    edges[0, :n] = 1
    weights = torch.randint(4, (4 * n,))
    graph = Graph(edges, weights.to(dtype), n + 1).to(target.device)
    vertices, distances = nearest_vertices(graph, k, cutoff=cutoff)
    padding = -1, inf if dtype.is_floating_point else 2**63 - 1
    for source in range(n + 1):
        expected = settle(edges, weights, source, k, inf if cutoff is None else cutoff)
        found = zip(vertices[source].tolist(), distances[source].tolist(), strict=True)
        assert list(found) == expected + [padding] * (k - len(expected))
    assert torch.equal(nearest_vertices(graph, k, [3, 1], cutoff=cutoff)[0], vertices[[3, 1]])
    assert torch.equal(nearest_vertices(graph, k, 3, cutoff=cutoff)[1], distances[3])


def test_nearest_vertices_around_a_hub_that_outgrows_the_scratch():
    star = torch.stack([torch.zeros(20_000).long(), torch.arange(20_000, 0, -1)])
    vertices, _ = nearest_vertices(Graph(star, directed=False), 3, [5, 0, 9])
    assert vertices.tolist() == [[5, 0, 1], [0, 1, 2], [9, 0, 1]]


def test_nearest_vertices_of_odd_input(target):
    target.skip_if_interpreted()
    line = torch.tensor([[0, 1], [1, 2]], device=target.device)
    assert nearest_vertices(line, 0)[0].shape == (3, 0) and nearest_vertices(line, 2, [])[1].shape == (0, 2)
    learned = torch.tensor([1, inf], device=target.device, requires_grad=True)
    vertices, distances = nearest_vertices(line, 3, 0, edge_weight=learned)
    assert vertices.tolist() == [0, 1, -1] and not distances.requires_grad
    for weights in [2**62] * 2, torch.full((2,), 3e38, device=target.device):
        [advice] = keywords(refusal(nearest_vertices, line, 3, edge_weight=weights))
        assert nearest_vertices(line, 3, 0, edge_weight=weights, **advice)[0].tolist() == [0, 1, 2]
    assert "out of range" in refusal(nearest_vertices, line, 1, [3])
    assert "at least 0" in refusal(nearest_vertices, line, -1)
    assert "one weight for each edge" in refusal(nearest_vertices, line, 1, edge_weight=[[1, 1]] * 2)


def draw_graphs(sizes):
    return [
        Data(edge_index=torch.randint(max(n, 1), (2, 2 * n)), edge_weight=torch.randint(3, (2 * n,)), num_nodes=n)
        for n in sizes
    ]


@pytest.mark.parametrize("kind", ["small", "large", "learned", "undirected"])
def test_the_paths_of_all_pairs_are_those_of_sssp(target, kind, monkeypatch):
    if kind != "small":
        target.skip_if_interpreted()
    monkeypatch.setattr(pairs, "_DISTANCES_PER_CHUNK", 5000)
    batch = Batch.from_data_list(draw_graphs(target.size([7, 0, 1, 130 if kind == "large" else 33, 12], [3, 2])))
    weights = batch.edge_weight.float().requires_grad_() if kind == "learned" else batch.edge_weight
    graph = Graph(batch.edge_index, weights, batch.num_nodes, kind != "undirected").to(target.device)
    distances, edges = all_pairs_paths(graph, batch.batch.to(target.device), max_edges=3, fill=-1)
    assert torch.equal(distances, all_pairs(graph, batch.batch.to(target.device), fill=-1))
    assert distances.requires_grad == (kind == "learned")
    whole = sssp(graph.to("cpu"), range(batch.num_nodes), predecessors=True, backend="cpu")
    expected_distances = torch.full(distances.shape, -1, dtype=distances.dtype)
    expected_edges = torch.full(edges.shape, -1)
    for v, b in enumerate(batch.batch.tolist()):
        first, end = batch.ptr[b : b + 2].tolist()
        column = whole.distances[first:end, v].detach()
        expected_distances[b, : end - first, v - first] = column.where(whole.reached[first:end, v], -1)
        for u, path in enumerate(whole.edges(v)[first:end]):
            expected_edges[b, u, v - first, : len(path)] = path[:3]
    assert torch.equal(distances.cpu(), expected_distances) and torch.equal(edges.cpu(), expected_edges)


def test_odd_input_to_all_pairs():
    assert all_pairs_paths([[0], [1]], max_edges=0)[1].shape == (1, 2, 2, 0)
    assert all_pairs_paths(torch.empty(2, 0).long(), max_edges=2)[1].shape == (0, 0, 0, 2)
    for fill in inf, 0.5, 2**63:
        [advice] = keywords(refusal(all_pairs, [[0], [1]], fill=fill))
        assert all_pairs([[0], [1]], fill=fill, **advice)[0, 1, 0] == fill
    weights = torch.ones(1, requires_grad=True)
    all_pairs([[0], [1]], edge_weight=weights, fill=9).sum().backward()
    assert weights.grad == 1


def test_add_distances_with_paths():
    graphs = draw_graphs([4, 6])
    batch = Batch.from_data_list([AddDistances(max_edges=2, fill=510, unweighted=True)(data) for data in graphs])
    distances, edges = all_pairs_paths(graphs[1], max_edges=2, fill=510, unweighted=True)
    assert torch.equal(batch[1].path_edges.view(6, 6, 2), edges[0])
    assert torch.equal(batch[1].distances, distances.flatten())
    assert torch.equal(AddDistances(fill=510, unweighted=True)(graphs[1]).distances, distances.flatten())
    assert "no anchors" in refusal(AddDistances, [0], max_edges=2)


@pytest.mark.parametrize("method", [sssp, par_dijkstra])
def test_sets_of_sources(target, method):
    n = target.size(50, 6)
    edges = torch.randint(n, (2, 3 * n), device=target.device)
    weights = torch.rand(3 * n, device=target.device, requires_grad=True)
    graph = Graph(edges, weights, n)
    mask = torch.rand(3, n, device=target.device) < torch.tensor([[0.4], [0], [0.2]], device=target.device)
    paths = method(graph, mask, nearest=True, predecessors=True)
    rows = [sssp(graph, row.nonzero()[:, 0], nearest=True, predecessors=True) for row in mask]
    for name in "distances", "nearest", "predecessors":
        assert torch.equal(getattr(paths, name), torch.stack([getattr(row, name) for row in rows]))
    assert torch.equal(method(graph, mask[0].tolist(), targets=[1, 2]).distances, rows[0].distances[1:3])
    totals = paths.distances[paths.reached].sum(), sum(row.distances[row.reached].sum() for row in rows)
    torch.testing.assert_close(*(torch.autograd.grad(total, weights)[0] for total in totals))
    assert f"[{n}] or [S, {n}]" in refusal(method, graph, mask[:, 1:])
