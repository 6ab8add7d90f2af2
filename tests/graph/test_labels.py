"""A graph's own ids: `Graph.index`, and the advice for a program that passes them as vertex numbers."""

import pickle
import re

import networkx
import numpy as np
import pytest
import torch

from advice import expressions, refusal, warning
from torchpq import Graph, nearest_vertices, par_dijkstra, read_graph, sssp
from torchpq.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
# Each of these takes one vertex, and gives the distance from the vertex 0 to it, or from it to the vertex 3.
USES = {
    "source": lambda graph, v: sssp(graph, v).distances[3],
    "sources": lambda graph, v: sssp(graph, torch.tensor([v])).distances[0, 3],
    "nearest": lambda graph, v: sssp(graph, [v], nearest=True).distances[3],
    "par_dijkstra": lambda graph, v: par_dijkstra(graph, v).distances[3],
    "nearest_vertices": lambda graph, v: nearest_vertices(graph, 4, v)[1].clamp(max=99).remainder(99).max(),
    "targets": lambda graph, v: sssp(graph, 0, targets=[v]).distances[0],
    "path": lambda graph, v: [0, 5, 6, 7][len(sssp(graph, 0, predecessors=True).path(v)) - 1],
    "edges": lambda graph, v: [0, 5, 6, 7][len(sssp(graph, 0, predecessors=True).edges(v))],
}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "roads.csv").write_text("1,2,5\n2,3,1\n3,4,1\n")
    return tmp_path / "roads.csv"


@pytest.fixture(params=["file", "networkx", "pickle", "copy"])
def from_one(request, path):
    """A path whose ids begin at 1."""
    if request.param == "networkx":
        return Graph(networkx.read_weighted_edgelist(path, delimiter=",", nodetype=int, create_using=networkx.DiGraph))
    graph = read_graph(path)
    if request.param == "copy":
        return graph.to("cpu").with_weights([5, 1, 1])
    return pickle.loads(pickle.dumps(graph)) if request.param == "pickle" else graph


@pytest.mark.parametrize("use", USES)
def test_an_id_that_is_taken_for_a_number_gets_one_warning(from_one, use):
    is_source = use not in ("targets", "path", "edges")
    distance, message = warning(USES[use], from_one, 2)
    assert distance == (1 if is_source else 6) == USES[use](from_one, 2)
    [vertex] = expressions(message, graph=from_one)
    assert USES[use](from_one, vertex) == (2 if is_source else 5)


def test_between_two_ids(from_one):
    assert sssp(from_one, from_one.index(1), targets=from_one.index([3])).distances.tolist() == [6]


def test_a_program_that_has_read_the_labels_gets_no_warning_on_any_copy(from_one):
    copy = from_one.with_weights([1, 1, 1])
    assert list(from_one.labels) == [1, 2, 3, 4]
    assert sssp(copy, 1, targets=[3]).distances.tolist() == [2]


def test_no_warning_unless_a_number_is_another_vertexs_label(path, capsys):
    assert nearest_vertices(read_graph(path), 1)[0].tolist() == [[0], [1], [2], [3]]
    assert main(["sssp", str(path), "--source", "2", "--target", "4"]) == 0
    assert capsys.readouterr() == ("node,distance\n4,2\n", "")
    path.write_text("0,1\n1,70\n70,80\n")
    assert sssp(read_graph(path), 1, targets=[3]).distances.tolist() == [2]


def test_an_id_that_is_out_of_range_gets_advice(from_one):
    for use in "source", "targets", "path":
        assert expressions(refusal(USES[use], from_one, 4), graph=from_one) == [3]


@pytest.mark.parametrize("is_built", [False, True])
def test_a_tuple_that_is_a_label(is_built):
    theirs = networkx.grid_2d_graph(3, 3)
    paths, message = warning(sssp, Graph(theirs) if is_built else theirs, (0, 0), targets=(2, 2))
    assert paths.distances.tolist() == [[2, 2], [2, 2]]
    graph = Graph(theirs)
    [source] = expressions(message, graph=graph)
    assert sssp(graph, source, targets=graph.index([(2, 2)])).distances.tolist() == [4]


@pytest.mark.parametrize("labels", [["Bern", "Chur", "Sion"], [(0, 1), (0, 0), (5, 5)]], ids=["names", "tuples"])
def test_labels_that_are_no_numbers_get_advice(labels):
    graph = Graph(networkx.path_graph(labels))
    calls = [
        lambda given: sssp(graph, given).distances[:, 0],
        lambda given: sssp(graph, 0, targets=given).distances,
        lambda given: nearest_vertices(graph, 1, given)[0][:, 0],
    ]
    for call in calls:
        [vertices] = expressions(refusal(call, labels[1:]), graph=graph)
        assert call(vertices).tolist() == [1, 2]
    paths = sssp(graph, 0, predecessors=True)
    assert expressions(refusal(paths.path, labels[2]), graph=graph) == [2]


@pytest.mark.parametrize("labels", [[10, 20, 30], [30, 10, 20], range(1, 4), [7, "a", (1, 2)]], ids=str)
def test_index(labels):
    graph = Graph([[0, 1], [1, 2]])
    graph.labels = labels
    assert [graph.index(label) for label in labels] == [0, 1, 2] and type(graph.index(labels[0])) is int
    assert torch.equal(graph.index(list(labels)[::-1]), torch.tensor([2, 1, 0]))
    assert graph.index(torch.tensor(labels[0])) == graph.index(np.int32(labels[0])) == 0
    for convert in torch.tensor, np.array:
        assert torch.equal(graph.index(convert([[labels[0]]] * 2)), torch.zeros(2, 1, dtype=torch.int64))
    assert graph.index([]).dtype == torch.int64
    for unknown in 0, 15, 99, "10", (10,), None:
        with pytest.raises(KeyError, match=re.escape(f"the label {unknown!r}")):
            graph.index([labels[0], unknown])


@pytest.mark.parametrize("order", [1, -1])
def test_a_lookup_does_not_scan_the_labels(order):
    class Counted(int):
        n_comparisons = 0
        __hash__ = int.__hash__

        def __eq__(self, other):
            Counted.n_comparisons += 1
            return int(self) == other

    graph = Graph([[0], [999]])
    graph.labels = [Counted(2 * v) for v in range(1000)][::order]
    assert graph.index(1000) == (500 if order == 1 else 499) and Counted.n_comparisons == 1


def test_a_weight_of_none():
    graph = networkx.DiGraph([(0, 1, {"weight": None}), (0, 2, {"weight": 2}), (2, 1, {"weight": 3})])
    paths, message = warning(sssp, graph, 0)
    hidden, counted = expressions(message, Graph=Graph, graph=graph, edge_weight=None)
    assert paths.distances[1] == sssp(counted, 0).distances[1] == 1
    assert sssp(hidden, 0).distances[1] == networkx.dijkstra_path_length(graph, 0, 1) == 5
    assert "zero or more" in refusal(Graph, graph, missing_weight=-1)
    assert "for a NetworkX graph" in refusal(Graph, [[0], [1]], missing_weight=1)


def test_a_function_as_the_weight():
    def edge_weight(u, v, data):
        return None if (u, v) == (0, 3) else u + v

    graph = networkx.cycle_graph(4)
    store, build = re.findall("`(.*?)`", refusal(sssp, graph, 0, edge_weight=edge_weight))
    variables = {"graph": graph, "edge_weight": edge_weight, "Graph": Graph, "torch": torch}
    exec(store, variables)
    assert sssp(eval(build, variables), 0).distances[3] == networkx.dijkstra_path_length(graph, 0, 3, edge_weight) == 9
