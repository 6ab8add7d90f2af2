"""An exact, batched priority queue for PyTorch, with shortest paths and best-first search on top of it."""

from . import generators, ops
from .graph import Graph
from .heap import BucketHeap
from .paths import Paths
from .shortest_paths import par_dijkstra, sssp

__version__ = "0.1.0"
