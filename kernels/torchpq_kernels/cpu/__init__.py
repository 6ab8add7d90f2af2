"""Numba kernels, which implement `interface.Kernels`."""

from .grids.flood import find_basins
from .primitives.compact import compact_duplicates
from .primitives.merge import merge
from .primitives.minmax import minmax
from .primitives.select import select_kth
from .queue.pop import pop_rows, prune_rows
from .queue.push import prepare_push
from .queue.queues import new_rings
from .search.launchers import prepare_search
from .search.states import rehash
from .shortest_paths.launchers import build_csr, find_distances, find_parents, find_paths, max_rows_per_call
from .shortest_paths.local_dijkstra import find_nearest
from .shortest_paths.tree_sums import sum_paths, sum_subtrees
