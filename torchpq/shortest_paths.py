"""`sssp` and `par_dijkstra`: two methods for the same queries, with the same answers bit for bit."""

import functools
from typing import Any

import torch

from torchpq_kernels.graph import Csr, Query

from ._backend import kernels
from ._dijkstra import run_dijkstra
from ._eager import eager
from ._inputs import as_count
from ._query import solve
from .graph import as_graph
from .paths import Paths


def _run_rounds(backend: str, csr: Csr, sources: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
    unfinished = kernels(backend, "sssp").search(csr, sources, query, distances)
    if unfinished:  # these searches offer too little to do in parallel: the host finishes them faster
        csr, query = csr.on_host(), query.on_host()
    for row, pile in unfinished:
        on_host = distances[row].cpu()
        kernels("cpu", "sssp").finish(csr, pile.cpu(), query, on_host)
        distances[row] = on_host


@eager
def sssp(
    graph: Any,
    source: Any,
    *,
    edge_weight: Any = None,
    num_nodes: int | None = None,
    targets: Any = None,
    cutoff: float | None = None,
    nearest: bool = False,
    predecessors: bool = False,
    dtype: torch.dtype | None = None,
    backend: str | None = None,
    progress: bool = False,
) -> Paths:
    """Exact shortest paths, by the fastest method. Distances are differentiable in the weights.

    Args:
        graph: a `Graph`, or anything that `Graph` takes.
        source: a vertex, for results of shape `[N]`; or a sequence of them, for `[S, N]`.
        targets: the only vertices of interest. The search stops early, and the last dimension runs over them.
        cutoff: vertices further than this count as unreached.
        nearest: the distance to the nearest of the sources, `[N]`.
        predecessors: whether to find the paths too.
        dtype: of the distances. By default that of float weights, else int64.

    >>> paths = sssp([[0, 1, 0], [1, 2, 2]], 0, edge_weight=[2, 5, 9], predecessors=True)
    >>> paths.distances, paths.path(2)
    (tensor([0, 2, 7]), tensor([0, 1, 2]))
    """
    graph = as_graph(graph, edge_weight, num_nodes)
    return solve(_run_rounds, graph, source, targets, cutoff, nearest, predecessors, dtype, backend, progress)


@eager
def par_dijkstra(
    graph: Any,
    source: Any,
    *,
    batch: int | None = None,
    edge_weight: Any = None,
    num_nodes: int | None = None,
    targets: Any = None,
    cutoff: float | None = None,
    nearest: bool = False,
    predecessors: bool = False,
    dtype: torch.dtype | None = None,
    backend: str | None = None,
    progress: bool = False,
) -> Paths:
    """`sssp` by the paper's loop on the bucket heap: extract `batch` vertices, relax their edges, bulk-update.

    `batch=1` is the paper's algorithm. A larger batch lets a vertex re-enter the heap, and stays exact. The default
    is smaller the denser the graph is.
    """
    method = functools.partial(run_dijkstra, None if batch is None else as_count(batch, "batch", 1))
    graph = as_graph(graph, edge_weight, num_nodes)
    return solve(method, graph, source, targets, cutoff, nearest, predecessors, dtype, backend, progress)
