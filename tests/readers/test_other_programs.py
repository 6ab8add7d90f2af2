"""Files as R, Gephi, igraph, OSMnx and others write them. In a file, `/` is a line end."""

import shlex
from math import inf

import networkx
import pytest

from advice import keywords, refusal, warning
from reading import distances
from torchpq import cli, read_graph
from torchpq.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(file):
    return lambda content, name="graph", **options: read_graph(file(content.replace("/", "\n"), name), **options)


@pytest.mark.parametrize(
    "name, both, one",
    [
        ("oneway", "0", "1"),
        ("one_way", "False", "True"),
        ("Is One-Way", "no", "yes"),
        ("ONEWAY", "B", "FT"),
        ("oneway", "N", "Y"),
        ("oneway", "0.0", "1.0"),
        ("oneway", "", "yes"),
        ("bidirectional", "TRUE", "FALSE"),
        ("two_way", "1", "0"),
        ("both_ways", "t", "f"),
        ("undirected", "yes", ""),
        ("directed", "F", "T"),
        ("direction", "both", "forward"),
        ("dir", "<->", "->"),
        ("type", "two-way", "one-way"),
        ("Type", "Undirected", ""),
    ],
)
def test_a_column_says_which_edges_run_both_ways(read, name, both, one):
    content = f"node1,node2,distance,{name}/a,b,2,{both}/b,c,5,{one}"
    for graph in read(content), read(content, columns=[0, 1, 2]), read(content.replace(",", "\t")):
        assert distances(graph, "b") == {"a": 2, "b": 0, "c": 5} and distances(graph, "c") == {"c": 0}
    assert distances(read(content, directed=True), "b") == {"b": 0, "c": 5}
    assert distances(read(f"from,to,{name}/a,b,{both}/b,c,{one}"), "b") == {"a": 1, "b": 0, "c": 1}


def test_other_columns_of_directions(read):
    assert distances(read("u,v,type,oneway/a,b,street,-1/b,c,street,no"), "c") == {"a": 2, "b": 1, "c": 0}
    assert read("u,v,oneway,length/a,b,False,2/b,a,False,2/b,c,True,5").num_edges == 3
    for content in (
        "from,to,cost,direction/a,b,2,north",
        "from,to,cost,oneway/a,b,2,",
        "from,to,cost,mutual/a,b,2,1/b,c,2,17",
    ):
        assert "a" not in distances(read(content), "b")


@pytest.mark.parametrize(
    "content",
    [
        "from,to,cost,oneway/a,b,2,reversible",
        "from,to,cost,dir/a,b,2,0",
        "from,to,cost,mutual/b,a,2,1/a,c,2,2",
        "source,target,cost,reverse_cost/a,b,2,3",
        "from,to,cost,oneway/a,b,2,no/b,a,1,no",
    ],
)
def test_directions_in_doubt(read, content):
    graph, message = warning(read, content)
    assert "give directed" in message and distances(graph, "a") == distances(read(content, directed=True), "a")


@pytest.mark.parametrize(
    "name, content",
    [("g", "a pp b/b pp c"), ("g", "a\tlikes\tb/b\tlikes\tc"), ("g", "a,is,b/b,is,c"), ("g.sif", "a 1 b/b 1 c")],
)
@pytest.mark.parametrize("options", [{}, {"unweighted": True}], ids=str)
def test_sif(read, name, content, options):
    message = refusal(read, content, name, **options)
    assert "SIF" in message
    assert distances(read(content, name, **options, **keywords(message)[0]), "a") == {"a": 0, "b": 1, "c": 2}


@pytest.mark.parametrize(
    "content, kind",
    [
        ("1 pp 2 3/4", "SIF"),
        ("# a/b 2/c 9/# b/c 5", "LGL"),
        ("# 0/1/2/# 1/2", "LGL"),
        ("#run.py/# GMT Sun Dec 20 02:34:45 2026/# /0 1 2/1 0 2/2 0 1", "an adjacency list"),
        ("a 1/b {}/b 0", "a multiline adjacency list"),
        ("0 2.0 9.0 0/0 0 5.0 0/0 0 0 1.5/0 0 0 0", "a dense adjacency matrix"),
        ("3 2/2/1 3/2", "METIS"),
        ("Ch", "graph6"),
        (":Cdv", "sparse6"),
        ("╙── a/    └─╼ b", "a drawing"),
    ],
)
def test_another_format_is_named(read, content, kind):
    for options in {}, {"unweighted": True}:
        message = refusal(read, content, **options)
        assert kind in message and "columns=" not in message


@pytest.mark.parametrize(
    "content, kind",
    [("# 0/1 2/2 9/# 1/2 5", "LGL"), ("0 3 9/1 0 5/2 0 0", "matrix"), ("1 a/2 b/#/1 2", "TGF")],
)
def test_an_edge_list_that_may_be_another_format(read, content, kind):
    graph, message = warning(read, content)
    assert kind in message and "give columns" in message
    assert read(content, columns=[0, 1]).labels == graph.labels


def test_edge_lists_that_leave_no_doubt(read):
    assert read("ann hub friend/bob hub friend", unweighted=True).num_nodes == 3
    assert read("# roads/1 2/# rail/2 3").num_edges == read("0 1/1 0").num_edges == 2


@pytest.mark.parametrize(
    "content",
    [
        '"from" "to" "weight"/"1" 10 20 2/"2" 20 30 5',
        '"weight"\t"to"\t"from"/"7"\t2\t20\t10/"3"\t5\t30\t20',
        "from to weight/1 10 20 2/2 20 30 5",
        "from,to,weight/0,10,20,2/1,20,30,5",
    ],
)
def test_a_header_that_is_one_field_short(read, content):
    for options in {}, {"columns": ["from", "to", "weight"]}, {"header": True}:
        assert distances(read(content, **options), 10) == {10: 0, 20: 2, 30: 7}


def test_row_names_or_a_column_without_a_name(read):
    content = "from to/1 2 5/2 3 7"
    as_in_r, as_weights = keywords(refusal(read, content))
    assert distances(read(content, **as_in_r), 2) == {2: 0, 5: 1}
    assert distances(read(content, **as_weights), 1) == {1: 0, 2: 5, 3: 12}


@pytest.mark.parametrize(
    "content",
    [
        "from,to/99999,1e+05/1e+05,100001",
        "99999 100000/1e+05 100001/1.2e+07 1",
        "p sp 100001 1/a 1e+05 100001 1",
        "1e+05 100001 {}",
    ],
)
def test_a_round_id_as_r_writes_it(read, file, content, capsys):
    assert distances(read(content), 100_000) == {100_000: 0, 100_001: 1}
    assert main(["sssp", file(content.replace("/", "\n")), "--source=1e+05", "--target=100001"]) == 0
    assert capsys.readouterr().out.split()[1] == "100001,1"


def test_a_name_that_looks_like_a_number_stays(read):
    assert read("from,to/1e5,2e+05/2e+05,abc").labels == ["1e5", "2e+05", "abc"]


@pytest.mark.parametrize(
    "content",
    [
        "1 2 2/2 3",
        "2 3/1 2 2",
        "2 3/2 3/1 2 2",
        "1,2,2/2,3,",
        "source,target,kind,weight/1,2,holds,2/2,3,contains,",
        "from,to,weight/1,2,2/2,3,NA",
        "from;to;weight/1;2;2,0/2;3;-",
        "1 2 2.0/2 3 nan",
        "p sp 3 2/a 1 2 2/a 2 3",
        "%%MatrixMarket matrix coordinate real general/3 3 2/1 2 2/2 3",
        "1 2 {'weight': 2}/2 3 {'weight': 'nan'}",
    ],
)
def test_rows_without_a_weight(read, content):
    as_one, left_out = keywords(refusal(read, content))
    assert distances(read(content, **as_one), 1) == {1: 0, 2: 2, 3: 3}
    assert distances(read(content, **left_out), 1) == {1: 0, 2: 2}
    assert distances(read(content, missing_weight=0.5), 1)[3] == 2.5
    assert distances(read(content, unweighted=True), 1)[3] == 2


def test_attributes_without_a_weight(read):
    content = "1 2 {'weight': 2}/2 3 {}"
    graph, message = warning(read, content)
    assert [distances(each, 1).get(3, inf) for each in (graph, *(read(content, **k) for k in keywords(message)))] == [
        3,
        3,
        inf,
    ]
    assert "zero or more" in refusal(read, content, missing_weight=-1)


@pytest.mark.parametrize("content, advice", [("a b 2/b c", "--missing-weight 1"), ("a pp b/b pp c", "--columns 0 2")])
def test_the_commands_advice_is_in_flags(file, capsys, content, advice):
    command = ["sssp", file(content.replace("/", "\n")), "--source=b", "--target=c"]
    assert main(command) == 1 and advice in capsys.readouterr().err
    assert main([*command, *shlex.split(advice)]) == 0 and capsys.readouterr().out.split()[1] == "c,1"


GEXF = """<gexf xmlns="{namespace}" xmlns:viz="{namespace}/viz"><graph defaultedgetype="{default}" mode="static">
<nodes><node id="a" label="Aarau"><viz:size value="9"/></node><node id="b"/><node id="c"/></nodes><edges>
<edge id="0" source="a" target="b" weight="2" {first}/><edge id="1" source="b" target="c" {second}/>
</edges></graph></gexf>"""
GRAPHML = """<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="w" for="edge" attr.name="{weight}" attr.type="{kind}"/>
<key id="n" for="node" attr.name="name" attr.type="string"/>
<graph edgedefault="directed"><node id="n0"><data key="n">a</data></node><node id="n1"><data key="n">b</data></node>
<node id="n2"><data key="n">{name}</data></node><edge source="n0" target="n1" {first}><data key="w">2.5</data></edge>
<edge source="n1" target="n2"><data key="w">5</data></edge></graph></graphml>"""


def graphml(weight="weight", kind="double", name="c", first=""):
    return GRAPHML.format(weight=weight, kind=kind, name=name, first=first)


@pytest.mark.parametrize("version", ["www.gexf.net/1.3", "gexf.net/1.3", "gexf.net/1.2", "www.gexf.net/1.2draft"])
@pytest.mark.parametrize(
    "default, first, second, from_c",
    [
        ("mixed", 'type="undirected"', 'type="directed"', 1),
        ("directed", 'type="undirected"', "", 1),
        ("undirected", "", 'type="directed"', 1),
        ("undirected", "", "", 3),
    ],
)
def test_gexf(file, version, default, first, second, from_c):
    graph = read_graph(file(GEXF.format(namespace=f"http://{version}", default=default, first=first, second=second)))
    assert distances(graph, "b") == {"a": 2, "b": 0, "c": 1} and len(distances(graph, "c")) == from_c
    assert graph.names == ["Aarau", None, None]


def test_mixed_graphml(file):
    graph = read_graph(file(graphml(first='directed="false"')))
    assert distances(graph, "n1") == {"n0": 2.5, "n1": 0, "n2": 5} and distances(graph, "n2") == {"n2": 0}


def test_lengths_as_osmnx_writes_them(file):
    path = file(graphml(weight="length", kind="string"))
    graph, message = warning(read_graph, path)
    assert [distances(each, "n0")["n2"] for each in (graph, read_graph(path, **keywords(message)[0]))] == [2, 7.5]


def test_the_command_finds_igraphs_names(file, capsys):
    def run(content, *options):
        exit_code = main(["sssp", file(content), *options])
        printed = capsys.readouterr()
        return exit_code, printed.out.split()[1:], printed.err

    assert run(graphml(), "--source=a", "--target=c") == (0, ["n2,7.5"], "")
    assert run(graphml(), "--source=a", "--target=n2", "--names") == (0, ["c,7.5"], "")
    assert "give the id n0 or n2" in run(graphml(name="a"), "--source=a")[2]
    theirs = networkx.DiGraph([(0, 1)])
    networkx.set_node_attributes(theirs, {0: 1.0, 1: 0.0}, "name")
    gml = "\n".join(networkx.generate_gml(theirs))
    with pytest.warns(UserWarning, match="give --names"):
        assert cli._vertex(read_graph(file(gml)), "1", names_first=False) == 1
    assert run(gml, "--source=1", "--target=0", "--names") == (0, ["'0,1"], "")
