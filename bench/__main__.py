"""Times torchpq beside its peers, verifies every answer, prints ratios, and writes CSV and a plot."""

import argparse
import os
from pathlib import Path

import torch

from . import calls, files, footprint, grids, heap, jobs, neighbourhoods, ops, paper, paths, queue, search, streaming
from .harness import Run

SUITES = {
    "ops": ops,
    "heap": heap,
    "queue": queue,
    "streaming": streaming,
    "calls": calls,
    "jobs": jobs,
    "paths": paths,
    "neighbourhoods": neighbourhoods,
    "grids": grids,
    "search": search,
    "files": files,
    "footprint": footprint,
    "paper": paper,
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"of {', '.join(SUITES)}; by default all but the last")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHPQ_DATA"), help="holds USA-road-d.NY.gr.gz")
    parser.add_argument("--full", action="store_true", help="the heap at every size and batch")
    parser.add_argument(
        "--trial", action="store_true", help="small inputs, to see that all runs; the times mean nothing"
    )
    parser.add_argument("--output", type=Path, default=Path("bench/results"))
    args = parser.parse_args(argv)
    if unknown := set(args.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()!r}")

    run = Run(torch.device(args.device), args.data, args.full, args.trial)
    print(f"{'work':56}{'peer':24}{'torchpq':>10}{'peer':>10}  on {run.device}, {torch.get_num_threads()} threads")
    for suite in args.suites or list(SUITES)[:-1]:
        torch.manual_seed(0)
        SUITES[suite].measure(run)
    if run.rows:
        run.save(args.output)


if __name__ == "__main__":
    main()
