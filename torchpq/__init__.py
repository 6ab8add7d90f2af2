"""An exact, batched priority queue for PyTorch, with shortest paths and best-first search on top of it."""

from . import distributed, generators, ops
from .graph import Graph
from .heap import BucketHeap
from .paths import Paths
from .queue import BatchedQueue, PriorityQueue
from .readers import read_graph
from .search import SearchResult, beam_search, beam_search_many, best_first_search, best_first_search_many
from .shortest_paths import (
    all_pairs,
    all_pairs_paths,
    grid_distances,
    grid_nearest,
    grid_path,
    grid_route,
    grid_watershed,
    nearest_vertices,
    par_dijkstra,
    sssp,
)

__version__ = "0.1.0"
__all__ = [
    "BatchedQueue",
    "BucketHeap",
    "Graph",
    "Paths",
    "PriorityQueue",
    "SearchResult",
    "all_pairs",
    "all_pairs_paths",
    "beam_search",
    "beam_search_many",
    "best_first_search",
    "best_first_search_many",
    "distributed",
    "generators",
    "grid_distances",
    "grid_nearest",
    "grid_path",
    "grid_route",
    "grid_watershed",
    "nearest_vertices",
    "ops",
    "par_dijkstra",
    "read_graph",
    "sssp",
]
