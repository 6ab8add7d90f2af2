"""Draws the distances from one vertex and a few of the paths, on a DIMACS road network or a generated map."""

import argparse

import numpy as np
import torch
from matplotlib.figure import Figure

import torchpq


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", metavar="GRAPH.gr COORDINATES.co")
    parser.add_argument("-o", "--output", default="paths.png")
    args = parser.parse_args(argv)
    if len(args.files) == 2:
        graph = torchpq.read_graph(args.files[0])
        rows = np.loadtxt(args.files[1], np.int64, comments=["c", "p"], usecols=(1, 2, 3))
        _, x, y = rows[graph.index(rows[:, 0]).argsort().numpy()].T
    elif args.files:
        parser.error("give a graph and its coordinates, or neither")
    else:
        graph = torchpq.Graph(*torchpq.generators.grid(300, 300))
        y, x = np.divmod(np.arange(graph.num_nodes), 300)
    source = int(np.hypot(x - np.median(x), y - np.median(y)).argmin())
    paths = torchpq.sssp(graph, source, predecessors=True)

    figure = Figure(figsize=(8, 7), layout="constrained")
    axes = figure.subplots(subplot_kw={"aspect": "equal", "xticks": [], "yticks": []})
    dots = axes.scatter(x, y, c=paths.distances.double().where(paths.reached, torch.nan), s=3, linewidths=0)
    for target in np.random.default_rng(0).integers(graph.num_nodes, size=30):
        path = np.asarray(paths.path(target))
        axes.plot(x[path], y[path], color="crimson", linewidth=1)
    figure.colorbar(dots, label="distance from the source")
    figure.savefig(args.output, dpi=110)
    print(f"Saved {args.output}")


if __name__ == "__main__":
    main()
