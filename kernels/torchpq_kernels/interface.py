"""The launchers that each backend offers. The packages `cpu` and `gpu` implement them, with bit-identical results."""

from typing import Protocol

import torch

from .graph import Csr, Forest, GraphOrGrid, Grid, Query
from .queue_layout import Indices, Move, Offers, Push, Rings
from .search_layout import SearchKernels
from .tensors import MinMax


class Kernels(Protocol):
    def merge(
        self, a: torch.Tensor, a_values: torch.Tensor, b: torch.Tensor, b_values: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The stable merge of two sequences that are sorted by key. Of equal keys, those of `a` come first."""

    def compact_duplicates(self, keys: torch.Tensor, priorities: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Each of the sorted keys once, with its smallest priority."""

    def select_kth(self, values: torch.Tensor, k: int) -> torch.Tensor:
        """The k-th smallest value, counting from 1."""

    def new_rings(self, n_queues: int, capacity: int, dtype: torch.dtype, device: torch.device) -> Rings:
        """Allocates empty queues, in the layout that is fastest on this backend."""

    def prepare_push(self, rings: Rings, offers: Offers, payload: list[Move], *, largest: bool) -> Push:
        """Reads the priorities, and allocates all that the push needs. Nothing changes."""

    def pop_rows(
        self,
        rings: Rings,
        k: int,
        mask: torch.Tensor | None,
        bounds: torch.Tensor | None,
        *,
        remove: bool,
        largest: bool,
    ) -> tuple[torch.Tensor, Indices, torch.Tensor]:
        """The best `k` entries of each queue within `bounds[B]` or `bounds[1]`, as the fields of `Popped`.

        A queue that `mask[B]` leaves out counts as empty.
        """

    def prune_rows(self, rings: Rings, mask: torch.Tensor | None, bounds: torch.Tensor, *, largest: bool) -> None:
        """Removes the entries that `pop_rows` would not return, whatever its `k`."""

    def build_csr(self, tails: torch.Tensor, n_nodes: int) -> tuple[torch.Tensor, torch.Tensor]:
        """Sorts edges stably by their tail. Returns the CSR offsets, and the original index of each sorted edge."""

    def max_rows_per_call(self, graph: GraphOrGrid, n_nodes: int) -> int:
        """How many searches one call should be given."""

    def find_distances(self, graph: GraphOrGrid, sources: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
        """Fills a row of `distances` from each row of `sources`."""

    def find_nearest(
        self, csr: Csr, sources: torch.Tensor, cutoff: float, vertices: torch.Tensor, distances: torch.Tensor
    ) -> None:
        """Fills each row with the first vertices that Dijkstra's algorithm settles from one of the int32 `sources[S]`.

        Ties go to the lowest vertex number. Rows are padded with -1 and the unreached distance.
        """

    def find_parents(
        self, graph: GraphOrGrid, sources: torch.Tensor, distances: torch.Tensor, bounds: torch.Tensor, out: Forest
    ) -> None:
        """Finds the parents of the vertices within each row's bound, whose `distances` must be final."""

    def find_paths(
        self, grid: Grid, starts: torch.Tensor, goals: torch.Tensor, lengths: torch.Tensor, out: Forest
    ) -> None:
        """Fills `lengths[S, 1]`, and a tree of just the path from each of the int32 `starts[S, 1]` to its goal.

        `goals` is like `starts`, or a bool mask `[S, N]`. The nearest of a mask's cells is chosen as a `Forest` would
        choose among paths, and then by its number.
        """

    def find_basins(
        self, grid: Grid, markers: torch.Tensor, mask: torch.Tensor, levels: torch.Tensor, labels: torch.Tensor
    ) -> None:
        """Fills `[S, N]` with the watershed of the grid's weights, which are heights of any dtype of priorities.

        `markers` and `labels` are int64. `mask` has a row for each map, one for all, or no columns. A cell's parent is
        its first neighbour of the least level, and then of the fewest hops since the water last rose.
        """

    def minmax(self, values: torch.Tensor) -> MinMax:
        """The extremes of at least one contiguous float32 or float64 value."""

    def sum_subtrees(self, parents: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
        """Sums each vertex's own value and those of its descendants."""

    def sum_paths(self, parents: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
        """Sums each vertex's own value and those of its ancestors."""

    def prepare_search(self, counters: torch.Tensor, weight: float) -> SearchKernels:
        """The launchers of a search in order of f = g + `weight` * h."""

    def rehash(self, slots: torch.Tensor, n_slots: int) -> torch.Tensor:
        """The table of seen states, with more slots."""
