"""`IndexHeap` on Numba kernels: the CPU heap's levels without its table. Each heap has a region of one array."""

import numpy as np
import torch

from torchpq_kernels.cpu.heap import index_heap
from torchpq_kernels.cpu.heap.levels import LARGEST, N_DISTRIBUTED, N_STORED, STATE_SIZE, TOP
from torchpq_kernels.queue_layout import Indices
from torchpq_kernels.search_layout import Segments
from torchpq_kernels.tensors import IN_NUMPY, Bound

from .._core.backend import check_size

_MIN_CAPACITY = 64
_GROWTH = 4  # pages that are not yet written to cost nothing
_BATCH_GROWTH = 2  # of each heap of a batch, and of the array that they share
_FIRST_HEAP = np.zeros(1, np.int64)


def count_attainable(k: int, bound: Bound) -> int:
    """Returns `k`, or 0 if no priority can be within this bound on the host."""
    return k if bound.is_attainable is None or bound.is_attainable else 0


class CpuIndexHeap:
    def __init__(self, n_heaps: int, dtype: torch.dtype, *, largest: bool) -> None:
        self._dtype = IN_NUMPY[dtype]
        self._states = np.zeros((n_heaps, STATE_SIZE), np.int64)
        self._states[:, LARGEST] = largest
        self._starts = np.zeros(n_heaps, np.int64)
        self._capacities = np.zeros(n_heaps, np.int64)
        self._entries = self._new_entries(0)
        self._n_free = 0  # entries at the end of the array that belong to no heap
        # These keep a small call on a single heap from making arrays or NumPy scalars.
        self._first_state = self._states[0]
        self._first_words = self._first_state.data
        self._first_capacity = 0

    def _new_entries(self, n: int) -> np.ndarray:
        return index_heap.new_entries(n, self._dtype.itemsize)

    def _grow_single(self, needed: int) -> None:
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

    def push(self, keys: torch.Tensor | int, priorities: torch.Tensor, segments: Segments | None = None) -> None:
        if isinstance(keys, int):
            array = priorities.numpy()
            if (needed := self.size() + len(array)) > self._first_capacity:
                self._grow_single(needed)
            return index_heap.append(self._entries, self._first_state, keys, array)
        assert segments is not None
        heaps, sizes, counts = segments
        self._grow_batch(heaps, sizes + counts)
        if not sizes.all():
            self._states[heaps[sizes == 0, None], [N_STORED, N_DISTRIBUTED, TOP]] = 0
        arrays = self._entries, self._starts, self._states
        index_heap.push_to_each(arrays, heaps, counts, keys.numpy(), priorities.numpy())

    def take(self, k: int, segments: Segments | None = None, *, remove: bool) -> tuple[Indices, torch.Tensor]:
        keys = np.empty(k, np.int64)
        priorities = np.empty(k, self._dtype)
        if segments is None:
            index_heap.extract(self._entries, self._first_state, keys, priorities, remove)
        else:
            arrays = self._entries, self._starts, self._states
            index_heap.extract_from_each(arrays, segments.heaps, segments.counts, keys, priorities, remove)
        return keys, torch.from_numpy(priorities)

    def size(self) -> int:
        return self._first_words[N_STORED]

    def count_within(self, k: int, bound: Bound) -> int:
        return index_heap.count_within(
            self._entries, self._first_state, count_attainable(k, bound), bound.worst.numpy()
        )

    def list_entries(self, key_limit: int) -> tuple[torch.Tensor, torch.Tensor]:
        """Lists all entries in order of key, which takes no sort."""
        priorities = np.empty(key_limit, self._dtype)
        is_present = np.zeros(key_limit, np.bool_)
        index_heap.scatter_by_key(self._entries, self._first_state, priorities, is_present)
        keys = np.flatnonzero(is_present)
        return torch.from_numpy(keys), torch.from_numpy(priorities[keys])
