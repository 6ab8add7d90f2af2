"""All that `sssp` and `par_dijkstra` share: the chunks of sources, the check for overflow, and the result."""

from collections.abc import Callable
from typing import NamedTuple

import torch

from torchpq_kernels.dtypes import largest_value
from torchpq_kernels.graph import Csr, Query
from torchpq_kernels.memory import empty
from torchpq_kernels.threads import run_chunks

from .._core.backend import choose_backend, kernels, launching_on
from .._core.inputs import TensorLike, as_tensor
from .._core.progress import progress_bar
from ..graph import Graph
from ..paths import DistanceGradient, Paths, Tree
from .options import Options, as_cutoff, as_vertices, choose_dtypes

# Fills a row of distances from each row of sources: backend, graph, sources, query, distances.
Method = Callable[[str, Csr, torch.Tensor, Query, torch.Tensor], None]


class SourceSets(NamedTuple):
    """For use as `source`: each row of this int32 tensor is the distinct sources of one search."""

    vertices: torch.Tensor


def run_rounds(backend: str, csr: Csr, sources: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
    kernels(backend).find_distances(csr, sources, query, distances)


def _as_sources(source: TensorLike, graph: Graph, nearest: bool) -> tuple[torch.Tensor, bool]:
    """A row of sources for each search, and whether the result has just one row and so no dimension for it."""
    if isinstance(source, SourceSets):
        return source.vertices, False
    source = as_tensor(source, "source")
    sources = as_vertices(source, "source", graph).int()
    return (sources.unique()[None], True) if nearest else (sources[:, None], source.dim() == 0)


class _Searches:
    """The checked searches of one call."""

    def __init__(self, graph: Graph, source: TensorLike, options: Options) -> None:
        self.graph, self.backend, self.progress = graph, choose_backend(graph.device, options.backend), options.progress
        self.sources, self.one_row = _as_sources(source, graph, options.nearest)
        self.targets = None if options.targets is None else as_vertices(options.targets, "target", graph)

    def run(
        self, method: Method, csr: Csr, cutoff: float, dtype: torch.dtype, with_trees: bool
    ) -> tuple[torch.Tensor, torch.Tensor | None]:
        """The distances, of the targets if there are any; and the labels of the trees."""
        sources, targets, n_nodes = self.sources, self.targets, self.graph.num_nodes
        query = Query(sources.new_empty(0) if targets is None else targets.int(), cutoff, largest_value(dtype))
        distances = empty(sources, len(sources), n_nodes if targets is None else len(targets), dtype=dtype)
        labels = empty(sources, len(sources), n_nodes, dtype=torch.int64) if with_trees else None

        def run_chunk(rows: slice) -> None:
            chunk = sources[rows]
            with torch.inference_mode(distances.is_inference()), launching_on(self.graph.device):
                full = distances[rows] if targets is None else empty(distances, len(chunk), n_nodes)
                method(self.backend, csr, chunk, query, full)
                if targets is not None:
                    distances[rows] = full[:, targets]
                if labels is not None:
                    bounds = full.new_full((len(chunk),), cutoff)
                    if len(query.targets):
                        bounds = bounds.minimum(distances[rows].amax(1))
                    labels[rows] = kernels(self.backend).grow_trees(csr, chunk, full, bounds)
            advance(len(chunk))

        most = kernels(self.backend).rows_at_once(csr)
        with progress_bar(self.progress, len(sources), "source") as advance:
            run_chunks(run_chunk, len(sources), most, self.backend == "cpu")
        return distances, labels

    def check_no_overflow(self, distances: torch.Tensor) -> None:
        """A sum that overflows leaves its vertex unreached, so compare with a search in which every edge is free."""
        missing = distances == largest_value(distances.dtype)
        if missing.any():
            free = torch.where(self.graph.weights.isinf(), torch.inf, 0.0).float()
            hops, _ = self.run(run_rounds, Csr(self.graph.offsets, self.graph.heads, free, 1.0), 0, free.dtype, False)
            if ((hops == 0) & missing).any():
                raise OverflowError(
                    f"a distance overflows {distances.dtype}: scale the weights or use dtype=torch.float64"
                )


def solve(method: Method, graph: Graph, source: TensorLike, options: Options) -> Paths:
    searches, (dtype, sum_dtype) = _Searches(graph, source, options), choose_dtypes(graph, options.dtype)
    cutoff = as_cutoff(options.cutoff, sum_dtype)
    learning = graph.differentiable is not None and torch.is_grad_enabled() and dtype.is_floating_point
    with_trees = options.predecessors or options.nearest or learning
    distances, labels = searches.run(method, graph.csr(sum_dtype), cutoff, sum_dtype, with_trees)
    if options.cutoff is not None:
        distances.masked_fill_(distances > cutoff, largest_value(sum_dtype))
    result = _narrowed(distances, dtype)
    if cutoff == as_cutoff(None, sum_dtype) <= 2 * graph.largest_weight * graph.num_nodes:
        searches.check_no_overflow(distances)
    tree = None if labels is None else Tree(graph, labels)
    if learning:
        result = DistanceGradient.apply(graph.differentiable, result, tree, searches.targets)
    return Paths(result, tree, searches.targets, searches.one_row, options.predecessors, options.nearest)


def _narrowed(distances: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    if dtype == distances.dtype:
        return distances
    reached = distances != largest_value(distances.dtype)
    largest = torch.finfo(dtype).max if dtype.is_floating_point else largest_value(dtype) - 1
    if (reached & (distances > largest)).any():
        raise OverflowError(f"a distance overflows {dtype}: ask for a wider dtype")
    return distances.where(reached, largest_value(dtype)).to(dtype)
