"""The launchers of the shortest-path kernels."""

import numpy as np
import torch

from ...graph import Csr, Forest, Grid, Network, Query
from ...memory import empty
from ...threads import count_free_threads
from ..primitives.native import as_unsigned
from .cells import Cells, as_cells
from .edges import Edges, Graph, as_graph
from .ends import as_sources
from .exact import finish_exactly
from .pace import N_OPEN, PROGRESS_SIZE
from .rounds import search_rows
from .trees import MAX_TIGHT, Scratch, grow_rows, trace_rows
from .wide import WideRounds

_ITEMS_A_CALL = 2**18  # edges and vertices: a task of about a millisecond
_LARGE_GRID = 2**20  # cells
_VERTICES_A_THREAD = 2**17  # with fewer, the distances fit one core's caches, and sharing them costs more than it saves


def rows_at_once(network: Network, n_nodes: int) -> int:
    return max(1, _ITEMS_A_CALL // max(network.n_items, 1))


def _on_huge_pages(network: Network, n_nodes: int) -> Network:
    """A frontier crosses every row of a large grid, and NumPy's huge pages save more misses than a copy costs."""
    if isinstance(network, Csr) or n_nodes < _LARGE_GRID:
        return network
    weights, image = (empty(rows, *rows.shape).copy_(rows) for rows in (network.weights, network.image))
    return network._replace(weights=weights, image=image)


def _count_threads(network: Network, n_rows: int, n_nodes: int) -> int:
    """For the wide rounds of a lone search on a graph."""
    most = n_nodes // _VERTICES_A_THREAD
    return min(most, count_free_threads()) if most > 1 and n_rows == 1 and isinstance(network, Csr) else 1


def find_distances(network: Network, sources: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
    rows = as_unsigned(distances)
    network = _on_huge_pages(network, distances.shape[1])
    bounds = np.array([0, query.cutoff, query.unreached, 0], rows.dtype)
    graph = as_graph(network)
    targets = query.targets.numpy()
    n_threads = _count_threads(network, *rows.shape)
    tuning = network.least_weight, network.n_items, n_threads > 1, isinstance(network, Grid)
    lists = np.empty((2, rows.shape[1] + 1), np.int32)
    marks = np.empty(rows.shape[1], np.uint8)
    labels = np.empty(rows.shape[1], rows.dtype)
    progress = np.zeros(PROGRESS_SIZE)
    while True:
        search_rows(graph, rows, as_sources(sources), targets, bounds, tuning, (lists, marks, labels, progress))
        if progress[N_OPEN]:
            assert isinstance(graph, Edges)
            _, cutoff, unreached, _ = bounds
            paused = graph, rows[0], marks, lists[0], progress, targets[0]
            WideRounds(*paused, cutoff, unreached, network.least_weight).run(n_threads)
        if not progress[N_OPEN]:
            return


def finish_distances(network: Network, frontier: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
    """Completes one search that a GPU began."""
    row = as_unsigned(distances)
    heap = np.resize(frontier.numpy(), len(distances))
    targets = query.targets.numpy()[0]
    cutoff = row.dtype.type(query.cutoff)
    spare = np.empty_like(row), np.empty_like(heap)
    finish_exactly(as_graph(network), row, heap, len(frontier), spare, targets, cutoff)


def _tree_scratch(graph: Graph, n_nodes: int) -> Scratch:
    is_grid = isinstance(graph, Cells)
    most_edges = len(graph.steps) if isinstance(graph, Cells) else np.diff(graph.offsets).max(initial=0)
    return Scratch(
        ranks=np.empty(n_nodes, np.int64 if is_grid else np.int32),
        queue=np.empty(n_nodes, np.int32),
        tight=np.empty(3 * (MAX_TIGHT + most_edges), np.int32),
    )


def grow_trees(
    network: Network, sources: torch.Tensor, distances: torch.Tensor, bounds: torch.Tensor, out: Forest
) -> None:
    graph = as_graph(_on_huge_pages(network, distances.shape[1]))
    trees = out.parents.numpy(), out.places.numpy()
    scratch = _tree_scratch(graph, distances.shape[1])
    grow_rows(graph, as_unsigned(distances), as_sources(sources), as_unsigned(bounds), trees, scratch)


def find_paths(grid: Grid, starts: torch.Tensor, goals: torch.Tensor, lengths: torch.Tensor, out: Forest) -> None:
    """A search stops early at a single goal, but not at those of a mask."""
    distances = empty(lengths, *out.places.shape)
    targets = starts[:1, :0] if goals.dtype == torch.bool else goals
    find_distances(grid, starts, Query(targets, torch.finfo(lengths.dtype).max, torch.inf), distances)
    cells = as_cells(grid)
    trees = out.parents.numpy(), out.places.numpy()
    scratch = _tree_scratch(cells, distances.shape[1])
    trace_rows(cells, distances.numpy(), starts.numpy(), as_sources(goals), lengths.numpy(), trees, scratch)
