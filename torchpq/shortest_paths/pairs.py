"""Distances between all vertices of each graph in a batch."""

import torch

from torchpq_kernels.dtypes import largest_value

from .._core.backend import check_size, choose_backend, kernels
from .._core.eager import eager
from .._core.inputs import TensorLike, as_vector, check_lengths, to_int64
from .._core.masks import refuse_mask
from ..graph import Graph, as_graph
from ..graph.forms import GraphLike
from .methods import sssp
from .options import choose_dtypes
from .query import SourceSets, placed_for

_DISTANCES_A_PIECE = 2**23


def _starts(graph: Graph, batch: torch.Tensor, n_graphs: int) -> torch.Tensor:
    """Where each graph's vertices begin, and where the last one's end."""
    check_lengths(vertices=graph.num_nodes, batch=len(batch))
    if len(batch) and (batch[0] < 0 or (batch[1:] < batch[:-1]).any()):
        raise ValueError("batch must be sorted, and not negative")
    starts = torch.searchsorted(batch, torch.arange(n_graphs + 1, device=batch.device))
    edge_starts = graph.offsets[starts].long()
    owners = torch.repeat_interleave(edge_starts.diff(), output_size=len(graph.heads))
    if len(strays := (batch.index_select(0, graph.heads) != owners).nonzero()):
        raise ValueError(f"edge {int(graph.edge_ids[strays[0]])} joins two graphs of the batch")
    return starts


def _search_from_each(
    graph: Graph, batch: torch.Tensor, starts: torch.Tensor, dtype: torch.dtype, backend: str
) -> torch.Tensor:
    """The graphs share no vertex, so one search from the j-th vertex of every graph gives row j of them all."""
    sizes = starts.diff()
    width = int(sizes.max()) if len(sizes) else 0
    numbers = torch.arange(width, device=graph.device)[:, None]
    sources = (starts[:-1] + numbers.minimum(sizes - 1))[:, sizes > 0].int()
    local = torch.arange(graph.num_nodes, device=graph.device) - starts[batch]
    unreached = largest_value(dtype)
    # Each piece of a differentiable result would copy the whole gradient.
    most_rows = width + 1 if graph.differentiable is not None else _DISTANCES_A_PIECE // (graph.num_nodes + 1) + 1
    out = None
    for first in range(0, max(width, 1), most_rows):
        piece = slice(first, first + most_rows)
        rows = sssp(graph, SourceSets(sources[piece].contiguous()), dtype=dtype, backend=backend).distances
        out = rows.new_full((len(sizes), width, width), unreached) if out is None else out
        out[batch, piece, local] = rows.masked_fill(numbers[piece] >= sizes[batch], unreached).T
    assert out is not None
    return out


@eager
def all_pairs(
    graph: GraphLike,
    batch: TensorLike = None,
    *,
    edge_weight: TensorLike | str = None,
    unweighted: bool = False,
    num_nodes: int | None = None,
    dtype: torch.dtype | None = None,
    backend: str | None = None,
) -> torch.Tensor:
    """`[B, N, N]` distances, from row to column, for B graphs of at most N vertices. Padding counts as unreached.

    `batch` gives each vertex's graph, as in PyG. By default it is that of a `Batch`, else there is one graph.
    The other arguments, the dtype and the gradients are those of `sssp`.

    >>> all_pairs([[0, 2], [1, 3]], [0, 0, 1, 1], edge_weight=[2, 5])[:, 0]
    tensor([[0, 2],
            [0, 5]])
    """
    n_graphs = getattr(graph, "num_graphs", 0) if batch is None else 0
    batch = getattr(graph, "batch", None) if batch is None else refuse_mask(batch, "batch")
    if batch is not None and num_nodes is None:
        num_nodes = len(batch)
    graph = placed_for(as_graph(graph, edge_weight, num_nodes, unweighted), backend)
    placement = graph.placement
    if graph.batch_size is not None:
        raise ValueError("all_pairs takes one weight for each edge: edge_weight must have the shape [E]")
    batch = graph.heads.new_zeros(graph.num_nodes) if batch is None else placement.take(batch, "batch")
    batch = to_int64(as_vector(batch, "batch"), "batch")
    starts = _starts(graph, batch, max(n_graphs, int(batch.max()) + 1 if len(batch) else 0))
    sizes = starts.diff()
    backend = choose_backend(placement.workplace, backend)
    width = int(sizes.max()) if len(sizes) else 0
    check_size(len(sizes) * width**2, "distances")
    dtype, sum_dtype = choose_dtypes(graph.weight_dtype, placement.result_dtype(dtype, graph.weight_dtype))
    is_plain = graph.differentiable is None and dtype == sum_dtype and graph.largest_weight * width < 2**62
    if is_plain and (swept := kernels(backend).sweep_pairs(graph.csr(dtype), starts, width, dtype)) is not None:
        return placement.give(swept)

    return placement.give(_search_from_each(graph.to(placement.workplace), batch, starts, dtype, backend))
