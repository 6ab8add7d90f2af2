"""Edge lists and CSV."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas

from .._core.backend import MAX_ITEMS
from ..graph import Graph
from .declared import declared_counts, declares_undirected
from .dialect import Dialect, find_dialect, roles
from .fields import FieldError, parse_vertices
from .options import Options
from .table import COMMENT, Table, split
from .text import Text


def _beside(text: Text, suffix: str) -> str:
    """LDBC Graphalytics lists the vertices, isolated ones too, and the direction in files beside that of the edges."""
    path = text.path.with_suffix(suffix)
    return (
        "".join(block for _, block in Text(path, None, text.size).blocks())
        if text.path.suffix == ".e" and path.exists()
        else ""
    )


def _check_rows(table: Table, dialect: Dialect, labels: list[Any]) -> None:
    """Refuses a second header, and an edge that looks like a comment."""
    named, names = bool(labels) and isinstance(labels[0], str), dialect.names
    if named and names and all(i < len(names) and names[i] in labels for i in dialect.columns[:2]):
        if error := table.find(lambda row: " repeats the header" if row[: len(names)] == names else None):
            raise error
    for comment in table.comments:
        row = split(comment, dialect.separator)
        if (
            re.match(r"[#%]\w" if named else r"#[A-Z/0]+[!?A]", comment)
            and len(row) == dialect.width
            and not all(roles(row)[:2])
        ):
            line = next(
                first + block.count("\n", 0, block.index(comment))
                for first, block in table.text.blocks()
                if comment in block
            )
            raise ValueError(f"line {line} may be a comment or an edge: quote the name, or add a space after the mark")


def _warn_of_counts_line(dialect: Dialect, ends: list[np.ndarray], weights: np.ndarray | None) -> None:
    """Such as `VERTICES EDGES` or `ROWS COLUMNS ENTRIES`."""
    if len(ends[0]) > 2 and ends[0].dtype == ends[1].dtype == np.int64:
        most, last = max(ends[0][1:].max(), ends[1][1:].max()), ends[1] if weights is None else weights
        if last[0] == len(last) - 1 and ends[0][0] >= most and (weights is None or ends[0][0] == ends[1][0]):
            warnings.warn(f"line {dialect.first_line} is read as an edge, but may be counts: give header", stacklevel=2)


def _honour_counts(
    comments: str, labels: list[Any], vertices: np.ndarray, n_edges: int
) -> tuple[Sequence[Any], np.ndarray]:
    """Adds the isolated vertices that the comments declare, if the ids leave room for them."""
    n_nodes, n_declared = declared_counts(comments)
    if n_declared is not None and n_edges not in (n_declared, 2 * n_declared, n_declared / 2):
        warnings.warn(f"the comments declare {n_declared:,} edges, but there are {n_edges:,}", stacklevel=2)
    elif n_nodes is not None and 0 < len(labels) < n_nodes <= MAX_ITEMS and isinstance(labels[0], int):
        base = min(labels[0], 1)
        if base >= 0 and labels[-1] < n_nodes + base:
            return range(base, n_nodes + base), (np.array(labels) - base)[vertices]
    return labels, vertices


def _runs_both_ways(kinds: np.ndarray) -> np.ndarray:
    codes, words = pandas.factorize(kinds)
    return np.array([str(word).strip().lower() in ("undirected", "mutual", "false") for word in words], bool)[codes]


def read_edge_list(text: Text, options: Options, comment: re.Pattern[str] = COMMENT) -> Graph:
    dialect = find_dialect(text.sample, comment, options)
    labelled = dialect.columns[:2] + ([] if dialect.kind is None else [dialect.kind])
    weighted = dialect.columns[2] if len(dialect.columns) > 2 else None
    table = Table(
        text,
        dialect.first_line,
        dialect.width,
        labelled,
        weighted,
        dialect.separator,
        options.decimal,
        comment,
        dialect.n_trailing,
    )
    (tails, heads, *kinds), weights = table.read()
    if options.header is None and dialect.names is None:
        _warn_of_counts_line(dialect, [tails, heads], weights)
    ids, listed, n_edges = np.column_stack([tails, heads]).ravel(), _beside(text, ".v").split(), len(tails)
    del tails, heads
    try:
        labels, vertices = parse_vertices(np.concatenate([ids, np.array(listed, object)]) if listed else ids)
    except FieldError as error:
        raise table.locate(error, labelled[:2]) from None
    _check_rows(table, dialect, labels)
    comments = "\n".join(
        line for line in text.sample.split("\n")[: dialect.first_line - 1] if comment.match("\n" + line)
    )
    all_labels, vertices = _honour_counts(comments, labels, vertices[: 2 * n_edges], n_edges)
    edges, directed = vertices.reshape(-1, 2).T, options.directed
    if directed is None and kinds and (both := _runs_both_ways(kinds[0])).any():
        if directed := not both.all():
            edges, weights = (
                np.hstack([edges, edges[::-1, both]]),
                None if weights is None else np.append(weights, weights[both]),
            )
    elif directed is None:
        directed = not declares_undirected(comments + "\n" + _beside(text, ".properties"))
    graph = Graph(edges, weights, len(all_labels), directed)
    graph.labels = all_labels
    return graph
