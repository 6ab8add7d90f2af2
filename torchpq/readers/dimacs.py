"""The DIMACS shortest-path format: `p sp VERTICES ARCS`, then `a TAIL HEAD WEIGHT` for each arc, with ids from 1."""

import contextlib
import io
import math
import re
import warnings

import numpy as np

from ..graph import Graph
from .text import check_claim


def _parse_quickly(body: str, n_nodes: int) -> np.ndarray | None:
    """The arcs, if all is in the usual form."""
    with contextlib.suppress(ValueError, UserWarning), warnings.catch_warnings(action="error"):
        kinds = [("tag", "U2"), ("arc", np.int64, (3,))]
        rows = np.loadtxt(io.StringIO(re.sub(r"\nc.*", "", body)), kinds, comments=None, ndmin=1)
        arcs = rows["arc"]
        if (
            (rows["tag"] == "a").all()
            and arcs[:, 2].min() >= 0
            and 1 <= arcs[:, :2].min() <= arcs[:, :2].max() <= n_nodes
        ):
            return arcs
    return None


def _parse_by_line(text: str, n_nodes: int, header_line: int) -> tuple[np.ndarray, np.ndarray]:
    ends, weights = [], []
    for number, line in enumerate(text.split("\n"), 1):
        if number == header_line or not line.strip() or line.lstrip()[0] in "c#":
            continue
        try:
            tag, u, v, w = line.split()
            ends.append((int(u), int(v)))
            weights.append(int(w) if w.isdecimal() else float(w))
        except ValueError:
            tag = ""
        if tag != "a":
            raise ValueError(f"line {number} is not 'a TAIL HEAD WEIGHT': {line[:80]!r}")
        if not 1 <= min(ends[-1]) <= max(ends[-1]) <= n_nodes:
            raise ValueError(f"line {number} has a vertex outside 1 to {n_nodes}")
        if not (0 <= weights[-1] < 2**63 or weights[-1] == math.inf):
            raise ValueError(f"line {number} has a weight that is negative, NaN or past int64: {w}")
    return np.array(ends, np.int64).reshape(-1, 2), np.array(weights or np.empty(0, np.int64))


def read_dimacs(text: str, directed: bool) -> Graph:
    header = re.search(r"^[^\S\n]*p\s+sp\s+(\d+)[^\S\n]+(\d+)[^\S\n]*$", text, re.MULTILINE)
    if header is None:
        raise ValueError("a DIMACS file needs a line 'p sp VERTICES ARCS'")
    n_nodes, n_arcs, before = int(header[1]), int(header[2]), text[: header.start()]
    check_claim(n_nodes, n_arcs, text)
    if (arcs := _parse_quickly("\n" + before + text[header.end() :], n_nodes)) is not None:
        ends, weights = arcs[:, :2], arcs[:, 2]
    else:
        ends, weights = _parse_by_line(text, n_nodes, before.count("\n") + 1)
    if len(ends) != n_arcs:
        raise ValueError(f"line {len(before.splitlines()) + 1} claims {n_arcs:,} arcs, but there are {len(ends):,}")
    graph = Graph(ends.T - 1, weights, n_nodes, directed)
    graph.labels = range(1, n_nodes + 1)
    return graph
