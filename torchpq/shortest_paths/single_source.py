"""`sssp` and `par_dijkstra`: two methods for the same queries, with the same answers bit for bit."""

from __future__ import annotations

import functools

import torch

from torchpq_kernels.graph import Csr, GraphOrGrid, Query, RoundPlan

from .._core.compiling import eager
from .._core.inputs import ArrayLike, as_count
from ..graph import as_graph
from ..graph.graph import GraphLike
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
    source: ArrayLike,
    *,
    edge_weight: ArrayLike | str | None = None,
    unweighted: bool = False,
    num_nodes: int | None = None,
    targets: ArrayLike | None = None,
    cutoff: float | None = None,
    nearest: bool = False,
    predecessors: bool = False,
    dtype: torch.dtype | None = None,
    backend: str | None = None,
    progress: bool = False,
) -> Paths:
    """Finds exact shortest paths, by a form of delta-stepping that has nothing to tune.

    Of equally short paths, one with the fewest edges is chosen, and both backends choose the same. Distances are
    differentiable in the weights, and the gradient follows that path. Ctrl-C stops a run between sources.

    Vertices are numbers from 0, and not a file's own ids: `Graph.index` finds those. A number that is another vertex's
    label gives one warning, unless the program has used `Graph.index` or `Graph.labels`.

    Args:
        graph: a `Graph`, or anything that `Graph` takes.
        source: a vertex, for results of the shape `[N]`; or a sequence of S, for `[S, N]`. A bool mask `[N]` or
            `[S, N]` gives a search from each row's set of vertices. Searches share PyTorch's threads on a CPU, and one
            launch on a GPU.
        edge_weight: `[E]` weights in place of the graph's own; or `[B, E]`, for a search under each row from one source
            or from B; or the name of an attribute of a `Data` or a NetworkX graph.
        unweighted: count edges, whatever weights there are.
        num_nodes: by default the largest vertex plus one.
        targets: the only vertices of interest. The search stops early, and the last dimension runs over them. On a CPU
            and a `Graph` with fixed weights, the time for near targets does not depend on the graph's size.
        cutoff: vertices that are further than this count as unreached.
        nearest: give the `[N]` distances from the nearest source, and fill `Paths.nearest`. A masked source is then
            ignored; any other masked vertex is refused.
        predecessors: fill `Paths.predecessors`, and allow `Paths.path` and `Paths.edges`.
        dtype: of the distances. By default that of float weights, or else int64. Sums are made in it, except that half
            precision is summed in float32.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.
        progress: show a bar over the sources.

    Returns:
        The `Paths`, on the graph's device.

    Raises:
        ValueError: for a bad graph, or a vertex that is out of range.
        OverflowError: if a path's own length overflows the dtype.

    Example:
        >>> paths = sssp([[0, 1, 0], [1, 2, 2]], 0, edge_weight=[2, 5, 9], predecessors=True)
        >>> paths.distances, paths.path(2)
        (tensor([0, 2, 7]), tensor([0, 1, 2]))
    """
    graph = as_graph(graph, edge_weight, num_nodes, unweighted)
    return solve(graph, source, Options(targets, cutoff, nearest, predecessors, dtype, backend, progress))


@eager
def par_dijkstra(
    graph: GraphLike,
    source: ArrayLike,
    *,
    batch: int | None = None,
    edge_weight: ArrayLike | str | None = None,
    unweighted: bool = False,
    num_nodes: int | None = None,
    targets: ArrayLike | None = None,
    cutoff: float | None = None,
    nearest: bool = False,
    predecessors: bool = False,
    dtype: torch.dtype | None = None,
    backend: str | None = None,
    progress: bool = False,
) -> Paths:
    """Finds the paths of `sssp`, bit for bit, by Dijkstra's algorithm on the bucket heap. It is usually slower.

    Args:
        graph: a `Graph`, or anything that `Graph` takes.
        source: a vertex, a sequence of them, or a bool mask, as in `sssp`.
        batch: the vertices that a round extracts. 1 is the paper's parDijkstra. A larger batch lets a vertex enter the
            heap again, and stays exact. The default is smaller the denser the graph is.
        edge_weight: weights in place of the graph's own, or the name of an attribute.
        unweighted: count edges, whatever weights there are.
        num_nodes: by default the largest vertex plus one.
        targets: the only vertices of interest.
        cutoff: vertices that are further than this count as unreached.
        nearest: run one search from all sources together.
        predecessors: find the paths too.
        dtype: of the distances. By default that of float weights, or else int64.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.
        progress: show a bar over the sources.

    Returns:
        The `Paths`, on the graph's device.

    Raises:
        ValueError: for a bad graph, or a vertex that is out of range.
        OverflowError: if a path's own length overflows the dtype.

    Example:
        >>> par_dijkstra([[0, 1, 0], [1, 2, 2]], 0, batch=1, edge_weight=[2, 5, 9]).distances
        tensor([0, 2, 7])
    """
    method = functools.partial(run_dijkstra, None if batch is None else as_count(batch, "batch", 1))
    graph = as_graph(graph, edge_weight, num_nodes, unweighted)
    return solve(graph, source, Options(targets, cutoff, nearest, predecessors, dtype, backend, progress), method)
