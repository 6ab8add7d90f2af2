"""Numba kernels.

This module implements `interface.Kernels`.
"""

from .primitives.compact import compact_duplicates
from .primitives.merge import merge
from .primitives.select import select_kth
from .primitives.survey import survey
from .queue.rings import new_rings, pop_rows, prune_rows, push_rows
from .search.entries import choose, make_entries
from .search.states import absorb, rehash
from .shortest_paths.all_pairs import sweep_pairs, trace_pairs
from .shortest_paths.balls import find_ball, find_nearest
from .shortest_paths.csr import group_edges
from .shortest_paths.distances import find_distances, find_paths, grow_trees, rows_at_once
from .shortest_paths.sums import sum_paths, sum_subtrees
