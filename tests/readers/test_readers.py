import gzip
import os
import subprocess
import sys
import warnings

import networkx
import pytest
import torch

from reading import distances
from torchpq import read_graph, sssp
from torchpq.cli import main
from torchpq.readers.text import Text

CSV = "source,target,weight\n1,2,1.5\n2,3,2\n"


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        gzip.compress(CSV.encode(), mtime=0),
        CSV.encode("utf-16"),
        CSV.encode("utf-16-be"),
        CSV.replace("\n", "\r").encode("utf-8-sig"),
        'Roads\n\nCost;"To";From\n1,5;2;1\n;;\n2;3;2\n',
        "# weight\ttarget\tsource\n1.5\t2\t1\n2\t3\t2",
        "1.0e+00 2.0e+00 1.5\n  2.0e+00   3.0e+00 2\n",
        "c roads\np sp 3 2\na 1 2 1.5\nc more\na 2 3 2\n",
        "%%MatrixMarket matrix coordinate real symmetric\n% c\n3 3 2\n2 1 1.5\n3 2 2\n",
    ],
)
def test_one_graph_in_many_forms(file, content):
    graph = read_graph(file(content))
    assert list(graph.labels) == [1, 2, 3] and sssp(graph, 0).distances.tolist() == [0, 1.5, 3.5]


@pytest.mark.parametrize(
    "content, cause, options",
    [
        ('from,to,cost\n1,2,"1,500"\n', "line 2.*give decimal", {"decimal": ","}),
        ("Zürich,Bern\nBern,Genf\n".encode("cp1252"), "line 1.*encoding", {"encoding": "cp1252"}),
        ("from,to,year\n1,2,1999\n", "give columns", {"columns": ["from", "to"]}),
        ("1 2 3 4\n", "give columns", {"columns": [0, 1, 3]}),
        ("ann,bob\ncat,dan\n", "give header", {"header": False}),
        ("1:2\n", "give separator", {"separator": ":"}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(file, content, cause, options):
    with pytest.raises(ValueError, match=cause):
        read_graph(file(content))
    assert sssp(read_graph(file(content), **options), 0).reached[1]


@pytest.mark.parametrize(
    "content, cause",
    [
        (CSV + "3,4\n", "line 4 has 2 fields"),
        (CSV + "3,4,\n", "line 4 has an empty field"),
        (CSV + "3,4,x\n", "line 4.*not a number"),
        (CSV + "3,4,-1\n", "line 4.*negative"),
        (CSV + "n/a,4,1\n", "line 4.*where a vertex number belongs"),
        ("from,to\nann,bob\n#tag,bob\n", "line 3 may be a comment or an edge"),
        (CSV + "03,4,1\n", "line 4.*may be one vertex"),
        ("p sp 2 1\na 1 3 1\n", "line 2 has a vertex outside"),
        ("p sp 2 2\na 1 2 1\n", "claims 2 arcs"),
        ("p sp 99999999999 1\na 1 2 1\n", "limit"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 99999999999\n", "cannot fit"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 1,5\n", "line 3"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], "cut short"),
        ("", "no edges"),
    ],
)
def test_a_broken_file(file, content, cause):
    with pytest.raises(ValueError, match=cause):
        read_graph(file(content))


def test_names_that_look_alike_are_pointed_out(file):
    with pytest.warns(UserWarning, match="look alike"):
        assert read_graph(file("from,to\nBern,Basel\nBASEL,Chur\n")).num_nodes == 4


def test_the_command(file, tmp_path, capsys):
    graph, output = file('from,to\n"New York, NY",=A1\n=A1,007\nx,007\n'), tmp_path / "out.csv"
    assert main(["sssp", graph, "--source", "New York, NY", "-o", str(output)]) == 0
    assert output.read_text().split("\n") == ["node,distance", '"New York, NY",0', "'=A1,1", "'007,2", "x,inf", ""]
    assert main(["sssp", graph, "--source", "Rome"]) == 1
    assert "no vertex 'Rome'" in capsys.readouterr().err


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name, content, options, source, expected",
    [
        ("g", "% sym unweighted/1 2/2 3", {}, 3, {1: 2, 2: 1, 3: 0}),
        ("g", "% sym unweighted/1 2/2 3", {"directed": True}, 3, {3: 0}),
        ("g", "% asym unweighted/1 2", {}, 2, {2: 0}),
        ("g", "# Undirected graph: roads/1 2", {}, 2, {1: 1, 2: 0}),
        ("g", "# directed = False/1 2", {}, 2, {1: 1, 2: 0}),
        ("g", "# undirected: false/1 2", {}, 2, {2: 0}),
        ("g", "# Nodes: 3 Edges: 1/1 2", {}, 3, {3: 0}),
        ("g", "%MatrixMarket matrix coordinate pattern symmetric/3 3 1/2 1", {}, 1, {1: 0, 2: 1}),
        ("g", "%%MatrixMarket matrix coordinate pattern symmetric/3 3 1/2 1", {"directed": True}, 1, {1: 0, 2: 1}),
        ("g.mtx", "% undirected/3 3 1/2 1", {}, 1, {1: 0, 2: 1}),
        ("g.mtx", "% undirected/3 3 1/2 1", {"directed": True}, 1, {1: 0}),
        ("g", "%%MatrixMarket matrix array real general/2 2/0/0/4.5/0", {}, 1, {1: 0, 2: 4.5}),
        ("g", "Source,Target,Type,Weight/b,a,Undirected,2", {}, "a", {"a": 0, "b": 2}),
        ("g", "Source,Target,Type,Id/b,a,Undirected,0/c,b,Directed,1", {}, "a", {"a": 0, "b": 1}),
        ("g", "from,to,directed/a,b,0/c,b,1", {}, "b", {"a": 1, "b": 0}),
        ("g", "from,to,type/a,b,False", {}, "b", {"b": 0}),
        ("g", "from,to,cost/a,b,1.234", {"decimal": ","}, "a", {"a": 0, "b": 1234}),
        ("g", 'from\tto/a\t "b"/b\tc', {}, "a", {"a": 0, "b": 1, "c": 2}),
        ("g", "0,1,2/1,2,5/0,2,9", {}, 0, {0: 0, 1: 2, 2: 7}),
        ("g", "0,1,2/0,3,9.5/1,2,2.5", {"header": True}, 0, {0: 0, 3: 9.5}),
        ("g", ",0,1,2/0,0,3,9.5", {}, 0, {0: 0, 3: 9.5}),
        ("g.mtx", "4 4 2/1 2 1.5/2 3 2", {}, 4, {4: 0}),
        ("g", "3 2/1 2 4/2 3 1", {"header": True}, 1, {1: 0, 2: 4, 3: 5}),
        ("g", "#node1 node2 score/a b 2/b c 5", {"header": True}, "a", {"a": 0, "b": 2, "c": 7}),
        ("g", "#x y z/a b 2/b c 5", {"columns": ["x", "y", "z"]}, "a", {"a": 0, "b": 2, "c": 7}),
        ("g", "0 1 {'weight': 2.0}/1 2 {'weight': np.float64(5.0)}", {}, 0, {0: 0, 1: 2, 2: 7}),
        ("g", "0 1 {}", {}, 0, {0: 0, 1: 1}),
        ("g.gr", "a 0 1 2/a 1 2 5", {"columns": [1, 2, 3]}, 0, {0: 0, 1: 2, 2: 7}),
        ("g", "c x/p sp 2 1/a 1 2 5", {"columns": [2, 1, 3]}, 2, {1: 5, 2: 0}),
        ("g", ",source,target/0,a,b", {}, "a", {"a": 0, "b": 1}),
        ("g", "from,to,km,min/a,b,3,4", {"edge_weight": "min"}, "a", {"a": 0, "b": 4}),
        ("g", "from,to,km,min/a,b,3,4", {"unweighted": True}, "a", {"a": 0, "b": 1}),
        ("g", "*Vertices 3/*Arcs/*Edges/2 1 4", {}, 1, {1: 0, 2: 4}),
        ("g", '*Vertices 3/1 "a"/2 "b"/3 "c"/*Arcs/3 2 1/*Edges/2 1 4', {}, "a", {"a": 0, "b": 4}),
    ],
)
def test_files_as_people_have_them(file, name, content, options, source, expected):
    assert distances(read_graph(file(content.replace("/", "\n"), name), **options), source) == expected


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["g.mtx", "g.edges"])
@pytest.mark.parametrize("marks", ["%", "%%"])
@pytest.mark.parametrize(
    "content, options, source, expected",
    [
        ("pattern symmetric/% 3 3 2/2 1/3 2", {}, 1, {1: 0, 2: 1, 3: 2}),
        ("pattern symmetric /% by someone/%3 3 2//2 1/3 2/", {"directed": True}, 1, {1: 0, 2: 1, 3: 2}),
        ("pattern symmetric/% 3 3 2/2 1/3 2", {"columns": [0, 1]}, 1, {1: 0, 2: 1, 3: 2}),
        ("pattern symmetric/% 4 4 2/2 1/3 2", {}, 4, {4: 0}),
        ("pattern symmetric/% 3 3 2/1,0/2,1", {}, 0, {0: 0, 1: 1, 2: 2}),
        ("pattern general/% 3 3 2/2 1/3 2", {}, 2, {1: 1, 2: 0}),
        ("real symmetric/% 3 3 2/2 1 0.5/3 2 2", {}, 1, {1: 0, 2: 0.5, 3: 2.5}),
        ("integer symmetric/% 3 3 2/2 1 5/3 2 7", {}, 1, {1: 0, 2: 5, 3: 12}),
        ("integer symmetric/% 3 3 2/2 1 1/3 2 7", {}, 1, {1: 0, 2: 1, 3: 8}),
        ("integer symmetric/% 2 2 2/1 1 9/2 1 7", {}, 1, {1: 0, 2: 7}),
        ("integer symmetric/% 3 3 2/3 3 2/2 1 5/3 2 7", {}, 1, {1: 0, 2: 5, 3: 12}),
    ],
)
def test_matrix_market_with_its_sizes_in_a_comment(file, name, marks, content, options, source, expected):
    path = file(f"{marks}MatrixMarket matrix coordinate {content}".replace("/", "\n"), name)
    assert distances(read_graph(path, **options), source) == expected


@pytest.mark.parametrize("edges, expected", [("2 1/3 2", {1: 0, 2: 1, 3: 2}), ("2 1 5/3 2 7", {1: 0, 2: 5, 3: 12})])
def test_a_banner_that_is_a_mere_comment_needs_no_sizes(file, edges, expected):
    graph = read_graph(file(f"%MatrixMarket matrix coordinate real symmetric/{edges}".replace("/", "\n")))
    assert distances(graph, 1) == expected and not graph.directed


@pytest.mark.parametrize(
    "content, says",
    [
        ("%MatrixMarket matrix coordinate pattern symmetric/% 3 3 3/2 1/3 2", "declare 3 edges, but there are 2"),
        ("# made from an undirected survey/1 2", "leave it open"),
        ("1,2,/2,3,", "third column is empty"),
        ("# Nodes: 3 Edges: 7/1 2/2 3", "declare 7 edges, but there are 2"),
        ("3 3 2/1 2 1/2 3 1", "may be counts: give header"),
        ("0 1 {'length': 2}", "edge_weight='length'"),
    ],
)
def test_a_doubt_is_a_warning(file, content, says):
    with pytest.warns(UserWarning, match=says):
        read_graph(file(content.replace("/", "\n")))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "content, given, advice, expected",
    [
        ("# made from an undirected survey/1 2", {}, {"directed": False}, {1: 1, 2: 0}),
        ("# made from an undirected survey/1 2 {}", {}, {"directed": True}, {2: 0}),
        ("1,2,/2,3,", {}, {"unweighted": True}, {2: 0, 3: 1}),
        ("3 3 2/1 2 1/2 3 4", {}, {"header": True}, {2: 0, 3: 4}),
        ("from,to,year/2,3,4", {"header": True}, {"columns": ["from", "to"]}, {2: 0, 3: 1}),
        ("from,to,km,min/2,3,4,5", {}, {"edge_weight": "km"}, {2: 0, 3: 4}),
        ("%%MatrixMarket matrix coordinate pattern general/1 2/2 3", {}, {"columns": [0, 1]}, {2: 0, 3: 1}),
        (gzip.compress(b"2 3", mtime=0), {"max_bytes": 2}, {"max_bytes": 3}, {2: 0, 3: 1}),
    ],
)
def test_the_advice_settles_it(file, content, given, advice, expected):
    path = file(content.replace("/", "\n") if isinstance(content, str) else content)
    with pytest.raises((UserWarning, ValueError), match=f"(give|raise) .*{next(iter(advice))}"):
        read_graph(path, **given)
    assert distances(read_graph(path, **given | advice), 2) == expected


def test_a_name_that_begins_like_a_comment(file):
    assert read_graph(file('from,to\nann,bob\n"#tag",bob')).labels == ["ann", "bob", "#tag"]
    assert read_graph(file("from,to\nann,bob\n# tag,bob")).labels == ["ann", "bob"]


@pytest.mark.parametrize("kind", ["graphml", "gexf", "gml", "pajek"])
@pytest.mark.parametrize("directed", [True, False])
def test_what_networkx_writes(tmp_path, kind, directed):
    theirs = networkx.DiGraph() if directed else networkx.Graph()
    theirs.add_weighted_edges_from([("b", "c", 5.0), ("a", "b", 2.0), ("a", "c", 9.0)])
    getattr(networkx, f"write_{kind}")(theirs, tmp_path / "graph")
    graph = read_graph(tmp_path / "graph")
    assert distances(graph, "a") == {"a": 0, "b": 2, "c": 7} and len(distances(graph, "c")) == (1 if directed else 3)


@pytest.mark.parametrize(
    "name, content, says",
    [
        ("g", "digraph G {\n a -> b\n}", "Graphviz DOT"),
        ("g", '{"nodes": [], "links": []}', "JSON"),
        ("g", "p edge 2 1\ne 1 2\n", "DIMACS for another problem"),
        ("g.graph", "3 2\n2\n1 3\n2\n", "METIS"),
        ("g", b"\x93NUMPY\x01\x00", "NumPy"),
        ("g", "0,1,2\n0,3,9.5\n1,2,2.5\n", "give header"),
        ("g", 'from,to\na,"b\nc,d"\ne,f\n', "quote"),
        ("g", "<graphml><graph>", "looks like GraphML"),
    ],
)
def test_a_refusal_names_the_cause(file, name, content, says):
    with pytest.raises(ValueError, match=says):
        read_graph(file(content, name))


def test_a_byte_of_another_encoding_in_a_comment(file):
    assert read_graph(file("# Zürich\n1 2\n".encode("cp1252"))).num_edges == 1


def test_blocks_that_differ(file, monkeypatch):
    """Early blocks hold only whole numbers, and later ones a name, a fraction, and faults."""
    blocks, rows = Text.blocks, "".join(f"{v} {v + 1} 1\n" for v in range(50))
    monkeypatch.setattr(Text, "blocks", lambda text, size=64: blocks(text, size))
    assert distances(read_graph(file(rows + "50 end 0.5\n")), "0")["end"] == 50.5
    for last, says in ("007 1 1", "line 51.*may be one vertex"), ("1 2 3 4", "line 51 has 4 fields"):
        with pytest.raises(ValueError, match=says):
            read_graph(file(rows + last))


def test_the_commands_choices(file, capsys):
    graph = file("# undirected\n0 1 {'length': 2.5}\n")
    for options, row, says in (
        ([], "0,1", "--edge-weight 'length'"),
        (["--edge-weight=length"], "0,2.5", ""),
        (["--directed", "--unweighted"], "0,inf", ""),
    ):
        assert main(["sssp", graph, "--source=1", *options]) == 0
        printed = capsys.readouterr()
        assert printed.out.split()[1] == row and says in printed.err


@pytest.mark.slow
def test_a_file_that_unpacks_to_too_much_is_refused_in_little_memory(file):
    bomb = file(gzip.compress(b"1 2\n" * 2**22, mtime=0) * 256)  # 4 GiB
    script = "import resource as r, torchpq.cli; r.setrlimit(r.RLIMIT_DATA, (2**31, 2**31)); exit(torchpq.cli.main())"
    run = subprocess.run([sys.executable, "-c", script, "sssp", bomb, "--source=1"], capture_output=True, text=True)
    assert run.returncode == 1 and run.stderr.count("\n") == 1 and "raise --max-bytes" in run.stderr


@pytest.mark.slow
def test_an_accent_in_an_ascii_locale(file):
    command = [sys.executable, "-m", "torchpq", "sssp", file("from,to\nZürich,Bern\n"), "--source=Zürich"]
    run = subprocess.run(
        command, capture_output=True, env=os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    )
    assert run.returncode == 1 and b"save the result with -o" in run.stderr


@pytest.mark.parametrize("saved_as, given", [("utf-16", None), ("cp1252", "cp1252")])
def test_xml_that_was_saved_again_in_another_encoding(file, saved_as, given):
    source = "<?xml version='1.0' encoding='utf-8'?>" + "".join(networkx.generate_graphml(networkx.path_graph("äb")))
    source = source.replace("&#228;", "ä")
    assert read_graph(file(source.encode(saved_as)), encoding=given).labels == ["ä", "b"]


def test_floats_keep_their_last_bit(file):
    weights = (torch.rand(999, dtype=torch.float64) * 10.0 ** torch.randint(-30, 30, (999,))).tolist()
    graph = read_graph(file("".join(f"{v} {v + 1} {weight!r}\n" for v, weight in enumerate(weights))))
    assert graph.weights.tolist() == weights


@pytest.mark.parametrize(
    "comment",
    [
        "This is not an undirected graph",
        "This is not an\n# undirected graph",
        "This graph isn't undirected",
        "not undirected",
        "Never treat these edges as undirected",
        "one-way streets; for undirected use b.txt",
        "For undirected graphs, list each edge twice",
        "If the graph is undirected, each edge is listed once",
        "undirected?",
        "Undirected version: b.txt",
        "The original network was undirected",
        "mostly undirected",
        "symmetric weights are not assumed",
        "This is not a symmetric matrix",
        "This is not a directed graph",
        "undirected\n# directed = true",
    ],
)
def test_prose_that_leaves_a_doubt_is_no_declaration(file, comment):
    for body in "1 2", "1 2 {}":
        path = file(f"# {comment}\n{body}\n")
        with pytest.warns(UserWarning, match="leave it open.*give directed"):
            assert read_graph(path).directed
        with warnings.catch_warnings(action="error"):
            assert not read_graph(path, directed=False).directed


@pytest.mark.parametrize(
    "comment",
    [
        "This is an undirected graph",
        "Undirected graph (each unordered pair of nodes is saved once): CA-GrQc.txt",
        "Roads of Bern, undirected, no self-loops or duplicates",
        "undirected and not weighted",
        "Exported for a test. Edges are undirected",
        "The graph is not directed",
        "graph.example-undirected.directed = false",
        "undirected: yes",
    ],
)
def test_prose_that_is_a_declaration(file, comment):
    with warnings.catch_warnings(action="error"):
        assert not read_graph(file(f"# {comment}\n1 2\n")).directed


@pytest.mark.parametrize(
    "comment, n_nodes",
    [("A test with 5 nodes", 5), ("Original roads. Nodes: 5", 5), ("Sampled from a graph of 5 nodes", 2)],
)
def test_a_count_must_be_about_this_file(file, comment, n_nodes):
    assert read_graph(file(f"# {comment}\n1 2\n")).num_nodes == n_nodes
