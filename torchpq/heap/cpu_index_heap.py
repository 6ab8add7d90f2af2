"""`IndexHeap` on Numba kernels: the CPU heap's levels without its table. Each heap has a region of one array."""

import numpy as np
import torch

from torchpq_kernels.cpu.heap import index_heap
from torchpq_kernels.cpu.heap.levels import LARGEST, N_DISTRIBUTED, N_STORED, STATE_SIZE, TOP
from torchpq_kernels.queue_layout import Indices
from torchpq_kernels.search_layout import Segments
from torchpq_kernels.tensors import IN_NUMPY, NO_BOUND, Bound

from .._core.backend import check_size

_MIN_CAPACITY = 64
_GROWTH = 4  # pages that are not yet written to cost nothing
_BATCH_GROWTH = 2  # of each heap of a batch, and of the array that they share
_FIRST_HEAP = np.zeros(1, np.int64)


def count_attainable(k: int, bound: Bound) -> int:
    """`k`, or 0 if no priority can be within this bound on the host."""
    return k if bound.is_attainable is None or bound.is_attainable else 0


class CpuIndexHeap:
    def __init__(self, n_heaps: int, dtype: torch.dtype, *, largest: bool) -> None:
        self._dtype = IN_NUMPY[dtype]
        self._no_bound = NO_BOUND[dtype]
        self._states = np.zeros((n_heaps, STATE_SIZE), np.int64)
        self._states[:, LARGEST] = largest
        self._starts = np.zeros(n_heaps, np.int64)
        self._capacities = np.zeros(n_heaps, np.int64)
        self.entries = self._new_entries(0)
        self._n_free = 0  # entries at the end of the array that belong to no heap
        # These keep a small call on a single heap from making arrays or NumPy scalars.
        self.first_state = self._states[0]
        self._first_words = self.first_state.data
        self._first_capacity = 0

    def _new_entries(self, n: int) -> np.ndarray:
        return index_heap.new_entries(n, self._dtype.itemsize)

    def has_room(self, n: int) -> bool:
        """Whether a single heap can take `n` entries without growing."""
        return self._first_words[N_STORED] + n <= self._first_capacity

    def reserve(self, n: int, segments: Segments | None = None) -> None:
        if segments is not None:
            self._grow_batch(segments.heaps, segments.sizes + segments.counts)
        elif not self.has_room(n):
            needed = self._first_words[N_STORED] + n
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
        entries = self.entries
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
        index_heap.relocate((self.entries, self._starts, self._states), heaps, entries, starts)
        self.entries = entries

    def push(self, keys: torch.Tensor | int, priorities: torch.Tensor, segments: Segments | None = None) -> None:
        if isinstance(keys, int):
            return index_heap.append(self.entries, self.first_state, keys, priorities.numpy())
        assert segments is not None
        heaps, sizes, counts = segments
        if not sizes.all():
            self._states[heaps[sizes == 0, None], [N_STORED, N_DISTRIBUTED, TOP]] = 0
        arrays = self.entries, self._starts, self._states
        index_heap.push_to_each(arrays, heaps, counts, keys.numpy(), priorities.numpy())

    def take(
        self, k: int, segments: Segments | None = None, *, remove: bool, bound: Bound | None = None
    ) -> tuple[Indices, torch.Tensor]:
        worst = self._no_bound
        if bound is not None:
            worst = bound.worst.numpy()
            k = min(count_attainable(k, bound), index_heap.max_within(self.entries, self.first_state, worst))
        keys = np.empty(k, np.int64)
        priorities = np.empty(k, self._dtype)
        if segments is not None:
            arrays = self.entries, self._starts, self._states
            index_heap.extract_from_each(arrays, segments.heaps, segments.counts, keys, priorities, remove)
        elif (n := index_heap.extract(self.entries, self.first_state, keys, priorities, worst, remove)) < k:
            return keys[:n], torch.from_numpy(priorities[:n].copy())
        return keys, torch.from_numpy(priorities)

    def list_entries(self, size: int, key_limit: int) -> tuple[torch.Tensor, torch.Tensor]:
        """In order of key, which takes no sort."""
        priorities = np.empty(key_limit, self._dtype)
        is_present = np.zeros(key_limit, np.bool_)
        index_heap.scatter_by_key(self.entries, self.first_state, priorities, is_present)
        keys = np.flatnonzero(is_present)
        return torch.from_numpy(keys), torch.from_numpy(priorities[keys])
