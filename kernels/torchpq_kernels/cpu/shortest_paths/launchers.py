"""The launchers of the shortest-path kernels, and the counting sort that builds a CSR graph."""

from typing import Any

import numpy as np
import torch

from ... import cpu_policy
from ...graph import Csr, Forest, GraphOrGrid, Grid, Query
from ...tensors import empty
from ...threads import count_free_threads
from ..grids.cells import Cells, as_cells
from ..primitives.native import Array, as_unsigned, data_ptr, jit
from .delta_schedule import N_OPEN, PROGRESS_SIZE
from .dijkstra_fallback import finish_with_dijkstra
from .edges import Graph, as_arrays, as_sources
from .near_far import search_rows
from .near_far_threads import ThreadedRounds
from .trees import MAX_TIGHT, TreeScratch, find_parents_by_row, trace_rows

_NO_GOALS = np.empty((1, 0), np.bool_)
_ITEMS_PER_CALL = 2**18  # vertices and edges in one call, which makes a task of about a millisecond


def max_rows_per_call(graph: GraphOrGrid, n_nodes: int) -> int:
    return max(1, _ITEMS_PER_CALL // max(graph.n_items, 1))


def _count_threads(graph: GraphOrGrid, n_rows: int, n_nodes: int) -> int:
    """The threads that may share the large rounds of a single search. Grids and batches of searches get one."""
    max_threads = n_nodes // cpu_policy.MIN_VERTICES_PER_THREAD
    return min(max_threads, count_free_threads()) if max_threads > 1 and n_rows == 1 and isinstance(graph, Csr) else 1


def _list_arguments(
    graph: GraphOrGrid,
    sources: torch.Tensor,
    query: Query,
    distances: torch.Tensor,
    *,
    may_pause: bool,
    goals: Array = _NO_GOALS,
) -> tuple[Any, ...]:
    """The arguments of `search_rows`, with new scratch arrays."""
    rows = as_unsigned(distances)
    n_nodes = rows.shape[1]
    bounds = np.array([0, query.cutoff, query.unreached, 0], rows.dtype)
    tuning = graph.min_weight, graph.n_items, may_pause, isinstance(graph, Grid)
    lists = np.empty((2, n_nodes + 1), np.int32)
    scratch = lists, np.empty(n_nodes, np.uint8), np.empty(n_nodes, rows.dtype), np.zeros(PROGRESS_SIZE)
    return as_arrays(graph), rows, as_sources(sources), query.targets.numpy(), bounds, tuning, scratch, goals


def find_distances(graph: GraphOrGrid, sources: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
    n_threads = _count_threads(graph, *distances.shape)
    arguments = _list_arguments(graph, sources, query, distances, may_pause=n_threads > 1)
    edges, rows, _, targets, bounds, _, (lists, marks, _, progress), _ = arguments
    search_rows(*arguments)
    while progress[N_OPEN]:  # the search has paused, for threads to run its large rounds
        _, cutoff, unreached, _ = bounds
        paused = edges, rows[0], marks, lists[0], progress, targets[0]
        ThreadedRounds(*paused, cutoff, unreached, graph.min_weight).run(n_threads)
        if progress[N_OPEN]:
            search_rows(*arguments)


def finish_distances(csr: Csr, frontiers: list[torch.Tensor], query: Query, distances: torch.Tensor) -> None:
    """Completes searches that a GPU began. A frontier lists the vertices whose edges are not yet relaxed."""
    for i, (frontier, row) in enumerate(zip(frontiers, as_unsigned(distances), strict=True)):
        heap = np.resize(frontier.numpy(), len(row))
        spare = np.empty_like(row), np.empty_like(heap)
        targets = query.of_rows([i]).targets.numpy()[0]
        edges = as_arrays(csr.of_rows([i]))
        finish_with_dijkstra(edges, row, heap, len(frontier), spare, targets, row.dtype.type(query.cutoff))


def _tree_scratch(graph: Graph, n_nodes: int) -> TreeScratch:
    is_grid = isinstance(graph, Cells)
    max_edges = len(graph.neighbour_offsets) if isinstance(graph, Cells) else np.diff(graph.offsets).max(initial=0)
    return TreeScratch(
        ranks=np.empty(n_nodes, np.int64 if is_grid else np.int32),
        queue=np.empty(n_nodes, np.int32),
        tight=np.empty(3 * (MAX_TIGHT + max_edges), np.int32),
    )


def find_parents(
    graph: GraphOrGrid, sources: torch.Tensor, distances: torch.Tensor, bounds: torch.Tensor, out: Forest
) -> None:
    arrays = as_arrays(graph)
    trees = out.parents.numpy(), out.parent_edges.numpy()
    scratch = _tree_scratch(arrays, distances.shape[1])
    find_parents_by_row(arrays, as_unsigned(distances), as_sources(sources), as_unsigned(bounds), trees, scratch)


def find_paths(grid: Grid, starts: torch.Tensor, goals: torch.Tensor, lengths: torch.Tensor, out: Forest) -> None:
    distances = empty(lengths, *out.parent_edges.shape)
    is_mask = goals.dtype == torch.bool
    targets = starts[:1, :0] if is_mask else goals
    query = Query(targets, torch.finfo(lengths.dtype).max, torch.inf)
    goal_mask = goals.numpy() if is_mask else _NO_GOALS
    search_rows(*_list_arguments(grid, starts, query, distances, may_pause=False, goals=goal_mask))
    cells = as_cells(grid)
    trees = out.parents.numpy(), out.parent_edges.numpy()
    scratch = _tree_scratch(cells, distances.shape[1])
    trace_rows(cells, distances.numpy(), starts.numpy(), as_sources(goals), lengths.numpy(), trees, scratch)


@jit
def _group(tails: Array, offsets: Array, order: Array) -> None:
    tail = data_ptr(tails)
    offset = data_ptr(offsets)
    for e in range(len(tails)):
        offset[tail[e]] += 1
    for v in range(1, len(offsets)):
        offset[v] += offset[v - 1]
    for e in range(len(tails) - 1, -1, -1):
        offset[tail[e]] -= 1
        data_ptr(order)[offset[tail[e]]] = e


def build_csr(tails: torch.Tensor, n_nodes: int) -> tuple[torch.Tensor, torch.Tensor]:
    offsets = np.zeros(n_nodes + 1, np.int32)
    order = np.empty(len(tails), np.int32)
    _group(tails.numpy(), offsets, order)
    return torch.from_numpy(offsets), torch.from_numpy(order)
