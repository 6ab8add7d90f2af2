"""`nearest_vertices`: the k nearest vertices by the length of their paths, with no dense row for each source."""

import torch

from torchpq_kernels.graph import Csr
from torchpq_kernels.tensors import empty

from .._core.backend import check_size, choose_backend, kernels, launching_on
from .._core.compiling import eager
from .._core.inputs import TensorLike, as_count, as_tensor
from ..graph import as_graph
from ..graph.forms import GraphLike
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
    sources: TensorLike = None,
    *,
    cutoff: float | None = None,
    edge_weight: TensorLike | str = None,
    unweighted: bool = False,
    num_nodes: int | None = None,
    dtype: torch.dtype | None = None,
    backend: str | None = None,
) -> tuple[torch.Tensor, torch.Tensor]:
    """The first `k` vertices that Dijkstra's algorithm settles from each source, and their distances: each `[S, k]`.

    The source is first, and ties among open vertices go to the lowest number. The padding is -1, and the
    unreached distance. There is no gradient. The other arguments are those of `sssp`.

    Args:
        sources: by default every vertex. A single one gives results of the shape `[k]`.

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
