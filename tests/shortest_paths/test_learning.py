import pytest
import torch
from torch_geometric.data import Batch, Data

from torchpq import Graph, all_pairs, sssp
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
