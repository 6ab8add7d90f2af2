"""Matrix Market. Each stored entry is an edge, a stored zero too; ids count from 1.

SciPy reads dense matrices. Sparse ones go the way of edge lists, because SciPy would read the weight "1,5" as 1.
"""

import io
import re

from ..graph import Graph
from .declared import declares_undirected
from .edge_list import add_reversed
from .numbered import read_counted_edges
from .options import Options
from .table import Dialect, Table
from .text import Text

_BANNER = re.compile(r"\s*%+\s*MatrixMarket(.*)", re.IGNORECASE)
_SIZES = re.compile(
    r"(?P<comments>(?:[^\S\n]*(?:%.*)?\n)*)"
    r"[^\S\n]*(?P<rows>\d+)[^\S\n]+(?P<columns>\d+)(?:[^\S\n]+(?P<entries>\d+))?[^\S\n]*(?:\n|$)"
    r"(?P<first_entry>.*)"
)


def is_matrix_market(text: Text, options: Options) -> bool:
    """A `.mtx` file may lack the banner, and still begin with its sizes."""
    sizes = ".mtx" in text.path.suffixes and options.header is None and _SIZES.match(text.sample)
    return bool(_BANNER.match(text.sample) or (sizes and sizes["entries"] and sizes["rows"] == sizes["columns"]))


def _read_dense(text: Text, kind: str, n_nodes: int, directed: bool, options: Options) -> Graph:
    import scipy.io
    import scipy.sparse

    if n_nodes**2 > 2 * text.size:
        raise ValueError(f"the header claims {n_nodes:,} rows, which cannot fit in {text.size:,} bytes")
    entries = text.without_comments()
    if "," in entries:
        raise ValueError("a dense matrix must write its decimals with points")
    matrix = scipy.sparse.coo_array(scipy.io.mmread(io.StringIO(f"%%MatrixMarket{kind}\n{entries.strip()}\n")))
    return Graph(matrix, directed=directed, unweighted=options.unweighted)


def _read_sparse(text: Text, sizes: re.Match[str], words: set[str], directed: bool, options: Options) -> Graph:
    n_nodes = int(sizes["rows"])
    first_line = sizes["comments"].count("\n") + 2
    width = 2 if "pattern" in words or (not words and len(sizes["first_entry"].split()) == 2) else 3
    weight = None if width == 2 or options.unweighted else 2
    dialect = Dialect(first_line, width, [0, 1], weight, options.separator or " ", options.decimal or ".")
    edges, weights = read_counted_edges(Table(text, dialect), n_nodes, int(sizes["entries"]), "entries")
    if weights is not None and "real" in words:
        weights = weights.astype(float)
    if _is_symmetric(words):
        edges, weights = add_reversed(edges, weights, edges[0] != edges[1])
    return Graph(edges, weights, n_nodes, directed)


def _is_symmetric(words: set[str]) -> bool:
    return bool(words & {"symmetric", "hermitian"})


def read_matrix_market(text: Text, options: Options) -> Graph:
    """A symmetric file stores one triangle of a matrix that has both, so its edges run both ways in any case."""
    options.refuse("a Matrix Market file", "edge_weight")
    banner = _BANNER.match(text.sample)
    sizes = _SIZES.match(text.sample)
    kind = banner[1].lower() if banner else ""
    words = set(re.findall(r"[a-z-]+", kind))
    if sizes is None or (sizes["entries"] is None and "array" not in words):
        raise ValueError("a Matrix Market file needs a line 'ROWS COLUMNS ENTRIES'; to read an edge list, give columns")
    if sizes["rows"] != sizes["columns"] or "complex" in words or "skew-symmetric" in words:
        found = f"{sizes['rows']} x {sizes['columns']} {' '.join(sorted(words))}"
        raise ValueError(f"a graph needs a square matrix of lengths, not {found}")
    directed = options.directed
    if directed is None:
        directed = not (_is_symmetric(words) if banner else declares_undirected(sizes["comments"]))
    as_stored = directed or _is_symmetric(words)
    if "array" in words:
        graph = _read_dense(text, kind, int(sizes["rows"]), as_stored, options)
    else:
        graph = _read_sparse(text, sizes, words, as_stored, options)
    graph.directed = directed
    graph.labels = range(1, graph.num_nodes + 1)
    return graph
