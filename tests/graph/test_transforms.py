"""`AddDistances`, with each combination of its options."""

import pytest
import torch
from torch_geometric.data import Batch, Data

from advice import refusal
from torchpq.transforms import AddDistances


def new_path():
    return Data(edge_index=torch.tensor([[0, 1], [1, 2]]), num_nodes=3)


def new_triangle():
    return Data(edge_index=torch.tensor([[0, 1, 2], [1, 2, 0]]), num_nodes=3)


@pytest.mark.parametrize("max_edges", [None, 2])
def test_fill_with_a_cutoff(max_edges):
    data = AddDistances(fill=-1, cutoff=1, max_edges=max_edges)(new_path())
    assert data.distances.view(3, 3).tolist() == [[0, 1, -1], [-1, 0, 1], [-1, -1, 0]]
    if max_edges:
        assert data.path_edges[:3].tolist() == [[-1, -1], [0, -1], [-1, -1]]


def test_fill_with_anchors():
    assert AddDistances([1], fill=-1)(new_path()).distances.tolist() == [[-1], [0], [1]]
    assert "cannot hold" in refusal(AddDistances([1], fill=0.5), new_path())


@pytest.mark.parametrize("options", [{}, {"fill": -1}, {"max_edges": 2}], ids=str)
def test_a_batch_gets_what_its_graphs_would(options):
    transform = AddDistances(**options)
    assert len(transform(Batch.from_data_list([new_triangle(), new_triangle()])).distances) == 18
    graphs = [new_triangle(), Data(edge_index=torch.tensor([[0], [1]]), num_nodes=2)]
    found = transform(Batch.from_data_list(graphs))
    expected = Batch.from_data_list([transform(graph) for graph in graphs])
    torch.testing.assert_close(found.to_dict(), expected.to_dict())


def test_a_batch_keeps_an_attribute_that_was_set_after_batching():
    batch = Batch.from_data_list([new_triangle(), new_path()])
    batch.edge_weight = torch.tensor([2, 2, 2, 3, 3])
    found = AddDistances(fill=-1)(batch)
    assert found.distances.view(2, 3, 3)[:, 0].tolist() == [[0, 2, 4], [0, 3, 6]] and len(found.edge_weight) == 5


@pytest.mark.parametrize("convert", [torch.Tensor.clone, torch.Tensor.numpy, torch.Tensor.tolist])
def test_the_repr_tells_long_arguments_apart(convert):
    anchors = torch.arange(2000)
    others = anchors.index_fill(0, torch.tensor(1000), 0)
    reprs = [repr(AddDistances(convert(each))) for each in (anchors, anchors.clone(), others)]
    assert reprs[0] == reprs[1] != reprs[2]
    weights = torch.tensor([1.0]), torch.tensor([1.000001])
    assert len({repr(AddDistances(edge_weight=convert(each))) for each in weights}) == 2


def test_a_short_repr_keeps_stored_data_sets_valid():
    assert (
        repr(AddDistances([0], cutoff=2)) == "AddDistances(anchors=[0], attr_name='distances', options={'cutoff': 2})"
    )
