"""The host's side of one level: its buffers, and the launches that work on them."""

from typing import NamedTuple

import torch

from ... import gpu_policy
from ...tensors import Bound, code_dtype
from ..primitives.compact import new_tile_states
from ..primitives.launch import cached_launcher
from ..primitives.phases import TILE, count_resident, count_workers, new_grid_barrier
from ..primitives.sample_sort import SortBuffers, count_sorters, new_sort_buffers, sort_with_torch
from .merge_select import MergeScratch, new_scratch
from .operations import (
    DIRECT,
    EMIT,
    PREPARE,
    SORT,
    Extracted,
    concatenate_kernel,
    extract_kernel,
    look_up_kernel,
    update_kernel,
)
from .resolve import resolve_kernel
from .signals import DELETE, SIZE, Signals, new_signals


class BucketLimits(NamedTuple):
    """The size limits of a level other than the last."""

    width: int  # the entries that may be written, and those that may be removed, between its Resolves
    min_size: int  # the fewest entries that a Resolve leaves in it, if there are that many
    max_size: int
    capacity: int  # the most signals that it ever holds


class _UpdateScratch(NamedTuple):
    sort_buffers: SortBuffers
    tile_states: torch.Tensor
    batch: Signals
    merging: MergeScratch


def _sort_keys_with_torch(keys: torch.Tensor, mask: torch.Tensor | None, num_keys: int) -> SortBuffers:
    """Sorts an update's keys.

    Keys in `range(num_keys)` fit 32 bits, which halves the passes of a radix sort. Others stay outside it.
    """
    if not num_keys:
        return sort_with_torch(keys, mask)
    sort_buffers = sort_with_torch(keys.clamp(-1, num_keys).int(), mask)
    return sort_buffers._replace(codes=sort_buffers.codes.long())


class Level:
    """Each launch allocates its scratch, unless it has been told to keep it."""

    def __init__(self, signals: Signals, grid_barrier: torch.Tensor, dtype: torch.dtype, *, largest: bool) -> None:
        self.signals = signals
        self.grid_barrier = grid_barrier
        self.capacity = capacity = len(signals.keys)
        self._dtype = dtype
        self._largest_first = int(largest)
        self._codes = code_dtype(dtype)
        self._device = device = grid_barrier.device
        self._no_keys = torch.empty(0, dtype=torch.int64, device=device)
        self._no_priorities = torch.empty(0, dtype=dtype, device=device)
        self._no_mask = torch.empty(0, dtype=torch.bool, device=device)
        self._launch_update = cached_launcher(update_kernel, device, dtype)
        self._launch_concatenate = cached_launcher(concatenate_kernel, device, dtype)
        self._launch_look_up = cached_launcher(look_up_kernel, device, dtype)
        self._launch_extract = cached_launcher(extract_kernel, device, dtype)
        self._launch_resolve = cached_launcher(resolve_kernel, device, dtype)
        self._max_workers = count_resident()
        self._n_usual = 0
        self._size_hint = capacity
        self._update_scratch: _UpdateScratch | None = None
        self._extract_scratch: SortBuffers | None = None
        self._resolve_scratch: MergeScratch | None = None

    @property
    def size(self) -> torch.Tensor:
        """The number of signals, gaps included."""
        return self.signals.header[SIZE.value : SIZE.value + 1]

    def keep_scratch(self, n_usual: int) -> None:
        """Allocates scratch once, for extractions and for updates of up to `n_usual` keys."""
        self._update_scratch = self._scratch_for(n_usual)
        self._n_usual = n_usual
        self._extract_scratch = new_sort_buffers(self.capacity, self._codes, self._device)

    def keep_resolve_scratch(self, below: "Level") -> None:
        self._resolve_scratch = new_scratch(self.capacity + below.capacity, self._codes, self._device)

    def hint_size(self, n_signals: int) -> None:
        """Lets operations on a nearly empty level launch fewer programs. No result depends on the hint."""
        self._size_hint = min(n_signals, self.capacity)

    def _count_workers(self, n_sorted: int, n_streamed: int) -> int:
        max_workers = self._max_workers
        return max(count_sorters(n_sorted, max_workers), count_workers(n_streamed, max_workers=max_workers))

    def _scratch_for(self, n: int) -> _UpdateScratch:
        if self._update_scratch is not None and n <= self._n_usual:
            return self._update_scratch
        return _UpdateScratch(
            sort_buffers=new_sort_buffers(min(n, gpu_policy.MIN_TORCH_SORT_UPDATE), torch.int64, self._device),
            tile_states=new_tile_states(n, self._device),
            batch=new_signals(n, self._codes, self._device),
            merging=self._merge_scratch(n),
        )

    def _merge_scratch(self, n: int) -> MergeScratch:
        if self._update_scratch is not None and n <= self._n_usual:
            return self._update_scratch.merging
        return new_scratch(self.capacity + n, self._codes, self._device)

    def _readable(self, priorities: torch.Tensor | None, keys: torch.Tensor) -> torch.Tensor:
        """Returns the priorities. A delete has none, and never uses its codes, so it reads its keys as such."""
        return keys.view(self._dtype) if priorities is None else priorities

    def _new_rows(self, k: int) -> Extracted:
        return Extracted(self._no_keys.new_empty(k), self._no_priorities.new_empty(k), self._no_mask.new_empty(k))

    def update(
        self, kind: int, keys: torch.Tensor, priorities: torch.Tensor | None, mask: torch.Tensor | None, num_keys: int
    ) -> None:
        """Adds a signal of this kind for each key under the mask. `num_keys` is 0 if any key is allowed."""
        n = keys.shape[0]
        is_dense = n >= gpu_policy.MIN_DIRECT_UPDATE and 0 < num_keys <= gpu_policy.MAX_KEYS_PER_DIRECT_ROW * n
        n_signals = num_keys if is_dense else n
        sort_buffers, tile_states, batch, merging = self._scratch_for(n_signals)
        first_stage = SORT
        if is_dense:
            first_stage = DIRECT
        elif n >= gpu_policy.MIN_TORCH_SORT_UPDATE:
            sort_buffers = _sort_keys_with_torch(keys, mask, num_keys)
            first_stage = PREPARE
        n_workers = self._count_workers(n_sorted=0 if is_dense else n, n_streamed=self._size_hint + max(n, n_signals))
        self._launch_update(
            n_workers,
            keys=keys,
            priorities=self._readable(priorities, keys),
            mask=self._no_mask if mask is None else mask,
            masked=int(mask is not None),
            n=n,
            kind=kind,
            first_stage=first_stage.value,
            num_keys=num_keys,
            largest_first=self._largest_first,
            level=self.signals,
            sort_buffers=sort_buffers,
            tile_states=tile_states,
            batch=batch,
            scratch=merging,
            grid_barrier=self.grid_barrier,
        )

    def close_gaps(self) -> None:
        self.update(DELETE.value, self.signals.keys[:0], None, None, 0)

    def concatenate(self, keys: torch.Tensor | int, priorities: torch.Tensor) -> None:
        """Adds entries under keys that lie beyond all that the heap has held.

        A tensor of keys descends below those. An integer is the first of consecutive keys above them.
        """
        n = priorities.shape[0]
        n_workers = self._count_workers(n_sorted=0, n_streamed=self._size_hint + n)
        self._concatenate(n_workers, keys, priorities, self.signals, self._merge_scratch(n), packs=True)

    def _concatenate(
        self,
        n_workers: int,
        keys: torch.Tensor | int,
        priorities: torch.Tensor,
        level: Signals,
        scratch: MergeScratch,
        *,
        packs: bool,
    ) -> None:
        prepends = not isinstance(keys, int)
        self._launch_concatenate(
            n_workers,
            keys=keys if prepends else self._no_keys,
            first_key=0 if prepends else keys,
            prepends=int(prepends),
            priorities=priorities,
            n=priorities.shape[0],
            largest_first=self._largest_first,
            packs=int(packs),
            level=level,
            scratch=scratch,
            grid_barrier=self.grid_barrier,
        )

    def look_up(self, keys: torch.Tensor, priorities: torch.Tensor, present: torch.Tensor, *, is_last: bool) -> None:
        n = keys.shape[0]
        n_tiles = -(-n // TILE.value)
        self._launch_look_up(
            n_tiles,
            level=self.signals,
            keys=keys,
            n=n,
            is_last=int(is_last),
            largest_first=self._largest_first,
            priorities=priorities,
            present=present,
        )

    def _sort_entries_with_torch(self) -> SortBuffers:
        is_held = torch.arange(self.capacity, dtype=torch.int32, device=self._device) < self.size
        return sort_with_torch(self.signals.codes, is_held & (self.signals.kinds & 1).bool())

    def extract(self, k: int, bound: Bound | None, *, remove: bool) -> Extracted:
        """The `k` best entries within the bound."""
        if k >= gpu_policy.MIN_TORCH_SORT_EXTRACT:
            sort_buffers = self._sort_entries_with_torch()
            first_stage = EMIT
        else:
            sort_buffers = self._extract_scratch or new_sort_buffers(self.capacity, self._codes, self._device)
            first_stage = SORT
        extracted = self._new_rows(k)
        worst, is_attainable = bound or (None, None)
        self._launch_extract(
            self._count_workers(n_sorted=self._size_hint, n_streamed=k),
            level=self.signals,
            k=k,
            bound=extracted.priorities if worst is None else worst,
            bounded=int(worst is not None),
            is_attainable=self._no_mask if is_attainable is None else is_attainable,
            may_be_unattainable=int(is_attainable is not None),
            remove=int(remove),
            largest_first=self._largest_first,
            first_stage=first_stage.value,
            out=extracted,
            sort_buffers=sort_buffers,
            grid_barrier=self.grid_barrier,
        )
        return extracted

    def resolve(self, below: "Level", min_size: int, max_size: int, is_aside: bool = False) -> None:
        """Keeps the `min_size` to `max_size` smallest entries of both levels here, and all other signals `below`.

        A Resolve that `is_aside`, on a side stream, leaves half of the device to the operations on level 0.
        """
        n = self.capacity + below.capacity
        self._launch_resolve(
            count_workers(n, max_workers=self._max_workers // 2 if is_aside else self._max_workers),
            upper=self.signals,
            lower=below.signals,
            min_size=min_size,
            max_size=max_size,
            scratch=self._resolve_scratch or new_scratch(n, self._codes, self._device),
            grid_barrier=self.grid_barrier,
        )


def new_level(
    capacity: int, dtype: torch.dtype, device: torch.device, kind: type[Level] = Level, *, largest: bool = False
) -> Level:
    signals = new_signals(capacity, code_dtype(dtype), device)
    signals.header.zero_()
    return kind(signals, new_grid_barrier(device), dtype, largest=largest)
