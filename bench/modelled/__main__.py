"""Runs the modelled benchmarks. The device's time is a model, and no GPU result."""

import argparse
import os
from pathlib import Path

import torch

from . import calibration, containers, harness, kernels, paths, search, streaming

SUITES = {
    "calibration": calibration.measure,
    "kernels": kernels.measure_kernels,
    "flat": kernels.measure_flat,
    "heap": containers.measure_heap,
    "queue": containers.measure_queue,
    "streaming": streaming.measure,
    "search": search.measure_search,
    "rounds": paths.measure_rounds,
    "paths": paths.measure_graphs,
    "grids": paths.measure_grids,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.modelled", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"of {', '.join(SUITES)}; by default all")
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHPQ_DATA"), help="holds USA-road-d.NY.gr.gz")
    parser.add_argument("--profile", type=int, default=0, metavar="N", help="list each kernel's N most expensive lines")
    args = parser.parse_args()
    harness.n_profiled_lines = args.profile
    if unknown := set(args.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()!r}")
    for name in args.suites or SUITES:
        torch.manual_seed(0)
        print(f"\n{name}")
        SUITES[name](args.data)


if __name__ == "__main__":
    main()
