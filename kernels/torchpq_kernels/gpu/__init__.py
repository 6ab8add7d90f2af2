"""Triton kernels. Tile functions do the work, kernels compose them, and launchers allocate and launch.

This module implements `interface.Kernels`.
"""

from ..queue_layout import new_rings
from .grids.launchers import find_paths
from .primitives.compact import compact_duplicates
from .primitives.merge import merge
from .primitives.minmax import survey
from .primitives.select_kth import select_kth
from .queue.push_pop import pop_rows, prune_rows, push_rows
from .search.entries import choose, make_entries
from .search.states import absorb, rehash
from .shortest_paths.launchers import (
    find_ball,
    find_distances,
    group_edges,
    grow_trees,
    rows_at_once,
    sweep_pairs,
    trace_pairs,
)
from .shortest_paths.nearest import find_nearest
from .shortest_paths.tree_sums import sum_paths, sum_subtrees
