"""All that `sssp` and `par_dijkstra` share: the checks, the chunks of sources, the threads and the result."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch

from torchpq_kernels.graph import Csr, Query
from torchpq_kernels.memory import empty

from ._backend import choose_backend, kernels, launching_on
from ._inputs import as_tensor, as_vector, to_int64
from ._progress import progress_bar
from .graph import Graph
from .paths import DistanceGradient, Paths, Tree, unreached_value

# Fills a row of distances from each row of sources: backend, graph, sources, query, distances.
Method = Callable[[str, Csr, torch.Tensor, Query, torch.Tensor], None]


class SourceSets(NamedTuple):
    """For use as `source`: each row of this int32 tensor is the distinct sources of one search."""

    vertices: torch.Tensor


def _as_vertices(value: Any, name: str, graph: Graph) -> torch.Tensor:
    vertices = to_int64(as_vector(value, name), name)
    if len(vertices):
        for v in torch.stack(vertices.aminmax()).tolist():
            if not 0 <= v < graph.num_nodes:
                raise ValueError(f"{name} {v} is out of range for {graph.num_nodes} vertices")
    return vertices.to(graph.device)


def choose_dtypes(graph: Graph, dtype: torch.dtype | None) -> tuple[torch.dtype, torch.dtype]:
    """The dtype of the result, and that of the sums."""
    if dtype is None:
        dtype = graph.weights.dtype if graph.weights.is_floating_point() else torch.int64
    if dtype in (torch.int32, torch.int64):
        return dtype, torch.int64
    if dtype not in (torch.float16, torch.bfloat16, torch.float32, torch.float64):
        raise TypeError(f"dtype must be a float type, int32 or int64, not {dtype}")
    return dtype, torch.promote_types(dtype, torch.float32)


def _as_cutoff(cutoff: Any, dtype: torch.dtype) -> float:
    """The largest finite distance allowed, in the dtype of the sums."""
    cutoff = math.inf if cutoff is None else cutoff.item() if hasattr(cutoff, "item") else cutoff
    if not cutoff >= 0:
        raise ValueError(f"cutoff must be zero or more, not {cutoff}")
    if dtype.is_floating_point:
        return abs(min(cutoff, torch.finfo(dtype).max))
    return math.floor(min(cutoff, 2**63 - 2))


def solve(
    method: Method, graph: Graph, source: Any, targets: Any, cutoff: Any, nearest: bool, predecessors: bool,
    dtype: torch.dtype | None, backend: str | None, progress: bool,
) -> Paths:  # fmt: skip
    backend = choose_backend(graph.device, backend)
    module = kernels(backend, "sssp")
    if isinstance(source, SourceSets):
        sources, one_row = source.vertices, False
    else:
        source = as_tensor(source, "source")
        sources, one_row = _as_vertices(source, "source", graph).int(), nearest or source.dim() == 0
        sources = sources.unique()[None] if nearest else sources[:, None]
    targets = None if targets is None else _as_vertices(targets, "target", graph)
    dtype, sum_dtype = choose_dtypes(graph, dtype)
    csr, unreached = graph.csr(sum_dtype), unreached_value(sum_dtype)
    query = Query(sources.new_empty(0) if targets is None else targets.int(), _as_cutoff(cutoff, sum_dtype), unreached)
    learning = graph.differentiable is not None and torch.is_grad_enabled() and dtype.is_floating_point
    shape = len(sources), graph.num_nodes
    distances = empty(sources, len(sources), graph.num_nodes if targets is None else len(targets), dtype=sum_dtype)
    labels = empty(sources, *shape, dtype=torch.int64) if predecessors or nearest or learning else None

    def run_chunk(rows: slice) -> int:
        chunk = sources[rows]
        with torch.inference_mode(distances.is_inference()), launching_on(graph.device):
            full = distances[rows] if targets is None else empty(distances, len(chunk), graph.num_nodes)
            method(backend, csr, chunk, query, full)
            if targets is not None:
                distances[rows] = full[:, targets]
            if labels is not None:
                bounds = full.new_full((len(chunk),), query.cutoff)
                if targets is not None and len(targets):
                    bounds = bounds.minimum(distances[rows].amax(1))
                labels[rows] = _grow_trees(backend, csr, chunk, full, bounds)
        return len(chunk)

    run_chunks(run_chunk, len(sources), module.rows_at_once(csr), backend == "cpu", progress)
    if cutoff is not None:
        distances.masked_fill_(distances > query.cutoff, unreached)
    result = _narrowed(distances, dtype)
    if query.cutoff == _as_cutoff(None, sum_dtype) <= 2 * graph.largest_weight * graph.num_nodes:
        _check_no_overflow(graph, source, targets, nearest, backend, distances)
    tree = None if labels is None else Tree(graph, labels)
    if learning:
        result = DistanceGradient.apply(graph.differentiable, result, tree, targets)
    return Paths(result, tree, targets, one_row, predecessors, nearest)


def _grow_trees(
    backend: str, csr: Csr, sources: torch.Tensor, distances: torch.Tensor, bounds: torch.Tensor
) -> torch.Tensor:
    labels, rows = kernels(backend, "sssp").grow_trees(csr, sources, distances, bounds)
    if rows:  # these trees are so deep and thin that the host grows them faster
        on_host = (tensor[rows].cpu() for tensor in (sources, distances, bounds))
        labels[rows] = _grow_trees("cpu", csr.on_host(), *on_host).to(labels.device)
    return labels


def run_chunks(run: Callable[[slice], int], n_rows: int, most: int, threaded: bool, progress: bool) -> None:
    chunks = [slice(start, start + most) for start in range(0, n_rows, most)]
    n_threads = min(torch.get_num_threads(), len(chunks)) if threaded else 1
    pool = ThreadPoolExecutor(n_threads) if n_threads > 1 else None
    try:
        with progress_bar(progress, n_rows, "source") as advance:
            for n_done in pool.map(run, chunks) if pool else map(run, chunks):
                advance(n_done)
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)


def _narrowed(distances: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    if dtype == distances.dtype:
        return distances
    reached = distances != unreached_value(distances.dtype)
    largest = torch.finfo(dtype).max if dtype.is_floating_point else unreached_value(dtype) - 1
    if (reached & (distances > largest)).any():
        raise OverflowError(f"a distance overflows {dtype}: ask for a wider dtype")
    return distances.where(reached, unreached_value(dtype)).to(dtype)


def _check_no_overflow(
    graph: Graph, source: Any, targets: Any, nearest: bool, backend: str, distances: torch.Tensor
) -> None:
    """A sum that overflows leaves its vertex unreached, so compare with a search in which every edge is free."""
    from .shortest_paths import sssp

    missing = distances == unreached_value(distances.dtype)
    if missing.any():
        free = graph.weights.new_zeros(graph.num_edges, dtype=torch.float32)
        free[graph.edge_ids] = torch.where(graph.weights.isinf(), torch.inf, 0.0).float()
        reached = sssp(graph, source, edge_weight=free, targets=targets, nearest=nearest, cutoff=0, backend=backend)
        if (reached.reached & missing).any():
            raise OverflowError(f"a distance overflows {distances.dtype}: scale the weights or use dtype=torch.float64")
