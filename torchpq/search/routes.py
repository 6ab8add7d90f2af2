"""The links that lead back from a state to its start, and the routes along them."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from torchpq_kernels.nodes import ACTION_BITS

_LEAST_PRUNED = 2**14  # rows of a trail


class Moves(NamedTuple):
    """States, each with the last move of its route. A link names a row of the same table."""

    words: torch.Tensor
    links: torch.Tensor
    steps: torch.Tensor


class Route(NamedTuple):
    states: torch.Tensor
    actions: torch.Tensor
    cost: float


def to_host(tensor: torch.Tensor) -> np.ndarray:
    return tensor.to("cpu").numpy()


def _trace_back(links: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of all routes, one route after another, and the number in each."""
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
    steps = moves.steps[on_device].tolist()
    bounds = [0, *np.cumsum(lengths).tolist()]
    costs = (sum(steps[lo:hi]) if lo < hi else math.inf for lo, hi in itertools.pairwise(bounds))
    return list(map(Route, states, actions, costs))


def _renumbered(links: torch.Tensor, numbers: torch.Tensor) -> torch.Tensor:
    moved = numbers[links.clamp(min=0) >> ACTION_BITS] << ACTION_BITS | links % 2**ACTION_BITS
    return moved.where(links >= 0, links)


class Trail:
    """The expanded states of a beam that forgets its nodes. Every link names a row here, and never a node."""

    def __init__(self) -> None:
        self._parts: list[Moves] = []
        self._size = 0
        self._most_rows = _LEAST_PRUNED

    def add(self, moves: Moves) -> torch.Tensor:
        """Returns their rows."""
        self._parts.append(moves)
        self._size += len(moves.links)
        return torch.arange(self._size - len(moves.links), self._size, device=moves.links.device)

    def _joined(self, *more: Moves) -> Moves:
        return Moves(*map(torch.cat, zip(*self._parts, *more, strict=True)))

    def prune(self, links: torch.Tensor) -> None:
        """Once it has doubled, keeps only the rows that these links lead back through, and changes them to suit."""
        if self._size < self._most_rows:
            return
        moves = self._joined()
        own_links = to_host(moves.links)
        is_kept = np.zeros(self._size, bool)
        reached = to_host(links)
        while len(reached):
            rows = np.unique(reached[reached >= 0] >> ACTION_BITS)
            rows = rows[~is_kept[rows]]
            is_kept[rows] = True
            reached = own_links[rows]
        kept, numbers = (torch.from_numpy(a).to(links.device) for a in (np.flatnonzero(is_kept), is_kept.cumsum() - 1))
        self._parts = [Moves(moves.words[kept], _renumbered(moves.links[kept], numbers), moves.steps[kept])]
        self._size = len(kept)
        self._most_rows = 2 * self._size + _LEAST_PRUNED
        links.copy_(_renumbered(links, numbers))

    def followed_by(self, nodes: Moves, ends: np.ndarray) -> tuple[Moves, np.ndarray]:
        """One table of the trail and the nodes, and where these of the nodes are in it."""
        return self._joined(nodes), np.where(ends >= 0, ends + self._size, -1)
