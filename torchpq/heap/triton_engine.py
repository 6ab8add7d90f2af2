"""The two heaps on Triton kernels. Each chooses a level for an operation, and runs the operation as one launch there.

The default heap schedules its Resolves on the host, on side streams, and grows as needed. The capturable heap keeps its
schedule on the device, and does all its work on the caller's stream. Sizes stay on the device in both.
"""

import contextlib
from collections.abc import Iterator

import torch

from torchpq_kernels.gpu.heap import capturable
from torchpq_kernels.gpu.heap.level import Level
from torchpq_kernels.gpu.heap.signals import ASSIGN, DELETE, LOWER

from .._core.backend import MAX_ITEMS, check_size
from .._core.inputs import Batch
from .triton_levels import Levels, level_for, list_widths, plan_buckets

# A Resolve costs more than an operation does, so level 0 takes two batches between its Resolves.
_TOP_BATCHES = 2
_MAX_FIRST_CAPACITY = 2**16
# Until the heap has room for this many batches or signals, it grows without reading its true size from the device,
# because allocating is cheaper than that wait.
_BLIND_GROWTH_BATCHES = 256
_BLIND_GROWTH_SIGNALS = 2**22
# A Resolve of levels up to this width costs only its grid barriers, whatever their size. The capturable heap cannot
# hide that behind other work, so its levels grow faster up to this width, and it has fewer of them.
_FAST_GROWTH_UP_TO = 2**14


class _TritonEngine:
    """Implements `Engine` for a subclass that provides a level to work on."""

    _dtype: torch.dtype
    _device: torch.device
    _num_keys: int | None
    _known_size: int | None = None  # the number of entries, while the host knows it

    def _open(
        self, n_written: int, n_removed: int, *, is_peek: bool = False
    ) -> contextlib.AbstractContextManager[Level]:
        """Surrounds one operation. It runs the Resolves that are due, and yields the level to launch on."""
        raise NotImplementedError

    def _max_size(self) -> int:
        raise NotImplementedError

    def _remember_size(self, size: int | None) -> None:
        """By default it is not kept, because the replay of a CUDA graph would change it unseen."""

    def _look_up(self, keys: torch.Tensor, priorities: torch.Tensor, present: torch.Tensor) -> None:
        raise NotImplementedError

    def write(self, batch: Batch, replace: bool) -> None:
        n = batch.keys.shape[0]
        n_removed = n if replace else 0  # an entry whose priority rises may leave any bucket
        with self._open(n, n_removed) as level:
            level.update(ASSIGN.value if replace else LOWER.value, *batch, self._num_keys or 0)

    def write_one(self, key: int, priority: float, replace: bool) -> None:
        keys = torch.full((1,), key, dtype=torch.int64, device=self._device)
        self.write(Batch(keys, torch.full_like(keys, priority, dtype=self._dtype), None), replace)

    def delete(self, keys: torch.Tensor, mask: torch.Tensor | None) -> None:
        with self._open(len(keys), len(keys)) as level:
            level.update(DELETE.value, keys, None, mask, self._num_keys or 0)

    def extract_padded(self, k: int, *, remove: bool = True) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        with self._open(0, k, is_peek=not remove) as level:
            (keys, priorities, valid), _ = level.extract(k, remove=remove)
        if remove and self._known_size is not None:
            self._remember_size(max(0, self._known_size - k))
        return keys, priorities, valid

    def extract(self, k: int, remove: bool) -> tuple[torch.Tensor, torch.Tensor]:
        if self._known_size is not None:
            return self.extract_padded(min(k, self._known_size), remove=remove)[:2]
        k = min(k, self._max_size())
        with self._open(0, k, is_peek=not remove) as level:
            (keys, priorities, _), n_entries = level.extract(k, remove=remove)
            (n,) = n_entries[:1].tolist()
        if n >= k:
            return keys, priorities
        self._remember_size(0 if remove else n)
        return keys[:n].clone(), priorities[:n].clone()

    def get(self, keys: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        priorities = torch.empty_like(keys, dtype=self._dtype)
        present = torch.empty_like(keys, dtype=torch.bool)
        if len(keys):
            self._look_up(keys, priorities, present)
        return priorities, present

    def is_empty(self) -> bool:
        return not (len(self.extract(1, remove=False)[0]) if self._known_size is None else self._known_size)


class TritonHeap(_TritonEngine):
    """The default heap. Given `num_keys`, it allocates once and never waits to grow."""

    def __init__(self, batch_size: int, dtype: torch.dtype, device: torch.device, num_keys: int | None = None) -> None:
        self._batch_size = batch_size
        self._dtype = dtype
        self._device = device
        self._num_keys = num_keys
        self._max_signals = 0  # an upper bound on the signals in all levels
        self._known_size = 0
        self.levels = self._new_levels(num_keys or min(2 * _TOP_BATCHES * batch_size, _MAX_FIRST_CAPACITY))
        self._larger_levels: Levels | None = None  # allocated by `reserve`, and moved into by the next write

    def _new_levels(self, capacity: int) -> Levels:
        return Levels(_TOP_BATCHES * self._batch_size, capacity, self._dtype, self._device)

    def reserve(self, n: int) -> None:
        capacity = self.levels.capacity
        if self._num_keys is not None or self._max_signals + n <= capacity:
            return
        is_large = capacity >= min(_BLIND_GROWTH_BATCHES * self._batch_size, _BLIND_GROWTH_SIGNALS)
        if is_large or self._max_signals + n > MAX_ITEMS:
            self._max_signals = self._max_signals and self.levels.count_signals()
            check_size(self._max_signals + n, "entries")
        needed = self._max_signals + n
        if min(3 * needed // 2, MAX_ITEMS) > capacity:
            self._larger_levels = self._new_levels(min(2 * needed, MAX_ITEMS))

    reserve_deletes = reserve

    @contextlib.contextmanager
    def _open(self, n_written: int, n_removed: int, *, is_peek: bool = False) -> Iterator[Level]:
        if n_written:
            self._move_to_larger_levels()
            self._known_size = None
        else:
            n_removed = min(n_removed, self._max_signals)
        levels = self.levels
        i = level_for(levels.schedule.widths, max(n_written, n_removed))
        level = levels.open(i, n_written, n_removed)
        level.hint_size(self._max_signals)
        with levels.orders[i]:
            yield level
        levels.close(i, n_written, 0 if is_peek else n_removed)
        self._max_signals += n_written

    def _move_to_larger_levels(self) -> None:
        if self._larger_levels is not None:
            if self._max_signals:
                self._larger_levels.move_from(self.levels)
            self.levels = self._larger_levels
            self._larger_levels = None

    def _max_size(self) -> int:
        return min(self.levels.capacity, self._max_signals)

    def _remember_size(self, size: int | None) -> None:
        self._known_size = size

    def _look_up(self, keys: torch.Tensor, priorities: torch.Tensor, present: torch.Tensor) -> None:
        levels = self.levels
        for i in range(levels.last, -1, -1):
            with levels.orders[i]:
                levels.levels[i].look_up(keys, priorities, present, is_last=i == levels.last)

    def append(self, first_key: int, priorities: torch.Tensor) -> None:
        """A faster `write`, for consecutive keys that the heap has never held."""
        with self._open(len(priorities), 0) as level:
            level.append(first_key, priorities)

    def forget_size(self) -> None:
        """For a caller whose own kernels have changed the levels."""
        self._max_signals = self.levels.capacity
        self._known_size = None

    def size(self) -> int:
        if self._known_size is None:
            levels = self.levels
            level = levels.open(levels.last, 0, 0)
            level.hint_size(self._max_signals)
            with levels.orders[-1]:
                if levels.last == 0:  # otherwise the Resolve that emptied the levels above has just dropped the gaps
                    level.close_gaps()
                self._known_size = self._max_signals = int(level.size)
            levels.close(levels.last, 0, 0)
        return self._known_size


class CapturableTritonHeap(_TritonEngine):
    """Works on the given `buffers`, or on new ones."""

    _num_keys: int

    def __init__(
        self,
        batch_size: int,
        dtype: torch.dtype,
        device: torch.device,
        num_keys: int,
        buffers: list[torch.Tensor] | None,
    ) -> None:
        self._dtype = dtype
        self._device = device
        self._num_keys = num_keys
        self._widths = list_widths(_TOP_BATCHES * batch_size, num_keys, _FAST_GROWTH_UP_TO)
        buckets = plan_buckets(self._widths)
        self.buffers = buffers or list(capturable.new_buffers(buckets, num_keys, dtype, device))
        self._levels = capturable.PackedLevels(capturable.Buffers(*self.buffers), buckets, num_keys, dtype)

    def reserve(self, n: int) -> None:
        """There is already room for every key."""

    reserve_deletes = reserve

    def _open(self, n_written: int, n_removed: int, *, is_peek: bool = False) -> contextlib.nullcontext[Level]:
        level = level_for(self._widths, max(n_written, n_removed))
        return contextlib.nullcontext(self._levels.open(level, n_written, n_removed))

    def _max_size(self) -> int:
        return self._num_keys

    def _look_up(self, keys: torch.Tensor, priorities: torch.Tensor, present: torch.Tensor) -> None:
        self._levels.look_up(keys, priorities, present)

    def size(self) -> int:
        level = self._levels.open(self._levels.last, 0, 0)
        level.close_gaps()
        return int(level.size)

    def clear(self) -> None:
        self._levels.clear()
