"""The DIMACS shortest-path format: `p sp VERTICES ARCS`, then `a TAIL HEAD WEIGHT` for each arc, with ids from 1."""

import re

from ..graph import Graph
from ..graph.labels import Labels
from .table import Dialect, Table, read_counted_edges
from .text import ReadOptions, Text

NO_ARC = re.compile(r"\n[^\S\n]*(?:[c#]|p\s+sp\b).*")


def is_dimacs(text: Text) -> bool:
    return ".gr" in text.path.suffixes or bool(re.search(r"^[ \t]*p\s+sp\s+\S+[ \t]+\S", text.sample, re.MULTILINE))


def read_dimacs(text: Text, options: ReadOptions) -> Graph:
    """Reads a DIMACS file.

    The format's arcs are directed, whatever a comment says: undirected graphs list each edge both ways.
    """
    options.refuse("a DIMACS file", "edge_weight")
    header = re.search(r"^[^\S\n]*p\s+sp\s+(\d+)[^\S\n]+(\d+)[^\S\n]*$", text.sample, re.MULTILINE)
    if header is None:
        raise ValueError("a DIMACS file needs a line 'p sp VERTICES ARCS'; to read it as an edge list, give columns")
    n_nodes = int(header[1])
    weight = None if options.unweighted else 3
    dialect = Dialect(1, 4, [0, 1, 2], weight, options.separator or " ", options.decimal or ".", NO_ARC)
    table = Table(text, dialect._replace(missing_weight=options.missing_weight))
    graph = Graph(*read_counted_edges(table, n_nodes, int(header[2]), "arcs"), n_nodes, options.directed)
    graph.vertex_labels = Labels(range(1, n_nodes + 1))
    return graph
