import networkx
import pytest
import torch
from torch_geometric.data import Data, HeteroData
from torch_geometric.transforms import ToSparseTensor
from torch_geometric.utils import from_networkx

from torchpq import Graph, all_pairs, sssp
from torchpq.transforms import AddDistances

EDGES, WEIGHTS = torch.tensor([[0, 1, 0], [1, 2, 2]]), torch.tensor([2.0, 5, 9])
pytestmark = pytest.mark.filterwarnings("error:every edge counts")


def as_networkx(name, kind=networkx.DiGraph):
    graph = kind()
    graph.add_weighted_edges_from([(1, 2, 5), (0, 1, 2), (0, 2, 9)], name)
    return graph


def from_zero(graph, **options):
    return sssp(graph, 0, **options).distances.tolist()


@pytest.mark.parametrize(
    "name, graph",
    [
        ("edge_attr", Data(edge_index=EDGES, edge_attr=WEIGHTS[:, None], num_nodes=3)),
        (
            "weight",
            from_networkx(
                networkx.from_scipy_sparse_array(
                    networkx.to_scipy_sparse_array(as_networkx("weight"), range(3)), create_using=networkx.DiGraph
                )
            ),
        ),
        ("length", as_networkx("length")),
    ],
)
def test_weights_under_another_name(name, graph):
    with pytest.warns(UserWarning, match=f"edge_weight='{name}'"):
        assert from_zero(graph) == [0, 1, 1]
    assert from_zero(graph, edge_weight=name) == from_zero(Graph(graph, name)) == [0, 2, 7]
    assert from_zero(graph, unweighted=True) == all_pairs(graph, unweighted=True)[0, 0].tolist() == [0, 1, 1]
    with pytest.raises(ValueError, match=f"'km'.*{name}"):
        from_zero(graph, edge_weight="km")


@pytest.mark.parametrize("attribute", [-WEIGHTS, torch.ones(3, 4), WEIGHTS > 3, ["a", "b", "c"]], ids=str)
def test_no_warning_for_what_cannot_be_a_length(attribute):
    assert from_zero(Data(x=WEIGHTS[:, None], edge_index=EDGES, edge_attr=attribute)) == [0, 1, 1]


@pytest.mark.filterwarnings("ignore:Sparse")
def test_other_forms():
    data, hetero = Data(edge_index=EDGES, edge_weight=WEIGHTS, km=2 * WEIGHTS, num_nodes=3), HeteroData()
    hetero["town"].num_nodes = 3
    hetero["town", "road", "town"].update({"edge_index": EDGES, "edge_weight": WEIGHTS})
    for graph in as_networkx("weight"), ToSparseTensor()(data), hetero["town", "road", "town"]:
        assert from_zero(graph) == [0, 2, 7]
    assert from_zero(Graph(data), unweighted=True) == [0, 1, 1]
    assert AddDistances([0], edge_weight="km")(data).distances.tolist() == [[0], [4], [14]]
    assert sssp(as_networkx("weight", networkx.MultiGraph), 2).distances.tolist() == [7, 5, 0]
    assert Graph(networkx.path_graph("cab")).labels == list("cab")
    with pytest.warns(UserWarning, match="not numbered from 0"):
        sssp(networkx.path_graph([1, 2, 3]), 1)
    with pytest.raises(TypeError, match=r"labels\.index\('a'\)"):
        sssp(networkx.path_graph("cab"), "a")
    with pytest.raises(TypeError, match="to_homogeneous"):
        Graph(hetero)


@pytest.mark.parametrize(
    "graph, advice",
    [
        (torch.eye(3), "to_sparse"),
        (torch.eye(2), "to_sparse"),
        (EDGES.T, "transpose"),
        ([[0], [5000000001]], "return_inverse"),
    ],
    ids=str,
)
def test_a_refusal_says_what_to_pass(graph, advice):
    with pytest.raises(ValueError, match=advice):
        Graph(graph)
