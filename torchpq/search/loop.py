"""The loop of every search: extract each problem's best open entries, expand them together, and queue the children.

This is batched A*. A goal is not expanded, but becomes its problem's incumbent solution. A problem is solved once no
open entry has an f below that cost, which makes the result optimal at any batch size. A beam search drops the entries
that a step does not extract.
"""

import math
import time
from dataclasses import dataclass

import numpy as np
import torch

from torchpq_kernels import search_layout as layout
from torchpq_kernels.queue_layout import as_index_tensor
from torchpq_kernels.search_layout import Entries, Parents, Segments

from .._core.backend import MAX_ITEMS, check_size, kernels
from .._core.inputs import as_count
from .._core.masks import refuse_mask
from .._core.streams import CallingStream
from ..heap.index_heap import IndexHeap, new_index_heap, new_index_heaps
from .callbacks import Callbacks
from .node_store import NodeStore
from .problems import Problems
from .results import SearchResult, Status, to_host

_MAX_ARRIVALS = 2 ** (63 - layout.NODE_BITS)
# A beam with a history holds so little that the callbacks' temporaries dominate its peak memory. Small chunks bound
# those, and are no slower on a CPU.
_CPU_CHUNK_WITH_HISTORY = 2**12
_PUSHES_PER_EXPANSION = 4  # a typical number, which tunes the heap


@dataclass
class SearchSettings:
    batch_size: int
    weight: float
    chunk_size: int
    max_nodes: int | None
    time_limit: float | None
    max_steps: int | None = None
    is_beam: bool = False
    cutoff: float | None = None
    reopen: bool = True
    history: int | None = None
    pad: bool = False

    def __post_init__(self) -> None:
        if not 0 <= self.weight < math.inf:
            raise ValueError(f"weight must be finite and not negative, not {self.weight}")
        if self.time_limit is not None and not self.time_limit >= 0:
            raise ValueError(f"time_limit must be zero or more seconds, not {self.time_limit}")
        if self.pad and not self.reopen:
            raise ValueError("pad=True saves no wait with reopen=False, which must know the states that it closes")
        self.batch_size = as_count(self.batch_size, "width" if self.is_beam else "batch_size", 1)
        self.weight = float(self.weight)
        self.chunk_size = as_count(self.chunk_size, "chunk_size", 1)
        self.max_nodes = None if self.max_nodes is None else as_count(self.max_nodes, "max_nodes", 1)
        self.max_steps = None if self.max_steps is None else as_count(self.max_steps, "max_steps")
        self.history = None if self.history is None else as_count(self.history, "history")
        self.cutoff = None if self.cutoff is None else float(refuse_mask(self.cutoff, "cutoff"))
        if self.cutoff is not None and not self.cutoff >= 0:
            raise ValueError(f"cutoff must be zero or more, not {self.cutoff}")


def _new_open_lists(backend: str, device: torch.device, n_problems: int, settings: SearchSettings) -> IndexHeap:
    """Makes the open lists. The open list of a single best-first search may be vast, so it gets a whole bucket heap."""
    if n_problems == 1 and not settings.is_beam:
        return new_index_heap(backend, _PUSHES_PER_EXPANSION * settings.batch_size, torch.float64, device)
    return new_index_heaps(backend, n_problems, device)


class Search:
    """A step waits for the device twice: for the number of parents, and for that of their new children.

    With `pad` it skips the first wait, and `expand` gets a row for every entry that was extracted. The rows of
    stale entries then repeat a parent of the first step, which changes nothing.
    """

    def __init__(self, starts: torch.Tensor, callbacks: Callbacks, settings: SearchSettings, backend: str) -> None:
        self._deadline = time.monotonic() + (math.inf if settings.time_limit is None else settings.time_limit)
        self._callbacks = callbacks
        self._settings = settings
        self._chunk_size = settings.chunk_size
        if settings.history is not None and starts.is_cpu:
            self._chunk_size = min(settings.chunk_size, _CPU_CHUNK_WITH_HISTORY)
        n = len(starts)
        self.store = NodeStore(starts, kernels(backend), reopen=settings.reopen, history=settings.history)
        self.problems = Problems(n, starts.device)
        self.n_generated = 0
        self._launchers = kernels(backend).prepare_search(self.problems.counters, settings.weight)
        self._open = _new_open_lists(backend, starts.device, n, settings)
        self._calling_stream = CallingStream(starts.device)
        self._min_dropped_f = np.full(n, math.inf)  # a lower bound on the f of entries that were dropped
        self._min_cut_cost = starts.new_full((n,), math.inf, dtype=torch.float64)  # among routes cut off
        self._limits: dict[int, Status] = {}
        self._first_f = np.full(n, math.inf)  # the start's f, in a search without reopening
        self._n_unexpanded = np.zeros(n, np.int64)  # entries that were counted as expanded, and then dropped
        self._padding_link: int | None = None
        self._n_steps = 0
        self._n_arrivals = 0
        roots = self.store.new_parents(n)
        roots.links[:] = -1
        roots.costs[:] = 0
        roots.problems[:] = torch.arange(n, device=starts.device)
        self._add_children(roots, starts, roots.costs[:, None])

    def step(self) -> None:
        self._stop_at_limits()
        self._n_steps += 1
        problems = self.problems
        settings = self._settings
        if not len(problems.active):
            return
        counts = np.minimum(problems.sizes, min(settings.batch_size, MAX_ITEMS))
        parents = self._take(Segments(problems.active, problems.sizes, counts))
        problems.sizes = problems.sizes - counts
        if self._padding_link is None:
            parents = self._without_padding(parents)
        if settings.is_beam:
            self._lower_dropped_f(problems.sizes > 0, layout.LAST_F)
            problems.sizes[:] = 0
        if not settings.reopen:
            parents = self._close(parents)
        if parents.costs.shape[0]:
            self._expand(parents if settings.history is None else self.store.log_step(parents))
        problems.keep(np.logical_and(problems.may_improve(), problems.sizes))

    def _take(self, segments: Segments) -> Parents:
        """Extracts the best entries of some problems. Returns those to expand, followed by padding."""
        n = int(np.add.reduce(segments.counts))
        with self._calling_stream:
            keys, f = self._open.take(n, segments, remove=True)
        parents = self.store.new_parents(n)
        taken = Entries(as_index_tensor(keys), f)
        self._launchers.filter_stale(self.store.nodes, taken, self._padding_link or 0, parents)
        return parents

    def _without_padding(self, parents: Parents) -> Parents:
        n = int(np.add.reduce(self._read_counters()[:, layout.N_EXPANDED]))
        if n and self._settings.pad:
            self._padding_link = int(parents.links[0])
        return parents if n == parents.costs.shape[0] else Parents(*(column[:n] for column in parents))

    def _close(self, parents: Parents) -> Parents:
        """Closes the parents. Without reopening, cheaper routes are ignored, so only the start's f is a lower bound."""
        if self._n_steps == 1:
            self._first_f[self.problems.active] = self.problems.floats(layout.FIRST_F)
        distinct = self.store.close(parents)
        if len(distinct.costs) < len(parents.costs):
            for problems, sign in (parents.problems, 1), (distinct.problems, -1):
                self._n_unexpanded += sign * np.bincount(to_host(problems), minlength=len(self._n_unexpanded))
        return distinct

    def _expand(self, parents: Parents) -> None:
        children, move_costs = self._callbacks.children(self.store.as_states(parents.words), parents.problems)
        if self._callbacks.action_values is not None:  # Q* takes only the entry's own move
            moves = torch.arange(len(move_costs), device=move_costs.device), parents.links % 2**layout.ACTION_BITS
            children = children[moves]
            move_costs = move_costs[moves][:, None]
        if self._settings.cutoff is not None:
            costs = parents.costs[:, None] + move_costs
            is_cut = costs > self._settings.cutoff
            min_costs = costs.where(is_cut, math.inf).amin(1)
            self._min_cut_cost.scatter_reduce_(0, parents.problems.long(), min_costs, "amin")
            move_costs = move_costs.masked_fill(is_cut, math.inf)
        self._add_children(parents, children, move_costs)

    def _read_counters(self) -> np.ndarray:
        grown = self.problems.read_counters()
        if self.problems.faults & layout.NAN_ESTIMATE:
            name = "heuristic" if self._callbacks.action_values is None else "action_values"
            raise ValueError(f"{name} returned NaN")
        return grown

    def _lower_dropped_f(self, which: np.ndarray, column: int) -> None:
        numbers = self.problems.active[which]
        self._min_dropped_f[numbers] = np.minimum(self._min_dropped_f[numbers], self.problems.floats(column)[which])

    def _stop_at_limits(self) -> None:
        settings = self._settings
        if settings.max_nodes is not None:
            self._stop(self.problems.latest[:, layout.N_GENERATED] > settings.max_nodes, "max_nodes")
        if self._n_steps == settings.max_steps:
            self._stop(self.problems.active >= 0, "max_steps")
        if time.monotonic() >= self._deadline:
            self._stop(self.problems.active >= 0, "time_limit")

    def _stop(self, which: np.ndarray, limit: Status) -> None:
        """Stops these problems. Each one's best open entry gives its lower bound, and may yet prove it solved."""
        problems = self.problems
        if len(numbers := problems.active[which]):
            self._take(Segments(numbers, problems.sizes[which], np.ones_like(numbers)))
            self._n_unexpanded[problems.active] += self._read_counters()[:, layout.N_EXPANDED]
            self._lower_dropped_f(which, layout.FIRST_F)
            self._limits |= dict.fromkeys(problems.active[which & problems.may_improve()].tolist(), limit)
            problems.keep(~which)

    def _add_children(self, parents: Parents, children: torch.Tensor, move_costs: torch.Tensor) -> None:
        """Inserts the children, evaluates the new ones, and queues those that got a cheaper route."""
        store = self.store
        improved = store.insert_children(parents, children, move_costs, self._launchers)
        grown = self._read_counters()
        if self.problems.faults & layout.BAD_COST:
            raise ValueError(f"expand returned a cost that is {'NaN' if move_costs.isnan().any() else 'negative'}")
        totals = np.add.reduce(grown).tolist()
        self.n_generated += totals[layout.N_GENERATED]
        self._evaluate(store.size + totals[layout.N_GENERATED])
        if n_improved := totals[layout.N_IMPROVED]:
            store.commit_costs(improved, n_improved)
            self._push(improved, n_improved, grown[:, layout.N_IMPROVED])

    def _push(self, improved: torch.Tensor, n_improved: int, n_of_each_problem: np.ndarray) -> None:
        problems = self.problems
        n_moves = self.store.nodes.estimates.shape[1]
        segments = Segments(problems.active, problems.sizes, n_of_each_problem * n_moves)
        problems.sizes = problems.sizes + segments.counts
        first_arrival = self._n_arrivals
        self._n_arrivals += n_improved * n_moves
        if self._n_arrivals > MAX_ITEMS:
            check_size(int(problems.sizes.sum()), "open entries")
        if self._n_arrivals >= _MAX_ARRIVALS:
            raise OverflowError(f"a search can queue at most {_MAX_ARRIVALS:,} entries in all")
        entries = self._launchers.make_entries(self.store.nodes, improved, n_improved, first_arrival)
        with self._calling_stream:
            self._open.push(entries.keys, entries.f, segments)

    def _evaluate(self, end: int) -> None:
        store = self.store
        while store.size < end:
            rows = slice(store.size, min(store.size + self._chunk_size, end))
            states = store.as_states(store.nodes.words[rows])
            problems = store.nodes.problems[rows]
            store.set_estimates(self._callbacks.goals(states, problems), self._callbacks.estimates(states, problems))

    def _status(self, problem: int, cost: float, min_cut_cost: float) -> Status:
        if cost < math.inf and (self._settings.is_beam or problem not in self._limits):
            return "found"
        if problem in self._limits:
            return self._limits[problem]
        if self._min_dropped_f[problem] < math.inf:
            return "beam_empty"
        return "no_path" if min_cut_cost == math.inf else "cutoff"

    def results(self) -> list[SearchResult]:
        routes = self.store.routes(self.store.cheapest_goals(len(self.problems.final)))
        # Under a weight above 1, an entry's f is at most that many times the cost of any solution through it.
        min_f = np.minimum(np.minimum(self._min_dropped_f, self._first_f), [route.cost for route in routes])
        min_cut_cost = np.full(len(routes), math.inf) if self._settings.cutoff is None else to_host(self._min_cut_cost)
        bounds = np.minimum(min_f.clip(0) / max(self._settings.weight, 1), min_cut_cost).tolist()
        expanded = (self.problems.final[:, layout.N_EXPANDED] - self._n_unexpanded).tolist()
        generated = self.problems.final[:, layout.N_GENERATED].tolist()
        statuses = [self._status(i, route.cost, min_cut_cost[i]) for i, route in enumerate(routes)]
        states, actions, costs = zip(*routes, strict=True)
        return list(map(SearchResult, statuses, costs, states, actions, expanded, generated, bounds))
