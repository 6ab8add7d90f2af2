"""The `torchpq` command."""

import argparse
import contextlib
import csv
import os
import re
import sys
import threading
import unicodedata
import warnings

import torch

from ._core.backend import resolve_device
from ._core.reporting import warn
from .check import TIMEOUT_SECONDS, run_checks
from .graph import Graph
from .readers import MAX_BYTES, read_graph
from .shortest_paths import sssp


def _seconds(text: str) -> float:
    if not 0 < (seconds := float(text)) <= threading.TIMEOUT_MAX:
        raise argparse.ArgumentTypeError(f"must be a positive number of seconds, not {text}")
    return seconds


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torchpq", description="Exact shortest paths, and a check of the kernels.")
    commands = parser.add_subparsers(dest="command", required=True)
    paths = commands.add_parser("sssp", help="print or save the distances in a graph file as CSV")
    paths.add_argument("file", help="an edge list or CSV, DIMACS, Matrix Market, GraphML, GML or Pajek")
    paths.add_argument("--source", required=True, metavar="ID", help="an id or a name of the file")
    paths.add_argument("--target", action="append", metavar="ID", help="only this vertex; may be repeated")
    paths.add_argument("--cutoff", type=float, help="vertices further than this count as unreached")
    ways = paths.add_mutually_exclusive_group()
    ways.add_argument("--undirected", dest="directed", action="store_const", const=False, help="edges run both ways")
    ways.add_argument("--directed", action="store_const", const=True, help="one way, whatever the file declares")
    paths.add_argument("--edge-weight", "--weight", metavar="NAME", help="the column or attribute of the weights")
    paths.add_argument("--unweighted", action="store_true", help="count edges, whatever weights there are")
    paths.add_argument("--missing-weight", type=float, metavar="W", help="for edges without one; inf leaves them out")
    paths.add_argument("--names", action="store_true", help="take and write the vertices' names in place of their ids")
    paths.add_argument("--max-bytes", type=int, default=MAX_BYTES, help="the most that a file may unpack to")
    paths.add_argument("-o", "--output", metavar="CSV", help="save here instead of printing")
    paths.add_argument("--columns", nargs="+", help="of source, target and weight: names, or positions from 0")
    paths.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether the first row names columns")
    paths.add_argument("--separator", help="between fields")
    paths.add_argument("--decimal", choices=".,", help="the decimal mark")
    paths.add_argument("--encoding", help="such as cp1252")
    paths.add_argument("--device", default="cpu")
    check = commands.add_parser("check", help="verify and time the kernels on this machine, for a report")
    check.add_argument("--device", help="by default the GPU, if there is one")
    check.add_argument("--timeout", type=_seconds, default=TIMEOUT_SECONDS, help="seconds until a check counts as hung")
    return parser


def _find_named(graph: Graph, name: str) -> int | None:
    found = [v for v, vertex_name in enumerate(graph.names or ()) if vertex_name == name]
    if len(found) > 1:
        ids = " or ".join(str(graph.labels[v]) for v in found)
        raise ValueError(f"{len(found)} vertices have the name {name!r}: give the id {ids}")
    return found[0] if found else None


def _find_by_id(graph: Graph, name: str) -> int | None:
    from .readers.fields import expand_exponent

    with contextlib.suppress(ValueError, KeyError):
        return graph.index(name if graph.labels and isinstance(graph.labels[0], str) else int(expand_exponent(name)))
    return None


def _vertex(graph: Graph, name: str, *, names_first: bool) -> int:
    with contextlib.suppress(UnicodeError):  # an ASCII locale leaves other bytes undecoded
        name = unicodedata.normalize("NFC", name.encode("utf-8", "surrogateescape").decode())
    for find in (_find_named, _find_by_id) if names_first else (_find_by_id, _find_named):
        if (v := find(graph, name)) is not None:
            if not names_first and graph.names and graph.names[v] != name and name in graph.names:
                warn(f"{name!r} is taken for an id, but is another vertex's name: give --names")
            return v
    raise ValueError(f"the file has no vertex {name!r}")


def _as_text(label: object) -> object:
    """Prefixes an apostrophe to names that a spreadsheet would misread: "=A1" as a formula, or "007" as a number."""
    return "'" + label if isinstance(label, str) and label[0] in "=+-@\t\r'0123456789" else label


def _as_flags(message: object) -> str:
    """Rewrites advice that names options of `read_graph`, so that it names the command's flags."""
    flags = {
        "edge_weight=": "--edge-weight ",
        "edge_weight": "--edge-weight",
        "unweighted=True": "--unweighted",
        "missing_weight=": "--missing-weight ",
        "missing_weight": "--missing-weight",
        "max_bytes": "--max-bytes",
    }
    words = re.sub(r"columns=\[(.*?)\]", lambda found: "--columns " + found[1].replace(",", ""), str(message))
    return re.sub("|".join(flags), lambda found: flags[found[0]], words)


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "the graph does not fit in memory"
    if isinstance(error, UnicodeEncodeError):
        return f"a name cannot be printed in {error.encoding}: save the result with -o"
    return _as_flags(error)


def _print_distances(args: argparse.Namespace) -> None:
    columns = args.columns and [int(column) if column.isdecimal() else column for column in args.columns]
    names = "header", "separator", "decimal", "encoding", "edge_weight", "unweighted", "missing_weight", "max_bytes"
    options = {name: getattr(args, name) for name in names}
    graph = read_graph(args.file, args.directed, columns=columns, progress=True, **options)
    targets = args.target and [_vertex(graph, name, names_first=args.names) for name in args.target]
    source = _vertex(graph, args.source, names_first=args.names)
    labels = graph.labels
    if args.names and graph.names:
        labels = [name or label for name, label in zip(graph.names, labels, strict=True)]
    graph = graph.to(resolve_device(args.device))
    paths = sssp(graph, source, targets=targets, cutoff=args.cutoff)
    rows = zip(targets or range(graph.num_nodes), paths.distances.tolist(), paths.reached.tolist(), strict=True)
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(open(args.output, "w", encoding="utf-8", newline="")) if args.output else sys.stdout
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["node", "distance"])
        writer.writerows((_as_text(labels[v]), distance if reached else "inf") for v, distance, reached in rows)


def main(argv: list[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        if args.command == "check":
            device = resolve_device(args.device or ("cuda" if torch.cuda.is_available() else "cpu"))
            return 0 if run_checks(device, args.timeout) else 1
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"torchpq: {_as_flags(message)}", file=sys.stderr)
            _print_distances(args)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (OSError, ValueError, TypeError, OverflowError, RuntimeError, MemoryError) as error:
        print(f"torchpq: {_explain(error)}", file=sys.stderr)
        return 1
    return 0
