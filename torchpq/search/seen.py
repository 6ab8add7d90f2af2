"""The nodes of a search: each distinct state once, with the cheapest known route to it."""

import math

import numpy as np
import torch

from torchpq_kernels.memory import empty
from torchpq_kernels.nodes import Moves, Nodes

from .._core.backend import check_size, kernels, launching_on

HASH_MASK = -1  # the bits of the hash that count; fewer make it collide, which only costs time
_MAX_LOAD = 0.6
_GROWTH = 1.4


class Seen:
    def __init__(self, like: torch.Tensor, backend: str) -> None:
        """`like` is a batch of states."""
        self._shape, self._dtype, self.device = like.shape[1:], like.dtype, like.device
        self._n_bytes = math.prod(self._shape) * like.itemsize
        self._backend, self.size = backend, 0
        kinds = torch.int32, torch.float64, torch.float64, torch.int64
        words = like.new_empty((0, -(-self._n_bytes // 8)), dtype=torch.int64)
        self.nodes = Nodes(words, *(like.new_empty(0, dtype=kind) for kind in kinds))
        self.estimates = like.new_empty(0, dtype=torch.float64)  # weight * h
        self.goals = like.new_empty(0, dtype=torch.bool)
        self._table = words.new_zeros(1)

    def states(self, nodes: torch.Tensor) -> torch.Tensor:
        data = self.nodes.words.index_select(0, nodes).view(torch.uint8)[:, : self._n_bytes]
        return data.contiguous().view(self._dtype).view(len(nodes), *self._shape)

    def _words(self, states: torch.Tensor) -> torch.Tensor:
        data = states.contiguous().view(-1).view(torch.uint8).view(-1, self._n_bytes)
        if self._n_bytes % 8 or data.storage_offset() % 8 or data.data_ptr() % 8:
            padded = data.new_zeros(len(data), 8 * self.nodes.words.shape[1])
            padded[:, : self._n_bytes] = data
            data = padded
        return data.view(-1).view(torch.int64).view(len(data), -1)

    def _grown(self, old: torch.Tensor, room: int) -> torch.Tensor:
        new = empty(old, room, *old.shape[1:])
        new[: self.size] = old[: self.size]
        return new

    def _reserve(self, n: int) -> None:
        if n > len(self.goals):
            check_size(n, "states")
            room = max(n, int(_GROWTH * len(self.goals)))
            for name in Nodes._fields:  # one at a time, so that only one old copy exists
                self.nodes = self.nodes._replace(**{name: self._grown(getattr(self.nodes, name), room)})
            self.estimates, self.goals = self._grown(self.estimates, room), self._grown(self.goals, room)
        if n > _MAX_LOAD * len(self._table):
            n_slots = min(int(2 * n / _MAX_LOAD), 2**31 - 2**10)
            self._table = kernels(self._backend).rehash(self._table, n_slots)

    def absorb(
        self,
        children: torch.Tensor,
        steps: torch.Tensor,
        parents: torch.Tensor,
        problems: torch.Tensor,
        costs: torch.Tensor,
        tally: torch.Tensor,
    ) -> torch.Tensor:
        """Returns a buffer that begins with the nodes that got a cheaper route. The caller adds the new to `size`."""
        with launching_on(self.device):
            self._reserve(self.size + steps.numel())
            moves = Moves(self._words(children), steps, parents, problems, costs)
            module = kernels(self._backend)
            return module.absorb(self.nodes, self._table, self.size, moves, HASH_MASK, tally)

    def routes(self, ends: list[int], n_actions: int) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """The nodes and the actions from a start to each end."""
        links, routes = self.nodes.links[: self.size].cpu().numpy(), []
        for end in ends:
            nodes = [end]
            while links[nodes[-1]] >= 0:
                nodes.append(links[nodes[-1]] // n_actions)
            route = np.array(nodes[::-1], np.int64)
            actions = links[route[1:]] % n_actions
            routes.append((torch.from_numpy(route).to(self.device), torch.from_numpy(actions).to(self.device)))
        return routes
