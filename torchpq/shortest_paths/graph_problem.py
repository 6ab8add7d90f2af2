"""A query on a `Graph`, from the caller's arguments to its `Paths`. `sssp` and `par_dijkstra` share all of it."""

import functools
from collections.abc import Callable

import numpy as np
import torch

from torchpq_kernels import cpu_policy
from torchpq_kernels.graph import Forest, GraphOrGrid, Query
from torchpq_kernels.tensors import largest_value

from .._core.functorch import under_transforms
from .._core.inputs import TensorLike, as_flag, as_tensor
from .._core.masks import split_mask
from .._core.placement import choose_placement
from ..graph import Graph, Weights
from .gradient import choose_solver
from .problem import CostInputs, Endpoints, Options, Problem, as_vertices, check_not_labels
from .result import Paths, Tree


class GraphProblem(Problem):
    def __init__(self, graph: Graph, options: Options) -> None:
        super().__init__(graph.num_nodes, graph.placement, graph.weight_dtype, options)
        self._graph = graph

    def cost_inputs(self) -> CostInputs:
        """The weights that are being learned, or else the graph's own copy in CSR order."""
        if self._graph.differentiable is None:
            return CostInputs(self._graph.current_weights().values)
        return CostInputs(torch.atleast_2d(self._graph.differentiable.to(self.device)))

    def read_weights(self, given: CostInputs) -> Weights:
        if self._graph.differentiable is not None:
            return self._graph.read_weights(given.weights)
        fixed = self._graph.current_weights()
        is_repeated = given.weights is not fixed.values  # by `vmap`
        return Weights(given.weights.contiguous(), lambda row, column: "") if is_repeated else fixed

    def graph(self, weights: Weights, dtype: torch.dtype) -> GraphOrGrid:
        return self._graph.csr(dtype, weights)

    def weight_gradient(self, totals: torch.Tensor, forest: Forest, n_rows: int) -> torch.Tensor:
        grad = totals.new_zeros(n_rows, self._graph.num_edges)
        edge_ids = self._graph.edge_ids
        if not grad.numel():
            return grad
        edges = edge_ids.index_select(0, forest.parent_edges.clamp(min=0).flatten()).long()
        add = grad.scatter_add if under_transforms() else grad.scatter_add_  # `vmap` has no rule for the faster form
        return add(1, edges.view(n_rows, -1), totals.reshape(n_rows, -1))


def _as_source_sets(mask: torch.Tensor, graph: Graph) -> tuple[torch.Tensor, bool]:
    if mask.dim() not in (1, 2) or mask.shape[-1] != graph.num_nodes:
        n = graph.num_nodes
        raise ValueError(f"a mask of sources must have the shape [{n}] or [S, {n}], not {list(mask.shape)}")
    return torch.atleast_2d(mask).to(graph.heads.device).contiguous(), mask.dim() == 1


def _as_sources(source: TensorLike, graph: Graph, nearest: bool) -> tuple[torch.Tensor, bool]:
    """A row of sources for each search, and whether the caller meant a single search."""
    if type(source) is int and 0 <= source < graph.num_nodes:  # a fast path for the usual case
        graph.vertex_labels.warn_of_numbers([source], "source")
        sources = torch.from_numpy(np.array([[source]], np.int32))
        return sources if graph.heads.is_cpu else sources.to(graph.heads.device), True
    check_not_labels(source, "source", graph)
    plain, absent = split_mask(source)
    given = as_tensor(plain, "source")
    if given.dtype == torch.bool and given.dim():
        return _as_source_sets(given, graph)
    if not nearest:
        return as_vertices(given if absent is None else source, "source", graph).int()[:, None], given.dim() == 0
    sources = as_vertices(given if absent is None else plain[~absent], "source", graph)
    if sources.is_cpu and not under_transforms():
        return torch.from_numpy(np.unique(sources.numpy()).astype(np.int32)[None]), True
    return sources.new_zeros(1, graph.num_nodes, dtype=torch.bool).scatter(1, sources[None], value=True), True


def placed_for(graph: Graph, backend: str | None) -> Graph:
    placement = choose_placement(graph.device, backend)
    return graph if placement.compute_device == graph.heads.device else graph.placed(placement)


def _find_local_vertices(graph: Graph, endpoints: Endpoints, options: Options) -> torch.Tensor | None:
    """The vertices that these searches can need, if they are few; else None.

    Learned weights are read in full at each query anyway, so they gain nothing from this. Nor does a GPU, which
    initialises millions of labels in the time of a few rounds.
    """
    if endpoints.targets is None or not endpoints.targets.numel() or endpoints.sources.dtype == torch.bool:
        return None
    if graph.differentiable is not None or graph.batch_size is not None or under_transforms():
        return None
    if graph.num_nodes < cpu_policy.MIN_VERTICES_FOR_LOCAL_SEARCH:
        return None
    problem = GraphProblem(graph, options)
    if problem.backend != "cpu" or problem.may_overflow(graph.current_weights()):
        return None
    from torchpq_kernels.cpu.shortest_paths.local_dijkstra import find_local_vertices

    query = Query(endpoints.targets.int(), problem.cutoff, largest_value(problem.sum_dtype))
    return find_local_vertices(graph.csr(problem.sum_dtype), endpoints.sources, query, problem.sum_dtype)


def solve(graph: Graph, source: TensorLike, options: Options, method: Callable[..., None] | None = None) -> Paths:
    """Answers a query. `method` replaces the backend's `find_distances`, and takes the name of the backend first."""
    options = options._replace(
        nearest=as_flag(options.nearest, "nearest"),
        predecessors=as_flag(options.predecessors, "predecessors"),
        progress=as_flag(options.progress, "progress"),
    )
    graph = placed_for(graph, options.backend)
    sources, one_row = _as_sources(source, graph, options.nearest)
    if graph.batch_size is not None:
        if len(sources) not in (1, graph.batch_size):
            raise ValueError(
                f"edge_weight has {graph.batch_size} rows, so source must be one vertex or {graph.batch_size}, "
                f"not {len(sources)}"
            )
        sources = sources.expand(graph.batch_size, -1).contiguous()
        one_row = False
    check_not_labels(options.targets, "targets", graph)
    targets = None if options.targets is None else as_vertices(options.targets, "target", graph)
    endpoints = Endpoints(sources, None if targets is None else targets[None])
    labels = graph.vertex_labels
    if (local_vertices := _find_local_vertices(graph, endpoints, options)) is not None:
        assert endpoints.targets is not None
        graph = graph.within(local_vertices)
        endpoints = Endpoints(
            torch.searchsorted(local_vertices, sources, out_int32=True),
            torch.searchsorted(local_vertices, endpoints.targets),
        )
    problem = GraphProblem(graph, options)
    if method is not None:
        problem.find_distances = functools.partial(method, problem.backend)
    inputs = problem.cost_inputs()
    with_trees = options.predecessors or options.nearest
    distances, forest = choose_solver(problem, inputs)(inputs, endpoints, with_trees=with_trees)
    tree = Tree(graph, forest, options.backend, local_vertices, labels) if forest and with_trees else None
    distances = graph.placement.to_result_device(distances)
    return Paths(distances, tree, targets, one_row, options.predecessors, options.nearest)
