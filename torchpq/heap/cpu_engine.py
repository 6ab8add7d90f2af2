"""The host's side of the CPU heap: it owns the arrays of the Numba kernels, and grows and shrinks them."""

import contextlib

import numpy as np
import torch

from torchpq_kernels.cpu.heap import operations
from torchpq_kernels.cpu.heap.levels import HORIZON, LARGEST, N_LIVE, N_STALE, N_STORED, STATE_SIZE
from torchpq_kernels.cpu.heap.table import rehash
from torchpq_kernels.tensors import IN_NUMPY, NO_BOUND, Bound, worst_value

from .._core.backend import check_size
from .cpu_index_heap import count_attainable

_MIN_CAPACITY = 256
_MAX_LOAD = 0.72
_GROWTH = 2
_SMALL = 2**20  # up to this many entries, memory matters less than the copies that growing takes
_SMALL_GROWTH = 4
_MIN_CAPTURABLE_KEYS = 2**13  # a capturable heap is sized for at least this many, so that it is seldom rebuilt


def _grown(capacity: int) -> int:
    return max(_GROWTH * capacity, min(_SMALL_GROWTH * capacity, _SMALL))


def _new_state(largest: bool) -> np.ndarray:
    state = np.zeros(STATE_SIZE, np.int64)
    state[HORIZON] = operations.NO_HORIZON
    state[LARGEST] = largest
    return state


class CpuHeap:
    def __init__(self, dtype: torch.dtype, num_keys: int | None = None, *, largest: bool = False) -> None:
        table = np.zeros(2 if num_keys is None else (num_keys, 2), np.int64)
        self._adopt(dtype, table, np.zeros(2, np.int64), _new_state(largest))
        self._key_capacity = num_keys or 0
        self._entry_capacity = 0
        if self._hashed:
            self._resize_table(_MIN_CAPACITY)
        self._resize_entries(_MIN_CAPACITY)

    def _adopt(self, dtype: torch.dtype, table: np.ndarray, entries: np.ndarray, state: np.ndarray) -> None:
        self.table = table
        self.entries = entries
        self.state = state
        self._words = state.data  # a memoryview yields Python integers, which are faster than NumPy's
        self._hashed = table.ndim == 1
        self._dtype = IN_NUMPY[dtype]
        self._no_bound = NO_BOUND[dtype]
        self._padding = worst_value(dtype, largest=bool(state[LARGEST]))
        self._key = np.zeros(1, np.int64)
        self._priority = np.zeros(1, self._dtype)

    def reserve(self, n: int) -> None:
        """Makes room for a write of `n` keys."""
        n_live = self._words[N_LIVE]
        if n_live + n > self._key_capacity and self._hashed:
            check_size(n_live + n, "entries")
            self._grow_table(max(n_live + n, _grown(self._key_capacity)))
        n_stored = self._words[N_STORED]
        if n_stored + n > self._entry_capacity and self._words[N_STALE] > self._key_capacity // 4:
            operations.purge(self.table, self.entries, self.state)
            n_stored = n_live
        if (needed := max(n_stored, n_live) + n) > self._entry_capacity:
            self._resize_entries(max(needed, _grown(self._entry_capacity)))

    def _grow_table(self, capacity: int) -> None:
        """Frees the levels first. Together with the old and the new table, they would exceed 80 bytes per entry."""
        operations.drop_levels(self.state)
        self._resize_entries(capacity)
        self._resize_table(capacity)

    def _resize_table(self, capacity: int) -> None:
        table = np.zeros(2 * int(capacity / _MAX_LOAD) + 4, np.int64)
        rehash(self.table, table)
        self._key_capacity = 0  # so that an interrupt here can only understate the capacity
        self.table = table
        self._key_capacity = capacity

    def _resize_entries(self, capacity: int) -> None:
        entries = np.empty(2 * capacity + 2, np.int64)
        n_words = 2 * self._words[N_STORED]
        entries[:n_words] = self.entries[:n_words]
        self._entry_capacity = 0
        self.entries = entries
        self._entry_capacity = capacity

    def _shrink(self) -> None:
        if self._hashed and 16 * (self._words[N_LIVE] + 4096) < self._key_capacity:
            operations.purge(self.table, self.entries, self.state)
            capacity = 2 * self._words[N_LIVE] + _MIN_CAPACITY
            with contextlib.suppress(MemoryError):
                self._resize_table(capacity)
                self._resize_entries(capacity)

    def write(self, keys: torch.Tensor, priorities: torch.Tensor, mask: torch.Tensor | None, replace: bool) -> None:
        key_array = keys.numpy()
        priority_array = priorities.numpy()
        if mask is not None:
            chosen = np.flatnonzero(mask.numpy())
            key_array = key_array[chosen]
            priority_array = priority_array[chosen]
        self.reserve(len(key_array))
        operations.write(self.table, self.entries, self.state, key_array, priority_array, replace)

    def write_one(self, key: int, priority: float, replace: bool) -> None:
        self.reserve(1)
        self._key[0] = key
        self._priority[0] = priority
        operations.write(self.table, self.entries, self.state, self._key, self._priority, replace)

    def delete(self, keys: torch.Tensor, mask: torch.Tensor | None) -> None:
        operations.delete(self.table, self.state, keys.numpy() if mask is None else keys.numpy()[mask.numpy()])
        self._shrink()

    def extract(self, k: int, remove: bool, bound: Bound | None = None) -> tuple[torch.Tensor, torch.Tensor]:
        k = min(k, self._words[N_LIVE])
        worst = self._no_bound
        if bound is not None:
            worst = bound.worst.numpy()
            k = min(count_attainable(k, bound), operations.max_within(self.entries, self.state, worst))
        keys = np.empty(k, np.int64)
        priorities = np.empty(k, self._dtype)
        n = operations.extract(self.table, self.entries, self.state, keys, priorities, worst, remove, in_order=True)
        if n < k:
            for array in keys, priorities:
                array.resize(n, refcheck=False)  # in place, which cannot run out of memory
        self._shrink()
        return torch.from_numpy(keys), torch.from_numpy(priorities)

    def extract_padded(self, k: int, bound: Bound | None = None) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        keys = np.zeros(k, np.int64)
        priorities = np.empty(k, self._dtype)
        valid = np.zeros(k, np.bool_)
        n = min(k if bound is None else count_attainable(k, bound), self._words[N_LIVE])
        worst = self._no_bound if bound is None else bound.worst.numpy()
        arrays = self.table, self.entries, self.state
        n = operations.extract(*arrays, keys[:n], priorities, worst, removing=True, in_order=True)
        priorities[n:] = self._padding
        valid[:n] = True
        self._shrink()
        return torch.from_numpy(keys), torch.from_numpy(priorities), torch.from_numpy(valid)

    def get(self, keys: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        priorities = np.full(len(keys), self._padding, self._dtype)
        present = np.zeros(len(keys), np.bool_)
        operations.look_up(self.table, self.state, keys.numpy(), priorities, present)
        return torch.from_numpy(priorities), torch.from_numpy(present)

    def size(self) -> int:
        return self._words[N_LIVE]

    def is_empty(self) -> bool:
        return not self._words[N_LIVE]


class CapturableCpuHeap(CpuHeap):
    """The same heap in arrays that are never replaced. It works on the given `buffers`, or on new ones."""

    def __init__(self, dtype: torch.dtype, num_keys: int, buffers: list[torch.Tensor] | None, *, largest: bool) -> None:
        self._capacity = 2 * max(num_keys, _MIN_CAPTURABLE_KEYS)  # so that a rebuild leaves at least half of it free
        if buffers is None:
            arrays = np.zeros((num_keys, 2), np.int64), np.zeros(2 * self._capacity + 2, np.int64), _new_state(largest)
            buffers = [torch.from_numpy(array) for array in arrays]
        self.buffers = buffers
        self._empty_state = _new_state(largest)
        self._adopt(dtype, *(buffer.numpy() for buffer in buffers))

    def reserve(self, n: int) -> None:
        """Prepares for a write.

        The arrays cannot grow. So a write that may not fit goes only to the table, from which they are rebuilt.
        """
        if self._words[N_STORED] + n > self._capacity:
            operations.drop_levels(self.state)

    def clear(self) -> None:
        self.table.fill(0)
        self.state[:] = self._empty_state
