"""Numba kernels.

This module implements `interface.Kernels`.
"""

from .primitives.compact import compact_duplicates
from .primitives.merge import merge
from .primitives.minmax import survey
from .primitives.select import select_kth
from .queue.push_pop import new_rings, pop_rows, prune_rows, push_rows
from .search.entries import choose, make_entries
from .search.states import absorb, rehash
from .shortest_paths.all_pairs import sweep_pairs, trace_pairs
from .shortest_paths.launchers import find_distances, find_paths, group_edges, grow_trees, rows_at_once
from .shortest_paths.local_dijkstra import find_ball, find_nearest
from .shortest_paths.tree_sums import sum_paths, sum_subtrees
