"""The `torchpq` command."""

import argparse
import contextlib
import csv
import os
import sys
from typing import Any

import torch

from ._core.backend import resolve_device
from .check import run_checks
from .graph import Graph
from .readers import read_graph
from .shortest_paths import sssp


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torchpq", description="Exact shortest paths, and a check of the kernels.")
    commands = parser.add_subparsers(dest="command", required=True)
    paths = commands.add_parser("sssp", help="print or save the distances in a graph file as CSV")
    paths.add_argument("file", help="DIMACS, Matrix Market, an edge list or CSV; may be compressed")
    paths.add_argument("--source", required=True, metavar="ID", help="an id of the file")
    paths.add_argument("--target", action="append", metavar="ID", help="only this vertex; may be repeated")
    paths.add_argument("--cutoff", type=float, help="vertices further than this count as unreached")
    paths.add_argument("--undirected", action="store_true", help="each edge also runs backwards")
    paths.add_argument("-o", "--output", metavar="CSV", help="save here instead of printing")
    paths.add_argument("--columns", nargs="+", help="of source, target and weight: names, or positions from 0")
    paths.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether the first row names columns")
    paths.add_argument("--separator", help="between fields")
    paths.add_argument("--decimal", choices=".,", help="the decimal mark")
    paths.add_argument("--encoding", help="such as cp1252")
    paths.add_argument("--device", default="cpu")
    check = commands.add_parser("check", help="test whether the kernels give right answers on this machine")
    check.add_argument("--device", help="by default the GPU, if there is one")
    return parser


def _vertex(graph: Graph, name: str) -> int:
    with contextlib.suppress(ValueError):
        return graph.labels.index(name if graph.labels and isinstance(graph.labels[0], str) else int(name))
    raise ValueError(f"the file has no vertex {name!r}")


def _as_text(label: Any) -> Any:
    """A spreadsheet would run a name such as "=A1" as a formula, or make a number of "007", without an apostrophe."""
    return "'" + label if isinstance(label, str) and label[0] in "=+-@\t\r'0123456789" else label


def _print_distances(args: argparse.Namespace) -> None:
    columns = args.columns and [int(column) if column.isdecimal() else column for column in args.columns]
    options = {name: getattr(args, name) for name in ("header", "separator", "decimal", "encoding")}
    graph = read_graph(args.file, False if args.undirected else None, columns=columns, **options)
    targets = args.target and [_vertex(graph, name) for name in args.target]
    source, graph = _vertex(graph, args.source), graph.to(resolve_device(args.device))
    paths = sssp(graph, source, targets=targets, cutoff=args.cutoff)
    rows = zip(targets or range(graph.num_nodes), paths.distances.tolist(), paths.reached.tolist(), strict=True)
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(open(args.output, "w", encoding="utf-8", newline="")) if args.output else sys.stdout
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["node", "distance"])
        writer.writerows((_as_text(graph.labels[v]), distance if reached else "inf") for v, distance, reached in rows)


def main(argv: list[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        if args.command == "check":
            return (
                0 if run_checks(resolve_device(args.device or ("cuda" if torch.cuda.is_available() else "cpu"))) else 1
            )
        _print_distances(args)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (OSError, ValueError, OverflowError, RuntimeError) as error:
        print(f"torchpq: {error}", file=sys.stderr)
        return 1
    return 0
