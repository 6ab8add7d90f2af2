"""Detects a file's format from its first bytes, or else from its name.

Some formats have no signature, and their lines can pass for those of an edge list. Those lookalikes are recognised by
heuristics.
"""

import contextlib
import re
from collections.abc import Iterator
from typing import NamedTuple

from .._core.reporting import warn
from .fields import NUMBER
from .header import names_both_ends
from .text import Text

Rows = list[list[str]]
SIF = "Cytoscape's SIF, or triples like it"
_INTERACTIONS = {"pp", "pd", "pr", "rc", "cr", "gl", "pm", "mp"}  # those that Cytoscape's manual lists
_LINES_TO_TRY = 2000
_FENCE = re.compile(r"^[ \t]*(```|~~~)", re.MULTILINE)

_THROUGH_NETWORKX = {
    "GraphML": r"\A\s*<(?s:.*?)<?graphml\b",
    "GEXF": r"\A\s*<(?s:.*?)<?gexf\b",
    "GML": r"^[ \t]*graph\s*\[",
    "Pajek": r"(?i)^[ \t]*\*vertices\s+\d",
    "a NetworkX edge list": r"\A(\s*#.*\n)*\s*\S+ \S+ \{.*\}\s*$",
}
_BINARY = {
    rb"PK\x03\x04": "a zip archive, a spreadsheet, or a file of torch or NumPy",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"PAR1": "Parquet",
    rb"\x89HDF": "HDF5",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd",
    rb".{257}ustar": "a tar archive",
    rb".{6}OSMHeader": "OpenStreetMap PBF",
    rb"\xe2\x9b\xbe gt": "a graph-tool file",
}
_TEXT = {
    r"(?i)^[ \t]*(strict\s+)?(di)?graph\b[^\n,;]*\s*\{": "Graphviz DOT",
    r"\A\s*<(?s:.*?)<?osm\b": "OpenStreetMap XML",
    r"\A\s*<(\?xml|!|\w+ [^>]*xmlns)": "XML, but no GraphML or GEXF",
    r"\A\s*(\{\s*\"|\[\s*[{\[])": "JSON",
    r"\A>>(graph|sparse|digraph)6<<": "graph6 or sparse6",
    r"^LEDA\.GRAPH": "LEDA",
    r"(?i)\A\s*dl\s+n\s*=": "UCINET DL",
    r"(?i)\Anodedef>": "GUESS GDF",
    r"\A\s*\\(documentclass|begin\{)": "LaTeX",
    r"\A[╙╟]── ": "a drawing of a graph in text",
    r"\A\(tlp ": "Tulip TLP",
    r"(?i)^<NUMBER OF (ZONES|NODES)>": "TNTP",
    r"(?i)\A33D32945": "SteinLib STP",
    r"^p (edge|col|tw|max|min|aux|asn) +\S+ +\S": "DIMACS for another problem than shortest paths",
    r"\A.*\n[ \d]+\n[RPIrpi][SUsu][Aa] +\d+ +\d+": "Harwell-Boeing",
}
_SUFFIXES = {
    ".metis": "METIS",
    ".adjlist": "an adjacency list",
    ".tgf": "TGF",
    ".g6": "graph6",
    ".s6": "sparse6",
    ".sif": SIF,
    ".lgl": "LGL",
    ".p2g": "p2g",
}


class Lookalike(NamedTuple):
    kind: str
    is_sure: bool = False


def split_roughly(line: str) -> list[str]:
    return [field.strip() for field in line.split(next((mark for mark in "\t;," if mark in line), None))]


def _are_numbers(fields: list[str]) -> bool:
    return all(map(NUMBER.fullmatch, fields))


def _sif(lines: list[str], rows: Rows) -> Lookalike | None:
    """Detects SIF. SIF has the kind of an edge as its second field, as the triples of a knowledge graph have."""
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
    """Detects LGL. A line `# vertex` comes before that vertex's neighbours, each with an optional weight."""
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
    """Detects a dense matrix.

    A 2 x 2 matrix of zeros and ones is passed over, because it is the same graph when read as an edge list.
    """
    n = len(rows)
    if n < 2 or any(len(row) != n or not _are_numbers(row) or float(row[i]) for i, row in enumerate(rows)):
        return None
    return None if n == 2 and {*rows[0], *rows[1]} <= {"0", "1"} else Lookalike("a dense adjacency matrix")


def _tgf(lines: list[str], rows: Rows) -> Lookalike | None:
    """Detects TGF. In TGF, a line `#` separates the vertices from the edges."""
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


_DETECTORS = (_adjacency_list, _sif, _lgl, _tgf, _matrix, _metis, _graph6)


def find_lookalike(sample: str) -> Lookalike | None:
    lines = [line.strip() for line in sample.split("\n", _LINES_TO_TRY)[:_LINES_TO_TRY] if line.strip()]
    rows = [split_roughly(line) for line in lines if not line.startswith(("#", "%"))]
    return next(filter(None, (detect(lines, rows) for detect in _DETECTORS)), None) if rows else None


def networkx_format(text: Text) -> str | None:
    return next((kind for kind, pattern in _THROUGH_NETWORKX.items() if re.search(pattern, text.sample, re.M)), None)


def refuse_other_formats(text: Text) -> None:
    kinds = [kind for pattern, kind in _BINARY.items() if re.match(pattern, text.start, re.S)]
    kinds += [kind for pattern, kind in _TEXT.items() if re.search(pattern, text.sample, re.M)]
    kinds += [_SUFFIXES[suffix] for suffix in text.path.suffixes if suffix in _SUFFIXES]
    if ".graph" in text.path.suffixes:  # the name is common, but an edge list's rows are equally long
        widths = {len(line.split()) for line in text.sample.splitlines() if line.strip()[:1].isdigit()}
        kinds += ["METIS"] if len(widths) > 1 else []
    if kinds:
        raise ValueError(f"this is {kinds[0]}, {_explain_refusal(kinds[0], text)}")


def _explain_refusal(kind: str, text: Text) -> str:
    if kind == SIF and {len(split_roughly(line)) for line in text.sample.splitlines()} <= {0, 3}:
        return "whose ends are the first and the third field: give columns=[0, 2]"
    return "which torchpq does not read: give it a plain edge list, CSV or GraphML"


@contextlib.contextmanager
def suspecting_lookalikes(text: Text) -> Iterator[None]:
    """Surrounds the reading of an edge list. If the file may be in another format, the error or a warning says so."""
    found = find_lookalike(text.sample)
    if found and found.is_sure:
        raise ValueError(f"this looks like {found.kind}, {_explain_refusal(found.kind, text)}")
    try:
        yield
    except ValueError as error:
        if fence := _FENCE.search(text.sample):
            line = text.sample.count("\n", 0, fence.start()) + 1
            raise ValueError(f"line {line} is a Markdown fence: remove the fences, and any text outside them") from None
        if found:
            raise ValueError(f"{error}. It may be {found.kind}, {_explain_refusal(found.kind, text)}") from None
        raise
    if found:
        warn(f"this is read as an edge list, but may be {found.kind}: give columns to be sure")
