"""The heap's operations on one level, each one launch: post a batch of signals, take the least entries, resolve."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ...dtypes import code_dtype
from ..primitives.codes import decode, encode, padding
from ..primitives.compact import FEW_KEYS, Compacted, clear_codes, count_runs, scatter_runs
from ..primitives.launch import Bound, Buffer, Kernel, bound, kernel
from ..primitives.merge import Ring, count_before
from ..primitives.phases import DONE, MAX_WORKERS, TILE, advance, count_workers, enter, leave, new_gate, share
from ..primitives.sort import Sorted, Unsorted, count_sorted, count_sorters, new_sorted, sort_pass, sort_with_torch
from .resolve import resolve_kernel
from .signals import (
    ASSIGN,
    GAP,
    SIZE,
    SOLE,
    Signals,
    compose,
    extracted,
    is_entry,
    load_signals,
    new_signals,
    store_signals,
)
from .steps import N_KEPT, Scratch, merge_signals, new_scratch, pack

_COUNT_RUNS, _SCATTER_RUNS, _MERGE, _PACK, _EMIT, _NUMBER, _SORT = (tl.constexpr(step) for step in range(1, 8))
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
    ranked: Sorted,
    batch: Signals,
    scratch: Scratch,
    gate: tl.tensor,
) -> None:
    """Sorts a batch by key, compacts it to one signal a key, and merges that into `level`."""
    out, counts = Compacted(batch.keys, batch.codes, batch.header + SIZE), scratch.partials + N_KEPT
    phase, worker, step = enter(gate, first_step)
    while step != DONE:
        following = step + 1
        if step == first_step:
            clear_codes(out, n, worker)
            _fill_kinds(batch, n, kind, worker)
        if step >= _SORT:
            items = Unsorted(keys, mask.to(tl.pointer_type(tl.uint8)), masked, n)
            if sort_pass(items, n, ranked, step - _SORT, worker):
                following = tl.where(n <= FEW_KEYS, _SCATTER_RUNS, _COUNT_RUNS)
        elif step == _COUNT_RUNS:
            count_runs(ranked.codes, count_sorted(ranked), counts, worker)
        elif step == _SCATTER_RUNS:
            n_sorted = count_sorted(ranked)
            scatter_runs(ranked.codes, n_sorted, priorities, ranked.order, kind == ASSIGN, out, counts, worker)
        elif step == _MERGE:
            merge_signals(batch, level, num_keys, scratch, worker)
        else:
            pack(scratch, level, worker)
            following = DONE
        phase, worker, step = advance(gate, phase, worker, step, following)
    leave(gate)


@kernel()
def append_kernel(
    first_key: tl.int64,
    priorities: tl.tensor,
    n: tl.tensor,
    level: Signals,
    batch: Signals,
    scratch: Scratch,
    gate: tl.tensor,
) -> None:
    """Adds entries under consecutive new keys, which need no sort or compaction, and will leave no delete signals."""
    phase, worker, step = enter(gate, _NUMBER)
    while step != DONE:
        following = DONE
        if step == _NUMBER:
            lo, hi = share(n, worker)
            for start in range(lo, hi, TILE):
                i = start + tl.arange(0, TILE)
                store_signals(
                    batch, i, first_key + i, encode(tl.load(priorities + i, mask=i < hi, other=0)), SOLE, i < hi
                )
            tl.store(batch.header + SIZE, n, mask=worker == 0)
            following = _MERGE
        elif step == _MERGE:
            merge_signals(batch, level, None, scratch, worker)
            following = _PACK
        else:
            pack(scratch, level, worker)
        phase, worker, step = advance(gate, phase, worker, step, following)
    leave(gate)


@kernel()
def look_up_kernel(
    level: Signals, keys: tl.tensor, n: tl.tensor, is_last: tl.tensor, priorities: tl.tensor, present: tl.tensor
) -> None:
    """Applies the level's signals for `keys` to what the deeper levels have left in `priorities` and `present`."""
    DTYPE: tl.constexpr = priorities.dtype.element_ty
    i = tl.program_id(0) * TILE + tl.arange(0, TILE)
    key, size = tl.load(keys + i, mask=i < n, other=0), tl.load(level.header + SIZE)
    deeper = tl.load(present + i, mask=(i < n) & (is_last == 0), other=0) != 0
    old = encode(tl.load(priorities + i, mask=deeper, other=0))
    at = count_before(Ring(level.keys, 0, size), size, key, False)
    its_key, code, kind = load_signals(level, at, at < size)
    kind, code = compose(tl.where(deeper, SOLE, GAP).to(tl.uint8), old, tl.where(its_key == key, kind, GAP), code)
    tl.debug_barrier()
    tl.store(priorities + i, tl.where(is_entry(kind), decode(code, DTYPE), padding(DTYPE)), mask=i < n)
    tl.store(present + i, is_entry(kind), mask=i < n)


class Taken(NamedTuple):
    """The least entries in order, padded with key 0 and the largest priority."""

    keys: Buffer
    priorities: Buffer
    valid: Buffer


@triton.jit
def _emit(level: Signals, ranked: Sorted, k: tl.tensor, remove: tl.tensor, out: Taken, worker: tl.tensor) -> None:
    DTYPE: tl.constexpr = out.priorities.dtype.element_ty
    n_entries = count_sorted(ranked)
    lo, hi = share(k, worker)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        present = i < tl.minimum(n_entries, hi)
        at = tl.load(ranked.order + i, mask=present, other=0)
        key, code, kind = load_signals(level, at, present)
        tl.store(out.keys + i, key, mask=i < hi)
        tl.store(out.priorities + i, tl.where(present, decode(code, DTYPE), padding(DTYPE)), mask=i < hi)
        tl.store(out.valid + i, present, mask=i < hi)
        tl.store(level.kinds + at, extracted(kind), mask=present & (remove != 0))


@kernel()
def take_kernel(level: Signals, k: tl.tensor, remove: tl.tensor, out: Taken, ranked: Sorted, gate: tl.tensor) -> None:
    """Sorts the level's entries by code, and hands out the first `k`. The sort is stable, so ties leave by key."""
    phase, worker, step = enter(gate, _SORT)
    while step != DONE:
        following = DONE
        if step == _EMIT:
            _emit(level, ranked, k, remove, out, worker)
        else:
            entries = Unsorted(level.codes, level.kinds, 1, tl.load(level.header + SIZE))
            is_last = sort_pass(entries, k, ranked, step - _SORT, worker)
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
        self._no_mask = torch.empty(0, dtype=torch.bool, device=device)
        self._n_usual = 0
        self._post_scratch: tuple[Sorted, Signals, Scratch] | None = None
        self._take_scratch: Sorted | None = None
        self._resolve_scratch: Scratch | None = None

    @property
    def size(self) -> torch.Tensor:
        """The number of signals, gaps included."""
        return self.signals.header[SIZE.value : SIZE.value + 1]

    def keep_scratch(self, n_usual: int, below: "Level | None") -> None:
        """Allocates once for posts of up to `n_usual` keys, for takes, and for Resolves with the level `below`."""
        self._post_scratch, self._n_usual = self._scratch_for(n_usual), n_usual
        self._take_scratch = new_sorted(self.capacity, self._codes, self._device)
        if below is not None:
            self._resolve_scratch = new_scratch(self.capacity + below.capacity, self._codes, self._device)

    def _bound(self, launched: Kernel) -> Bound:
        return bound(launched, self._device, self._dtype)

    def _scratch_for(self, n: int) -> tuple[Sorted, Signals, Scratch]:
        if self._post_scratch is not None and n <= self._n_usual:
            return self._post_scratch
        ranked, batch = new_sorted(n, torch.int64, self._device), new_signals(n, self._codes, self._device)
        return ranked, batch, new_scratch(self.capacity + n, self._codes, self._device)

    def post(
        self, kind: int, keys: torch.Tensor, priorities: torch.Tensor | None, mask: torch.Tensor | None, num_keys: int
    ) -> None:
        """Adds a signal of this kind for each key under the mask. `num_keys` is 0 if any key is allowed."""
        n, first_step = keys.shape[0], _SORT.value
        ranked, batch, scratch = self._scratch_for(n)
        if n >= _SORTED_BY_TORCH:
            ranked, first_step = sort_with_torch(keys, mask), _COUNT_RUNS.value
        if priorities is None:  # a delete signal's code is never used, so any `n` readable priorities will do
            priorities = keys.view(self._dtype)
        rows = keys, priorities, self._no_mask if mask is None else mask
        n_workers = max(count_sorters(n), count_workers(self.capacity + n))
        options = int(mask is not None), n, kind, first_step, num_keys
        self._bound(post_kernel)(n_workers, *rows, *options, self.signals, ranked, batch, scratch, self.gate)

    def append(self, first_key: int, priorities: torch.Tensor) -> None:
        """Adds entries under the keys from `first_key` on, which the heap has never held."""
        n = priorities.shape[0]
        _, batch, scratch = self._scratch_for(n)
        launch = self._bound(append_kernel)
        launch(count_workers(self.capacity + n), first_key, priorities, n, self.signals, batch, scratch, self.gate)

    def look_up(self, keys: torch.Tensor, is_last: bool, priorities: torch.Tensor, present: torch.Tensor) -> None:
        n = keys.shape[0]
        self._bound(look_up_kernel)(-(-n // TILE.value), self.signals, keys, n, int(is_last), priorities, present)

    def take(self, k: int, remove: bool) -> tuple[Taken, torch.Tensor]:
        """The `k` least entries, and a buffer that begins with the number of entries that the level had."""
        ranked = self._take_scratch or new_sorted(self.capacity, self._codes, self._device)
        taken = Taken(
            torch.empty(k, dtype=torch.int64, device=self._device),
            torch.empty(k, dtype=self._dtype, device=self._device),
            torch.empty(k, dtype=torch.bool, device=self._device),
        )
        n_workers = max(count_sorters(self.capacity), count_workers(k))
        self._bound(take_kernel)(n_workers, self.signals, k, int(remove), taken, ranked, self.gate)
        return taken, ranked.counts

    def resolve(self, below: "Level", least: int, most: int, most_workers: int = MAX_WORKERS) -> None:
        """Keeps the `least` to `most` least entries of both levels here, and every other signal `below`."""
        n = self.capacity + below.capacity
        scratch = self._resolve_scratch or new_scratch(n, self._codes, self._device)
        n_workers = count_workers(n, most=most_workers)
        self._bound(resolve_kernel)(n_workers, self.signals, below.signals, least, most, scratch, self.gate)
