"""The heap's operations on one level, each one launch: post a batch of signals, take the least entries, resolve."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ..primitives.codes import code_dtype, decode, largest
from ..primitives.compact import Compacted, count_runs, scatter_runs
from ..primitives.launch import Bound, Buffer, kernel
from ..primitives.phases import DONE, MAX_WORKERS, TILE, advance, count_workers, enter, leave, new_gate, share
from ..primitives.sort import Runs, count_sorters, new_runs, sort_pass, sort_with_torch
from .resolve import resolve_kernel
from .signals import ASSIGN, SIZE, Signals, extracted, load_signals, new_signals
from .steps import N_KEPT, Scratch, merge_signals, new_scratch, pack

_COUNT_RUNS, _SCATTER_RUNS, _MERGE, _PACK, _EMIT, _SORT = (tl.constexpr(step) for step in range(1, 7))
_SORTED_BY_TORCH = 2**17  # from this many keys on


@triton.jit
def _fill_kinds(batch: Signals, n: tl.tensor, kind: tl.tensor, worker: tl.tensor) -> None:
    lo, hi = share(n, worker)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        tl.store(batch.kinds + i, kind, mask=i < hi)


@kernel()
def post_kernel(
    keys: tl.tensor,
    priorities: tl.tensor,
    mask: tl.tensor,
    masked: tl.tensor,
    n: tl.tensor,
    kind: tl.tensor,
    first_step: tl.tensor,
    num_keys: tl.tensor,
    level: Signals,
    runs: Runs,
    batch: Signals,
    scratch: Scratch,
    gate: tl.tensor,
) -> None:
    """Sorts a batch by key, compacts it to one signal a key, and merges that into `level`."""
    out, counts = Compacted(batch.keys, batch.codes, batch.header + SIZE), scratch.partials + N_KEPT
    phase, worker, step = enter(gate, first_step)
    while step != DONE:
        following = step + 1
        if step >= _SORT:
            if sort_pass(keys, mask.to(tl.pointer_type(tl.uint8)), masked, n, runs, step - _SORT, worker):
                following = _COUNT_RUNS
        elif step == _COUNT_RUNS:
            count_runs(runs.items, tl.load(runs.lengths), out, counts, worker)
            _fill_kinds(batch, n, kind, worker)
        elif step == _SCATTER_RUNS:
            n_sorted = tl.load(runs.lengths)
            scatter_runs(runs.items, n_sorted, priorities, runs.order, kind == ASSIGN, out, counts, worker)
        elif step == _MERGE:
            merge_signals(batch, level, num_keys, scratch, worker)
        else:
            pack(scratch, level, worker)
            following = DONE
        phase, worker, step = advance(gate, phase, worker, step, following)
    leave(gate)


class Taken(NamedTuple):
    """The least entries in order, padded with key 0 and the largest priority."""

    keys: Buffer
    priorities: Buffer
    valid: Buffer


@triton.jit
def _emit(level: Signals, runs: Runs, k: tl.tensor, remove: tl.tensor, out: Taken, worker: tl.tensor) -> None:
    DTYPE: tl.constexpr = out.priorities.dtype.element_ty
    padding = float("inf") if DTYPE.is_floating() else largest(DTYPE)
    n_entries = tl.load(runs.lengths)
    lo, hi = share(k, worker)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        present = i < tl.minimum(n_entries, hi)
        at = tl.load(runs.order + i, mask=present, other=0)
        key, code, kind = load_signals(level, at, present)
        tl.store(out.keys + i, key, mask=i < hi)
        tl.store(out.priorities + i, tl.where(present, decode(code, DTYPE), padding), mask=i < hi)
        tl.store(out.valid + i, present, mask=i < hi)
        tl.store(level.kinds + at, extracted(kind), mask=present & (remove != 0))


@kernel()
def take_kernel(level: Signals, k: tl.tensor, remove: tl.tensor, out: Taken, runs: Runs, gate: tl.tensor) -> None:
    """Sorts the level's entries by code, and hands out the first `k`. The sort is stable, so ties leave by key."""
    phase, worker, step = enter(gate, _SORT)
    while step != DONE:
        following = DONE
        if step == _EMIT:
            _emit(level, runs, k, remove, out, worker)
        else:
            is_last = sort_pass(level.codes, level.kinds, 1, tl.load(level.header + SIZE), runs, step - _SORT, worker)
            following = tl.where(is_last, _EMIT, step + 1)
        phase, worker, step = advance(gate, phase, worker, step, following)
    leave(gate)


class Level:
    """A level's signals, and the launches that work on them.

    Each launch allocates its scratch, unless `keep_scratch` has been called.
    """

    def __init__(self, capacity: int, dtype: torch.dtype, device: torch.device) -> None:
        self.capacity, self._dtype, self._codes, self._device = capacity, dtype, code_dtype(dtype), device
        self.signals, self.gate = new_signals(capacity, self._codes, device), new_gate(device)
        self.signals.header.zero_()
        self._post, self._take, self._resolve = Bound(post_kernel), Bound(take_kernel), Bound(resolve_kernel)
        self._no_mask = torch.empty(0, dtype=torch.bool, device=device)
        self._n_usual = 0
        self._post_scratch: tuple[Runs, Signals, Scratch] | None = None
        self._take_scratch: Runs | None = None
        self._resolve_scratch: Scratch | None = None

    @property
    def size(self) -> torch.Tensor:
        """The number of signals, gaps included."""
        return self.signals.header[SIZE.value : SIZE.value + 1]

    def keep_scratch(self, n_usual: int, below: "Level | None") -> None:
        """Allocates once for posts of up to `n_usual` keys, for takes, and for Resolves with the level `below`."""
        self._post_scratch, self._n_usual = self.new_post_scratch(n_usual), n_usual
        self._take_scratch = new_runs(self.capacity, self._codes, self._device)
        if below is not None:
            self._resolve_scratch = new_scratch(self.capacity + below.capacity, self._codes, self._device)

    def new_post_scratch(self, n: int) -> tuple[Runs, Signals, Scratch]:
        runs, batch = new_runs(n, torch.int64, self._device), new_signals(n, self._codes, self._device)
        return runs, batch, new_scratch(self.capacity + n, self._codes, self._device)

    def post(
        self, kind: int, keys: torch.Tensor, priorities: torch.Tensor | None, mask: torch.Tensor | None, num_keys: int
    ) -> None:
        """Adds a signal of this kind for each key under the mask. `num_keys` is 0 if any key is allowed."""
        n, first_step = keys.shape[0], _SORT.value
        runs, batch, scratch = (n <= self._n_usual and self._post_scratch) or self.new_post_scratch(n)
        if n >= _SORTED_BY_TORCH:
            runs, first_step = sort_with_torch(keys, mask), _COUNT_RUNS.value
        if priorities is None:  # a delete signal's code is never used, so any `n` readable priorities will do
            priorities = keys.view(self._dtype)
        rows = keys, priorities, self._no_mask if mask is None else mask
        n_workers = max(count_sorters(n), count_workers(self.capacity + n))
        options = int(mask is not None), n, kind, first_step, num_keys
        self._post(n_workers, *rows, *options, self.signals, runs, batch, scratch, self.gate)

    def take(self, k: int, remove: bool) -> tuple[Taken, torch.Tensor]:
        """The `k` least entries, and a buffer that begins with the number of entries that the level had."""
        runs = self._take_scratch or new_runs(self.capacity, self._codes, self._device)
        taken = Taken(
            torch.empty(k, dtype=torch.int64, device=self._device),
            torch.empty(k, dtype=self._dtype, device=self._device),
            torch.empty(k, dtype=torch.bool, device=self._device),
        )
        n_workers = max(count_sorters(self.capacity), count_workers(k))
        self._take(n_workers, self.signals, k, int(remove), taken, runs, self.gate)
        return taken, runs.lengths

    def resolve(self, below: "Level", least: int, most: int, most_workers: int = MAX_WORKERS.value) -> None:
        """Keeps the `least` to `most` least entries of both levels here, and every other signal `below`."""
        n = self.capacity + below.capacity
        scratch = self._resolve_scratch or new_scratch(n, self._codes, self._device)
        n_workers = count_workers(n, most=most_workers)
        self._resolve(n_workers, self.signals, below.signals, least, most, scratch, self.gate)
