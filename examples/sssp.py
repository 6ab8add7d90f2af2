"""Shortest paths on a graph file, or on a generated map, checked against SciPy."""

import argparse
import time

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import dijkstra

import torchpq


def to_scipy(graph: torchpq.Graph) -> scipy.sparse.csr_array:
    """Built from the CSR arrays, because SciPy's other constructors add up parallel edges."""
    arrays = graph.weights.double().cpu().numpy(), graph.heads.cpu().numpy(), graph.offsets.cpu().numpy()
    return scipy.sparse.csr_array(arrays, shape=(graph.num_nodes, graph.num_nodes))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--source", type=int, help="its id in the file; by default the first vertex")
    parser.add_argument("--side", type=int, default=200, help="of the generated map")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args(argv)
    graph = (
        torchpq.read_graph(args.file) if args.file else torchpq.Graph(*torchpq.generators.grid(args.side, args.side))
    )
    source = 0 if args.source is None else graph.index(args.source)
    expected = dijkstra(to_scipy(graph), indices=source)
    graph = graph.to(args.device)
    print(graph)
    for method in torchpq.par_dijkstra, torchpq.sssp:
        start = time.perf_counter()
        paths = method(graph, source)
        distances = paths.distances.double().where(paths.reached, torch.inf).cpu().numpy()
        seconds = time.perf_counter() - start
        if not np.array_equal(distances, expected):
            raise SystemExit(f"{method.__name__}: the distances differ from SciPy's")
        print(f"{method.__name__}: {paths.distances} equal to SciPy's ({seconds:.2f} s, loading the kernels included)")


if __name__ == "__main__":
    main()
