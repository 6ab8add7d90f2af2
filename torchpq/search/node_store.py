"""The nodes of a search: each distinct state once, with the cheapest known route to it."""

import collections
import math

import numpy as np
import torch

from torchpq_kernels.interface import Kernels
from torchpq_kernels.search_layout import ACTION_BITS, Children, HashTable, Nodes, Parents, SearchKernels
from torchpq_kernels.tensors import empty

from .._core.backend import check_size
from .results import Moves, Route, RouteLog, compact_rows, to_host, trace_routes

HASH_MASK = -1
_SHORT_WORDS = {1: torch.int8, 2: torch.int16, 4: torch.int32}
_NUMBER_BITS = 2**32 - 1  # the bits of a table slot that hold its node
_MAX_LOAD = 0.6
_MAX_SLOTS = 2**31 - 2**10
# Growing copies the arrays. A small store grows fast to copy less often, and a large one slowly to bound its memory.
_MIN_CAPACITY = 2**10
_SMALL = 2**20
_SMALL_GROWTH = 4
_GROWTH = 1.4


class NodeStore:
    def __init__(self, like: torch.Tensor, kernels: Kernels, *, reopen: bool, history: int | None) -> None:
        """Makes an empty store for states such as those of the batch `like`."""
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
        self._parent_columns = self.nodes.links, self.nodes.problems, floats
        # Like `nodes.costs`, but -inf for closed nodes, which no route can then improve.
        self._cost_limits = None if reopen else floats
        self._history = history
        self._route_log = None if history is None else RouteLog(Moves(words, self.nodes.links, floats))
        self._step_starts = collections.deque([0])  # the first node of each step in the history

    def as_states(self, words: torch.Tensor) -> torch.Tensor:
        if self._n_bytes in _SHORT_WORDS:
            words = words.to(_SHORT_WORDS[self._n_bytes])
        elif self._n_bytes % 8:
            words = words.view(torch.uint8)[:, : self._n_bytes].contiguous()
        states = words.view(self._dtype)
        return states if states.shape[1:] == self._shape else states.view(words.shape[0], *self._shape)

    def _as_words(self, states: torch.Tensor) -> torch.Tensor:
        """The words of all states, as a vector. Equal states give equal words."""
        data = states.contiguous().view(-1)
        if data.storage_offset() % 8 or data.data_ptr() % 8 or data.stride() != (1,):
            data = data.clone(memory_format=torch.contiguous_format)
        if self._n_bytes in _SHORT_WORDS:
            return data.view(_SHORT_WORDS[self._n_bytes]).long()
        if self._n_bytes % 8:
            rows = data.view(torch.uint8).view(-1, self._n_bytes)
            data = torch.nn.functional.pad(rows, (0, -self._n_bytes % 8)).view(-1)
        return data.view(torch.int64)

    def new_parents(self, n: int) -> Parents:
        """Returns room for `n` parents.

        Their words are new, so `expand` may have them. The rest is reused if it fits.
        """
        nodes = self.nodes
        if self._parent_columns[0].shape[0] != n:
            self._parent_columns = empty(nodes.links, n), empty(nodes.problems, n), empty(nodes.costs, n)
        return Parents(empty(nodes.words, n, nodes.words.shape[1]), *self._parent_columns)

    def _min_capacity(self, capacity: int) -> int:
        """A floor on the next capacity. A beam with a history soon stops growing, so it skips the fast growth."""
        return max(_MIN_CAPACITY, min(_SMALL_GROWTH * capacity, _SMALL) if self._history is None else 0)

    def _reserve(self, n: int) -> None:
        if n > (capacity := self.nodes.goals.shape[0]):
            check_size(n, "states")
            capacity = max(n, self._min_capacity(capacity), int(_GROWTH * capacity))
            for name in Nodes._fields:  # one at a time, so that only one old copy exists
                old = getattr(self.nodes, name)
                self.nodes = self.nodes._replace(**{name: empty(old, capacity, *old.shape[1:])})
                getattr(self.nodes, name)[: self.size] = old[: self.size]
            if self._cost_limits is not None:
                new_limits = empty(self._cost_limits, capacity - self.size)
                self._cost_limits = torch.cat([self._cost_limits[: self.size], new_limits])
        if n > _MAX_LOAD * self._slots.shape[0]:
            capacity = max(2 * n, self._min_capacity(n))
            self._slots = self._kernels.rehash(self._slots, min(int(capacity / _MAX_LOAD), _MAX_SLOTS))

    def insert_children(
        self, parents: Parents, children: torch.Tensor, move_costs: torch.Tensor, launchers: SearchKernels
    ) -> torch.Tensor:
        """Returns a buffer that begins with the improved nodes. New nodes then need `set_estimates`."""
        self._reserve(self.size + move_costs.numel())
        table = HashTable(self._slots, self.size, HASH_MASK)
        nodes = self.nodes if self._cost_limits is None else self.nodes._replace(costs=self._cost_limits)
        batch = Children(self._as_words(children), move_costs)
        return launchers.insert_children(nodes, table, parents, batch)

    def commit_costs(self, improved: torch.Tensor, n: int) -> None:
        """Copies the cost limits to the nodes' costs. Without reopening, `insert_children` lowers only the limits."""
        if self._cost_limits is not None:
            self.nodes.costs[improved[:n]] = self._cost_limits[improved[:n]]

    def close(self, parents: Parents) -> Parents:
        """Marks these nodes closed, and drops duplicates: two entries of one node whose f rounded to the same value."""
        assert self._cost_limits is not None
        nodes = parents.links >> ACTION_BITS
        self._cost_limits[nodes] = -math.inf
        self.nodes.estimates[nodes, parents.links % 2**ACTION_BITS] = math.inf
        links, order = parents.links.sort(stable=True)
        if not len(repeats := order[1:][links[1:] == links[:-1]]):
            return parents
        is_first = torch.ones_like(order, dtype=torch.bool).index_fill_(0, repeats, 0)
        return Parents(*(column[is_first] for column in parents))

    def log_step(self, parents: Parents) -> Parents:
        """Ends a step of a beam with a history. Returns the parents, with their links pointing into the route log."""
        assert self._route_log is not None and self._history is not None
        self._route_log.reserve(len(parents.links), self.nodes.links[: self.size])
        nodes = parents.links >> ACTION_BITS
        rows = self._route_log.add(Moves(parents.words, self.nodes.links[nodes], self.nodes.move_costs[nodes]))
        self._step_starts.append(self.size)
        if len(self._step_starts) > self._history + 1:
            self._step_starts.popleft()
            self._forget_before(self._step_starts[0])
        return parents._replace(links=rows << ACTION_BITS | parents.links % 2**ACTION_BITS)

    def _forget_before(self, first: int) -> None:
        """Drops the nodes before `first`, except goals. This renumbers the others, so the open lists must be empty."""
        is_kept = self.nodes.goals[: self.size].clone()
        is_kept[first:] = True
        kept = is_kept.nonzero()[:, 0]
        compact_rows(self.nodes, kept)
        slots = self._slots[self._slots != 0]
        new_numbers = (is_kept.cumsum(0) * is_kept)[(slots & _NUMBER_BITS) - 1]
        self._slots = self._kernels.rehash((slots & ~_NUMBER_BITS | new_numbers) * (new_numbers > 0), len(self._slots))
        self._step_starts = collections.deque(start - (self.size - len(kept)) for start in self._step_starts)
        self.size = len(kept)

    def set_estimates(self, goals: torch.Tensor, estimates: torch.Tensor) -> None:
        """Stores the goal flags and the estimates of the next new nodes, which then count in `size`."""
        n_estimates = estimates.shape[1]
        costs = self.nodes.costs
        if n_estimates != self.nodes.estimates.shape[1]:  # the first action values tell how many moves there are
            self.nodes = self.nodes._replace(estimates=empty(costs, len(costs), n_estimates))
        rows = slice(self.size, self.size + goals.shape[0])
        self.nodes.goals[rows] = goals
        self.nodes.estimates[rows] = estimates
        self.size = rows.stop

    def cheapest_goals(self, n_problems: int) -> np.ndarray:
        """Returns the first of each problem's cheapest goals, or -1."""
        goals = self.nodes.goals[: self.size].nonzero()[:, 0]
        problems, costs, numbers = map(to_host, (self.nodes.problems[goals], self.nodes.costs[goals], goals))
        order = np.lexsort((costs, problems))
        ends = np.full(n_problems, -1)
        order = order[np.isfinite(costs[order])]
        solved, first = np.unique(problems[order], return_index=True)
        ends[solved] = numbers[order[first]]
        return ends

    def routes(self, ends: np.ndarray) -> list[Route]:
        """The route from a start to each of these nodes. For -1 it is empty, and costs inf."""
        moves = Moves(*(column[: self.size] for column in (self.nodes.words, self.nodes.links, self.nodes.move_costs)))
        if self._route_log is not None:
            moves, ends = self._route_log.followed_by(moves, ends)
        return trace_routes(moves, ends, self.as_states)
