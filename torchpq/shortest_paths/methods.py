"""`sssp` and `par_dijkstra`: two methods for the same queries, with the same answers bit for bit."""

import functools

import torch

from .._core.eager import eager
from .._core.inputs import TensorLike, as_count
from ..graph import as_graph
from ..graph.forms import GraphLike
from ..paths import Paths
from .dijkstra import run_dijkstra
from .options import Options
from .query import solve


@eager
def sssp(
    graph: GraphLike,
    source: TensorLike,
    *,
    edge_weight: TensorLike | str = None,
    unweighted: bool = False,
    num_nodes: int | None = None,
    targets: TensorLike = None,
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
        source: a vertex, for results of shape `[N]`; or a sequence of them, for `[S, N]`. A bool mask `[N]` or `[S, N]`
            gives a search from each row's set of vertices.
        edge_weight: `[E]`; or `[B, E]`, for one search a row from one source or from B, and results of shape `[B, N]`.
            A string names an attribute of a `Data` or a NetworkX graph.
        unweighted: count edges, whatever weights there are.
        targets: the only vertices of interest. The search stops early, and the last dimension runs over them.
        cutoff: vertices further than this count as unreached.
        nearest: the distance to the nearest of the sources, `[N]`.
        predecessors: whether to find the paths too.
        dtype: of the distances. By default that of float weights, else int64.

    >>> paths = sssp([[0, 1, 0], [1, 2, 2]], 0, edge_weight=[2, 5, 9], predecessors=True)
    >>> paths.distances, paths.path(2)
    (tensor([0, 2, 7]), tensor([0, 1, 2]))
    """
    graph = as_graph(graph, edge_weight, num_nodes, unweighted)
    return solve(graph, source, Options(targets, cutoff, nearest, predecessors, dtype, backend, progress))


@eager
def par_dijkstra(
    graph: GraphLike,
    source: TensorLike,
    *,
    batch: int | None = None,
    edge_weight: TensorLike | str = None,
    unweighted: bool = False,
    num_nodes: int | None = None,
    targets: TensorLike = None,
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
    graph = as_graph(graph, edge_weight, num_nodes, unweighted)
    return solve(graph, source, Options(targets, cutoff, nearest, predecessors, dtype, backend, progress), method)
