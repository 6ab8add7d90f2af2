import gzip

import pytest

from torchpq import read_graph, sssp
from torchpq.cli import main

CSV = "source,target,weight\n1,2,1.5\n2,3,2\n"


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "graph").write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / "graph")

    return write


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


def test_check_notices_a_wrong_kernel(monkeypatch, capsys):
    assert main(["check"]) == 0
    monkeypatch.setattr("torchpq.ops.select_kth", lambda values, k: values[0])
    assert main(["check"]) == 1 and "WRONG ANSWER" in capsys.readouterr().out
