"""`sssp` and `par_dijkstra`: two methods for the same queries, with the same answers bit for bit."""

import functools

import torch

from torchpq_kernels.graph import Csr, GraphOrGrid, Query, RoundPlan

from .._core.compiling import eager
from .._core.inputs import TensorLike, as_count
from ..graph import as_graph
from ..graph.forms import GraphLike
from .graph_problem import solve
from .problem import Options
from .result import Paths

_LOOSE_BOUND = 4  # a bound beyond this many times an average batch's edges is tightened


def _plan_round(size: int | None, edges_per_round: int, csr: Csr) -> RoundPlan:
    n_nodes = len(csr.offsets) - 1
    size = min(size or max(1, edges_per_round * n_nodes // max(len(csr.heads), 1)), n_nodes)
    degrees = csr.offsets.diff()
    max_edges = size * int(degrees.max())
    if max_edges > _LOOSE_BOUND * size * len(csr.heads) // n_nodes:  # a few vertices have very high degrees
        max_edges = int(degrees.topk(size, sorted=False).values.sum())
    max_edges = max(1, min(max_edges, len(csr.heads)))
    return RoundPlan(size, min(max_edges, n_nodes), max_edges)


def run_dijkstra(
    batch: int | None, backend: str, csr: GraphOrGrid, sources: torch.Tensor, query: Query, distances: torch.Tensor
) -> None:
    assert isinstance(csr, Csr)
    if not distances.fill_(query.unreached).numel():
        return
    if backend == "triton":
        from .triton_dijkstra import EDGES_PER_ROUND, search
    else:
        from .cpu_dijkstra import EDGES_PER_ROUND, search
    plan = _plan_round(batch, EDGES_PER_ROUND, csr)
    for i, row in enumerate(distances):
        keys = sources[i].nonzero()[:, 0] if sources.dtype == torch.bool else sources[i].long()
        if len(keys):
            search(plan, csr.of_rows([i]), query.of_rows([i]), keys, row.index_fill_(0, keys, 0))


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
