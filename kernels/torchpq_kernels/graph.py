"""What the shortest-path launchers of both backends take.

A call runs a batch of searches, one for each row of its tensors. Weights and targets have a row for each search, or
one row for all. Sources are int32 `[S, k]`, distinct within a row; or a bool mask `[S, N]`.
"""

import functools
import itertools
import math
from typing import NamedTuple, TypeAlias

import numpy as np
import torch

# In place of the edge that a vertex is reached by:
UNREACHED = -1
ROOT = -2


def rows_of(tensor: torch.Tensor, rows: slice | list[int]) -> torch.Tensor:
    """Some rows of a tensor that may have one row for all."""
    return tensor if tensor.shape[0] == 1 else tensor[rows]


def as_mask(vertices: torch.Tensor, like: torch.Tensor) -> torch.Tensor:
    """Sources or goals in either form, as a mask of the shape `[S, N]` that `like` has."""
    if vertices.dtype == torch.bool:
        return vertices
    return torch.zeros_like(like, dtype=torch.bool).scatter_(1, vertices.long(), value=True)


class Csr(NamedTuple):
    offsets: torch.Tensor  # int32 [N + 1]
    heads: torch.Tensor  # int32 [E]
    weights: torch.Tensor  # int32, int64, float32 or float64 [S or 1, E]
    min_weight: float  # the least positive one of a sample: a smaller step saves next to no work

    @property
    def n_items(self) -> int:
        """The vertices and edges."""
        return self.offsets.numel() + self.heads.numel()

    def of_rows(self, rows: slice | list[int]) -> "Csr":
        return self._replace(weights=rows_of(self.weights, rows))

    def on_host(self) -> "Csr":
        return Csr(self.offsets.cpu(), self.heads.cpu(), self.weights.cpu(), self.min_weight)


@functools.cache
def list_moves(dims: int, *, diagonal: bool) -> np.ndarray:
    """The move along each axis, for each direction of a grid. The last direction is the opposite of the first."""
    moves = np.array([move for move in itertools.product((-1, 0, 1), repeat=dims) if any(move)])
    return moves if diagonal else moves[np.abs(moves).sum(1) == 1]


class Grid(NamedTuple):
    """A graph with no list of edges. Cells are numbered in row-major order, and a cell's edges by their direction.

    A step costs the cell that it enters; or with `half_lengths`, the sum of its two cells times its half length. The
    differences of its two cells in the image's channels are then added one by one.
    """

    shape: tuple[int, ...]
    diagonal: bool
    cut_corners: bool  # if not, a diagonal step needs the box that it spans to have no wall
    half_lengths: torch.Tensor  # [K], or empty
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

    def on_host(self) -> "Grid":
        return self._replace(
            half_lengths=self.half_lengths.cpu(),
            weights=self.weights.cpu(),
            image=self.image.cpu(),
            initial=self.initial.cpu(),
        )


GraphOrGrid: TypeAlias = Csr | Grid


class Query(NamedTuple):
    targets: torch.Tensor  # int32 [S or 1, T]; a search may stop once they are all settled, unless there are none
    cutoff: float  # or once all that is left lies past this, which is less than `unreached`
    unreached: float

    def of_rows(self, rows: slice | list[int]) -> "Query":
        return self._replace(targets=rows_of(self.targets, rows))

    def tighten(self, cutoffs: torch.Tensor, distances: torch.Tensor) -> None:
        """Lowers each search's cutoff to the distance of its furthest target, because nothing past that matters."""
        if self.targets.numel():
            rows = torch.atleast_2d(distances)
            cutoffs.clamp_(max=rows.gather(1, self.targets.long().expand(len(rows), -1)).amax(1))

    def on_host(self) -> "Query":
        return self._replace(targets=self.targets.cpu())


class RoundPlan(NamedTuple):
    """The bounds on a round of parDijkstra."""

    size: int  # the vertices that it extracts
    max_improved: int  # by their edges, and so the most keys of a bulk update on a GPU
    max_edges: int


class Forest(NamedTuple):
    """A tree of shortest paths for each search. Of equal paths it has one with the fewest edges; on a grid, of those
    one whose steps move along the fewest axes; and then the one whose last edge comes first. So both backends choose
    alike, and edges of weight zero make no cycle.
    """

    parents: torch.Tensor  # int64 [S, N]; -1 for none
    parent_edges: (
        torch.Tensor
    )  # int32 [S, N]: the edge from the parent, in CSR order or as a direction; or ROOT or UNREACHED
