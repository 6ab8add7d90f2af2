"""`read_graph`: tells the format of a file from its contents, and hands it to that format's reader."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from ..graph import Graph
from .dimacs import read_dimacs
from .edge_list import read_edge_list
from .matrix_market import read_matrix_market
from .text import read_text

__all__ = ["read_graph"]


def read_graph(
    path: str | os.PathLike[str],
    directed: bool | None = None,
    *,
    columns: Sequence[str | int] | None = None,
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Graph:
    """Reads DIMACS, Matrix Market, or an edge list or CSV, plain or compressed. `graph.labels` has the file's ids.

    Where a file could mean two things, the error names the option that settles it.

    Args:
        directed: by default True, unless a Matrix Market file is symmetric.
        columns: of source, target and, if there is one, weight: names in the header, or positions from 0.
        header: whether the first row of an edge list names the columns.
        separator: between fields; " " stands for any white space.
        decimal: "." or ",". The other one then groups thousands.
        encoding: by default UTF-8, or UTF-16 or UTF-32 where the file shows it.
    """
    path = Path(path)
    try:
        text = read_text(path, encoding)
        if re.match(r"\s*%%MatrixMarket", text, re.IGNORECASE):
            return read_matrix_market(text, directed)
        if ".gr" in path.suffixes or re.search(r"^[ \t]*p\s+sp\s+\S+[ \t]+\S", text[: 2**16], re.MULTILINE):
            return read_dimacs(text, directed is not False)
        vertices = path.with_suffix(".v")  # LDBC Graphalytics lists the vertices, isolated ones too, in a second file
        listed = read_text(vertices, encoding).split() if path.suffix == ".e" and vertices.exists() else []
        return read_edge_list(text, directed is not False, columns, header, separator, decimal, listed)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
