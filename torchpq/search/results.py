"""What a search returns, and how its routes are traced back along the parent links."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch

from torchpq_kernels.search_layout import ACTION_BITS
from torchpq_kernels.tensors import empty

Status = Literal["found", "no_path", "max_nodes", "time_limit", "max_steps", "beam_empty", "cutoff"]

_MIN_CAPACITY = 2**14  # of a `RouteLog`
_GROWTH = 1.4
_ROWS_PER_MOVE = 2**14


@dataclass
class SearchResult:
    """The best solution that a search holds, even if a limit stopped it.

    Attributes:
        status: "found", "no_path", or the limit that was hit: "max_nodes", "time_limit" or "max_steps". A search that
            runs out of states gives "cutoff" if it has cut off a route, and a beam "beam_empty" if it has left states
            out.
        cost: of the solution, or inf if there is none.
        states: `[L + 1, *S]`, from the start to the goal. Without a solution it is empty.
        actions: `[L]`, each an index into the children that `expand` returns.
        expanded: the states given to `expand`, without padding. One that reopens counts again.
        generated: the distinct states seen, the start among them.
        lower_bound: with an admissible heuristic, no solution is cheaper.

    Example:
        >>> from torchpq import best_first_search
        >>> count_up = lambda n: (n[:, None] + 1, torch.ones(len(n), 1))
        >>> result = best_first_search(torch.tensor(0), count_up, lambda n: n == 9, max_nodes=5)
        >>> result.status, result.cost, result.lower_bound
        ('max_nodes', inf, 5.0)
    """

    status: Status
    cost: float
    states: torch.Tensor
    actions: torch.Tensor
    expanded: int
    generated: int
    lower_bound: float = 0.0

    @property
    def found(self) -> bool:
        """Whether a best-first search has proven its solution, or a beam search or one without reopening has any.

        Example:
            >>> from torchpq import best_first_search
            >>> count_up = lambda n: (n[:, None] + 1, torch.ones(len(n), 1))
            >>> result = best_first_search(torch.tensor(0), count_up, lambda n: n == 9, max_nodes=5)
            >>> result.found
            False
        """
        return self.status == "found"


class Moves(NamedTuple):
    """States, each with the last move of its route. A link points to a row of the same table."""

    words: torch.Tensor
    links: torch.Tensor
    move_costs: torch.Tensor


class Route(NamedTuple):
    states: torch.Tensor
    actions: torch.Tensor
    cost: float


def to_host(tensor: torch.Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


def _trace_back(links: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of all routes, concatenated, and the length of each route."""
    owners = [np.flatnonzero(ends >= 0)]
    nodes = [ends[ends >= 0]]
    while (going := links[nodes[-1]] >= 0).any():  # all routes take a step back at once
        owners.append(owners[-1][going])
        nodes.append(links[nodes[-1][going]] >> ACTION_BITS)
    owner = np.concatenate(owners[::-1])
    return np.concatenate(nodes[::-1])[owner.argsort(kind="stable")], np.bincount(owner, minlength=len(ends))


def trace_routes(moves: Moves, ends: np.ndarray, as_states: Callable[[torch.Tensor], torch.Tensor]) -> list[Route]:
    device = moves.links.device
    links = to_host(moves.links)
    visited, lengths = _trace_back(links, ends)
    taken = links[visited]
    on_device = torch.from_numpy(visited).to(device)
    states = as_states(moves.words[on_device]).split(lengths.tolist())
    all_actions = torch.from_numpy(taken[taken >= 0] % 2**ACTION_BITS).to(device)
    actions = all_actions.split(np.maximum(lengths - 1, 0).tolist())
    move_costs = moves.move_costs[on_device].tolist()
    bounds = [0, *np.cumsum(lengths).tolist()]
    costs = (sum(move_costs[lo:hi]) if lo < hi else math.inf for lo, hi in itertools.pairwise(bounds))
    return list(map(Route, states, actions, costs))


def _renumbered(links: torch.Tensor, numbers: torch.Tensor) -> torch.Tensor:
    moved = numbers[links.clamp(min=0) >> ACTION_BITS] << ACTION_BITS | links % 2**ACTION_BITS
    return moved.where(links >= 0, links)


def compact_rows(columns: Iterable[torch.Tensor], kept: torch.Tensor) -> None:
    """Moves these ascending rows to the front in place, a piece at a time, so that no full copy is made."""
    for column in columns:
        for start in range(0, len(kept), _ROWS_PER_MOVE):
            rows = kept[start : start + _ROWS_PER_MOVE]
            column[start : start + len(rows)] = column.index_select(0, rows)


class RouteLog:
    """The expanded states of a beam that drops old nodes. In such a search, every link points to a row of this log."""

    def __init__(self, no_moves: Moves) -> None:
        self._moves = no_moves
        self._size = 0

    def _used(self) -> Moves:
        return Moves(*(column[: self._size] for column in self._moves))

    def reserve(self, n: int, links: torch.Tensor) -> None:
        """Makes room for `n` rows.

        If the log is full, garbage-collects the rows that `links` cannot reach, and updates `links` in place.
        """
        if self._size + n <= len(self._moves.links):
            return
        if self._size:
            self._prune(links)
        if (capacity := max(int(_GROWTH * (self._size + n)), _MIN_CAPACITY)) > len(self._moves.links):
            used = self._used()
            self._moves = Moves(*(empty(column, capacity, *column.shape[1:]) for column in used))
            self._size = 0
            self.add(used)

    def add(self, moves: Moves) -> torch.Tensor:
        """Appends the moves, and returns their row numbers."""
        first = self._size
        self._size += len(moves.links)
        for column, rows in zip(self._moves, moves, strict=True):
            column[first : self._size] = rows
        return torch.arange(first, self._size, device=moves.links.device)

    def _prune(self, links: torch.Tensor) -> None:
        own_links = to_host(self._used().links)
        is_kept = np.zeros(self._size, bool)
        reached = to_host(links)
        while len(reached):
            rows = np.unique(reached[reached >= 0] >> ACTION_BITS)
            rows = rows[~is_kept[rows]]
            is_kept[rows] = True
            reached = own_links[rows]
        kept, numbers = (torch.from_numpy(a).to(links.device) for a in (np.flatnonzero(is_kept), is_kept.cumsum() - 1))
        compact_rows(self._moves, kept)
        self._size = len(kept)
        for column in self._used().links, links:
            column.copy_(_renumbered(column, numbers))

    def followed_by(self, nodes: Moves, ends: np.ndarray) -> tuple[Moves, np.ndarray]:
        """Appends the nodes `ends`. Returns the whole log, and the rows of those nodes in it; -1 stays -1."""
        self.reserve(len(ends), nodes.links)
        rows = torch.from_numpy(ends.clip(0)).to(nodes.links.device)
        self.add(Moves(*(column[rows] for column in nodes)))
        return self._used(), np.where(ends >= 0, np.arange(self._size - len(ends), self._size), -1)
