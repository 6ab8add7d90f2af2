"""Queries on small parts of a graph: a near target, the nearest vertices, and all pairs within many small graphs."""

import numpy as np
import torch
from scipy.sparse.csgraph import dijkstra

from sssp import to_scipy
from torchpq import Graph, all_pairs, all_pairs_paths, nearest_vertices, sssp
from torchpq.generators import grid

from .harness import Run, to_numpy

K = 32
MAX_EDGES = 5


def _time_near_target(run: Run, side: int) -> float:
    """Milliseconds, to a target three edges from the centre of a grid of streets."""
    graph = Graph(*grid(side, side)).to(run.device)
    source = side // 2 * (side + 1)
    target = source + 3
    sssp(graph, source, targets=[target], predecessors=True)  # compiles
    seconds, path = run.time(lambda: sssp(graph, source, targets=[target], predecessors=True).path(target))
    if not torch.equal(path, torch.as_tensor(sssp(graph, source, cutoff=300, predecessors=True).path(target))):
        raise SystemExit("a near target: wrong answer")
    return 1e3 * seconds


def _near_target(run: Run) -> None:
    times = (_time_near_target(run, side) for side in (run.size(3162, 30), run.size(316, 10)))
    run.record("sssp, a path of three edges in 10M vertices", "the same, in 100K", "ms", *times)


def _nearest(run: Run) -> None:
    """SciPy is told the least limit that will do. It is timed on a sample of the sources."""
    graph, larger = (Graph(*grid(side, side)) for side in (run.size(316, 8), run.size(1000, 9)))
    ours = graph.to(run.device)
    nearest_vertices(ours, K, 0)  # compiles
    seconds, (_, distances) = run.time(lambda: nearest_vertices(ours, K))
    matrix = to_scipy(graph)
    sample = np.arange(0, graph.num_nodes, run.size(200, 1))

    def with_scipy() -> np.ndarray:
        rows = dijkstra(matrix, indices=sample, limit=int(distances.max()))
        is_reached = rows < np.inf
        return np.array([np.sort(row[reached])[:K] for row, reached in zip(rows, is_reached, strict=True)])

    their_seconds, theirs = run.time(with_scipy)
    if not np.array_equal(to_numpy(distances)[sample], theirs):
        raise SystemExit("nearest_vertices: the answer differs from that of SciPy")
    work = f"nearest_vertices, {K} from each of 100K"
    each_ns = 1e9 * seconds / graph.num_nodes
    run.record(work, "SciPy with a limit", "ns an item", each_ns, 1e9 * their_seconds / len(sample))

    ours = larger.to(run.device)
    seconds, (_, distances) = run.time(lambda: nearest_vertices(ours, K))
    if not torch.equal(distances[-1], sssp(ours, larger.num_nodes - 1).distances.sort().values[:K]):
        raise SystemExit("nearest_vertices: wrong answer")
    run.record("the same, of 1M", "the same, of 100K", "ns an item", 1e9 * seconds / larger.num_nodes, each_ns)


def _small_graphs(run: Run) -> None:
    """Like molecules: a random tree, and three more edges."""
    sizes = np.random.default_rng(0).integers(20, 31, run.size(10_000, 20))
    random = np.random.default_rng(1)
    edges = [
        np.hstack([[np.arange(1, n), random.integers(np.arange(1, n))], random.integers(n, size=(2, 3))]) for n in sizes
    ]
    matrices = [to_scipy(Graph(part, directed=False)) for part in edges]
    joined = np.hstack([part + start for part, start in zip(edges, np.cumsum(sizes) - sizes, strict=True)])
    graph = Graph(joined, torch.ones(joined.shape[1]), directed=False).to(run.device)
    batch = torch.repeat_interleave(torch.from_numpy(sizes)).to(run.device)

    def loop() -> np.ndarray:
        out = np.full((len(sizes), 30, 30), np.inf, np.float32)
        for i, n in enumerate(sizes):
            out[i, :n, :n] = dijkstra(matrices[i])
        return out

    run.compare("all_pairs, 10,000 graphs of 20 to 30 vertices", lambda: all_pairs(graph, batch), {"SciPy loop": loop})

    def with_paths() -> tuple[torch.Tensor, torch.Tensor]:
        return all_pairs_paths(graph, batch, max_edges=MAX_EDGES)

    distances, paths = with_paths()
    last = sssp(graph, graph.num_nodes - 1, predecessors=True).edges(graph.num_nodes - sizes[-1])[:MAX_EDGES]
    are_whole = torch.equal((paths >= 0).sum(-1), distances.nan_to_num(posinf=0).clamp(max=MAX_EDGES).long())
    if not (are_whole and torch.equal(paths[-1, sizes[-1] - 1, 0, : len(last)], torch.as_tensor(last))):
        raise SystemExit("all_pairs_paths: wrong answer")
    peers = {"distances alone": lambda: all_pairs(graph, batch)}
    run.compare(f"all_pairs_paths, the same with {MAX_EDGES} edges", lambda: with_paths()[0], peers)


def measure(run: Run) -> None:
    _near_target(run)
    _nearest(run)
    _small_graphs(run)
