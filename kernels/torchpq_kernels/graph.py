"""The graphs, grids, queries and results that the shortest-path launchers of both backends take.

A call runs a batch of S searches on N vertices, one for each row of its tensors. Weights and targets have a row for
each search, or one row for all. Sources are int32 `[S, k]`, distinct within a row; or a bool mask `[S, N]`.
"""

import functools
import itertools
import math
from typing import NamedTuple, TypeAlias

import numpy as np
import torch

# Special values of `Forest.parent_edges`.
UNREACHED = -1
ROOT = -2


def rows_of(tensor: torch.Tensor, rows: slice | list[int]) -> torch.Tensor:
    """Selects rows, unless the tensor has a single row that serves all searches."""
    return tensor if tensor.shape[0] == 1 else tensor[rows]


def as_mask(vertices: torch.Tensor, like: torch.Tensor) -> torch.Tensor:
    """Converts sources or goals in either form to a mask of the shape `[S, N]` that `like` has."""
    if vertices.dtype == torch.bool:
        return vertices
    return torch.zeros_like(like, dtype=torch.bool).scatter_(1, vertices.long(), value=True)


class Csr(NamedTuple):
    """A graph in compressed sparse row form. An edge runs from its tail to its head."""

    offsets: torch.Tensor  # int32 [N + 1]
    heads: torch.Tensor  # int32 [E]
    weights: torch.Tensor  # int32, int64, float32 or float64 [S or 1, E]
    min_weight: float  # the smallest positive weight of a sample, which is the smallest useful delta

    @property
    def n_items(self) -> int:
        """The number of vertices plus the number of edges."""
        return self.offsets.numel() + self.heads.numel()

    def of_rows(self, rows: slice | list[int]) -> "Csr":
        return self._replace(weights=rows_of(self.weights, rows))


@functools.cache
def list_moves(dims: int, *, diagonal: bool) -> np.ndarray:
    """Returns `[K, dims]`: the offset of each of a cell's neighbours. Directions e and K - 1 - e are opposite."""
    moves = np.array([move for move in itertools.product((-1, 0, 1), repeat=dims) if any(move)])
    return moves if diagonal else moves[np.abs(moves).sum(1) == 1]


class Grid(NamedTuple):
    """An implicit graph on a grid. Cells are numbered in row-major order, and a cell's edges by their direction.

    A step costs the cell that it enters; or with `half_lengths`, half its length times the sum of its two cells. The
    absolute differences of the two cells in the image's channels are then added, one channel after another.
    """

    shape: tuple[int, ...]
    diagonal: bool
    cut_corners: bool  # if False, a diagonal step is blocked by a wall anywhere in the box that it spans
    half_lengths: torch.Tensor  # [K]: half the length of a step in each direction; empty without spacing
    weights: torch.Tensor  # float32 or float64 [S or 1, N]: the costs of the cells
    image: torch.Tensor  # [S or 1, C, N], where C may be 0
    initial: torch.Tensor  # [S or 1, N]: the distance at which each cell starts if it is a source; or [1, 0] for zeros
    min_weight: float

    @property
    def n_items(self) -> int:
        return math.prod(self.shape) * (1 + len(list_moves(len(self.shape), diagonal=self.diagonal)))

    def of_rows(self, rows: slice | list[int]) -> "Grid":
        return self._replace(
            weights=rows_of(self.weights, rows), image=rows_of(self.image, rows), initial=rows_of(self.initial, rows)
        )


GraphOrGrid: TypeAlias = Csr | Grid


class Query(NamedTuple):
    targets: torch.Tensor  # int32 [S or 1, T]; if T > 0, a search may stop once they are all settled
    cutoff: float  # a search may stop once all remaining distances exceed this; it is less than `unreached`
    unreached: float

    def of_rows(self, rows: slice | list[int]) -> "Query":
        return self._replace(targets=rows_of(self.targets, rows))

    def tighten(self, cutoffs: torch.Tensor, distances: torch.Tensor) -> None:
        """Lowers each search's cutoff to the distance of its furthest target, because nothing past that matters."""
        if self.targets.numel():
            rows = torch.atleast_2d(distances)
            cutoffs.clamp_(max=rows.gather(1, self.targets.long().expand(len(rows), -1)).amax(1))


class RoundPlan(NamedTuple):
    """Upper bounds on one round of parDijkstra, which size its buffers."""

    size: int  # the vertices that it extracts
    max_improved: int  # the vertices that their edges improve, and so the keys of one bulk update
    max_edges: int


class Forest(NamedTuple):
    """A shortest-path tree for each search.

    Among equally short paths, it has one with the fewest edges. On a grid, remaining ties go to the path with the
    fewest diagonal moves. Last, they go to the lowest-numbered final edge. So both backends choose the same tree, and
    edges of weight zero form no cycle.
    """

    parents: torch.Tensor  # int64 [S, N]; -1 for none
    parent_edges: torch.Tensor  # int32 [S, N]: the edge from the parent (CSR index or direction), ROOT or UNREACHED
