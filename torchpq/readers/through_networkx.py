"""GraphML, GEXF, GML, Pajek, and the edge lists with dicts that NetworkX writes by default."""

import io
import re
from collections.abc import Callable

import networkx
import numpy as np

from ..graph import Graph
from ..graph.forms import Wanted, from_networkx
from .declared import declares_undirected
from .fields import parse_vertices
from .options import Options
from .text import Text

_PARSE_ERRORS = networkx.NetworkXException, SyntaxError, LookupError, TypeError, ValueError, RecursionError
_MOST_UNLISTED = 2**20  # Pajek vertices, beyond one for each byte of the file


def _xml(read: Callable[..., networkx.Graph], **options: bool) -> Callable[[Text], networkx.Graph]:
    def parse(text: Text) -> networkx.Graph:
        if text.encoding != "utf-8":  # a mark or the caller has named it, and the declaration may be out of date
            source = re.sub(r"\A\s*<\?xml.*?\?>", "", text.whole())
            return read(io.BytesIO(text.encoded(1, source)), **options)
        with text.open() as file:
            return read(file, **options)

    return parse


def _gml(text: Text) -> networkx.Graph:
    """Parallel edges are allowed, and vertices go by their labels if those tell them apart."""
    source = re.sub(r"\bmultigraph\s+\d", "", text.without_comments())
    graph = networkx.parse_gml(re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", source, count=1), label=None)
    labels = dict(graph.nodes(data="label"))
    return networkx.relabel_nodes(graph, labels) if len(set(labels.values()) - {None}) == len(graph) else graph


def _pajek(text: Text) -> networkx.Graph:
    """NetworkX misreads all but one list of vertices and one of edges, so the file is first brought to that form."""
    rows: dict[str, list[str]] = {"vertices": [], "arcs": [], "edges": []}
    n_nodes = 0
    for name, rest, body in re.findall(r"(?m)^\s*\*(\w+)(.*)((?:\n(?!\s*\*).*)*)", text.without_comments()):
        if body.strip() and name.lower() not in rows:
            raise ValueError(f"*{name} is not supported")
        n_nodes = int(rest.split()[0]) if name.lower() == "vertices" else n_nodes
        rows.get(name.lower(), []).extend(filter(None, map(str.strip, body.split("\n"))))
    if n_nodes > text.size + _MOST_UNLISTED:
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
    undirected = declares_undirected("\n".join(re.findall("(?m)^#.*", text.sample)))
    lines = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", text.without_comments()).split("\n")  # NumPy prints np.float64(2.0)
    kind = networkx.MultiGraph if undirected else networkx.MultiDiGraph
    return networkx.parse_edgelist(lines, comments=None, create_using=kind)


_PARSERS: dict[str, Callable[[Text], networkx.Graph]] = {
    "GraphML": _xml(networkx.read_graphml, force_multigraph=True),
    "GEXF": _xml(networkx.read_gexf),
    "GML": _gml,
    "Pajek": _pajek,
    "a NetworkX edge list": _edges_with_dicts,
}


def _as_numbers(weights: list[object]) -> list[object]:
    """OSMnx, for one, stores its numbers as text."""
    try:
        return [float(weight) if isinstance(weight, str) else weight for weight in weights]
    except ValueError as error:
        raise ValueError(f"a weight is not a number: {error}") from None


def read_through_networkx(kind: str, text: Text, options: Options) -> Graph:
    options.refuse(kind, "header", "separator", "decimal")
    try:
        theirs = _PARSERS[kind](text)
    except _PARSE_ERRORS as error:
        raise ValueError(f"it looks like {kind}, but cannot be read so: {error}") from None
    parts = from_networkx(theirs, Wanted(not options.unweighted, options.edge_weight))
    labels, vertices = parse_vertices(np.array([str(label) for label in parts.labels or ()], object))
    weights = _as_numbers(parts.weights) if parts.weights else None
    directed = parts.directed if options.directed is None else options.directed
    graph = Graph(vertices[parts.edge_index], weights, len(labels), directed)
    graph.labels = labels
    return graph
