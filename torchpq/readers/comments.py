"""What a file's comments declare: whether the graph is undirected, and how many vertices and edges it has."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.backend import MAX_ITEMS
from .._core.reporting import warn

_IS_TRUE = r"\W*[:=]\W*(?:true|yes|1)\b"
_IS_FALSE = r"\W*[:=]\W*(?:false|no|0)\b"
_UNDIRECTED_WORD = r"\b(?:un-?|non-?)directed\b"
# Settings such as `directed = false`, whose meaning no word around them can change.
_SET_UNDIRECTED = re.compile(rf"\bdirected{_IS_FALSE}|(?:{_UNDIRECTED_WORD}|\bsymmetric){_IS_TRUE}", re.I)
_SET_DIRECTED = re.compile(rf"(?<!-)\bdirected{_IS_TRUE}|(?:{_UNDIRECTED_WORD}|\bsymmetric){_IS_FALSE}", re.I)
_SAYS_UNDIRECTED = re.compile(
    rf"^\W*sym(metric)?\b|{_UNDIRECTED_WORD}|\bsymmetric (graph|matrix|network)\b|\bnot directed\b", re.I
)
_SAYS_DIRECTED = re.compile(r"(?<!-)\bdirected\b|\b(asym(metric)?|one.?way|digraph|mixed)\b", re.I)
_DENIES_DIRECTED = re.compile(r"(\bnot|n.t) (an? )?(directed|digraph)\b", re.I)
# A sentence ends with its line, unless the line ends in a word that must be followed by another.
_WRAPPED_LINE = re.compile(r"\b(not|never|no|an?|the|is|be|as|for|of|to|from)[ \t]*\n\W*", re.I)
_END_OF_SENTENCE = re.compile(r"\n|[.;!](?:\s|$)")
_NEGATION = re.compile(r"\b(not|no|non|never|neither|nor|without|cannot|isnt|false)\b|n['\u2019]t\b", re.I)
_HARMLESS_NEGATION = re.compile(
    r"\b(not|no|non|without|nor|or)[ -](self|loop|weight|edge weight|multi|duplicat|parallel|repeat|header|isolat|"
    r"connect|negative|label|attribut|sort|sign|bipartite)",
    re.I,
)
# Anywhere in a sentence, these make it a condition, a guess, or a remark on another file.
_HEDGE = re.compile(
    r"\?|\b(if|unless|whether|except|but|instead|rather|unlike|than|see|todo|may|might|maybe|perhaps|possibly|probably|"
    r"could|would|partly|partially|mostly|almost|nearly|some|versions?|variants?|counterparts?|elsewhere|available)\b",
    re.I,
)
# So do these, before the word that they apply to.
_LEADING_HEDGE = re.compile(
    r"\b(for|from|to|into|was|were|original(ly)?|formerly|previously|other|use|make|can|should|will|when|vs|or)\b", re.I
)
_OF_ANOTHER_THING = re.compile(r"\ban? undirected (?![\w, -]*(graph|network|edge|list|matrix))\w", re.I)
_OF_A_LARGER_GRAPH = re.compile(r"\b(original(ly)?|(sampled|extracted|taken|cut) from|up to|at most)\b", re.I)
BANNER = re.compile(r"\s*(?P<marks>%+)\s*MatrixMarket(?P<kind>.*)", re.I)
_THREE_COUNTS = re.compile(r"^[ \t]*%+[ \t]*(\d+)[ \t]+(\d+)[ \t]+(\d+)[ \t]*$", re.M)


def declares_symmetric_matrix(comments: str) -> bool:
    """Tells whether the comments declare a symmetric matrix.

    Such a file stores one triangle of a matrix that has both, so its edges run both ways in any case.
    """
    banner = BANNER.match(comments)
    return bool(banner and re.search(r"(?<!-)\b(symmetric|hermitian)\b", banner["kind"], re.I))


def commented_sizes(comments: str) -> tuple[int | None, int] | None:
    """The counts of vertices (None if not square) and of entries, which Network Repository puts in a comment."""
    if not BANNER.match(comments) or not (found := _THREE_COUNTS.search(comments)):
        return None
    n_rows, n_columns, n_entries = map(int, found.groups())
    return n_rows if n_rows == n_columns else None, n_entries


def _list_sentences(comments: str) -> list[str]:
    return _END_OF_SENTENCE.split(_WRAPPED_LINE.sub(r"\1 ", comments))


def _is_negated(sentence: str) -> bool:
    return bool(_NEGATION.search(_HARMLESS_NEGATION.sub("", sentence)))


def _is_doubtful(sentence: str, mention: re.Match[str]) -> bool:
    """Whether the words around a mention of undirected edges may keep it from being a statement about this file."""
    before = sentence[: mention.start()]
    around = f"{before} {sentence[mention.end() :]}"
    clause = re.split("[,:(]", before)[-1]
    is_hedged = _HEDGE.search(around) or _LEADING_HEDGE.search(clause) or _OF_ANOTHER_THING.search(sentence)
    return bool(is_hedged) or _is_negated(around)


def declares_undirected(comments: str) -> bool:
    """Tells whether the comments declare an undirected graph, as KONECT, SNAP, Graphalytics and people write it.

    Where there is any doubt, it warns and returns False.
    """
    if re.search(r"^\W*bip\b", comments, re.M):
        warn("the file is bipartite, and an id on one side is read as the same vertex as on the other")
    says_undirected = bool(_SET_UNDIRECTED.search(comments))
    says_directed = bool(_SET_DIRECTED.search(comments))
    has_doubt = False
    for sentence in _list_sentences(_SET_DIRECTED.sub("", _SET_UNDIRECTED.sub("", comments))):
        if mention := _SAYS_UNDIRECTED.search(sentence):
            says_undirected = True
            has_doubt |= _is_doubtful(sentence, mention)
        elif _DENIES_DIRECTED.search(sentence):
            has_doubt = True
        says_directed |= bool(_SAYS_DIRECTED.search(_SAYS_UNDIRECTED.sub("", sentence)))
    if has_doubt or (says_undirected and says_directed):
        warn("the comments leave it open whether the graph is undirected, so it is read as directed: give directed")
        return False
    return says_undirected


def _is_about_another_graph(sentence: str) -> bool:
    """Whether words before the sentence's first number deny it, or give it to a graph that this one is a part of."""
    before = re.split(r"[\d:]", sentence)[0]
    is_a_field = sentence[len(before) :].startswith(":")
    return not is_a_field and bool(_OF_A_LARGER_GRAPH.search(before) or _is_negated(before))


def _declared_counts(comments: str) -> tuple[int | None, int | None]:
    """The declared numbers of vertices and of edges."""
    if sizes := commented_sizes(comments):
        return sizes
    if konect := re.search(r"^%\s*a?sym\b.*\n%\s*(\d+) (\d+)", comments, re.M):
        return int(konect[2]), int(konect[1])

    relevant = "\n".join(sentence for sentence in _list_sentences(comments) if not _is_about_another_graph(sentence))

    def count(words: str) -> int | None:
        found = re.search(rf"\b(?:{words})\s*[:=]\s*(\d[\d,]*)|(\d[\d,]*) (?:{words})\b(?!\s*[:=])", relevant, re.I)
        return int((found[1] or found[2]).replace(",", "")) if found else None

    return count("nodes|vertices"), count("edges|arcs|links")


def add_declared_vertices(comments: str, labels: list[Any], edges: np.ndarray) -> tuple[Sequence[Any], np.ndarray]:
    """Adds the isolated vertices that the comments declare, if all ids fit the declared range."""
    n_nodes, n_declared = _declared_counts(comments)
    n_edges = edges.shape[1]
    if n_declared is not None and n_edges not in (n_declared, 2 * n_declared, n_declared / 2):
        warn(f"the comments declare {n_declared:,} edges, but there are {n_edges:,}")
    elif n_nodes is not None and 0 < len(labels) < n_nodes <= MAX_ITEMS and isinstance(labels[0], int):
        base = min(labels[0], 1)
        if base >= 0 and labels[-1] < n_nodes + base:
            return range(base, n_nodes + base), (np.array(labels) - base)[edges]
    return labels, edges
