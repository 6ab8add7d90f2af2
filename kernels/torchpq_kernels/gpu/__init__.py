"""Triton kernels. Tile functions do the work, kernels compose them, and launchers allocate and launch.

This module implements `interface.Kernels`.
"""

from ..queue_layout import new_rings
from .grids.launchers import find_basins, find_paths
from .primitives.compact import compact_duplicates
from .primitives.merge import merge
from .primitives.minmax import minmax
from .primitives.select_kth import select_kth
from .queue.pop import pop_rows, prune_rows
from .queue.push import prepare_push
from .search.launchers import prepare_search
from .search.states import rehash
from .shortest_paths.launchers import build_csr, find_distances, find_parents, max_rows_per_call
from .shortest_paths.nearest import find_nearest
from .shortest_paths.tree_sums import sum_paths, sum_subtrees
