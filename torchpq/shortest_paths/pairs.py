"""Distances and paths between all vertices of each graph in a batch."""

from __future__ import annotations

import math
from collections.abc import Iterator
from numbers import Real

import torch

from torchpq_kernels import cpu_policy
from torchpq_kernels.graph import Forest
from torchpq_kernels.tensors import largest_value

from .._core.backend import check_size, choose_backend
from .._core.compiling import eager
from .._core.inputs import ArrayLike, TensorLike, as_count, as_vector, check_lengths, to_int64
from .._core.masks import refuse_mask
from ..graph import Graph, as_graph
from ..graph.graph import GraphLike
from .gradient import choose_solver
from .graph_problem import GraphProblem, placed_for
from .problem import Endpoints, Options, choose_dtypes
from .tree_sums import sum_paths

_DISTANCES_PER_CHUNK = 2**22
_SAFE_SUM = 2**62


def _starts(graph: Graph, batch: torch.Tensor, n_graphs: int) -> torch.Tensor:
    """The first vertex of each graph, followed by the total number of vertices."""
    check_lengths(vertices=graph.num_nodes, batch=len(batch))
    if len(batch) and (batch[0] < 0 or (batch[1:] < batch[:-1]).any()):
        raise ValueError("batch must be sorted, and not negative")
    starts = torch.searchsorted(batch, torch.arange(n_graphs + 1, device=batch.device))
    edge_starts = graph.offsets[starts].long()
    owners = torch.repeat_interleave(edge_starts.diff(), output_size=len(graph.heads))
    if len(strays := (batch.index_select(0, graph.heads) != owners).nonzero()):
        raise ValueError(f"edge {int(graph.edge_ids[strays[0]])} joins two graphs of the batch")
    return starts


class _Pairs:
    """A batch of graphs, checked, on the device of the kernels."""

    def __init__(self, graph: Graph, batch: TensorLike, n_graphs: int, options: Options) -> None:
        if graph.batch_size is not None:
            raise ValueError("all_pairs takes one weight for each edge: edge_weight must have the shape [E]")
        graph = placed_for(graph, options.backend)
        self.placement = placement = graph.placement
        self.graph = graph if placement.device == placement.compute_device else graph.to(placement.compute_device)
        self.backend = choose_backend(placement.compute_device, options.backend)
        asked = placement.result_dtype(options.dtype, graph.weight_dtype)
        self.dtype, self.sum_dtype = choose_dtypes(graph.weight_dtype, asked)
        batch = graph.heads.new_zeros(graph.num_nodes) if batch is None else placement.to_compute_device(batch, "batch")
        self.batch = to_int64(as_vector(batch, "batch"), "batch")
        self.starts = _starts(graph, self.batch, max(n_graphs, int(self.batch.max()) + 1 if len(self.batch) else 0))
        self.sizes = self.starts.diff()
        self.width = int(self.sizes.max()) if len(self.sizes) else 0
        check_size(len(self.sizes) * self.width**2, "distances")

    def solve(self, max_edges: int | None, fill: float | None) -> tuple[torch.Tensor, torch.Tensor | None]:
        swept = self._sweep(max_edges)
        distances, edges = swept or self._search_from_each(max_edges)
        if fill is not None:
            chunks = [distances] if distances.requires_grad else distances.view(-1).split(_DISTANCES_PER_CHUNK)
            for chunk in chunks:
                chunk.masked_fill_(chunk == largest_value(self.dtype), fill)
        to_result_device = self.placement.to_result_device
        return to_result_device(distances), None if edges is None else to_result_device(edges)

    def _sweep(self, max_edges: int | None) -> tuple[torch.Tensor, torch.Tensor | None] | None:
        """Uses the CPU's kernels for small graphs, or returns None. On a GPU, one search spans the whole batch."""
        graph = self.graph
        if self.backend != "cpu" or graph.differentiable is not None or self.dtype != self.sum_dtype:
            return None
        from torchpq_kernels.cpu.shortest_paths import all_pairs as small_graphs

        if not 0 < self.width <= cpu_policy.MAX_SMALL_GRAPH or graph.largest_weight * self.width >= _SAFE_SUM:
            return None
        csr = graph.csr(self.dtype)
        distances = small_graphs.all_pairs_distances(csr, self.starts, self.width, self.dtype)
        if max_edges is None:
            return distances, None
        return distances, small_graphs.all_pairs_edges(csr, graph.edge_ids, self.starts, distances, max_edges)

    def _search_from_each(self, max_edges: int | None) -> tuple[torch.Tensor, torch.Tensor | None]:
        """Solves all graphs together.

        The graphs share no vertex, so one search from the j-th vertex of every graph gives row j of them all.
        """
        graph = self.graph
        batch = self.batch
        sizes = self.sizes
        numbers = torch.arange(self.width, device=graph.device)[:, None]
        sources = (self.starts[:-1] + numbers.minimum(sizes - 1))[:, sizes > 0].int()
        local = torch.arange(graph.num_nodes, device=graph.device) - self.starts[batch]
        unreached = largest_value(self.dtype)
        shape = len(sizes), self.width, self.width
        edges = None if max_edges is None else batch.new_full((*shape, max_edges), -1)
        problem = GraphProblem(graph, Options(dtype=self.dtype, backend=self.backend))
        inputs = problem.cost_inputs()
        solve = choose_solver(problem, inputs)
        distances = None
        for chunk in self._list_chunks():
            rows, forest = solve(inputs, Endpoints(sources[chunk].contiguous(), None), with_trees=edges is not None)
            is_padding = numbers[chunk] >= sizes[batch]
            distances = rows.new_full(shape, unreached) if distances is None else distances
            distances[batch, chunk, local] = rows.masked_fill(is_padding, unreached).T
            if edges is not None and forest is not None:
                for step, column in enumerate(self._list_first_edges(forest, edges.shape[-1])):
                    edges[batch, chunk, local, step] = column.masked_fill(is_padding, -1).T
        assert distances is not None
        return distances, edges

    def _list_chunks(self) -> list[slice]:
        """Lists chunks of source rows. A differentiable result gets one, because each would copy the whole gradient."""
        if self.graph.differentiable is not None:
            return [slice(None)]
        n_rows = _DISTANCES_PER_CHUNK // (self.graph.num_nodes + 1) + 1
        return [slice(first, first + n_rows) for first in range(0, max(self.width, 1), n_rows)]

    def _list_first_edges(self, forest: Forest, max_edges: int) -> Iterator[torch.Tensor]:
        """Yields edge 1, 2, ... of every path. A path has one vertex of each depth, so a path sum selects its edge."""
        depths = sum_paths((forest.parent_edges >= 0).int(), forest.parents, self.backend)
        n_steps = min(max_edges, int(depths.max()) if depths.numel() else 0)
        for depth in range(1, n_steps + 1):
            own = self.graph.edge_ids[forest.parent_edges.clamp(min=0)] + 1
            yield sum_paths(own.where(depths == depth, 0), forest.parents, self.backend).long() - 1


def _as_pairs(
    graph: GraphLike,
    batch: TensorLike,
    edge_weight: TensorLike | str,
    unweighted: bool,
    num_nodes: int | None,
    options: Options,
) -> _Pairs:
    n_graphs = getattr(graph, "num_graphs", 0) if batch is None else 0
    batch = getattr(graph, "batch", None) if batch is None else refuse_mask(batch, "batch")
    if batch is not None and num_nodes is None:
        num_nodes = len(batch)
    return _Pairs(as_graph(graph, edge_weight, num_nodes, unweighted), batch, n_graphs, options)


def check_fill(fill: float | None, dtype: torch.dtype) -> None:
    if fill is None:
        return
    if not isinstance(fill, Real):
        raise TypeError(f"fill must be a number, not {fill!r}")
    if dtype.is_floating_point:
        fits = not math.isfinite(fill) or abs(fill) <= torch.finfo(dtype).max
    else:
        fits = torch.iinfo(dtype).min <= fill <= torch.iinfo(dtype).max and fill == int(fill)
    if not fits:
        raise ValueError(f"fill is {fill}, which {dtype} cannot hold: pass dtype=torch.float64")


@eager
def all_pairs(
    graph: GraphLike,
    batch: ArrayLike | None = None,
    *,
    fill: float | None = None,
    edge_weight: ArrayLike | str | None = None,
    unweighted: bool = False,
    num_nodes: int | None = None,
    dtype: torch.dtype | None = None,
    backend: str | None = None,
) -> torch.Tensor:
    """Finds the distances between all vertices of each graph in a batch. They are differentiable in the weights.

    Args:
        graph: a `Graph`, or anything that `Graph` takes.
        batch: `[num_nodes]`, the sorted number of each vertex's graph, as in PyG. By default that of a `Batch`, or else
            there is one graph.
        fill: replaces the unreached distance, in the padding too.
        edge_weight: weights in place of the graph's own, or the name of an attribute.
        unweighted: count edges, whatever weights there are.
        num_nodes: by default the largest vertex plus one.
        dtype: of the distances. By default that of float weights, or else int64.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.

    Returns:
        `[B, N, N]` distances from row to column, for B graphs of at most N vertices. Padding counts as unreached.

    Raises:
        ValueError: for a bad graph, an edge that joins two graphs, or a `fill` that the dtype cannot hold.
        OverflowError: if a path's own length overflows the dtype.

    Example:
        >>> all_pairs([[0, 2], [1, 3]], [0, 0, 1, 1], edge_weight=[2, 5], fill=-1)[1].tolist()
        [[0, 5], [-1, 0]]
    """
    pairs = _as_pairs(graph, batch, edge_weight, unweighted, num_nodes, Options(dtype=dtype, backend=backend))
    check_fill(fill, pairs.dtype)
    return pairs.solve(None, fill)[0]


@eager
def all_pairs_paths(
    graph: GraphLike,
    batch: ArrayLike | None = None,
    *,
    max_edges: int,
    fill: float | None = None,
    edge_weight: ArrayLike | str | None = None,
    unweighted: bool = False,
    num_nodes: int | None = None,
    dtype: torch.dtype | None = None,
    backend: str | None = None,
) -> tuple[torch.Tensor, torch.Tensor]:
    """Finds the distances of `all_pairs` and the first edges of their paths, as graph transformers need them.

    Args:
        graph: a `Graph`, or anything that `Graph` takes.
        batch: `[num_nodes]`, the sorted number of each vertex's graph, as in PyG. By default that of a `Batch`, or else
            there is one graph.
        max_edges: the most edges that are kept of a path.
        fill: replaces the unreached distance, in the padding too.
        edge_weight: weights in place of the graph's own, or the name of an attribute.
        unweighted: count edges, whatever weights there are.
        num_nodes: by default the largest vertex plus one.
        dtype: of the distances. By default that of float weights, or else int64.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.

    Returns:
        The `[B, N, N]` distances; and the `[B, N, N, max_edges]` edges of the paths that `sssp` would choose, as
        columns of `edge_index`, padded with -1.

    Raises:
        ValueError: for a bad graph, an edge that joins two graphs, or a `fill` that the dtype cannot hold.
        OverflowError: if a path's own length overflows the dtype.

    Example:
        >>> all_pairs_paths([[0, 1, 2], [1, 2, 3]], max_edges=2)[1][0, 0].tolist()
        [[-1, -1], [0, -1], [0, 1], [0, 1]]
    """
    max_edges = as_count(max_edges, "max_edges")
    pairs = _as_pairs(graph, batch, edge_weight, unweighted, num_nodes, Options(dtype=dtype, backend=backend))
    check_fill(fill, pairs.dtype)
    check_size(len(pairs.sizes) * pairs.width**2 * max_edges, "edges of paths", ": pass fewer graphs at a time")
    distances, edges = pairs.solve(max_edges, fill)
    assert edges is not None
    return distances, edges
