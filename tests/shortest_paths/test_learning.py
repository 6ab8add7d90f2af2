import pytest
import torch
from torch_geometric.data import Batch, Data

from torchpq import Graph, all_pairs, grid_distances, par_dijkstra, sssp
from torchpq.generators import grid
from torchpq.transforms import AddDistances


@pytest.mark.parametrize("options", [{}, {"nearest": True}, {"targets": [8, 4, 8]}], ids=str)
def test_gradcheck(target, options):
    target.skip_if_interpreted()
    graph = Graph(grid(3, 3)[0][:, :12], directed=False).to(target.device)
    weights = (torch.rand(12, dtype=torch.float64, device=target.device) + 0.1).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda w: sssp(graph, [0, 5], edge_weight=w, **options).distances, weights, nondet_tol=1e-12
    )


@pytest.mark.parametrize("learning", [False, True])
def test_all_pairs_of_a_batch(target, learning):
    sizes = target.size([5, 1, 40, 2], [3, 1, 2])
    graphs = [Data(None, torch.randint(n, (2, 2 * n)), edge_weight=torch.rand(2 * n), num_nodes=n) for n in sizes]
    batch = Batch.from_data_list(graphs).to(target.device)
    batch.edge_weight.requires_grad_(learning)
    expected = torch.full((len(sizes), max(sizes), max(sizes)), torch.inf)
    for i, n in enumerate(sizes):
        expected[i, :n, :n] = sssp(graphs[i], range(n), backend="cpu").distances
    distances = all_pairs(batch)
    assert torch.equal(distances.cpu(), expected)
    if learning:
        total = distances[distances.isfinite()].sum()
        total.backward()
        torch.testing.assert_close(batch.edge_weight.grad @ batch.edge_weight, total)


def test_transforms_give_attributes_that_batch():
    graphs = [Data(edge_index=grid(1, n)[0], num_nodes=n) for n in (2, 3)]
    batch = Batch.from_data_list([AddDistances([0], "anchored")(AddDistances()(graph)) for graph in graphs])
    assert batch.anchored.tolist() == [[0], [1], [0], [1], [2]]
    assert batch[1].distances.view(3, 3).tolist() == all_pairs(batch)[1].tolist() == [[0, 1, 2], [1, 0, 1], [2, 1, 0]]


@pytest.mark.parametrize("method", [sssp, par_dijkstra])
@pytest.mark.parametrize(
    "source, options", [(0, {}), ([0, 3, 5], {"targets": [8, 1]}), ([0, 3], {"nearest": True})], ids=str
)
def test_a_batch_of_weights_equals_a_loop(target, method, source, options):
    target.skip_if_interpreted()
    graph = Graph(grid(3, 3)[0]).to(target.device)
    weights = torch.randint(3, (3, graph.num_edges), device=target.device).float().requires_grad_()
    paths = method(graph, source, edge_weight=weights, predecessors=True, **options)
    sources = source if "targets" in options else [source] * 3
    loop = [sssp(graph, s, edge_weight=w, predecessors=True, **options) for s, w in zip(sources, weights, strict=True)]
    distances = torch.stack([each.distances for each in loop])
    assert torch.equal(paths.distances, distances)
    assert [edges.tolist() for edges in paths.edges(8)] == [each.edges(8).tolist() for each in loop]
    assert torch.equal(*(torch.autograd.grad(either.sum(), weights)[0] for either in (paths.distances, distances)))


def test_edges_tell_parallel_edges_apart(target):
    graph = Graph([[2, 0, 0, 3], [1, 1, 1, 0]], [4, 9, 2, 1], num_nodes=5, directed=False).to(target.device)
    paths = sssp(graph, 3, predecessors=True)
    assert [paths.edges(v).tolist() for v in (2, 3, 4)] == [[3, 2, 0], [], []]


@pytest.mark.parametrize("built", [False, True])
def test_function_transforms(built):
    edges, weights = grid(3, 3)[0], torch.rand(4, 24, dtype=torch.float64)
    graph, sources = Graph(edges) if built else edges, torch.tensor([0, 2, 4, 8])

    def distances(w, source):
        return sssp(graph, source, edge_weight=w).distances

    def loss(w, source):
        return distances(w, source).square().sum()

    tracked = weights.clone().requires_grad_()
    (expected,) = torch.autograd.grad(loss(tracked, sources), tracked)
    torch.testing.assert_close(torch.func.grad(loss)(weights, sources), expected)
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(loss))(weights, sources), expected)
    torch.testing.assert_close(torch.func.grad(lambda w: torch.func.vmap(loss)(w, sources).sum())(weights), expected)
    many = torch.func.vmap(distances, (0, None))(weights, sources)
    assert torch.equal(many, torch.stack([distances(w, sources) for w in weights]))
    fixed = Graph(edges, weights[0])
    assert torch.equal(torch.func.vmap(lambda s: sssp(fixed, s).distances)(sources), many[0])
    torch.testing.assert_close(torch.func.jacrev(distances)(weights[0], 0) @ weights[0], many[0, 0])
    assert torch.autograd.gradgradcheck(lambda w: loss(w, 0), tracked[0])
    with pytest.raises(ValueError, match="negative"):
        torch.func.vmap(loss, (0, None))(-weights, 0)


def test_a_graph_follows_the_weights_that_are_being_learned(target):
    weights = torch.nn.Parameter(torch.tensor([2.0, 5, 9]))
    graph = Graph([[0, 1, 0], [1, 2, 2]], weights).to(target.device)
    sssp(graph, 0).distances[2].backward()
    torch.optim.SGD([weights], lr=1).step()
    with torch.no_grad():
        assert sssp(graph, 0).distances.tolist() == all_pairs(graph)[0, 0].tolist() == [0, 1, 5]
    assert graph.weights.tolist() == [1, 9, 4]


def test_deterministic_gradients(target, request):
    """Each run of the simulator orders the atomics in another way."""

    def gradients(device, backend):
        weights = lengths.clone().to(device).requires_grad_()
        field = grid_distances(weights[: side**2].view(side, side), seeds.to(device), backend=backend)
        paths = sssp(edges.to(device), 0, edge_weight=weights, backend=backend)
        ((paths.distances + field.flatten()) * shares.to(device)).sum().backward()
        return weights.grad.tolist()

    side = target.size(24, 4)
    edges, _ = grid(side, side)
    lengths = torch.rand(edges.shape[1])
    shares = torch.randn(side**2)
    seeds = torch.arange(side**2).view(side, side) == 0
    request.addfinalizer(lambda: torch.use_deterministic_algorithms(mode=False))
    torch.use_deterministic_algorithms(mode=True)
    assert gradients(target.device, None) == gradients(target.device, None) == gradients("cpu", "cpu")
