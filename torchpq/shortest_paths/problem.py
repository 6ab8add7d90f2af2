"""What searches on graphs and on grids share: the chunks of rows, the trees, and the check for overflow."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch

from torchpq_kernels.dtypes import largest_value
from torchpq_kernels.graph import Forest, Grid, Network, Query, restrict
from torchpq_kernels.memory import empty
from torchpq_kernels.threads import run_chunks

from .._core.backend import choose_backend, kernels, launching_on
from .._core.placement import Placement
from .._core.progress import progress_bar
from ..graph import Weights
from .options import Options, as_cutoff, choose_dtypes

# Fills a row of distances from each row of sources: backend, network, sources, query, distances.
Method = Callable[[str, Network, torch.Tensor, Query, torch.Tensor], None]


def near_far(backend: str, network: Network, sources: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
    kernels(backend).find_distances(network, sources, query, distances)


@functools.cache
def _no_targets(device: torch.device) -> torch.Tensor:
    return torch.empty(1, 0, dtype=torch.int32, device=device)


class Ends(NamedTuple):
    sources: torch.Tensor  # as the kernels take them
    targets: torch.Tensor | None  # int64 [S or 1, T]; for single paths, the goals as the kernels take them


class Terms(NamedTuple):
    """What distances are made of, and are differentiable in. Each has a row for each search, or one for all."""

    weights: torch.Tensor
    image: torch.Tensor | None = None  # these two are a grid's
    initial: torch.Tensor | None = None


class Problem:
    """A graph or a grid, and how to search it. The weights and the ends come apart, because `vmap` may batch them."""

    single_paths = False  # whether each search ends at one goal, and its tree is just the path there

    def __init__(
        self, n_nodes: int, placement: Placement, weight_dtype: torch.dtype, options: Options, method: Method = near_far
    ) -> None:
        self.n_nodes = n_nodes
        self.placement = placement
        self.device = placement.workplace
        self.backend = choose_backend(self.device, options.backend)
        self.dtype, self.sum_dtype = choose_dtypes(weight_dtype, placement.result_dtype(options.dtype, weight_dtype))
        self.cutoff = as_cutoff(options.cutoff, self.sum_dtype)
        self._options = options
        self._method = method

    def read_weights(self, given: Terms) -> Weights:
        """Checks the terms, and puts them in the kernels' order."""
        raise NotImplementedError

    def network(self, weights: Weights, dtype: torch.dtype) -> Network:
        raise NotImplementedError

    def longest_edge(self, weights: Weights) -> float:
        return weights.largest

    def spread(self, totals: torch.Tensor, forest: Forest, n_rows: int) -> torch.Tensor:
        """The gradient of the `n_rows` of weights, given that of the edge into each vertex."""
        raise NotImplementedError

    def solve(self, weights: Weights, ends: Ends, *, with_trees: bool) -> tuple[torch.Tensor, Forest | None]:
        """The distances, of the targets if there are any; and the trees."""
        network = self.network(weights, self.sum_dtype)
        sources = ends.sources
        forest = self._new_forest(sources) if with_trees else None
        distances = self._run(network, ends, self.sum_dtype, self.cutoff, forest)
        if self._options.cutoff is not None:
            distances.masked_fill_(distances > self.cutoff, largest_value(self.sum_dtype))
        if self.may_overflow(weights):
            self._check_no_overflow(weights, ends, distances)
        return narrowed(distances, self.dtype), forest

    def may_overflow(self, weights: Weights) -> bool:
        return 2 * self.longest_edge(weights) * self.n_nodes >= self.cutoff == as_cutoff(None, self.sum_dtype)

    def _new_forest(self, sources: torch.Tensor) -> Forest:
        shape = sources.shape[0], self.n_nodes
        return Forest(empty(sources, *shape, dtype=torch.int64), empty(sources, *shape, dtype=torch.int32))

    def _run(
        self, network: Network, ends: Ends, dtype: torch.dtype, cutoff: float, forest: Forest | None
    ) -> torch.Tensor:
        sources, targets = ends
        n_rows = ends.sources.shape[0]
        if targets is None:
            stops = _no_targets(self.device)
            width = self.n_nodes
        else:
            stops = (targets if self.single_paths else targets.int()).contiguous()
            width = 1 if self.single_paths else targets.shape[1]
        query = Query(stops, cutoff, largest_value(dtype))
        distances = empty(sources, n_rows, width, dtype=dtype)
        most = kernels(self.backend).rows_at_once(network, self.n_nodes)
        if 0 < n_rows <= most and not self._options.progress:
            with launching_on(self.device):
                self._run_chunk(network, query, sources, targets is not None, distances, forest)
            return distances

        inferring = distances.is_inference()

        def run_chunk(rows: slice) -> None:
            its_network, its_query = restrict(network, query, rows)
            trees = forest and Forest(forest.parents[rows], forest.places[rows])
            with torch.inference_mode(inferring), launching_on(self.device):
                self._run_chunk(its_network, its_query, sources[rows], targets is not None, distances[rows], trees)
            advance(rows.stop - rows.start)

        with progress_bar(self._options.progress, n_rows, "source") as advance:
            run_chunks(run_chunk, n_rows, most, threaded=self.backend == "cpu")
        return distances

    def _run_chunk(
        self,
        network: Network,
        query: Query,
        sources: torch.Tensor,
        to_targets: bool,
        out: torch.Tensor,
        forest: Forest | None,
    ) -> None:
        if self.single_paths:
            assert isinstance(network, Grid)
            goals = query.targets.expand(len(out), -1).contiguous()
            return kernels(self.backend).find_paths(network, sources, goals, out, forest or self._new_forest(sources))
        distances = empty(out, len(out), self.n_nodes) if to_targets else out
        self._method(self.backend, network, sources, query, distances)
        if to_targets:
            torch.gather(distances, 1, query.targets.long().expand(len(out), -1), out=out)
        if forest is not None:
            bounds = out.new_full((len(out),), query.cutoff)
            if query.targets.numel():
                bounds.clamp_(max=out.amax(1))
            kernels(self.backend).grow_trees(network, sources, distances, bounds, forest)

    def _check_no_overflow(self, weights: Weights, ends: Ends, distances: torch.Tensor) -> None:
        """A sum that overflows leaves its vertex unreached, so compare with a search in which every edge is free."""
        missing = distances == largest_value(distances.dtype)
        if missing.any():
            free = Weights(torch.where(weights.values.isinf(), torch.inf, 0.0).float(), lambda row, column: "")
            if (missing & (self._run(self.network(free, torch.float32), ends, torch.float32, 0, None) == 0)).any():
                raise overflow_of(distances.dtype)


def overflow_of(dtype: torch.dtype) -> OverflowError:
    wider = "" if dtype == torch.float64 else ", or pass dtype=torch.float64"
    return OverflowError(f"a distance overflows {dtype}: scale the weights{wider}")


def narrowed(distances: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    if dtype == distances.dtype:
        return distances
    reached = distances != largest_value(distances.dtype)
    largest = torch.finfo(dtype).max if dtype.is_floating_point else largest_value(dtype) - 1
    if (reached & (distances > largest)).any():
        raise OverflowError(f"a distance overflows {dtype}: ask for a wider one, with dtype={distances.dtype}")
    return distances.where(reached, largest_value(dtype)).to(dtype)
