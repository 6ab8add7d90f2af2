"""The launchers of the shortest-path kernels."""

import numpy as np
import torch

from ...graph import Csr, Query
from ..primitives.native import as_unsigned
from .edges import as_edges
from .exact import finish_exactly
from .rounds import Scratch, search
from .trees import grow_tree

_ITEMS_A_CALL = 2**20  # edges and vertices: a task of a few milliseconds


def rows_at_once(csr: Csr) -> int:
    return max(1, _ITEMS_A_CALL // (len(csr.heads) + len(csr.offsets)))


def find_distances(csr: Csr, sources: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
    n, rows, edges = distances.shape[1], as_unsigned(distances), as_edges(csr)
    bounds = np.array([0, query.cutoff, query.unreached, 0], rows.dtype)
    scratch = Scratch(np.empty(n + 1, np.int32), np.empty(n + 1, np.int32), np.empty(n, np.uint8))
    for row, row_sources in zip(rows, sources.numpy(), strict=True):
        search(edges, row, row_sources, query.targets.numpy(), bounds, csr.least_weight, scratch)


def finish_distances(csr: Csr, frontier: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
    """Completes a search that a GPU began."""
    row, heap = as_unsigned(distances), np.resize(frontier.numpy(), len(distances))
    cutoff = row.dtype.type(query.cutoff)
    finish_exactly(as_edges(csr), row, heap, len(frontier), np.empty_like(heap), query.targets.numpy(), cutoff)


def grow_trees(csr: Csr, sources: torch.Tensor, distances: torch.Tensor, bounds: torch.Tensor) -> torch.Tensor:
    labels, queue = np.empty(distances.shape, np.int64), np.empty(distances.shape[1] + 1, np.int32)
    for row, row_sources, bound, row_labels in zip(
        as_unsigned(distances), sources.numpy(), as_unsigned(bounds), labels, strict=True
    ):
        grow_tree(as_edges(csr), row, row_sources, bound, row_labels, queue)
    return torch.from_numpy(labels)
