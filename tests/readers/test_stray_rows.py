"""Lines of a table that are no edges, and edges that span lines."""

import pytest

from advice import refusal, warning
from reading import distances
from torchpq import read_graph
from torchpq.cli import main
from torchpq.readers.text import Text

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HEADER = "source,target,weight\n"
EDGES = "A,B,5\nB,C,1\n"
TOWNS = "A,46.9,7.4\nB,46.8,9.5\nC,46.2,7.3\n\n"
FROM_A = {"A": 0, "B": 5, "C": 6}


@pytest.mark.parametrize(
    "above",
    ["Places,,Values\n" + HEADER, "Places,,Values\none,two,value\n", "3\n2\n", "Roads\n", "Roads\none,two,value\n"],
)
def test_lines_above_the_edges_are_read_with_the_advised_header(file, above):
    path = file(above + EDGES)
    if HEADER not in above:
        assert "header" in refusal(read_graph, path)
    assert distances(read_graph(path, header=True), "A") == FROM_A


@pytest.mark.parametrize("towns", ["id,lat,lon\n", "town,lat,lon\n"])
def test_a_table_of_towns_above_the_roads_is_refused(file, towns):
    assert "line 6" in refusal(read_graph, file(towns + TOWNS + HEADER + EDGES), header=True)


@pytest.mark.parametrize(
    "content, line",
    [(TOWNS + EDGES, 1), ("1,A\n2,B\nsource,target\n1,2\n", 3), (HEADER + EDGES + "Total,2,6\n", 4)],
)
def test_a_row_that_could_be_an_edge_gets_a_warning(file, content, line):
    assert f"line {line}" in warning(read_graph, file(content), header=content.startswith(HEADER))[1]


def test_vertices_may_have_the_names_of_columns(file):
    assert distances(read_graph(file("s,u,1\nu,v,2\n")), "s") == {"s": 0, "u": 1, "v": 3}
    assert distances(read_graph(file("s,u\nu,v\n")), "s") == {"s": 0, "u": 1, "v": 2}
    flow = file("1,source,9\nsource,target,7\n")
    assert distances(read_graph(flow, unweighted=True), "1") == {"1": 0, "source": 1, "target": 2}


@pytest.mark.parametrize("row, line", [("Total,,6", 4), ("Total,6", 4), (",,6", 4), (",,km", 2), ("id,id,[km]", 2)])
def test_a_row_of_totals_or_units(file, row, line):
    def write(row):
        lines = (HEADER + EDGES).splitlines()
        lines.insert(line - 1, row)
        return file("\n".join(lines))

    message = refusal(read_graph, write(row))
    assert f"line {line}" in message and "totals or of units, remove it or begin it with '# '" in message
    assert distances(read_graph(write("# " + row)), "A") == FROM_A


def test_two_files_that_were_joined_with_their_headers(file):
    table = "person,friend\nA,B\n"
    assert "line 3 repeats the header" in refusal(read_graph, file(table + table), header=True)


def test_a_quote_that_hides_a_separator_is_named(file):
    message = refusal(read_graph, file(HEADER + EDGES + '"D,E,1"\n'))
    assert "line 4 has too few fields: it may open a quote" in message


@pytest.mark.parametrize("header", [None, True])
def test_a_markdown_fence(file, header):
    assert "line 2 is a Markdown fence" in refusal(read_graph, file(f"\n```csv\n{HEADER}{EDGES}```\n"), header=header)


def test_a_header_and_no_edges(file):
    graph, message = warning(read_graph, file(HEADER))
    assert graph.num_nodes == 0 and "a header and no edges" in message


@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize("block", [2**22, 8])
def test_quoted_line_breaks(file, separator, block, monkeypatch):
    monkeypatch.setattr(Text.blocks, "__defaults__", (block,))
    rows = 'source|target|"weight\n(km)"|note\nA|"New\nYork"|5|"see\n\n# ""x"""\n"New\nYork"|C|1|x\n'
    content = rows.replace("|", separator)
    assert distances(read_graph(file(content.replace("\n", "\r\n"))), "A") == {"A": 0, "New\nYork": 5, "C": 6}
    assert "line 9" in refusal(read_graph, file(content + "C|D|-1|x\n".replace("|", separator)))


def test_a_quote_in_a_comment_joins_no_lines(file):
    content = HEADER + '# roads,"old\n"A",B,5\nB,"C",1\n'
    assert distances(read_graph(file(content)), "A") == FROM_A


def test_the_command_writes_a_name_with_a_line_break(file, capsys):
    assert main(["sssp", file(HEADER + 'A,"B\nb",5\n'), "--source", "A"]) == 0
    assert capsys.readouterr().out == 'node,distance\nA,0\n"B\nb",5\n'


def test_stray_quotes_swallow_no_edges(file):
    assert "line 2" in (message := refusal(read_graph, file(HEADER + '"A,B,5\nB",C,1\n'))) and "quote" in message


@pytest.mark.parametrize("space", " \u00a0\u202f")
def test_spaces_that_group_thousands(file, space):
    assert read_graph(file(f"A;B;1{space}250,75\nB;C;1,5\n"), decimal=",").weights.tolist() == [1250.75, 1.5]
    assert "not a number" in refusal(read_graph, file(f"A;B;1{space}25,75\nB;C;1,5\n"), decimal=",")
