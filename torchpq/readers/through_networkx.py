"""GraphML, GEXF, GML, Pajek, and the edge lists with dicts that NetworkX writes by default."""

import contextlib
import copy
import functools
import io
import re
import unicodedata
from collections.abc import Callable, Hashable, Sequence
from typing import IO
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import networkx
import numpy as np

from ..graph import Graph
from ..graph.forms import WeightRequest, from_networkx
from ..graph.labels import Labels
from .comments import declares_undirected
from .fields import parse_vertices
from .text import ON_MISSING_WEIGHTS, ReadOptions, Text

_PARSE_ERRORS = networkx.NetworkXException, SyntaxError, LookupError, TypeError, ValueError, RecursionError
_GEXF = "{http://www.gexf.net/1.2draft}"
_MAX_UNLISTED = 2**20  # Pajek vertices, beyond one for each byte of the file


def _open_xml(text: Text) -> IO[bytes]:
    if text.encoding == "utf-8":
        return text.open()
    source = re.sub(r"\A\s*<\?xml.*?\?>", "", text.whole())  # a mark or the caller has named the encoding
    return io.BytesIO(text.encoded(1, source))


def _xml(read: Callable[..., networkx.Graph], repair: Callable[[Element], None]) -> Callable[[Text], networkx.Graph]:
    """A parser that repairs a file which NetworkX refuses, and then tries again."""

    def parse(text: Text) -> networkx.Graph:
        with _open_xml(text) as file, contextlib.suppress(networkx.NetworkXError):
            return read(file)
        with _open_xml(text) as file:
            root = ElementTree.parse(file).getroot()
        repair(root)
        return read(io.BytesIO(ElementTree.tostring(root)))

    return parse


def _repair_gexf(root: Element) -> None:
    """Rewrites GEXF for NetworkX.

    NetworkX knows three of the namespaces in use, and takes mixed edges only as directed and mutual ones.
    """
    namespace = root.tag.removesuffix("gexf")
    for element in root.iter():
        if element.tag.startswith(namespace):
            element.tag = _GEXF + element.tag.rpartition("}")[2]
    for graph in root.iterfind("{*}graph"):
        edges = graph.findall("{*}edges/{*}edge")
        kinds = [edge.get("type", graph.get("defaultedgetype")) for edge in edges]
        is_directed = "directed" in kinds
        graph.set("defaultedgetype", "directed" if is_directed else "undirected")
        for edge, kind in zip(edges, kinds, strict=True):
            edge.set("type", "undirected" if not is_directed else "directed" if kind == "directed" else "mutual")


def _repair_graphml(root: Element) -> None:
    """Rewrites GraphML for NetworkX. NetworkX takes no mixed edges, so each undirected one becomes two."""
    for graph in root.iterfind("{*}graph"):
        usual = "true" if graph.get("edgedefault") == "directed" else "false"
        graph.set("edgedefault", "directed")
        for edge in graph.findall("{*}edge"):
            if edge.attrib.pop("directed", usual) in ("false", "0"):
                graph.append(back := copy.deepcopy(edge))
                back.attrib.update(source=edge.attrib["target"], target=edge.attrib["source"])
                back.attrib.pop("id", None)


def _gml(text: Text) -> networkx.Graph:
    """Parses GML. Parallel edges are allowed, and vertices go by their labels if those tell them apart."""
    source = re.sub(r"\bmultigraph\s+\d", "", text.without_comments())
    graph = networkx.parse_gml(re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", source, count=1), label=None)
    labels = dict(graph.nodes(data="label"))
    return networkx.relabel_nodes(graph, labels) if len(set(labels.values()) - {None}) == len(graph) else graph


def _pajek(text: Text) -> networkx.Graph:
    """Parses Pajek.

    NetworkX misreads all but one list of vertices and one of edges, so the file is first brought to that form.
    """
    rows: dict[str, list[str]] = {"vertices": [], "arcs": [], "edges": []}
    n_nodes = 0
    for name, rest, body in re.findall(r"(?m)^\s*\*(\w+)(.*)((?:\n(?!\s*\*).*)*)", text.without_comments()):
        if body.strip() and name.lower() not in rows:
            raise ValueError(f"*{name} is not supported")
        n_nodes = int(rest.split()[0]) if name.lower() == "vertices" else n_nodes
        rows.get(name.lower(), []).extend(filter(None, map(str.strip, body.split("\n"))))
    if n_nodes > text.size + _MAX_UNLISTED:
        raise ValueError("it has too many vertices")
    listed = {row.split()[0]: row for row in rows["vertices"] if len(row.split()) > 1}
    vertices = [f"*vertices {n_nodes}", *(listed.get(str(v), f"{v} {v}") for v in range(1, n_nodes + 1))]
    arcs, edges = (networkx.parse_pajek([*vertices, f"*{kind}", *rows[kind]]) for kind in ("arcs", "edges"))
    if not len(arcs) == len(edges) == n_nodes:
        raise ValueError("its vertices are not those that it declares, or two share a name")
    if not arcs.number_of_edges():
        return edges
    arcs.add_edges_from(edges.to_directed().edges(data=True))
    return arcs


def _edges_with_dicts(text: Text) -> networkx.Graph:
    lines = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", text.without_comments()).split("\n")  # NumPy prints np.float64(2.0)
    return networkx.parse_edgelist(lines, comments=None, create_using=networkx.MultiDiGraph)


_PARSERS: dict[str, Callable[[Text], networkx.Graph]] = {
    "GraphML": _xml(functools.partial(networkx.read_graphml, force_multigraph=True), _repair_graphml),
    "GEXF": _xml(networkx.read_gexf, _repair_gexf),
    "GML": _gml,
    "Pajek": _pajek,
    "a NetworkX edge list": _edges_with_dicts,
}


def _list_names(theirs: networkx.Graph, ids: Sequence[Hashable], vertices: np.ndarray) -> list[str | None] | None:
    """The display name of each vertex. igraph and Gephi number their nodes, and keep the names in an attribute."""
    for attribute in "name", "label", "Label":
        found = {v: theirs.nodes[node].get(attribute) for v, node in zip(vertices.tolist(), ids, strict=True)}
        if any(name is not None for name in found.values()):
            return [None if name is None else _as_name(name) for _, name in sorted(found.items())]
    return None


def _as_name(value: object) -> str:
    """Returns a vertex's name as text. igraph stores a number as a float."""
    is_whole = isinstance(value, float) and value.is_integer()
    return f"{value:.0f}" if is_whole else unicodedata.normalize("NFC", str(value))


def read_through_networkx(kind: str, text: Text, options: ReadOptions) -> Graph:
    options.refuse(kind, "header", "separator", "decimal")
    try:
        theirs = _PARSERS[kind](text)
    except _PARSE_ERRORS as error:
        raise ValueError(f"it looks like {kind}, but cannot be read so: {error}") from None
    missing = options.missing_weight
    if missing is None and kind == "GEXF" and options.edge_weight in (None, "weight"):
        missing = 1  # the format's default, which Gephi leaves unwritten
    wanted = WeightRequest(not options.unweighted, options.edge_weight, missing, f": {ON_MISSING_WEIGHTS}")
    parts = from_networkx(theirs, wanted)
    ids = parts.labels or ()
    labels, vertices = parse_vertices(np.array([str(label) for label in ids], object))
    directed = options.directed
    if directed is None:
        comments = "\n".join(re.findall("(?m)^#.*", text.sample)) if _PARSERS[kind] is _edges_with_dicts else ""
        directed = parts.directed and not declares_undirected(comments)
    graph = Graph(vertices[parts.edge_index], parts.weights or None, len(labels), directed)
    graph.vertex_labels = Labels(labels)
    graph.names = _list_names(theirs, ids, vertices)
    return graph
