"""Reading edge lists, beside pandas and `Graph`. Each load has a process of its own, which shows its peak memory."""

import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas

from torchpq import Graph, read_graph, sssp

from .harness import Run

_RUNS = 3


def with_pandas(path: Path) -> Graph:
    frame = pandas.read_csv(path)
    if frame["source"].dtype == np.int64:  # the ids serve as vertices
        return Graph(np.stack([frame["source"], frame["target"]]), frame["weight"].to_numpy())
    vertices, labels = pandas.factorize(pandas.concat([frame["source"], frame["target"]]))
    graph = Graph(vertices.reshape(2, -1), frame["weight"].to_numpy())
    graph.labels = labels.tolist()
    return graph


def _load(read: Callable[[Path], Graph], path: Path, source: object) -> tuple[float, int, int]:
    """The seconds, the peak in kilobytes, and the sum of the distances from `source`."""
    Graph([[0], [1]])  # loads the kernels
    start = time.perf_counter()
    graph = read(path)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    paths = sssp(graph, graph.labels.index(source))
    return seconds, peak, int(paths.distances[paths.reached].sum())


def _compare(run: Run, path: Path, n_edges: int, named: bool) -> None:
    random = np.random.default_rng(0)
    frame = pandas.DataFrame(random.integers(n_edges // 5, size=(n_edges, 2)), columns=["source", "target"])
    frame = "town" + frame.astype(str) if named else frame
    frame.assign(weight=random.integers(1, 1000, n_edges)).to_csv(path, index=False)
    source = frame["source"][:1].tolist()[0]
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver"), max_tasks_per_child=1) as pool:
        ours, theirs = (
            min(pool.submit(_load, read, path, source).result() for _ in range(run.size(_RUNS, 1)))
            for read in (read_graph, with_pandas)
        )
    work = f"read {n_edges:,} edges, {'named' if named else 'numbered'}"
    if ours[2] != theirs[2]:
        raise SystemExit(f"{work}: the distances differ")
    run.record(work, "pandas and Graph", "ms", 1e3 * ours[0], 1e3 * theirs[0])
    run.record(f"{work}, peak memory", "pandas and Graph", "MB", ours[1] / 1e3, theirs[1] / 1e3)


def measure(run: Run) -> None:
    cases = [(100, True)] if run.trial else [(n, named) for named in (False, True) for n in (500_000, 5_000_000)]
    with tempfile.TemporaryDirectory() as folder:
        for n_edges, named in cases:
            _compare(run, Path(folder, "edges.csv"), n_edges, named)
