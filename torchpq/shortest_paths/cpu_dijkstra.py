"""The loop of `par_dijkstra` on the CPU heap."""

import numpy as np
import torch

from torchpq_kernels.cpu.primitives.native import as_unsigned
from torchpq_kernels.cpu.shortest_paths.edges import as_edges
from torchpq_kernels.cpu.shortest_paths.par_dijkstra import SHORT_ROW, KeyedLabels, run_rounds
from torchpq_kernels.graph import Csr, Query, RoundPlan

from ..heap.cpu_engine import CpuHeap

EDGES_PER_ROUND = 384  # the default batch size aims at this many edges
_EDGES_PER_CALL = 2**18  # between calls, Python sees Ctrl-C and the cutoff falls to the furthest target


def search(plan: RoundPlan, csr: Csr, query: Query, pending: torch.Tensor, distances: torch.Tensor) -> None:
    """Runs the search from the `pending` vertices."""
    heap = CpuHeap(distances.dtype, len(distances))
    heap.write(pending, distances[pending], None, replace=False)
    cutoff = distances.new_full((1,), query.cutoff)
    edges = as_edges(csr)
    labels = as_unsigned(distances)
    bound = as_unsigned(cutoff)
    n_improved = plan.max_edges + SHORT_ROW
    batch = KeyedLabels(np.empty(plan.size, np.int64), np.empty(plan.size, distances.numpy().dtype))
    improved = KeyedLabels(np.empty(n_improved, np.int64), np.empty(n_improved, labels.dtype))
    is_finished = False
    while not is_finished:
        heap.reserve(len(distances) + n_improved)
        is_finished = run_rounds(
            heap.table, heap.entries, heap.state, edges, labels, bound, batch, improved, _EDGES_PER_CALL
        )
        query.tighten(cutoff, distances)
