"""The two heaps on Triton kernels. Each chooses a level for an operation, and runs the operation as one launch there.

The default heap schedules its Resolves on the host, on side streams, and grows as needed. The capturable heap keeps its
schedule on the device, and does all its work on the caller's stream. Sizes stay on the device in both.
"""

import torch

from torchpq_kernels import gpu_policy
from torchpq_kernels.gpu.heap import capturable
from torchpq_kernels.gpu.heap.level import Level
from torchpq_kernels.gpu.heap.signals import ASSIGN, DELETE, LOWER
from torchpq_kernels.tensors import Bound

from .._core.backend import MAX_ITEMS, check_size
from .triton_levels import Levels, choose_top_width, level_for, list_widths, plan_buckets

_MAX_FIRST_CAPACITY = 2**16
_PEEK_GROWTH = 4  # a count up to a bound peeks at this many times more, whenever all that it saw were within

_Pair = tuple[torch.Tensor, torch.Tensor]


def _count_valid(valid: torch.Tensor) -> int:
    """Counts on the host, because nothing may be allocated on the device once entries have left."""
    return int(valid.numpy(force=True).sum())


class _TritonEngine:
    """Implements `Engine` for a subclass that provides a level to work on."""

    _batch_size: int
    _dtype: torch.dtype
    _device: torch.device
    _num_keys: int | None
    _known_size: int | None = None  # the number of entries, while the host knows it

    def _open(self, n_written: int, n_removed: int, *, is_peek: bool = False) -> Level:
        """Makes room for one operation, counts it, and runs the Resolves that are due. Returns the level for it."""
        raise NotImplementedError

    def _max_size(self) -> int:
        raise NotImplementedError

    def _remember_size(self, size: int | None) -> None:
        """Caches the size on the host. A capturable heap does not, because a replay would change it unseen."""

    def _look_up(self, keys: torch.Tensor, priorities: torch.Tensor, present: torch.Tensor) -> None:
        raise NotImplementedError

    def write(self, keys: torch.Tensor, priorities: torch.Tensor, mask: torch.Tensor | None, replace: bool) -> None:
        n = keys.shape[0]
        n_removed = n if replace else 0  # an entry whose priority rises may leave any bucket
        kind = ASSIGN if replace else LOWER
        self._open(n, n_removed).update(kind.value, keys, priorities, mask, self._num_keys or 0)

    def write_one(self, key: int, priority: float, replace: bool) -> None:
        keys = torch.full((1,), key, dtype=torch.int64, device=self._device)
        self.write(keys, torch.full_like(keys, priority, dtype=self._dtype), None, replace)

    def delete(self, keys: torch.Tensor, mask: torch.Tensor | None) -> None:
        self._open(len(keys), len(keys)).update(DELETE.value, keys, None, mask, self._num_keys or 0)

    def extract_padded(
        self, k: int, bound: Bound | None = None, *, remove: bool = True
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        size = self._known_size
        keys, priorities, valid = self._open(0, k, is_peek=not remove).extract(k, bound, remove=remove)
        if remove and size is not None and bound is None:
            self._remember_size(max(0, size - k))
        return keys, priorities, valid

    def extract(self, k: int, remove: bool, bound: Bound | None = None) -> _Pair:
        size = self._known_size
        k = min(k, self._max_size() if size is None else size)
        if bound is not None and k > self._batch_size:
            return self.extract_padded(self.count_within(k, bound), remove=remove)[:2]
        keys, priorities, valid = self.extract_padded(k, bound, remove=remove)
        n = k if bound is None and size is not None else _count_valid(valid)
        if bound is None and n < k:
            size = n
        if size is not None:
            self._remember_size(size - n * remove)
        return (keys, priorities) if n == k else (keys[:n], priorities[:n])

    def count_within(self, k: int, bound: Bound) -> int:
        """The entries within the bound, up to `k`. It peeks at ever more, so that the work follows their number."""
        n_asked = min(k, self._batch_size)
        while (n := _count_valid(self.extract_padded(n_asked, bound, remove=False)[2])) == n_asked < k:
            n_asked = min(k, _PEEK_GROWTH * n_asked)
        return n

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

    def __init__(
        self,
        batch_size: int,
        dtype: torch.dtype,
        device: torch.device,
        num_keys: int | None = None,
        *,
        largest: bool = False,
        top_width: int | None = None,
    ) -> None:
        self._batch_size = batch_size
        self._top_width = top_width or choose_top_width(batch_size)
        self._largest = largest
        self._dtype = dtype
        self._device = device
        self._num_keys = num_keys
        self._max_signals = 0  # an upper bound on the signals in all levels
        self._known_size = 0
        self.levels = self._new_levels(num_keys or min(2 * self._top_width, _MAX_FIRST_CAPACITY))

    def _new_levels(self, capacity: int) -> Levels:
        return Levels(self._top_width, capacity, self._dtype, self._device, largest=self._largest)

    def _count_signals(self) -> int:
        return self.levels.count_signals()

    def _reserve(self, n: int) -> None:
        capacity = self.levels.capacity
        if self._num_keys is not None or self._max_signals + n <= capacity:
            return
        is_large = capacity >= min(gpu_policy.BLIND_GROWTH_BATCHES * self._batch_size, gpu_policy.BLIND_GROWTH_SIGNALS)
        if is_large or self._max_signals + n > MAX_ITEMS:
            self._max_signals = self._max_signals and self._count_signals()
            check_size(self._max_signals + n, "entries")
        needed = self._max_signals + n
        if min(3 * needed // 2, MAX_ITEMS) > capacity:
            larger = self._new_levels(min(2 * needed, MAX_ITEMS))
            if self._max_signals:
                larger.copy_from(self.levels)
            self.levels = larger

    def _open(self, n_written: int, n_removed: int, *, is_peek: bool = False) -> Level:
        if n_written:
            self._reserve(n_written)
        else:
            n_removed = min(n_removed, self._max_signals)
        levels = self.levels
        level = levels.open(level_for(levels.schedule.widths, max(n_written, n_removed)), n_written, n_removed)
        level.hint_size(self._max_signals)
        if not is_peek:
            self._known_size = None
            self._max_signals += n_written
            levels.schedule.count_operation(n_written, n_removed)
        return level

    def _max_size(self) -> int:
        return min(self.levels.capacity, self._max_signals)

    def _remember_size(self, size: int | None) -> None:
        self._known_size = size

    def _look_up(self, keys: torch.Tensor, priorities: torch.Tensor, present: torch.Tensor) -> None:
        levels = self.levels
        for i in range(levels.last, -1, -1):
            with levels.orders[i]:
                levels.levels[i].look_up(keys, priorities, present, is_last=i == levels.last)

    def forget_size(self) -> None:
        """Forgets the cached sizes, for a caller whose own kernels have changed the levels."""
        self._max_signals = self.levels.capacity
        self._known_size = None

    def size(self) -> int:
        if self._known_size is None:
            levels = self.levels
            level = levels.open(levels.last, 0, 0)
            level.hint_size(self._max_signals)
            level.close_gaps()
            self._known_size = self._max_signals = int(level.size)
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
        *,
        largest: bool,
    ) -> None:
        self._batch_size = batch_size
        self._dtype = dtype
        self._device = device
        self._num_keys = num_keys
        self._widths = list_widths(choose_top_width(batch_size), num_keys, gpu_policy.FAST_GROWTH_UP_TO)
        buckets = plan_buckets(self._widths)
        self.buffers = buffers or list(capturable.new_buffers(buckets, num_keys, dtype, device))
        self._levels = capturable.PackedLevels(
            capturable.Buffers(*self.buffers), buckets, num_keys, dtype, largest=largest
        )

    def _open(self, n_written: int, n_removed: int, *, is_peek: bool = False) -> Level:
        return self._levels.open(level_for(self._widths, max(n_written, n_removed)), n_written, n_removed)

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
