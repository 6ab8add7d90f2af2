"""Edge lists and CSV."""

import re
from typing import Any

import numpy as np

from .._core.reporting import warn
from ..graph import Graph
from ..graph.labels import Labels
from .comments import add_declared_vertices, declares_symmetric_matrix, declares_undirected
from .dialect import find_dialect
from .directions import BACKWARD, BOTH, are_listed_twice, read_directions, warn_of_reverse_costs
from .fields import FieldError, parse_vertices
from .stray_rows import check_rows, warn_of_counts_line
from .table import COMMENT, Dialect, Table
from .text import ReadOptions, Text, read_text


def _read_sidecar(text: Text, suffix: str) -> str:
    """Returns the text of the file with this suffix, or nothing.

    LDBC Graphalytics keeps the vertex list and the direction in separate files, beside that of the edges.
    """
    path = text.path.with_suffix(suffix)
    if text.path.suffix != ".e" or not path.exists():
        return ""
    return read_text(path, text.encoding, text.max_bytes)


def _number_vertices(table: Table, tails: np.ndarray, heads: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """The labels, and the `[2, E]` edges."""
    ids = np.column_stack([tails, heads]).ravel()
    if listed := _read_sidecar(table.text, ".v").split():
        ids = np.concatenate([ids, np.array(listed, object)])
    try:
        labels, vertices = parse_vertices(ids)
    except FieldError as error:
        raise table.locate(error, table.dialect.labelled[:2]) from None
    edges = vertices[: 2 * len(tails)].reshape(-1, 2).T
    check_rows(table, labels, edges)
    return labels, edges


def add_reversed(
    edges: np.ndarray, weights: np.ndarray | None, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    return np.hstack([edges, edges[::-1, chosen]]), None if weights is None else np.append(weights, weights[chosen])


def _follow_directions(
    edges: np.ndarray, weights: np.ndarray | None, column: np.ndarray, dialect: Dialect
) -> tuple[np.ndarray, np.ndarray | None, bool | None]:
    """The edges, their weights, and whether they are directed. None if the column adds nothing to the rows."""
    name = dialect.names[dialect.direction or 0]
    ways = read_directions(column, name)
    edges = np.where(ways == BACKWARD, edges[::-1], edges)
    both_ways = ways == BOTH
    if not both_ways.any() or are_listed_twice(edges, weights, both_ways, name):
        return edges, weights, None
    if both_ways.all():
        return edges, weights, False
    return *add_reversed(edges, weights, both_ways), True


def read_edge_list(text: Text, options: ReadOptions, comment: re.Pattern[str] = COMMENT) -> Graph:
    dialect = find_dialect(text.sample, comment, options)
    table = Table(text, dialect)
    (tails, heads, *directions), weights = table.read()
    if not len(tails):
        warn("the file has a header and no edges, so the graph is empty")
    if options.header is None and not dialect.names:
        warn_of_counts_line(dialect.first_line, tails, heads, weights)
    above = text.sample.split("\n")[: dialect.first_line - 1]
    comments = "\n".join(line for line in above if comment.match("\n" + line))
    labels, edges = add_declared_vertices(comments, *_number_vertices(table, tails, heads))
    del tails, heads

    directed = options.directed
    if declares_symmetric_matrix(comments):
        if directed:
            edges, weights = add_reversed(edges, weights, edges[0] != edges[1])
        directed = bool(directed)
    if directed is None and directions:
        edges, weights, directed = _follow_directions(edges, weights, directions[0], dialect)
    if options.directed is None:
        warn_of_reverse_costs(list(dialect.names))
    if directed is None:
        directed = not declares_undirected(comments + "\n" + _read_sidecar(text, ".properties"))
    graph = Graph(edges, weights, len(labels), directed)
    graph.vertex_labels = Labels(labels)
    return graph
