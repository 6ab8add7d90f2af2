"""Matrix Market, through SciPy. Each stored entry is an edge, a stored zero too; ids count from 1."""

import io
import re

import numpy as np

from ..graph import Graph
from .text import check_claim

_VALUES = {"pattern": "", "integer": r" +[+-]?\d+", "real": r" +[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf\w*|nan)"}


def read_matrix_market(text: str, directed: bool | None) -> Graph:
    import scipy.io
    import scipy.sparse

    lines = [" ".join(line.lower().split()) for line in text.split("\n")]
    banner = next(filter(None, lines)).replace("%%matrixmarket", "%%MatrixMarket")
    rows = [(number, line) for number, line in enumerate(lines, 1) if line and line[0] != "%"]
    # Blank lines stand in for comments, so that SciPy's line numbers stay the file's.
    data = "\n".join([banner, *("" if line.startswith("%") else line for line in lines[1:]), ""]).encode()
    try:
        n_rows, n_columns, n_entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(data))
        if n_rows != n_columns or field not in _VALUES:
            raise ValueError(f"a graph needs a square matrix of real numbers, not {n_rows} x {n_columns} of {field}")
        check_claim(n_rows, n_entries if layout == "coordinate" else n_entries // 2, text)
        entry = re.compile(r"\d+ \d+" + _VALUES[field], re.ASCII)
        for number, line in rows[1:] if layout == "coordinate" else ():
            if not entry.fullmatch(line):  # SciPy would read "1,5" as 1
                raise ValueError(f"line {number} is no entry of a {field} matrix: {line[:80]!r}")
        matrix = scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(data)))
    except OverflowError as error:
        raise ValueError(f"a number is too large: {error}") from None
    weights = None if field == "pattern" else matrix.data
    both_ways = directed is False and symmetry == "general"  # SciPy mirrors a symmetric matrix itself
    graph = Graph(np.stack([matrix.row, matrix.col]), weights, n_rows, not both_ways)
    graph.directed, graph.labels = not both_ways and symmetry == "general", range(1, n_rows + 1)
    return graph
