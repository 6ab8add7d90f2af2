"""The result of a shortest-path query, under the module name that programs import and pickles record."""

from torchpq_kernels.tensors import largest_value

from .shortest_paths.result import Paths as Paths
from .shortest_paths.result import Tree as Tree

unreached_value = largest_value  # the distance of a vertex that is not reached
