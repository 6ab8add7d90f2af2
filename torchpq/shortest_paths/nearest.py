"""`nearest_vertices`: the k nearest vertices by the length of their paths, with no dense row for each source."""

from __future__ import annotations

import torch

from torchpq_kernels.graph import Csr
from torchpq_kernels.tensors import empty

from .._core.backend import check_size, choose_backend, kernels, launching_on
from .._core.compiling import eager
from .._core.inputs import ArrayLike, as_count, as_tensor
from ..graph import as_graph
from ..graph.graph import GraphLike
from .graph_problem import placed_for
from .problem import as_cutoff, as_vertices, check_not_labels, choose_dtypes, overflow_of, to_result_dtype


def _search(
    csr: Csr, sources: torch.Tensor, k: int, cutoff: float, dtype: torch.dtype, backend: str
) -> tuple[torch.Tensor, torch.Tensor]:
    vertices = empty(sources, len(sources), k, dtype=torch.int64)
    distances = empty(sources, len(sources), k, dtype=dtype)
    if vertices.numel():
        with launching_on(sources.device):
            kernels(backend).find_nearest(csr, sources, cutoff, vertices, distances)
    return vertices, distances


@eager
def nearest_vertices(
    graph: GraphLike,
    k: int,
    sources: ArrayLike | None = None,
    *,
    cutoff: float | None = None,
    edge_weight: ArrayLike | str | None = None,
    unweighted: bool = False,
    num_nodes: int | None = None,
    dtype: torch.dtype | None = None,
    backend: str | None = None,
) -> tuple[torch.Tensor, torch.Tensor]:
    """Finds the first `k` vertices that Dijkstra's algorithm settles from each source, with no dense rows.

    The source is first, and ties among open vertices go to the lowest number. There is no gradient.

    Args:
        graph: a `Graph`, or anything that `Graph` takes.
        k: how many. A GPU gives each source a warp, and compiles once for each power of two. Over 512, the search runs
            on the CPU.
        sources: one vertex or S. By default every vertex.
        cutoff: vertices that are further than this count as unreached.
        edge_weight: weights in place of the graph's own, or the name of an attribute.
        unweighted: count edges, whatever weights there are.
        num_nodes: by default the largest vertex plus one.
        dtype: of the distances. By default that of float weights, or else int64.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.

    Returns:
        The int64 vertices and their distances, each `[S, k]`, or `[k]` for one source. The padding is -1, and the
        unreached distance.

    Raises:
        ValueError: for a bad graph, or a vertex that is out of range.
        OverflowError: if a path's own length overflows the dtype.

    Example:
        >>> nearest_vertices([[0, 1, 0], [1, 2, 2]], 2, edge_weight=[9, 5, 2])[0].tolist()
        [[0, 2], [1, 2], [2, -1]]
    """
    k = as_count(k, "k")
    graph = placed_for(as_graph(graph, edge_weight, num_nodes, unweighted), backend)
    if graph.batch_size is not None:
        raise ValueError("nearest_vertices takes one weight for each edge: edge_weight must have the shape [E]")
    placement = graph.placement
    backend = choose_backend(placement.compute_device, backend)
    dtype, sum_dtype = choose_dtypes(graph.weight_dtype, placement.result_dtype(dtype, graph.weight_dtype))
    device = placement.compute_device
    check_not_labels(sources, "sources", graph)
    given = torch.arange(graph.num_nodes, device=device) if sources is None else as_tensor(sources, "sources")
    starts = (given if sources is None else as_vertices(given, "source", graph)).int()
    check_size(len(starts) * k, "nearest vertices")
    weights = graph.current_weights()
    csr = graph.csr(sum_dtype, weights)
    bound = as_cutoff(cutoff, sum_dtype)
    vertices, distances = _search(csr, starts, k, bound, sum_dtype, backend)
    # If a sum can overflow, compare with a search over zero weights.
    if 2 * weights.largest * k >= bound == as_cutoff(None, sum_dtype):
        free = csr._replace(weights=torch.where(weights.values.isinf(), torch.inf, 0.0).float())
        if ((_search(free, starts, k, 0, torch.float32, backend)[0] >= 0) & (vertices < 0)).any():
            raise overflow_of(sum_dtype)
    shape = (*given.shape, k)
    distances = to_result_dtype(distances, dtype)
    return placement.to_result_device(vertices.view(shape)), placement.to_result_device(distances.view(shape))
