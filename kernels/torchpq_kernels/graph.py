"""What the shortest-path launchers of both backends take.

A call runs a batch of searches, one for each row of its tensors. Weights and targets have a row for each search, or
one row for all. Sources are int32 `[S, k]`, distinct within a row; or a bool mask `[S, N]`.
"""

from typing import NamedTuple, TypeAlias

import torch

# In place of the edge that a vertex is reached by:
UNREACHED = -1
ROOT = -2


def rows_of(tensor: torch.Tensor, rows: slice | list[int]) -> torch.Tensor:
    """Some rows of a tensor that may have one row for all."""
    return tensor if tensor.shape[0] == 1 else tensor[rows]


class Csr(NamedTuple):
    offsets: torch.Tensor  # int32 [N + 1]
    heads: torch.Tensor  # int32 [E]
    weights: torch.Tensor  # int32, int64, float32 or float64 [S or 1, E]
    least_weight: float  # the least positive one of a sample: a smaller step saves next to no work

    @property
    def n_items(self) -> int:
        """The vertices and edges."""
        return self.offsets.numel() + self.heads.numel()

    def on_host(self) -> "Csr":
        return Csr(self.offsets.cpu(), self.heads.cpu(), self.weights.cpu(), self.least_weight)


class Grid(NamedTuple):
    """A graph with no list of edges. A cell's edges are numbered by their direction."""

    sides: torch.Tensor  # uint8 [N]: a bit for each side of the grid that the cell lies on
    steps: torch.Tensor  # int32 [K]: what each direction adds to a cell's number
    exits: torch.Tensor  # uint8 [K]: the sides from which each direction leads out of the grid
    halves: torch.Tensor  # [K]: half the length of each direction; empty if a step costs the cell that it enters
    weights: torch.Tensor  # float32 or float64 [S or 1, N]: the costs of the cells
    least_weight: float

    @property
    def n_items(self) -> int:
        return self.sides.numel() * (1 + self.steps.numel())

    def on_host(self) -> "Grid":
        return Grid(
            sides=self.sides.cpu(),
            steps=self.steps.cpu(),
            exits=self.exits.cpu(),
            halves=self.halves.cpu(),
            weights=self.weights.cpu(),
            least_weight=self.least_weight,
        )


Network: TypeAlias = Csr | Grid


class Query(NamedTuple):
    targets: torch.Tensor  # int32 [S or 1, T]; a search may stop once they are all settled, unless there are none
    cutoff: float  # or once all that is left lies past this, which is less than `unreached`
    unreached: float

    def on_host(self) -> "Query":
        return self._replace(targets=self.targets.cpu())


class RoundPlan(NamedTuple):
    """The bounds on a round of parDijkstra."""

    size: int  # the vertices that it extracts
    most_improved: int  # by their edges, and so the most keys of a bulk update on a GPU
    most_edges: int


class Forest(NamedTuple):
    """A tree of shortest paths for each search. Of equal paths it has one with the fewest edges, and of those the one
    whose last edge comes first. So both backends choose alike, and edges of weight zero make no cycle.
    """

    parents: torch.Tensor  # int64 [S, N]; -1 for none
    places: torch.Tensor  # int32 [S, N]: the edge from the parent, in CSR order or as a direction; or ROOT or UNREACHED


def restrict(network: Network, query: Query, rows: slice | list[int]) -> tuple[Network, Query]:
    """What some of the searches need."""
    network = network._replace(weights=rows_of(network.weights, rows))
    return network, query._replace(targets=rows_of(query.targets, rows))
