"""The nodes of a search: each distinct state once, with the cheapest known route to it."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch

from torchpq_kernels.interface import Kernels
from torchpq_kernels.memory import empty
from torchpq_kernels.nodes import ACTION_BITS, Children, Nodes, Parents, Table

from .._core.backend import check_size

HASH_MASK = -1
_SHORT_WORDS = {1: torch.int8, 2: torch.int16, 4: torch.int32}
_MAX_LOAD = 0.6
_MOST_SLOTS = 2**31 - 2**10
# Growing costs copies. A small store can afford to grow fast, and a large one is what bounds a search's memory.
_LEAST_ROOM = 2**10
_SMALL = 2**20
_SMALL_GROWTH = 4
_GROWTH = 1.4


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


class Seen:
    def __init__(self, like: torch.Tensor, kernels: Kernels) -> None:
        """`like` is a batch of states."""
        self._shape = like.shape[1:]
        self._dtype = like.dtype
        self.device = like.device
        self._n_bytes = math.prod(self._shape) * like.itemsize
        self._kernels = kernels
        self.size = 0
        words = like.new_empty((0, -(-self._n_bytes // 8)), dtype=torch.int64)
        floats = like.new_empty(0, dtype=torch.float64)
        self.nodes = Nodes(words, floats.int(), floats, floats, floats.long(), floats[:, None], floats.bool())
        self._slots = words.new_zeros(1)

    def as_states(self, words: torch.Tensor) -> torch.Tensor:
        if self._n_bytes in _SHORT_WORDS:
            words = words.to(_SHORT_WORDS[self._n_bytes])
        elif self._n_bytes % 8:
            words = words.view(torch.uint8)[:, : self._n_bytes].contiguous()
        return words.view(-1).view(self._dtype).view(len(words), *self._shape)

    def _as_words(self, states: torch.Tensor) -> torch.Tensor:
        """Equal states give equal words."""
        data = states.contiguous().view(-1).view(torch.uint8)
        if data.storage_offset() % 8 or data.data_ptr() % 8:
            data = data.clone()
        if self._n_bytes in _SHORT_WORDS:
            return data.view(_SHORT_WORDS[self._n_bytes]).long()[:, None]
        if self._n_bytes % 8:
            data = torch.nn.functional.pad(data.view(-1, self._n_bytes), (0, -self._n_bytes % 8))
        return data.view(-1).view(torch.int64).view(-1, self.nodes.words.shape[1])

    def new_parents(self, n: int) -> Parents:
        nodes = self.nodes
        return Parents(
            empty(nodes.words, n, nodes.words.shape[1]),
            empty(nodes.links, n),
            empty(nodes.problems, n),
            empty(nodes.costs, n),
        )

    def _reserve(self, n: int) -> None:
        if n > (room := len(self.nodes.goals)):
            check_size(n, "states")
            room = max(n, _LEAST_ROOM, min(_SMALL_GROWTH * room, _SMALL), int(_GROWTH * room))
            for name in Nodes._fields:  # one at a time, so that only one old copy exists
                old = getattr(self.nodes, name)
                self.nodes = self.nodes._replace(**{name: empty(old, room, *old.shape[1:])})
                getattr(self.nodes, name)[: self.size] = old[: self.size]
        if n > _MAX_LOAD * len(self._slots):
            room = max(2 * n, _LEAST_ROOM, min(_SMALL_GROWTH * n, _SMALL))
            self._slots = self._kernels.rehash(self._slots, min(int(room / _MAX_LOAD), _MOST_SLOTS))

    def absorb(
        self, parents: Parents, children: torch.Tensor, steps: torch.Tensor, tally: torch.Tensor
    ) -> torch.Tensor:
        """Returns a buffer that begins with the nodes that got a cheaper route. `describe` must follow for the new."""
        self._reserve(self.size + steps.numel())
        table = Table(self._slots, self.size, HASH_MASK)
        return self._kernels.absorb(self.nodes, table, parents, Children(self._as_words(children), steps), tally)

    def describe(self, goals: torch.Tensor, estimates: torch.Tensor) -> None:
        """Completes the next new nodes."""
        n_estimates = estimates.shape[1]
        costs = self.nodes.costs
        if n_estimates != self.nodes.estimates.shape[1]:  # the first action values tell how many moves there are
            self.nodes = self.nodes._replace(estimates=empty(costs, len(costs), n_estimates))
        rows = slice(self.size, self.size + len(goals))
        self.nodes.goals[rows] = goals
        self.nodes.estimates[rows] = estimates
        self.size = rows.stop

    def cheapest_goals(self, n_problems: int) -> np.ndarray:
        """For each problem the first of its cheapest goals, or -1."""
        goals = self.nodes.goals[: self.size].nonzero()[:, 0]
        problems, costs, numbers = map(to_host, (self.nodes.problems[goals], self.nodes.costs[goals], goals))
        order = np.lexsort((costs, problems))
        ends = np.full(n_problems, -1)
        order = order[np.isfinite(costs[order])]
        solved, first = np.unique(problems[order], return_index=True)
        ends[solved] = numbers[order[first]]
        return ends

    def routes(self, ends: np.ndarray) -> list[Route]:
        """The route from a start to each end. For -1 it is empty, and costs inf."""
        links = to_host(self.nodes.links[: self.size])
        visited, lengths = _trace_back(links, ends)
        moves = links[visited]
        on_device = torch.from_numpy(visited).to(self.device)
        states = self.as_states(self.nodes.words[on_device]).split(lengths.tolist())
        all_actions = torch.from_numpy(moves[moves >= 0] % 2**ACTION_BITS).to(self.device)
        actions = all_actions.split(np.maximum(lengths - 1, 0).tolist())
        steps = self.nodes.steps[on_device].tolist()
        bounds = [0, *np.cumsum(lengths).tolist()]
        costs = (sum(steps[lo:hi]) if lo < hi else math.inf for lo, hi in itertools.pairwise(bounds))
        return list(map(Route, states, actions, costs))
