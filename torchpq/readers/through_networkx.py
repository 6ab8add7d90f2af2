"""GraphML, GEXF, GML, Pajek, and the edge lists with dicts that NetworkX writes by default."""

import re
from collections.abc import Callable
from typing import Any

import networkx
import numpy as np

from ..graph import Graph
from ..graph.forms import Wanted, from_networkx
from .declared import declares_undirected
from .fields import parse_vertices
from .options import Options
from .text import Text


def _whole(text: Text) -> str:
    return "".join(text.encoded(line, re.sub(r"(?m)^[#%].*", "", block)).decode() for line, block in text.blocks())


def _xml(read: Callable[..., Any], **options: bool) -> Callable[[Text], Any]:
    def parse(text: Text) -> Any:
        with text.open() as file:
            return read(file, **options)

    return parse


def _gml(text: Text) -> Any:
    """Parallel edges are allowed, and vertices go by their labels if those tell them apart."""
    source = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", re.sub(r"\bmultigraph\s+\d", "", _whole(text)), count=1)
    graph = networkx.parse_gml(source, label=None)
    labels = dict(graph.nodes(data="label"))
    return networkx.relabel_nodes(graph, labels) if len(set(labels.values()) - {None}) == len(graph) else graph


def _pajek(text: Text) -> Any:
    """NetworkX misreads all but one list of vertices and one of edges, so the file is first brought to that form."""
    sections = re.findall(r"(?m)^\s*\*(\w+)(.*)((?:\n(?!\s*\*).*)*)", _whole(text))
    rows = [(name.lower(), row.strip()) for name, _, body in sections for row in body.split("\n") if row.strip()]
    n_nodes = next(int(rest.split()[0]) for name, rest, _ in sections if name.lower() == "vertices")
    if n_nodes > text.size + 2**20 or (other := {name for name, _ in rows} - {"vertices", "arcs", "edges"}):
        raise ValueError(
            "it has too many vertices" if n_nodes > text.size + 2**20 else f"*{other.pop()} is not supported"
        )
    listed = {row.split()[0]: row for name, row in rows if name == "vertices" and len(row.split()) > 1}
    vertices = [listed.get(str(v), f"{v} {v}") for v in range(1, n_nodes + 1)]
    arcs, edges = (
        networkx.parse_pajek(
            [f"*vertices {n_nodes}", *vertices, f"*{kind}", *(row for name, row in rows if name == kind)]
        )
        for kind in ("arcs", "edges")
    )
    if not len(arcs) == len(edges) == n_nodes:
        raise ValueError("its vertices are not those that it declares, or two share a name")
    if not arcs.number_of_edges():
        return edges
    arcs.add_edges_from(edges.to_directed().edges(data=True))
    return arcs


def _edges_with_dicts(text: Text) -> Any:
    kind = (
        networkx.MultiGraph
        if declares_undirected("\n".join(re.findall("(?m)^#.*", text.sample)))
        else networkx.MultiDiGraph
    )
    lines = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", _whole(text)).split("\n")  # NumPy 2 prints np.float64(2.0)
    return networkx.parse_edgelist(lines, comments=None, create_using=kind)


PARSERS: dict[str, Callable[[Text], Any]] = {
    "GraphML": _xml(networkx.read_graphml, force_multigraph=True),
    "GEXF": _xml(networkx.read_gexf),
    "GML": _gml,
    "Pajek": _pajek,
    "a NetworkX edge list": _edges_with_dicts,
}


def read_through_networkx(kind: str, text: Text, options: Options) -> Graph:
    options.refuse(kind, "columns", "header", "separator", "decimal")
    try:
        theirs = PARSERS[kind](text)
    except (
        networkx.NetworkXException,
        SyntaxError,
        LookupError,
        TypeError,
        ValueError,
        StopIteration,
        RecursionError,
    ) as error:
        raise ValueError(f"it looks like {kind}, but cannot be read so: {error}") from None
    parts = from_networkx(theirs, Wanted(not options.unweighted, options.edge_weight))
    labels, vertices = parse_vertices(np.array([str(label) for label in parts.labels or ()], object))
    try:  # OSMnx, for one, stores its numbers as text
        weights = (
            [float(weight) if isinstance(weight, str) else weight for weight in parts.weights]
            if parts.weights
            else None
        )
    except ValueError as error:
        raise ValueError(f"a weight is not a number: {error}") from None
    graph = Graph(
        vertices[parts.edge_index],
        weights,
        len(labels),
        parts.directed if options.directed is None else options.directed,
    )
    graph.labels = labels
    return graph
