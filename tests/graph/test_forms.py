from decimal import Decimal
from math import nan

import networkx
import pytest
import torch
from torch_geometric.data import Data, HeteroData
from torch_geometric.transforms import ToSparseTensor
from torch_geometric.utils import from_networkx

from advice import evaluate, expressions, keywords, refusal, warning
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
    with pytest.raises(TypeError, match=r"graph\.index\('a'\)"):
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


def test_the_advice_on_forms_works():
    matrix = torch.tensor([[0, 2.0, 9], [0, 0, 5], [0, 0, 0]])
    for code in refusal(Graph, matrix).rpartition("pass ")[2].split(" or "):
        assert from_zero(evaluate(code, matrix=matrix)) == [0, 2, 7]
    assert "transpose" in refusal(Graph, EDGES.T) and from_zero(EDGES.T.T) == [0, 1, 1]
    variables = {"edge_index": EDGES.numpy() * 10**10, "torch": torch}
    exec(refusal(Graph, variables["edge_index"]).split("`")[1], variables)
    assert from_zero(variables["edge_index"]) == [0, 1, 1]
    hetero = HeteroData(town={"num_nodes": 3}, port={"num_nodes": 3})
    hetero["town", "ferry", "port"].edge_index = EDGES
    for graph in hetero, hetero["town", "ferry", "port"]:
        code = refusal(Graph, graph).rpartition(" ")[2]
        assert Graph(evaluate(code, data=hetero)).num_nodes == 6


@pytest.mark.parametrize("as_data", [False, True])
@pytest.mark.parametrize("spell", [str, Decimal, lambda length: f" {length:e}"])
def test_lengths_as_text(spell, as_data):
    graph = as_networkx("length")
    for *_, data in graph.edges(data=True):
        data.update(length=spell(data["length"]), osmid="12345", lanes="2", oneway="False")
    if as_data:
        graph = Data(edge_index=EDGES, length=list(map(spell, WEIGHTS.tolist())), num_nodes=3)
    distances, message = warning(from_zero, graph)
    assert "osmid" not in message
    assert [distances, *(from_zero(graph, **advice) for advice in keywords(message))] == [
        [0, 1, 1],
        [0, 2, 7],
        [0, 1, 1],
    ]


@pytest.mark.parametrize("lacking", [{}, {"length": None}, {"length": ""}, {"length": nan}], ids=str)
def test_a_length_that_one_edge_lacks(lacking):
    graph = as_networkx("length")
    graph.add_edge(2, 0, **lacking)
    distances, message = warning(from_zero, graph)
    assert distances == [0, 1, 1] and keywords(message)[0] == {"edge_weight": "length"}
    if lacking.get("length") is nan:
        message = refusal(from_zero, graph, edge_weight="length")
        advised = expressions(message, Graph=Graph, graph=graph, edge_weight="length")
        assert [sssp(each, 2).distances[0].item() for each in advised] == [torch.inf, 1]
    else:
        distances, message = warning(from_zero, graph, edge_weight="length")
        assert distances == [0, 2, 7] and "(2, 0) has no length" in message
