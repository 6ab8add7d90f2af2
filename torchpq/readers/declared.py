"""What a file's comments say about it."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.backend import MAX_ITEMS

_YES = r"\W*[:=]\W*(true|yes|1)\b"
_NO = r"\W*[:=]\W*(false|no|0)\b"
_BOTH_WAYS = re.compile(
    rf"(^\W*sym(metric)?|(?<!not )\b((un|non)-?directed|symmetric (graph|matrix|network)))\b(?!{_NO})"
    rf"|(?<!un)directed{_NO}|\bnot directed|symmetric{_YES}",
    re.I | re.M,
)
_ONE_WAY = re.compile(rf"(?<!not )(?<!-)\bdirected\b(?!{_NO})|\basym\b", re.I)
_OF_ANOTHER_THING = re.compile(
    r"\bfrom (an|the) undirected|\ban? undirected (?![\w, -]*(graph|network|edge|list|matrix))\w", re.I
)
BANNER = re.compile(r"\s*(?P<marks>%+)\s*MatrixMarket(?P<kind>.*)", re.I)
_THREE_COUNTS = re.compile(r"^[ \t]*%+[ \t]*(\d+)[ \t]+(\d+)[ \t]+(\d+)[ \t]*$", re.M)


def declares_symmetric_matrix(comments: str) -> bool:
    """Such a file stores one triangle of a matrix that has both, so its edges run both ways in any case."""
    banner = BANNER.match(comments)
    return bool(banner and re.search(r"(?<!-)\b(symmetric|hermitian)\b", banner["kind"], re.I))


def commented_sizes(comments: str) -> tuple[int | None, int] | None:
    """The vertices, unless the matrix is not square, and the entries. Network Repository has these in a comment."""
    if not BANNER.match(comments) or not (found := _THREE_COUNTS.search(comments)):
        return None
    n_rows, n_columns, n_entries = map(int, found.groups())
    return n_rows if n_rows == n_columns else None, n_entries


def declares_undirected(comments: str) -> bool:
    """As KONECT, SNAP, Graphalytics and people write it."""
    if re.search(r"^\W*bip\b", comments, re.M):
        message = "the file is bipartite, and an id on one side is read as the same vertex as on the other"
        warnings.warn(message, stacklevel=2)
    if not _BOTH_WAYS.search(comments):
        return False
    if _ONE_WAY.search(comments) or _OF_ANOTHER_THING.search(comments):
        warnings.warn("the comments leave it open whether the graph is undirected: give directed", stacklevel=2)
        return False
    return True


def _declared_counts(comments: str) -> tuple[int | None, int | None]:
    """The vertices and the edges."""
    if sizes := commented_sizes(comments):
        return sizes
    if konect := re.search(r"^%\s*a?sym\b.*\n%\s*(\d+) (\d+)", comments, re.M):
        return int(konect[2]), int(konect[1])

    def count(words: str) -> int | None:
        found = re.search(rf"\b(?:{words})\s*[:=]\s*(\d[\d,]*)|(\d[\d,]*) (?:{words})\b(?!\s*[:=])", comments, re.I)
        return int((found[1] or found[2]).replace(",", "")) if found else None

    return count("nodes|vertices"), count("edges|arcs|links")


def honour_counts(comments: str, labels: list[Any], edges: np.ndarray) -> tuple[Sequence[Any], np.ndarray]:
    """Adds the isolated vertices that the comments declare, if the ids leave room for them."""
    n_nodes, n_declared = _declared_counts(comments)
    n_edges = edges.shape[1]
    if n_declared is not None and n_edges not in (n_declared, 2 * n_declared, n_declared / 2):
        warnings.warn(f"the comments declare {n_declared:,} edges, but there are {n_edges:,}", stacklevel=2)
    elif n_nodes is not None and 0 < len(labels) < n_nodes <= MAX_ITEMS and isinstance(labels[0], int):
        base = min(labels[0], 1)
        if base >= 0 and labels[-1] < n_nodes + base:
            return range(base, n_nodes + base), (np.array(labels) - base)[edges]
    return labels, edges
