"""Formats that have no mark of their own, and whose lines can pass for those of an edge list."""

import re
from collections.abc import Callable
from typing import NamedTuple

from .fields import NUMBER
from .header import names_both_ends

Rows = list[list[str]]
SIF = "Cytoscape's SIF, or triples like it"
_INTERACTIONS = {"pp", "pd", "pr", "rc", "cr", "gl", "pm", "mp"}  # those that Cytoscape's manual lists
_LINES_TO_TRY = 2000


class Lookalike(NamedTuple):
    kind: str
    is_sure: bool = False


def split_roughly(line: str) -> list[str]:
    return [field.strip() for field in line.split(next((mark for mark in "\t;," if mark in line), None))]


def _are_numbers(fields: list[str]) -> bool:
    return all(map(NUMBER.fullmatch, fields))


def _sif(lines: list[str], rows: Rows) -> Lookalike | None:
    """Its second field is the kind of the edge, as in the triples of a knowledge graph."""
    full = [row for row in rows if len(row) > 1]
    if not full or any(len(row) < 3 for row in full) or names_both_ends(full[0]):
        return None
    tails, kinds, heads = ({row[i] for row in full} for i in range(3))
    if any(map(NUMBER.fullmatch, kinds)) or kinds & (tails | heads):
        return None
    shared = tails & {row[2] for row in full if row[2] != row[0]}
    if kinds <= _INTERACTIONS or (shared and not any(map(NUMBER.fullmatch, heads))):
        return Lookalike(SIF, is_sure=kinds <= _INTERACTIONS or len(shared) >= len(kinds))
    return None


def _lgl(lines: list[str], rows: Rows) -> Lookalike | None:
    """A line `# vertex` comes before that vertex's neighbours, each with an optional weight."""
    marks = [line.split() for line in lines if line.startswith("#")]
    if not lines[0].startswith("#") or any(len(mark) != 2 for mark in marks):
        return None
    if not all(len(row) <= 2 and _are_numbers(row[1:]) for row in rows):
        return None
    owners = [name for _, name in marks]
    neighbours = [row[0] for row in rows]
    if _are_numbers(owners) != _are_numbers(neighbours):
        return None
    return Lookalike("LGL", is_sure=not _are_numbers(owners) and bool({*owners} & {*neighbours}))


def _adjacency_list(lines: list[str], rows: Rows) -> Lookalike | None:
    if len(rows) > 1 and len(rows[0]) == 2 and rows[0][1].isdecimal():
        first_neighbour = next((row for row in rows if not row[-1].isdecimal()), [""])
        if first_neighbour[-1].endswith("}"):
            return Lookalike("a multiline adjacency list", is_sure=True)
    is_of_networkx = len(lines) > 1 and lines[1].startswith("# GMT ")
    if is_of_networkx and any(len(row) != 2 for row in rows):
        return Lookalike("an adjacency list", is_sure=True)
    return None


def _matrix(lines: list[str], rows: Rows) -> Lookalike | None:
    """Two rows of zeros and ones are the same graph either way."""
    n = len(rows)
    if n < 2 or any(len(row) != n or not _are_numbers(row) or float(row[i]) for i, row in enumerate(rows)):
        return None
    return None if n == 2 and {*rows[0], *rows[1]} <= {"0", "1"} else Lookalike("a dense adjacency matrix")


def _tgf(lines: list[str], rows: Rows) -> Lookalike | None:
    """A line `#` parts the vertices from the edges."""
    if "#" not in lines[1:-1] or sum(line.startswith("#") for line in lines) > 1:
        return None
    n_nodes = lines.index("#")
    ids = {row[0] for row in rows[:n_nodes]}
    return Lookalike("TGF") if len(ids) == n_nodes and all({*row[:2]} <= ids for row in rows[n_nodes:]) else None


def _metis(lines: list[str], rows: Rows) -> Lookalike | None:
    counts = [str(len(rows) - 1), str(sum(map(len, rows[1:])) // 2)]
    return Lookalike("METIS") if rows[0] == counts and len(rows) > 3 else None


def _graph6(lines: list[str], rows: Rows) -> Lookalike | None:
    return Lookalike("graph6 or sparse6") if all(re.fullmatch(r"[:&]?[?-~]+", line) for line in lines) else None


_TESTS: list[Callable[[list[str], Rows], Lookalike | None]] = [
    _adjacency_list,
    _sif,
    _lgl,
    _tgf,
    _matrix,
    _metis,
    _graph6,
]


def find_lookalike(sample: str) -> Lookalike | None:
    lines = [line.strip() for line in sample.split("\n", _LINES_TO_TRY)[:_LINES_TO_TRY] if line.strip()]
    rows = [split_roughly(line) for line in lines if not line.startswith(("#", "%"))]
    return next(filter(None, (test(lines, rows) for test in _TESTS)), None) if rows else None
