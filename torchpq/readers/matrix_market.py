"""Matrix Market. Each stored entry is an edge, a stored zero too; ids count from 1.

SciPy reads dense matrices. Sparse ones are parsed as edge lists, because SciPy would read the weight "1,5" as 1.
"""

import io
import re

from ..graph import Graph
from ..graph.labels import Labels
from .comments import BANNER, commented_sizes, declares_symmetric_matrix, declares_undirected
from .edge_list import add_reversed
from .table import Dialect, Table, read_counted_edges
from .text import ReadOptions, Text

_NO_COMMENT = re.compile(r"^[^\S\n]*[^\s%]", re.M)
_SIZES = re.compile(
    r"(?P<comments>(?:[^\S\n]*(?:%.*)?\n)*)"
    r"[^\S\n]*(?P<rows>\d+)[^\S\n]+(?P<columns>\d+)(?:[^\S\n]+(?P<entries>\d+))?[^\S\n]*(?:\n|$)"
    r"(?P<first_entry>.*)"
)


def _is_a_size_line(text: Text, sizes: re.Match[str], banner: re.Match[str]) -> bool:
    """Whether the first line of three whole numbers gives the sizes, rather than an edge with its weight."""
    commented = commented_sizes(sizes["comments"])
    is_square = sizes["rows"] == sizes["columns"]
    if commented is None and (is_square or len(banner["marks"]) > 1):
        return True
    n_lines = sum(len(_NO_COMMENT.findall(block)) for _, block in text.blocks())
    if commented is not None and commented[1] == n_lines:
        return is_square and int(sizes["entries"]) == n_lines - 1
    return is_square or int(sizes["entries"]) == n_lines - 1


def is_matrix_market(text: Text, options: ReadOptions) -> bool:
    """Detects Matrix Market. A `.mtx` file may lack the banner, and still begin with its sizes.

    Network Repository's files have a banner, but their sizes are a comment or missing. Those are read as edge lists.
    """
    banner = BANNER.match(text.sample)
    sizes = _SIZES.match(text.sample)
    if banner is None:
        is_named = ".mtx" in text.path.suffixes and options.header is None
        return bool(is_named and sizes and sizes["entries"] and sizes["rows"] == sizes["columns"])
    if "array" in banner["kind"].lower():
        return True
    if sizes is not None and sizes["entries"]:
        return _is_a_size_line(text, sizes, banner)
    return len(banner["marks"]) > 1 and commented_sizes(text.sample) is None


def _read_dense(text: Text, kind: str, n_nodes: int, directed: bool, options: ReadOptions) -> Graph:
    import scipy.io
    import scipy.sparse

    if n_nodes**2 > 2 * text.size:
        raise ValueError(f"the header claims {n_nodes:,} rows, which cannot fit in {text.size:,} bytes")
    entries = text.without_comments()
    if "," in entries:
        raise ValueError("a dense matrix must write its decimals with points")
    matrix = scipy.sparse.coo_array(scipy.io.mmread(io.StringIO(f"%%MatrixMarket{kind}\n{entries.strip()}\n")))
    return Graph(matrix, directed=directed, unweighted=options.unweighted)


def _read_sparse(text: Text, sizes: re.Match[str], words: set[str], directed: bool, options: ReadOptions) -> Graph:
    n_nodes = int(sizes["rows"])
    first_line = sizes["comments"].count("\n") + 2
    width = 2 if "pattern" in words or (not words and len(sizes["first_entry"].split()) == 2) else 3
    weight = None if width == 2 or options.unweighted else 2
    dialect = Dialect(first_line, width, [0, 1], weight, options.separator or " ", options.decimal or ".")
    table = Table(text, dialect._replace(missing_weight=options.missing_weight))
    edges, weights = read_counted_edges(table, n_nodes, int(sizes["entries"]), "entries")
    if weights is not None and "real" in words:
        weights = weights.astype(float)
    if declares_symmetric_matrix(text.sample):
        edges, weights = add_reversed(edges, weights, edges[0] != edges[1])
    return Graph(edges, weights, n_nodes, directed)


def read_matrix_market(text: Text, options: ReadOptions) -> Graph:
    options.refuse("a Matrix Market file", "edge_weight")
    banner = BANNER.match(text.sample)
    sizes = _SIZES.match(text.sample)
    kind = banner["kind"].lower() if banner else ""
    words = set(re.findall(r"[a-z-]+", kind))
    if sizes is None or (sizes["entries"] is None and "array" not in words):
        raise ValueError("a Matrix Market file needs a line 'ROWS COLUMNS ENTRIES'; to read an edge list, give columns")
    if sizes["rows"] != sizes["columns"] or "complex" in words or "skew-symmetric" in words:
        found = f"{sizes['rows']} x {sizes['columns']} {' '.join(sorted(words))}"
        raise ValueError(f"a graph needs a square matrix of lengths, not {found}")
    is_symmetric = declares_symmetric_matrix(text.sample)
    directed = options.directed
    if directed is None:
        directed = not (is_symmetric if banner else declares_undirected(sizes["comments"]))
    as_stored = directed or is_symmetric
    if "array" in words:
        graph = _read_dense(text, kind, int(sizes["rows"]), as_stored, options)
    else:
        graph = _read_sparse(text, sizes, words, as_stored, options)
    graph.directed = directed
    graph.vertex_labels = Labels(range(1, graph.num_nodes + 1))
    return graph
