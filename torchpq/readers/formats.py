"""Tells a file's format from its first bytes, or failing that from its name."""

import contextlib
import re
from collections.abc import Iterator

from .._core.warnings import warn
from .lookalikes import SIF, find_lookalike, split_roughly
from .text import Text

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
    """Around the reading of an edge list. A file that may be of another format gets a word on that."""
    found = find_lookalike(text.sample)
    if found and found.is_sure:
        raise ValueError(f"this looks like {found.kind}, {_explain_refusal(found.kind, text)}")
    try:
        yield
    except ValueError as error:
        if found:
            raise ValueError(f"{error}. It may be {found.kind}, {_explain_refusal(found.kind, text)}") from None
        raise
    if found:
        warn(f"this is read as an edge list, but may be {found.kind}: give columns to be sure")
