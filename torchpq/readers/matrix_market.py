"""Matrix Market. Each stored entry is an edge, a stored zero too; ids count from 1.

SciPy reads dense matrices. Sparse ones go the way of edge lists, because SciPy would read the weight "1,5" as 1.
"""

import re

import numpy as np

from ..graph import Graph
from .declared import declares_undirected
from .numbered import read_counted_edges
from .options import Options
from .table import Table
from .text import Text

BANNER = re.compile(r"\s*%+\s*MatrixMarket(.*)", re.IGNORECASE)
SIZES = re.compile(r"(?:[^\S\n]*(?:%.*)?\n)*[^\S\n]*(\d+)[^\S\n]+(\d+)(?:[^\S\n]+(\d+))?[^\S\n]*(?:\n|$)(.*)")


def _read_dense(text: Text, options: Options) -> Graph:
    import scipy.io
    import scipy.sparse

    if any("," in re.sub("%.*", "", block) for _, block in text.blocks()):
        raise ValueError("a dense matrix must write its decimals with points")
    with text.open() as file:
        return Graph(
            scipy.sparse.coo_array(scipy.io.mmread(file)), directed=options.directed, unweighted=options.unweighted
        )


def read_matrix_market(text: Text, options: Options) -> Graph:
    options.refuse("a Matrix Market file", "edge_weight")
    banner, sizes = BANNER.match(text.sample), SIZES.match(text.sample)
    words = set(banner[1].lower().split()) if banner else set()
    if sizes is None or (sizes[3] is None and "array" not in words):
        raise ValueError("a Matrix Market file needs a line 'ROWS COLUMNS ENTRIES'; to read an edge list, give columns")
    if sizes[1] != sizes[2] or words & {"complex", "skew-symmetric"}:
        raise ValueError(
            f"a graph needs a square matrix of lengths, not {sizes[1]} x {sizes[2]} {' '.join(sorted(words))}"
        )
    n_nodes, above = int(sizes[1]), text.sample[: sizes.start(1)]
    if "array" in words:
        if n_nodes**2 > 2 * text.size:
            raise ValueError(f"the header claims {n_nodes:,} rows, which cannot fit in {text.size:,} bytes")
        graph = _read_dense(text, options)
        graph.directed &= "symmetric" not in words
    else:
        width = 2 if "pattern" in words or (not banner and len(sizes[4].split()) == 2) else 3
        weighted = None if width == 2 or options.unweighted else 2
        table = Table(
            text, above.count("\n") + 2, width, [0, 1], weighted, options.separator or " ", options.decimal or "."
        )
        edges, weights = read_counted_edges(table, n_nodes, int(sizes[3]), "entries")
        weights = weights.astype(float) if weights is not None and "real" in words else weights
        symmetric = not options.directed and (
            bool(words & {"symmetric", "hermitian"}) if banner else declares_undirected(above)
        )
        if symmetric:  # as the whole matrix would be
            mirrored = edges[0] != edges[1]
            edges, weights = (
                np.hstack([edges, edges[::-1, mirrored]]),
                None if weights is None else np.append(weights, weights[mirrored]),
            )
        graph = Graph(edges, weights, n_nodes, symmetric or options.directed)
        graph.directed &= not symmetric
    graph.labels = range(1, n_nodes + 1)
    return graph
