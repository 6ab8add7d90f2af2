"""What searches on graphs and on grids share: their options, chunking, trees, and the check for overflow."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from torchpq_kernels.graph import Forest, GraphOrGrid, Query, rows_of
from torchpq_kernels.tensors import empty, largest_value
from torchpq_kernels.threads import run_chunks

from .._core.backend import choose_backend, kernels, launching_on
from .._core.functorch import outside_transforms
from .._core.inputs import TensorLike, as_vector, to_int64
from .._core.masks import refuse_mask
from .._core.placement import Placement
from .._core.reporting import progress_bar
from ..graph import Graph, Weights

# Fills a row of distances from each row of sources, like `Kernels.find_distances`.
Method = Callable[[GraphOrGrid, torch.Tensor, Query, torch.Tensor], None]


class Options(NamedTuple):
    """The options as the caller gave them. `sssp` documents them."""

    targets: TensorLike = None
    cutoff: float | None = None
    nearest: bool = False
    predecessors: bool = False
    dtype: torch.dtype | None = None
    backend: str | None = None
    progress: bool = False


def _check_vertices(vertices: torch.Tensor, name: str, graph: Graph) -> None:
    labels = graph.vertex_labels
    for v in torch.stack(vertices.aminmax()).tolist() if vertices.numel() else ():
        if not 0 <= v < graph.num_nodes:
            raise ValueError(f"{name} {v} is out of range for {graph.num_nodes} vertices{labels.advise(v)}")
    if not labels.are_known:
        labels.warn_of_numbers(vertices.flatten().tolist(), name)


def check_not_labels(value: TensorLike, name: str, graph: Graph) -> None:
    """Refuses labels that cannot be vertex numbers, and warns of a tuple that is both."""
    first = value[0] if isinstance(value, (list, tuple)) and value else value
    if isinstance(first, (str, tuple)) and (advice := graph.vertex_labels.advise(value)):
        raise TypeError(f"{name} must be a vertex number, or several{advice}")
    if isinstance(first, str):
        raise TypeError(f"{name} must be a vertex number, or several, and no vertex has the label {value!r}")
    graph.vertex_labels.warn_of_tuple(value, name)


def as_vertices(value: TensorLike, name: str, graph: Graph) -> torch.Tensor:
    vertices = to_int64(as_vector(value, name), name)
    outside_transforms(_check_vertices, vertices, name, graph)
    return vertices.to(graph.heads.device)


def choose_dtypes(weight_dtype: torch.dtype, dtype: torch.dtype | None) -> tuple[torch.dtype, torch.dtype]:
    """The dtype of the result, and that of the sums."""
    if dtype is None:
        dtype = weight_dtype if weight_dtype.is_floating_point else torch.int64
    if dtype in (torch.int32, torch.int64):
        return dtype, torch.int64
    if dtype not in (torch.float16, torch.bfloat16, torch.float32, torch.float64):
        raise TypeError(f"dtype must be a float type, int32 or int64, not {dtype}")
    return dtype, torch.promote_types(dtype, torch.float32)


def as_cutoff(cutoff: TensorLike, dtype: torch.dtype) -> float:
    """The largest finite distance allowed, in the dtype of the sums."""
    cutoff = refuse_mask(cutoff, "cutoff")
    cutoff = math.inf if cutoff is None else cutoff.item() if hasattr(cutoff, "item") else cutoff
    if not cutoff >= 0:
        raise ValueError(f"cutoff must be zero or more, not {cutoff}")
    if dtype.is_floating_point:
        return abs(min(cutoff, torch.finfo(dtype).max))
    return math.floor(min(cutoff, 2**63 - 2))


@functools.cache
def _no_targets(device: torch.device) -> torch.Tensor:
    return torch.empty(1, 0, dtype=torch.int32, device=device)


class Endpoints(NamedTuple):
    sources: torch.Tensor  # as the kernels take them
    targets: torch.Tensor | None  # int64 [S or 1, T]; for single paths, the goals as the kernels take them


class CostInputs(NamedTuple):
    """The inputs that distances are differentiable in. Each has a row for each search, or one row for all."""

    weights: torch.Tensor
    image: torch.Tensor | None = None  # this and `initial` are for grids only
    initial: torch.Tensor | None = None


class Problem:
    """A graph or a grid, and how to search it. `solve` takes the costs and endpoints, because `vmap` may batch them."""

    single_paths = False  # whether each search ends at one goal, and its tree is just the path there

    def __init__(self, n_nodes: int, placement: Placement, weight_dtype: torch.dtype, options: Options) -> None:
        self.n_nodes = n_nodes
        self.placement = placement
        self.device = placement.compute_device
        self.backend = choose_backend(self.device, options.backend)
        self.dtype, self.sum_dtype = choose_dtypes(weight_dtype, placement.result_dtype(options.dtype, weight_dtype))
        self.cutoff = as_cutoff(options.cutoff, self.sum_dtype)
        self._options = options
        self.find_distances: Method = kernels(self.backend).find_distances  # `par_dijkstra` replaces it

    def read_weights(self, given: CostInputs) -> Weights:
        """Checks the inputs, and puts them in the kernels' order."""
        raise NotImplementedError

    def graph(self, weights: Weights, dtype: torch.dtype) -> GraphOrGrid:
        raise NotImplementedError

    def longest_edge(self, weights: Weights) -> float:
        return weights.largest

    def weight_gradient(self, totals: torch.Tensor, forest: Forest, n_rows: int) -> torch.Tensor:
        """The gradient of the `n_rows` rows of weights, given the gradient of each vertex's parent edge."""
        raise NotImplementedError

    def solve(
        self, inputs: CostInputs, endpoints: Endpoints, *, with_trees: bool
    ) -> tuple[torch.Tensor, Forest | None]:
        """The distances, of the targets if there are any; and the shortest-path trees. Neither carries a gradient."""
        weights = self.read_weights(inputs)
        graph = self.graph(weights, self.sum_dtype)
        forest = self._new_forest(endpoints.sources) if with_trees else None
        fits_one_call = 0 < endpoints.sources.shape[0] <= kernels(self.backend).max_rows_per_call(graph, self.n_nodes)
        search = self._search if fits_one_call and not self._options.progress else self._search_in_chunks
        distances = self._new_distances(endpoints, self.sum_dtype)
        with launching_on(self.device):
            search(graph, endpoints, self.cutoff, distances, forest)
        if self._options.cutoff is not None:
            distances.masked_fill_(distances > self.cutoff, largest_value(self.sum_dtype))
        if self.may_overflow(weights):
            self._check_no_overflow(weights, endpoints, distances)
        return to_result_dtype(distances, self.dtype), forest

    def may_overflow(self, weights: Weights) -> bool:
        return 2 * self.longest_edge(weights) * self.n_nodes >= self.cutoff == as_cutoff(None, self.sum_dtype)

    def _new_forest(self, sources: torch.Tensor) -> Forest:
        shape = sources.shape[0], self.n_nodes
        return Forest(empty(sources, *shape, dtype=torch.int64), empty(sources, *shape, dtype=torch.int32))

    def _new_distances(self, endpoints: Endpoints, dtype: torch.dtype) -> torch.Tensor:
        width = self.n_nodes if endpoints.targets is None else endpoints.targets.shape[1]
        return empty(endpoints.sources, endpoints.sources.shape[0], width, dtype=dtype)

    def _search(
        self, graph: GraphOrGrid, endpoints: Endpoints, cutoff: float, out: torch.Tensor, forest: Forest | None
    ) -> None:
        """Runs as many searches as the backend takes in one call."""
        sources, targets = endpoints
        distances = out if targets is None else empty(out, len(out), self.n_nodes)
        query_targets = _no_targets(self.device) if targets is None else targets.int().contiguous()
        self.find_distances(graph, sources, Query(query_targets, cutoff, largest_value(out.dtype)), distances)
        if targets is not None:
            torch.gather(distances, 1, targets.expand(len(out), -1), out=out)
        if forest is not None:
            bounds = out.new_full((len(out),), cutoff)
            if query_targets.numel():
                bounds.clamp_(max=out.amax(1))
            kernels(self.backend).find_parents(graph, sources, distances, bounds, forest)

    def _search_in_chunks(
        self, graph: GraphOrGrid, endpoints: Endpoints, cutoff: float, out: torch.Tensor, forest: Forest | None
    ) -> None:
        """Runs any number of searches. The cpu backend spreads the chunks over threads."""

        def search(rows: slice) -> None:
            targets = None if endpoints.targets is None else rows_of(endpoints.targets, rows)
            trees = forest and Forest(forest.parents[rows], forest.parent_edges[rows])
            with torch.inference_mode(out.is_inference()), launching_on(self.device):
                self._search(graph.of_rows(rows), Endpoints(endpoints.sources[rows], targets), cutoff, out[rows], trees)
            advance(rows.stop - rows.start)

        chunk_size = kernels(self.backend).max_rows_per_call(graph, self.n_nodes)
        with progress_bar(self._options.progress, len(out), "source") as advance:
            run_chunks(search, len(out), chunk_size, threaded=self.backend == "cpu")

    def _check_no_overflow(self, weights: Weights, endpoints: Endpoints, distances: torch.Tensor) -> None:
        """Raises if a path's length has overflowed.

        An overflowing sum leaves its vertex unreached, so this compares with a search over zero weights.
        """
        missing = distances == largest_value(distances.dtype)
        if missing.any():
            free = Weights(torch.where(weights.values.isinf(), torch.inf, 0.0).float(), lambda row, column: "")
            zeros = self._new_distances(endpoints, torch.float32)
            self._search_in_chunks(self.graph(free, torch.float32), endpoints, cutoff=0, out=zeros, forest=None)
            if (missing & (zeros == 0)).any():
                raise overflow_of(distances.dtype)


def overflow_of(dtype: torch.dtype) -> OverflowError:
    wider = "" if dtype == torch.float64 else ", or pass dtype=torch.float64"
    return OverflowError(f"a distance overflows {dtype}: scale the weights{wider}")


def to_result_dtype(distances: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    if dtype == distances.dtype:
        return distances
    reached = distances != largest_value(distances.dtype)
    largest = torch.finfo(dtype).max if dtype.is_floating_point else largest_value(dtype) - 1
    if (reached & (distances > largest)).any():
        raise OverflowError(f"a distance overflows {dtype}: ask for a wider one, with dtype={distances.dtype}")
    return distances.where(reached, largest_value(dtype)).to(dtype)
