"""Finds rows that pass for edges, and may be none: headers, comments, counts, totals, and rows of another table."""

import re
from typing import Any

import numpy as np

from .._core.reporting import warn
from .fields import NUMBER, TOTAL, FieldError
from .header import has_number, names_both_ends, roles
from .table import Table, split


def _refuse_second_header(table: Table, labels: list[Any]) -> None:
    names = list(table.dialect.names)
    ends = table.dialect.labelled[:2]
    if not all(i < len(names) and names[i] in labels for i in ends):
        return
    if error := table.find(lambda row: " repeats the header" if row[: len(names)] == names else None):
        raise error


def _check_for_second_table(table: Table, labels: list[str]) -> None:
    """Finds a header among rows that have numbers. Where weights are read, their parser has refused it already."""
    if table.dialect.weight is not None or not has_number(labels) or not any(roles(labels)[:3]):
        return

    def fault(row: list[str]) -> str | None:
        is_header = names_both_ends(row) and not has_number(row)
        return f", {row}, looks like the header of another table: give that table a file of its own" * is_header

    if error := table.find(fault):
        if table.dialect.names:
            raise error
        warn(str(error))


def _refuse_edges_like_comments(table: Table, named: bool) -> None:
    """Refuses a line that may be a comment or an edge, such as one that begins with a hashtag or Excel's #N/A."""
    for comment in table.comments:
        row = split(comment, table.dialect.separator)
        begins_like_an_id = re.match(r"[#%]\w" if named else r"#[A-Z/0]+[!?A]", comment)
        if begins_like_an_id and len(row) == table.dialect.width and not names_both_ends(row):
            line = table.text.line_of(comment)
            raise ValueError(f"line {line} may be a comment or an edge: quote the name, or add a space after the mark")


def warn_of_counts_line(line: int, tails: np.ndarray, heads: np.ndarray, weights: np.ndarray | None) -> None:
    """Warns if the first edge may be a line of counts, such as `VERTICES EDGES` or `ROWS COLUMNS ENTRIES`."""
    last = heads if weights is None else weights
    if len(tails) > 2 and tails.dtype == heads.dtype == np.int64 and last[0] == len(last) - 1:
        is_square = weights is None or tails[0] == heads[0]
        if is_square and tails[0] >= max(tails[1:].max(), heads[1:].max()):
            warn(f"line {line} is read as an edge, but may be counts: give header")


def _warn_of_vertex(table: Table, label: str, doubt: str) -> None:
    error = FieldError(label, f"{label!r} is read as a vertex, but {doubt}. If so, remove it or begin it with '# '")
    warn(str(table.locate(error, table.dialect.labelled[:2])))


def _warn_of_stray_vertices(table: Table, labels: list[str], edges: np.ndarray) -> None:
    """Warns of a fraction among words, such as a latitude; and of a last row whose first end is a word for a total."""
    fraction = next((label for label in labels if "." in label and NUMBER.fullmatch(label)), None)
    if fraction is not None and not all(map(NUMBER.fullmatch, labels)):
        _warn_of_vertex(table, fraction, "the line may belong to another table")
    elif edges.size and TOTAL.fullmatch(last := labels[edges[0, -1]]) and (edges == edges[0, -1]).sum() == 1:
        _warn_of_vertex(table, last, "the line may be a row of totals")


def check_rows(table: Table, labels: list[Any], edges: np.ndarray) -> None:
    """Raises or warns, once the table has been read as these `[2, E]` edges."""
    are_named = bool(labels) and isinstance(labels[0], str)
    _refuse_edges_like_comments(table, are_named)
    if are_named:
        _refuse_second_header(table, labels)
        _check_for_second_table(table, labels)
        _warn_of_stray_vertices(table, labels, edges)
