"""`IndexHeap` on Numba kernels: the CPU heap's levels without its table. Each heap has a region of one array."""

import numpy as np
import torch

from torchpq_kernels.cpu.heap import index_heap
from torchpq_kernels.cpu.heap.levels import N_DISTRIBUTED, N_STORED, STATE_SIZE, TOP
from torchpq_kernels.search_layout import Segments
from torchpq_kernels.tensors import IN_NUMPY

from .._core.backend import check_size

_MIN_CAPACITY = 64
_GROWTH = 4  # pages that are not yet written to cost nothing
_BATCH_GROWTH = 2  # of each heap of a batch, and of the array that they share
_FIRST_HEAP = np.zeros(1, np.int64)
_CONSECUTIVE_KEYS = np.empty(0, np.int64)


class CpuIndexHeap:
    def __init__(self, n_heaps: int, dtype: torch.dtype, *, largest: bool) -> None:
        self._dtype = IN_NUMPY[dtype]
        self._largest = bool(largest)
        self._states = np.zeros((n_heaps, STATE_SIZE), np.int64)
        self._starts = np.zeros(n_heaps, np.int64)
        self._capacities = np.zeros(n_heaps, np.int64)
        self._entries = self._new_entries(0)
        self._n_free = 0  # entries at the end of the array that belong to no heap
        # These keep a small call on a single heap from making arrays or NumPy scalars.
        self._first_state = self._states[0].data
        self._first_capacity = 0
        self._count = np.zeros(1, np.int64)
        self._priority = np.empty(1, self._dtype)

    def _new_entries(self, n: int) -> np.ndarray:
        """The shape tells the kernels whether a priority and its key are packed into one word."""
        return np.empty((n, 1) if self._dtype.itemsize == 4 else 2 * n, np.int64)

    def reserve(self, n: int, segments: Segments | None = None) -> None:
        if segments is not None:
            self._grow_batch(segments.heaps, segments.sizes + segments.counts)
        elif (needed := self._first_state[N_STORED] + n) > self._first_capacity:
            check_size(needed, "entries")
            capacity = max(needed, _GROWTH * self._first_capacity)
            self._relocate(_FIRST_HEAP, self._new_entries(capacity), _FIRST_HEAP)
            self._first_capacity = capacity

    def _grow_batch(self, heaps: np.ndarray, needed: np.ndarray) -> None:
        """Moves the heaps that are too small to the end of the array, or if that is full, all heaps to a new one."""
        is_small = needed > self._capacities[heaps]
        if not is_small.any():
            return
        moved = heaps[is_small]
        entries = self._entries
        self._capacities[moved] = _BATCH_GROWTH * needed[is_small] + _MIN_CAPACITY
        if self._capacities[moved].sum() > self._n_free:
            moved = heaps
            self._n_free = _BATCH_GROWTH * self._capacities[moved].sum()
            entries = self._new_entries(self._n_free)
        capacities = self._capacities[moved]
        first_free = len(entries) // 2 - self._n_free
        self._relocate(moved, entries, first_free + np.cumsum(capacities) - capacities)
        self._n_free -= capacities.sum()

    def _relocate(self, heaps: np.ndarray, entries: np.ndarray, starts: np.ndarray) -> None:
        index_heap.relocate((self._entries, self._starts, self._states), heaps, entries, starts)
        self._entries = entries

    def _divide(self, n: int, segments: Segments | None) -> tuple[np.ndarray, np.ndarray]:
        """The heaps of a call, and how many of its `n` entries belong to each."""
        if segments is not None:
            return segments.heaps, segments.counts
        self._count[0] = n
        return _FIRST_HEAP, self._count

    def push(self, keys: torch.Tensor | int, priorities: torch.Tensor, segments: Segments | None = None) -> None:
        if segments is not None and not segments.sizes.all():
            self._states[segments.heaps[segments.sizes == 0, None], [N_STORED, N_DISTRIBUTED, TOP]] = 0
        if (n := priorities.numel()) == 1:
            array = self._priority
            array[0] = priorities.item()
        else:
            array = priorities.numpy()
        first_key, listed = (keys, _CONSECUTIVE_KEYS) if isinstance(keys, int) else (0, keys.numpy())
        arrays = self._entries, self._starts, self._states
        index_heap.push(arrays, self._divide(n, segments), first_key, listed, array, self._largest)

    def take(self, k: int, segments: Segments | None = None, *, remove: bool) -> tuple[torch.Tensor, torch.Tensor]:
        keys = np.empty(k, np.int64)
        priorities = np.empty(k, self._dtype)
        arrays = self._entries, self._starts, self._states
        index_heap.extract(arrays, self._divide(k, segments), keys, priorities, self._largest, remove)
        return torch.from_numpy(keys), torch.from_numpy(priorities)

    def list_entries(self, size: int, key_limit: int) -> tuple[torch.Tensor, torch.Tensor]:
        """In order of key, which takes no sort."""
        priorities = np.empty(key_limit, self._dtype)
        is_present = np.zeros(key_limit, np.bool_)
        index_heap.scatter_by_key(self._entries, size, self._largest, priorities, is_present)
        keys = np.flatnonzero(is_present)
        return torch.from_numpy(keys), torch.from_numpy(priorities[keys])
