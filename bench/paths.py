"""Shortest paths beside SciPy, NetworKit and rustworkx. Each is given its own built graph, unless the row says so."""

import functools
from collections.abc import Callable
from typing import Any

import networkit
import numpy as np
import rustworkx
import scipy.sparse
import torch
from scipy.sparse.csgraph import dijkstra

from sssp import to_scipy
from torchpq import Graph, Paths, par_dijkstra, read_graph, sssp
from torchpq.generators import dense_dag, grid

from .harness import Run, to_numpy


def _read(answer: Any) -> np.ndarray:
    if isinstance(answer, Paths):
        return to_numpy(answer.distances.detach().double().where(answer.reached, np.inf))
    return answer() if callable(answer) else answer


def _tails(graph: Graph) -> np.ndarray:
    return np.repeat(np.arange(graph.num_nodes), graph.offsets.diff().numpy())


def _scipy(graph: Graph) -> Callable[[], Any]:
    matrix = to_scipy(graph)
    return lambda: dijkstra(matrix, indices=0)


def _networkit(graph: Graph) -> Callable[[], Any]:
    theirs = networkit.Graph(graph.num_nodes, weighted=True, directed=True)
    tails = _tails(graph)
    for start in range(0, len(tails), 2**24):
        part = slice(start, start + 2**24)
        theirs.addEdges((graph.weights[part].double().numpy(), (tails[part], graph.heads[part].long().numpy())))

    def search() -> Callable[[], np.ndarray]:
        done = networkit.distance.Dijkstra(theirs, 0, storePaths=False).run()
        return lambda: np.where((distances := np.array(done.getDistances())) > 1e308, np.inf, distances)

    return search


def _rustworkx(graph: Graph) -> Callable[[], Any]:
    theirs = rustworkx.PyDiGraph[None, float]()
    vertices = range(graph.num_nodes)
    theirs.add_nodes_from([None] * graph.num_nodes)
    theirs.add_edges_from(
        zip(_tails(graph).tolist(), graph.heads.tolist(), graph.weights.double().tolist(), strict=True)
    )

    def search() -> Callable[[], np.ndarray]:
        lengths = rustworkx.dijkstra_shortest_path_lengths(theirs, 0, float)
        return lambda: np.array(list(map(({0: 0.0} | dict(lengths)).get, vertices, [np.inf] * len(vertices))))

    return search


_PEERS = {"SciPy": _scipy, "NetworKit": _networkit, "rustworkx": _rustworkx}


def one_source(run: Run, name: str, graph: Graph, *peers: str, methods: Any = (sssp,)) -> None:
    ours = graph.to(run.device)
    theirs = {peer: _PEERS[peer](graph) for peer in peers}
    for method in methods:
        run.compare(f"{method.__name__}, {name}", functools.partial(method, ours, 0), theirs, read=_read)


def _beyond_distances(run: Run, name: str, graph: Graph) -> None:
    """What paths and gradients add. Each answer is checked, and then gives way to its distances."""
    ours = graph.to(run.device)
    edge_weight = torch.empty(graph.num_edges, dtype=torch.float64)
    edge_weight = edge_weight.index_put_((graph.edge_ids,), graph.weights.double()).to(run.device).requires_grad_()
    last = graph.index(graph.labels[-1])

    def with_predecessors() -> Callable[[], np.ndarray]:
        paths = sssp(ours, 0, predecessors=True)
        return lambda: _checked(paths, edge_weight[paths.edges(last)].sum() == paths.distances[-1])

    def with_nearest() -> Callable[[], np.ndarray]:
        paths = sssp(ours, [0], nearest=True)
        nearest = paths.nearest
        return lambda: _checked(paths, nearest is not None and torch.equal(nearest == 0, paths.reached))

    def with_gradient() -> Callable[[], np.ndarray]:
        paths = sssp(ours, 0, edge_weight=edge_weight)
        (grad,) = torch.autograd.grad(paths.distances, edge_weight, torch.ones_like(paths.distances))
        return lambda: _checked(paths, grad @ edge_weight == paths.distances[paths.reached].sum())

    for more, work in ("predecessors", with_predecessors), ("nearest", with_nearest), ("a gradient", with_gradient):
        run.compare(f"sssp, {name}, with {more}", work, {"distances alone": lambda: sssp(ours, 0)}, read=_read)


def _checked(paths: Paths, right: bool | torch.Tensor) -> np.ndarray:
    if not right:
        raise SystemExit("the paths or the gradient do not match the distances")
    return _read(paths)


def _roads(run: Run) -> None:
    if run.data and not run.trial:
        name = "New York"
        graph = read_graph(run.data / "USA-road-d.NY.gr.gz")
    else:
        side = run.size(500, 8)
        name = f"a {side} x {side} grid"
        graph = Graph(*grid(side, side))
    one_source(run, name, graph, *_PEERS, methods=(sssp, par_dijkstra))
    _beyond_distances(run, name, graph)
    ours = graph.to(run.device)
    matrix = to_scipy(graph)
    sources = torch.randint(graph.num_nodes, (64,))
    peers = {"SciPy": lambda: dijkstra(matrix, indices=sources.numpy())}
    run.compare(f"sssp, {name}, 64 sources", lambda: sssp(ours, sources), peers, read=_read)

    # SciPy's constructor adds up parallel edges, so both sides get one edge of each pair of ends.
    rows = np.column_stack([_tails(graph), graph.heads.numpy(), graph.weights.numpy()])
    rows = np.random.default_rng(0).permutation(rows[np.unique(rows[:, :2], axis=0, return_index=True)[1]]).T.copy()
    edges = torch.from_numpy(rows).to(run.device)
    lengths = rows[2].astype(float)
    peers = {"SciPy": lambda: dijkstra(scipy.sparse.csr_array((lengths, (rows[0], rows[1])), matrix.shape), indices=0)}
    run.compare(
        f"sssp, {name}, shuffled, with building", lambda: sssp(edges[:2], 0, edge_weight=edges[2]), peers, read=_read
    )


def _against_one_thread(run: Run, name: str, graph: Graph) -> None:
    def on_one_thread() -> Paths:
        n_threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            return sssp(graph, 0)
        finally:
            torch.set_num_threads(n_threads)

    if run.device.type == "cpu":
        run.compare(f"sssp, {name}", lambda: sssp(graph, 0), {"one thread": on_one_thread}, read=_read)


def measure(run: Run) -> None:
    _roads(run)
    side = run.size(1000, 12)
    n = side**2
    line = torch.arange(side**2)
    weights = torch.rand(8 * n, dtype=torch.float64)
    scattered = Graph(torch.randint(n, (2, 8 * n)), weights)
    one_source(run, "random, 1M vertices, 8M edges", scattered, "SciPy", "NetworKit")
    _against_one_thread(run, "random, 1M vertices, 8M edges", scattered)
    one_source(run, "a star of 1M", Graph(torch.stack([0 * line, line + 1]), weights[:n]), "SciPy")
    one_source(run, "a path of 1M", Graph(torch.stack([line, line + 1]), weights[:n]), "SciPy")
    for name, edges in ("random", torch.randint(n, (2, 4 * n))), ("grid", grid(side, side)[0]):
        one_source(
            run, f"{name}, weights 1e-9 to 1e9", Graph(edges, 10 ** (18 * weights[: edges.shape[1]] - 9)), "SciPy"
        )
    small = Graph(*grid(12, 12))
    n_calls = run.size(1000, 1)
    ours = small.to(run.device)
    peer = _scipy(small)
    peers = {"SciPy": lambda: [peer() for _ in range(n_calls)][-1]}
    run.compare(
        "sssp, one call on 144 vertices", lambda: [sssp(ours, 0) for _ in range(n_calls)][-1], peers, n_calls, _read
    )
    graph = Graph(*dense_dag(run.size(8000, 80), run.size(19_000_000, 1900)))
    one_source(run, "the paper's DAG, 19M edges", graph, "NetworKit")
    one_source(run, "the paper's DAG, 19M edges", graph, "SciPy", "NetworKit", methods=[par_dijkstra])
