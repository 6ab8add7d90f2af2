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
from .results import SearchResult, Status, to_host

_MAX_ARRIVALS = 2 ** (63 - layout.NODE_BITS)
# A beam with a history holds so little that the callbacks' temporaries dominate its peak memory. Small chunks bound
# those, and are no slower on a CPU.
_CPU_CHUNK_WITH_HISTORY = 2**12
_PUSHES_PER_EXPANSION = 4  # a typical number, which tunes the heap


@dataclass
class Settings:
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

    def __post_init__(self) -> None:
        if not 0 <= self.weight < math.inf:
            raise ValueError(f"weight must be finite and not negative, not {self.weight}")
        if self.time_limit is not None and not self.time_limit >= 0:
            raise ValueError(f"time_limit must be zero or more seconds, not {self.time_limit}")
        self.batch_size = as_count(self.batch_size, "width" if self.is_beam else "batch_size", 1)
        self.weight = float(self.weight)
        self.chunk_size = as_count(self.chunk_size, "chunk_size", 1)
        self.max_nodes = None if self.max_nodes is None else as_count(self.max_nodes, "max_nodes", 1)
        self.max_steps = None if self.max_steps is None else as_count(self.max_steps, "max_steps")
        self.history = None if self.history is None else as_count(self.history, "history")
        self.cutoff = None if self.cutoff is None else float(refuse_mask(self.cutoff, "cutoff"))
        if self.cutoff is not None and not self.cutoff >= 0:
            raise ValueError(f"cutoff must be zero or more, not {self.cutoff}")


def _new_open_lists(backend: str, device: torch.device, n_problems: int, settings: Settings) -> IndexHeap:
    """The open list of a single best-first search may be vast, so it gets a whole bucket heap."""
    if n_problems == 1 and not settings.is_beam:
        return new_index_heap(backend, _PUSHES_PER_EXPANSION * settings.batch_size, torch.float64, device)
    return new_index_heaps(backend, n_problems, device)


class Search:
    """The host keeps its state of all problems in arrays, so that no step loops over them in Python."""

    def __init__(self, starts: torch.Tensor, callbacks: Callbacks, settings: Settings, backend: str) -> None:
        self._deadline = time.monotonic() + (math.inf if settings.time_limit is None else settings.time_limit)
        self._callbacks = callbacks
        self._settings = settings
        self._kernels = kernels(backend)
        self._chunk_size = settings.chunk_size
        if settings.history is not None and starts.is_cpu:
            self._chunk_size = min(settings.chunk_size, _CPU_CHUNK_WITH_HISTORY)
        n = len(starts)
        self.store = NodeStore(starts, self._kernels, reopen=settings.reopen, history=settings.history)
        self.active = np.arange(n)
        self._open = _new_open_lists(backend, starts.device, n, settings)
        self._calling_stream = CallingStream(starts.device)
        self._sizes = np.zeros(n, np.int64)  # of the open lists
        self._min_dropped_f = np.full(n, math.inf)  # a lower bound on the f of entries that were dropped
        self._min_cut_cost = starts.new_full((n,), math.inf, dtype=torch.float64)  # among routes cut off
        self._limits: dict[int, Status] = {}
        self._first_f = np.full(n, math.inf)  # the start's f, in a search without reopening
        self._n_repeats = np.zeros(n, np.int64)  # duplicates that were counted as expanded, and then dropped
        self._n_steps = self._n_arrivals = 0
        self._host_counters = np.zeros((n, layout.N_COLUMNS), np.int64)  # the counters as last read
        self._host_counters.view(np.float64)[:, layout.BEST] = math.inf
        self._counters = torch.from_numpy(self._host_counters.copy()).to(starts.device)
        roots = self.store.new_parents(n)
        roots.links[:] = -1
        roots.costs[:] = 0
        roots.problems[:] = torch.arange(n, device=starts.device)
        self._add_children(roots, starts, roots.costs[:, None])

    def step(self) -> None:
        self._stop_at_limits()
        self._n_steps += 1
        if not len(self.active):
            return
        parents, may_improve = self._take(self.active, self._settings.batch_size)
        if self._settings.is_beam:
            cut = self.active[self._sizes[self.active] > 0]
            self._lower_dropped_f(cut, layout.LAST_F)
            self._sizes[cut] = 0
        if not self._settings.reopen:
            parents = self._close(parents)
        self.active = self.active[may_improve]
        if len(parents.costs):
            self._expand(parents if self._settings.history is None else self.store.log_step(parents))
        self.active = self.active[self._sizes[self.active] > 0]

    @property
    def n_generated(self) -> int:
        return int(self._host_counters[:, layout.N_GENERATED].sum())

    def _close(self, parents: Parents) -> Parents:
        """Closes the parents. Without reopening, cheaper routes are ignored, so only the start's f is a lower bound."""
        if self._n_steps == 1:
            self._first_f[self.active] = self._floats(self.active, layout.FIRST_F)
        distinct = self.store.close(parents)
        if len(distinct.costs) < len(parents.costs):
            for problems, sign in (parents.problems, 1), (distinct.problems, -1):
                self._n_repeats += sign * np.bincount(to_host(problems), minlength=len(self._sizes))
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

    def _read_counters(self, problems: np.ndarray) -> tuple[np.ndarray, int]:
        """Waits for the device. Returns how much these problems' counters have grown, and the error flags."""
        counters = to_host(self._counters)
        now = counters[problems]
        grown = now - self._host_counters[problems]
        self._host_counters[problems] = now
        return grown, counters[0, layout.FAULTS]

    def _floats(self, problems: np.ndarray, column: int) -> np.ndarray:
        return self._host_counters.view(np.float64)[problems, column]

    def _lower_dropped_f(self, problems: np.ndarray, column: int) -> None:
        self._min_dropped_f[problems] = np.minimum(self._min_dropped_f[problems], self._floats(problems, column))

    def _take(self, problems: np.ndarray, k: int) -> tuple[Parents, np.ndarray]:
        """Extracts each problem's best `k`. Returns those to expand, and which problems may yet find a cheaper goal."""
        counts = np.minimum(self._sizes[problems], min(k, MAX_ITEMS))
        segments = Segments(problems, self._sizes[problems], counts)
        with self._calling_stream:
            keys, f = self._open.take(int(counts.sum()), segments, remove=True)
            taken = Entries(as_index_tensor(keys), f)
        self._sizes[problems] -= counts
        parents = self.store.new_parents(len(taken.keys))
        self._kernels.filter_stale(self.store.nodes, taken, self._settings.weight, self._counters, parents)
        grown, faults = self._read_counters(problems)
        if faults & layout.NAN_ESTIMATE:
            name = "heuristic" if self._callbacks.action_values is None else "action_values"
            raise ValueError(f"{name} returned NaN")
        n = int(grown[:, layout.N_EXPANDED].sum())
        parents = parents if n == len(taken.keys) else Parents(*(column[:n] for column in parents))
        return parents, self._floats(problems, layout.FIRST_F) < self._floats(problems, layout.BEST)

    def _stop_at_limits(self) -> None:
        settings = self._settings
        if settings.max_nodes is not None:
            self._stop(self._host_counters[self.active, layout.N_GENERATED] > settings.max_nodes, "max_nodes")
        if self._n_steps == settings.max_steps:
            self._stop(self.active >= 0, "max_steps")
        if time.monotonic() >= self._deadline:
            self._stop(self.active >= 0, "time_limit")

    def _stop(self, which: np.ndarray, limit: Status) -> None:
        """Stops these problems. Each one's best open entry gives its lower bound, and may yet prove it solved."""
        if len(problems := self.active[which]):
            n_expanded = self._host_counters[problems, layout.N_EXPANDED]
            _, may_improve = self._take(problems, 1)
            self._host_counters[problems, layout.N_EXPANDED] = n_expanded
            self.active = self.active[~which]
            self._lower_dropped_f(problems, layout.FIRST_F)
            self._limits |= dict.fromkeys(problems[may_improve].tolist(), limit)

    def _add_children(self, parents: Parents, children: torch.Tensor, move_costs: torch.Tensor) -> None:
        """Inserts the children, evaluates the new ones, and queues those that got a cheaper route."""
        store = self.store
        active = self.active
        improved = store.insert_children(parents, children, move_costs, self._counters)
        grown, faults = self._read_counters(active)
        if faults & layout.BAD_COST:
            raise ValueError(f"expand returned a cost that is {'NaN' if move_costs.isnan().any() else 'negative'}")
        self._evaluate(store.size + int(grown[:, layout.N_GENERATED].sum()))
        if n_improved := int(grown[:, layout.N_IMPROVED].sum()):
            store.commit_costs(improved[:n_improved])
            counts = grown[:, layout.N_IMPROVED] * store.nodes.estimates.shape[1]
            check_size(int((self._sizes[active] + counts).sum()), "open entries")
            entries = self._kernels.make_entries(
                store.nodes, improved[:n_improved], self._n_arrivals, self._settings.weight, self._counters
            )
            self._n_arrivals += len(entries.keys)
            if self._n_arrivals >= _MAX_ARRIVALS:
                raise OverflowError(f"a search can queue at most {_MAX_ARRIVALS:,} entries in all")
            self._push(entries, Segments(active, self._sizes[active], counts))

    def _push(self, entries: Entries, segments: Segments) -> None:
        with self._calling_stream:
            self._open.push(entries.keys, entries.f, segments)
        self._sizes[segments.heaps] += segments.counts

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
        routes = self.store.routes(self.store.cheapest_goals(len(self._sizes)))
        # Under a weight above 1, an entry's f is at most that many times the cost of any solution through it.
        min_f = np.minimum(np.minimum(self._min_dropped_f, self._first_f), [route.cost for route in routes])
        min_cut_cost = np.full(len(routes), math.inf) if self._settings.cutoff is None else to_host(self._min_cut_cost)
        bounds = np.minimum(min_f.clip(0) / max(self._settings.weight, 1), min_cut_cost).tolist()
        expanded = (self._host_counters[:, layout.N_EXPANDED] - self._n_repeats).tolist()
        generated = self._host_counters[:, layout.N_GENERATED].tolist()
        statuses = [self._status(i, route.cost, min_cut_cost[i]) for i, route in enumerate(routes)]
        states, actions, costs = zip(*routes, strict=True)
        return list(map(SearchResult, statuses, costs, states, actions, expanded, generated, bounds))
