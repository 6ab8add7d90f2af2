"""A level's buffers on the host's side, and the launches that work on them."""

from typing import NamedTuple

import torch

from ...tensors import code_dtype
from ..primitives.launch import Bound, Kernel, bound
from ..primitives.phases import MAX_WORKERS, TILE, count_workers, new_gate
from ..primitives.sample_sort import Sorted, count_sorters, new_sorted, sort_with_torch
from .merge_select import Scratch, new_scratch
from .operations import COUNT_RUNS, EMIT, SORT, Taken, append_kernel, look_up_kernel, post_kernel, take_kernel
from .resolve import resolve_kernel
from .signals import DELETE, SIZE, Signals, new_signals

# From these sizes on, PyTorch's radix sort is faster than ours.
_POSTED_BY_TORCH = 2**17
_TAKEN_BY_TORCH = 2**20


class Bucket(NamedTuple):
    """The bounds on a level other than the last."""

    width: int  # the entries that may be written, and those that may be removed, between its Resolves
    least: int  # the entries that a Resolve leaves there
    most: int
    capacity: int  # the signals that it ever holds


class _PostScratch(NamedTuple):
    ranked: Sorted
    batch: Signals
    merging: Scratch


class Level:
    """Each launch allocates its scratch, unless `keep_scratch` has been called."""

    def __init__(self, signals: Signals, gate: torch.Tensor, dtype: torch.dtype) -> None:
        self.signals = signals
        self.gate = gate
        self.capacity = capacity = len(signals.keys)
        self._dtype = dtype
        self._codes = code_dtype(dtype)
        self._device = device = gate.device
        self._no_mask = torch.empty(0, dtype=torch.bool, device=device)
        self._n_usual = 0
        self._most_held = capacity
        self._post_scratch: _PostScratch | None = None
        self._take_scratch: Sorted | None = None
        self._resolve_scratch: Scratch | None = None

    @property
    def size(self) -> torch.Tensor:
        """The number of signals, gaps included."""
        return self.signals.header[SIZE.value : SIZE.value + 1]

    def keep_scratch(self, n_usual: int, below: "Level | None") -> None:
        """Allocates once for posts of up to `n_usual` keys, for takes, and for Resolves with the level `below`."""
        self._post_scratch = self._scratch_for(n_usual)
        self._n_usual = n_usual
        self._take_scratch = new_sorted(self.capacity, self._codes, self._device)
        if below is not None:
            self._resolve_scratch = new_scratch(self.capacity + below.capacity, self._codes, self._device)

    def expect_at_most(self, n_signals: int) -> None:
        """Spares the operations on a nearly empty level programs that would idle. No result depends on it."""
        self._most_held = min(n_signals, self.capacity)

    def _bound(self, launched: Kernel) -> Bound:
        return bound(launched, self._device, self._dtype)

    def _scratch_for(self, n: int) -> _PostScratch:
        if self._post_scratch is not None and n <= self._n_usual:
            return self._post_scratch
        return _PostScratch(
            ranked=new_sorted(min(n, _POSTED_BY_TORCH), torch.int64, self._device),
            batch=new_signals(n, self._codes, self._device),
            merging=new_scratch(self.capacity + n, self._codes, self._device),
        )

    def post(
        self, kind: int, keys: torch.Tensor, priorities: torch.Tensor | None, mask: torch.Tensor | None, num_keys: int
    ) -> None:
        """Adds a signal of this kind for each key under the mask. `num_keys` is 0 if any key is allowed."""
        n = keys.shape[0]
        ranked, batch, merging = self._scratch_for(n)
        first_step = SORT
        if n >= _POSTED_BY_TORCH:
            ranked = sort_with_torch(keys, mask)
            first_step = COUNT_RUNS
        if priorities is None:  # a delete signal's code is never used, so any `n` readable priorities will do
            priorities = keys.view(self._dtype)
        n_workers = max(count_sorters(n), count_workers(self._most_held + n))
        self._bound(post_kernel)(
            n_workers,
            keys=keys,
            priorities=priorities,
            mask=self._no_mask if mask is None else mask,
            masked=int(mask is not None),
            n=n,
            kind=kind,
            first_step=first_step.value,
            num_keys=num_keys,
            level=self.signals,
            ranked=ranked,
            batch=batch,
            scratch=merging,
            gate=self.gate,
        )

    def close_gaps(self) -> None:
        self.post(DELETE.value, self.signals.keys[:0], None, None, 0)

    def append(self, first_key: int, priorities: torch.Tensor) -> None:
        """Adds entries under the keys from `first_key` on, which the heap has never held."""
        n = priorities.shape[0]
        _, batch, merging = self._scratch_for(n)
        self._bound(append_kernel)(
            count_workers(self._most_held + n),
            first_key=first_key,
            priorities=priorities,
            n=n,
            level=self.signals,
            batch=batch,
            scratch=merging,
            gate=self.gate,
        )

    def look_up(self, keys: torch.Tensor, priorities: torch.Tensor, present: torch.Tensor, *, is_last: bool) -> None:
        n = keys.shape[0]
        n_tiles = -(-n // TILE.value)
        self._bound(look_up_kernel)(
            n_tiles, level=self.signals, keys=keys, n=n, is_last=int(is_last), priorities=priorities, present=present
        )

    def _sort_entries_with_torch(self) -> Sorted:
        is_held = torch.arange(self.capacity, dtype=torch.int32, device=self._device) < self.size
        return sort_with_torch(self.signals.codes, is_held & (self.signals.kinds & 1).bool())

    def take(self, k: int, *, remove: bool) -> tuple[Taken, torch.Tensor]:
        """The `k` least entries, and a buffer that begins with the number of entries that the level had."""
        if k >= _TAKEN_BY_TORCH:
            ranked = self._sort_entries_with_torch()
            first_step = EMIT
        else:
            ranked = self._take_scratch or new_sorted(self.capacity, self._codes, self._device)
            first_step = SORT
        taken = Taken(
            keys=torch.empty(k, dtype=torch.int64, device=self._device),
            priorities=torch.empty(k, dtype=self._dtype, device=self._device),
            valid=torch.empty(k, dtype=torch.bool, device=self._device),
        )
        self._bound(take_kernel)(
            max(count_sorters(self._most_held), count_workers(k)),
            level=self.signals,
            k=k,
            remove=int(remove),
            first_step=first_step.value,
            out=taken,
            ranked=ranked,
            gate=self.gate,
        )
        return taken, ranked.counts

    def resolve(self, below: "Level", least: int, most: int, most_workers: int = MAX_WORKERS) -> None:
        """Keeps the `least` to `most` least entries of both levels here, and every other signal `below`."""
        n = self.capacity + below.capacity
        self._bound(resolve_kernel)(
            count_workers(n, most=most_workers),
            upper=self.signals,
            lower=below.signals,
            least=least,
            most=most,
            scratch=self._resolve_scratch or new_scratch(n, self._codes, self._device),
            gate=self.gate,
        )


def new_level(capacity: int, dtype: torch.dtype, device: torch.device) -> Level:
    signals = new_signals(capacity, code_dtype(dtype), device)
    signals.header.zero_()
    return Level(signals, new_gate(device), dtype)
