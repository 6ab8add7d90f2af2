"""The launchers of the shortest-path kernels."""

import numpy as np
import torch

from ...graph import Csr, Forest, Grid, Network, Query
from ...memory import empty
from ..primitives.native import Array, as_unsigned
from .edges import as_cells, as_graph
from .ends import as_sources
from .exact import finish_exactly
from .rounds import search_rows
from .trees import MAX_TIGHT, grow_rows, trace_rows

_ITEMS_A_CALL = 2**18  # edges and vertices: a task of about a millisecond
_LARGE_GRID = 2**20  # cells


def rows_at_once(network: Network, n_nodes: int) -> int:
    return max(1, _ITEMS_A_CALL // max(network.n_items, 1))


def _on_huge_pages(network: Network, n_nodes: int) -> Network:
    """A frontier crosses every row of a large grid, and NumPy's huge pages save more misses than a copy costs."""
    if isinstance(network, Csr) or n_nodes < _LARGE_GRID:
        return network
    return network._replace(weights=empty(network.weights, *network.weights.shape).copy_(network.weights))


def find_distances(network: Network, sources: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
    rows = as_unsigned(distances)
    network = _on_huge_pages(network, distances.shape[1])
    bounds = np.array([0, query.cutoff, query.unreached, 0], rows.dtype)
    tuning = network.least_weight, network.n_items
    words = np.empty((2, rows.shape[1] + 1), np.int32), np.empty(rows.shape[1], np.uint8)
    search_rows(as_graph(network), rows, as_sources(sources), query.targets.numpy(), bounds, tuning, words)


def finish_distances(network: Network, frontier: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
    """Completes one search that a GPU began."""
    row = as_unsigned(distances)
    heap = np.resize(frontier.numpy(), len(distances))
    targets = query.targets.numpy()[0]
    cutoff = row.dtype.type(query.cutoff)
    finish_exactly(as_graph(network), row, heap, len(frontier), np.empty_like(heap), targets, cutoff)


def _tree_scratch(n_nodes: int, most_edges: int) -> tuple[Array, Array]:
    return np.empty((2, n_nodes), np.int32), np.empty(3 * (MAX_TIGHT + most_edges), np.int32)


def grow_trees(
    network: Network, sources: torch.Tensor, distances: torch.Tensor, bounds: torch.Tensor, out: Forest
) -> None:
    most_edges = np.diff(network.offsets.numpy()).max(initial=0) if isinstance(network, Csr) else len(network.steps)
    trees = out.parents.numpy(), out.places.numpy()
    words = _tree_scratch(distances.shape[1], most_edges)
    grow_rows(as_graph(network), as_unsigned(distances), as_sources(sources), as_unsigned(bounds), trees, words)


def trace_paths(grid: Grid, starts: torch.Tensor, goals: torch.Tensor, distances: torch.Tensor, out: Forest) -> None:
    trees = out.parents.numpy(), out.places.numpy()
    words = _tree_scratch(distances.shape[1], len(grid.steps))
    trace_rows(as_cells(grid), distances.numpy(), (starts.numpy(), goals.numpy()), trees, words)
