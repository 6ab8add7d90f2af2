"""What DIMACS and Matrix Market share: a line that gives the counts, and then edges between vertices from 1."""

import numpy as np

from .._core.backend import check_size
from .fields import spell_out
from .table import Table


def read_counted_edges(table: Table, n_nodes: int, n_edges: int, what: str) -> tuple[np.ndarray, np.ndarray | None]:
    """The last two labelled columns are the ends. Returns them counted from 0, and the weights."""
    check_size(n_nodes, "vertices in the header")
    if n_edges > table.text.size // 2:
        raise ValueError(f"the header claims {n_edges:,} {what}, which cannot fit in {table.text.size:,} bytes")
    columns, weights = table.read()
    ends = table.dialect.labelled[-2:]

    def fault(row: list[str]) -> str | None:
        if row[: ends[0]] not in ([], ["a"]):
            return " is not 'a TAIL HEAD WEIGHT'"
        ids = [spell_out(row[i]).removeprefix("+") for i in ends]
        inside = all(v.isdecimal() and 1 <= int(v) <= n_nodes for v in ids)
        return None if inside else f" has a vertex outside 1 to {n_nodes}"

    edges = np.stack(columns[-2:])
    doubtful = edges.dtype == object or (edges.size and not 1 <= edges.min() <= edges.max() <= n_nodes)
    if (doubtful or any((tags != "a").any() for tags in columns[:-2])) and (error := table.find(fault)):
        raise error
    if edges.shape[1] != n_edges:
        raise ValueError(f"the header claims {n_edges:,} {what}, but there are {edges.shape[1]:,}")
    if edges.dtype == object:
        edges = edges.astype(float)
    return edges.astype(np.int32) - 1, weights
