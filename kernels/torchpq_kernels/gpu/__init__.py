"""Triton kernels. Tile functions do the work, kernels compose them, and launchers allocate and launch.

This module implements `interface.Kernels`.
"""

from ..rings import new_rings
from .grids.searches import find_paths
from .primitives.compact import compact_duplicates
from .primitives.kth import select_kth
from .primitives.merge import merge
from .primitives.survey import survey
from .queue.rings import pop_rows, prune_rows, push_rows
from .search.entries import choose, make_entries
from .search.states import absorb, rehash
from .shortest_paths.csr import group_edges
from .shortest_paths.distances import find_ball, find_distances, grow_trees, rows_at_once, sweep_pairs, trace_pairs
from .shortest_paths.nearest import find_nearest
from .shortest_paths.sums import sum_paths, sum_subtrees
