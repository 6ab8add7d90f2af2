"""A query on a `Graph`: all that `sssp` and `par_dijkstra` share."""

from typing import NamedTuple

import numpy as np
import torch

from torchpq_kernels.graph import Forest, Network

from .._core.inputs import TensorLike, as_tensor
from .._core.masks import split_mask
from .._core.placement import place
from .._core.transforms import under_transforms
from ..graph import Graph, Weights
from ..paths import Paths, Tree
from .gradient import solve_tracked
from .options import Options, as_vertices
from .problem import Ends, Method, Problem, Terms


class SourceSets(NamedTuple):
    """For use as `source`: each row of this int32 tensor is the distinct sources of one search."""

    vertices: torch.Tensor


class _GraphProblem(Problem):
    def __init__(self, graph: Graph, options: Options, method: Method) -> None:
        super().__init__(graph.num_nodes, graph.placement, graph.weight_dtype, options, method)
        self._graph = graph

    def read_weights(self, given: Terms) -> Weights:
        if self._graph.differentiable is None:  # the graph's own copy, which `vmap` may have repeated
            return Weights(given.weights.contiguous(), lambda row, place: "")
        return self._graph.read_weights(given.weights)

    def network(self, weights: Weights, dtype: torch.dtype) -> Network:
        return self._graph.csr(dtype, weights)

    def spread(self, totals: torch.Tensor, forest: Forest, n_rows: int) -> torch.Tensor:
        grad = totals.new_zeros(n_rows, self._graph.num_edges)
        edge_ids = self._graph.edge_ids
        if not grad.numel():
            return grad
        edges = edge_ids.index_select(0, forest.places.clamp(min=0).flatten()).long()
        add = grad.scatter_add if under_transforms() else grad.scatter_add_  # `vmap` has no rule for the faster form
        return add(1, edges.view(n_rows, -1), totals.reshape(n_rows, -1))


def _as_sources(source: TensorLike, graph: Graph, nearest: bool) -> tuple[torch.Tensor, bool]:
    """A row of sources for each search, and whether the caller meant a single search."""
    if type(source) is int and 0 <= source < graph.num_nodes:  # the usual case, by the cheapest way
        sources = torch.from_numpy(np.array([[source]], np.int32))
        return sources if graph.heads.is_cpu else sources.to(graph.heads.device), True
    if isinstance(source, SourceSets):
        return source.vertices, False
    if isinstance(source, str):
        raise TypeError(f"source must be a vertex number: for a name, pass graph.labels.index({source!r}) of a Graph")
    if nearest:
        source, absent = split_mask(source)
        source = source if absent is None else source[~absent]
    source = as_tensor(source, "source")
    sources = as_vertices(source, "source", graph)
    if nearest:
        return sources.new_zeros(1, graph.num_nodes, dtype=torch.bool).scatter(1, sources[None], value=True), True
    return sources.int()[:, None], source.dim() == 0


def placed_for(graph: Graph, backend: str | None) -> Graph:
    placement = place(graph.device, backend)
    return graph if placement.workplace == graph.heads.device else graph.placed(placement)


def solve(method: Method, graph: Graph, source: TensorLike, options: Options) -> Paths:
    graph = placed_for(graph, options.backend)
    problem = _GraphProblem(graph, options, method)
    sources, one_row = _as_sources(source, graph, options.nearest)
    if graph.batch_size is not None:
        if len(sources) not in (1, graph.batch_size):
            raise ValueError(
                f"edge_weight has {graph.batch_size} rows, so source must be one vertex or {graph.batch_size}, "
                f"not {len(sources)}"
            )
        sources = sources.expand(graph.batch_size, -1).contiguous()
        one_row = False
    targets = None if options.targets is None else as_vertices(options.targets, "target", graph)
    ends = Ends(sources, None if targets is None else targets[None])
    with_trees = options.predecessors or options.nearest
    if graph.differentiable is not None:
        weights = torch.atleast_2d(graph.differentiable.to(problem.device))
        distances, forest = solve_tracked(problem, Terms(weights), ends, with_trees=with_trees)
    elif under_transforms():
        distances, forest = solve_tracked(problem, Terms(graph.current_weights().values), ends, with_trees=with_trees)
    else:
        distances, forest = problem.solve(graph.current_weights(), ends, with_trees=with_trees)
    tree = Tree(graph, forest, options.backend) if forest and with_trees else None
    return Paths(problem.placement.give(distances), tree, targets, one_row, options.predecessors, options.nearest)
