"""What a file's comments say about it."""

import re
import warnings

_YES, _NO = r"\W*[:=]\W*(true|yes|1)\b", r"\W*[:=]\W*(false|no|0)\b"
_BOTH_WAYS = re.compile(
    rf"(^\W*sym(metric)?|(?<!not )\b((un|non)-?directed|symmetric (graph|matrix|network)))\b(?!{_NO})"
    rf"|(?<!un)directed{_NO}|\bnot directed|symmetric{_YES}",
    re.I | re.M,
)
_ONE_WAY = re.compile(rf"(?<!not )(?<!-)\bdirected\b(?!{_NO})|\basym\b", re.I)


def declares_undirected(comments: str) -> bool:
    """As KONECT, SNAP, Graphalytics and people write it."""
    if re.search(r"^\W*bip\b", comments, re.M):
        warnings.warn(
            "the file is bipartite, and an id on one side is read as the same vertex as on the other", stacklevel=2
        )
    if not _BOTH_WAYS.search(comments):
        return False
    if _ONE_WAY.search(comments):
        warnings.warn("the comments call the graph both directed and undirected: give directed", stacklevel=2)
        return False
    return True


def declared_counts(comments: str) -> tuple[int | None, int | None]:
    """The vertices and the edges."""
    if konect := re.search(r"^%\s*a?sym\b.*\n%\s*(\d+) (\d+)", comments, re.M):
        return int(konect[2]), int(konect[1])

    def count(words: str) -> int | None:
        found = re.search(rf"\b(?:{words})\s*[:=]\s*(\d[\d,]*)|(\d[\d,]*) (?:{words})\b(?!\s*[:=])", comments, re.I)
        return int((found[1] or found[2]).replace(",", "")) if found else None

    return count("nodes|vertices"), count("edges|arcs|links")
