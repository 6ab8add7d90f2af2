"""The bucket heap on Triton kernels: chooses the level of each operation, and grows the levels.

Sizes stay on the device; the host knows only a bound on their sum.
"""

from collections.abc import Callable

import torch

from torchpq_kernels.gpu.heap.level import Level
from torchpq_kernels.gpu.heap.signals import ASSIGN, DELETE, LOWER

from .._core.backend import MAX_ITEMS, check_size
from .._core.inputs import Batch
from .engine import Engine
from .levels import Levels
from .schedule import level_for

# A Resolve costs more than an operation does, so level 0 takes two batches between its Resolves.
TOP_BATCHES = 2
_MOST_FIRST_ROOM = 2**16
# Up to this many batches, or this many signals, growing is cheaper than asking the device whether it is needed.
_UNASKED_BATCHES = 256
_UNASKED_SIGNALS = 2**22


class Posting:
    """Writes and deletes as posts of signals."""

    _dtype: torch.dtype
    _device: torch.device

    def write(self, batch: Batch, replace: bool) -> None:
        n_removed = len(batch.keys) if replace else 0  # a raised entry may leave any bucket
        self._post(ASSIGN.value if replace else LOWER.value, n_removed, *batch)

    def write_one(self, key: int, priority: float, replace: bool) -> None:
        keys = torch.full((1,), key, dtype=torch.int64, device=self._device)
        self.write(Batch(keys, torch.full_like(keys, priority, dtype=self._dtype), None), replace)

    def delete(self, keys: torch.Tensor, mask: torch.Tensor | None) -> None:
        self._post(DELETE.value, len(keys), keys, None, mask)

    def _post(
        self, kind: int, n_removed: int, keys: torch.Tensor, priorities: torch.Tensor | None, mask: torch.Tensor | None
    ) -> None:
        raise NotImplementedError


class TritonHeap(Posting):
    """Given `num_keys`, it allocates once and never waits to grow."""

    def __init__(self, batch_size: int, dtype: torch.dtype, device: torch.device, num_keys: int | None = None) -> None:
        self._batch_size = batch_size
        self._dtype = dtype
        self._device = device
        self._num_keys = num_keys
        self._bound = 0  # no fewer than the signals in all levels
        self._size: int | None = 0  # the number of entries, when the host knows it
        first_room = min(2 * TOP_BATCHES * batch_size, _MOST_FIRST_ROOM)
        self.levels = self._new_levels(first_room if num_keys is None else num_keys)
        self._larger: Levels | None = None

    def _new_levels(self, room: int) -> Levels:
        return Levels(TOP_BATCHES * self._batch_size, room, self._dtype, self._device)

    def reserve(self, n: int) -> None:
        room = self.levels.room
        if self._num_keys is not None or self._bound + n <= room:
            return
        if room >= min(_UNASKED_BATCHES * self._batch_size, _UNASKED_SIGNALS) or self._bound + n > MAX_ITEMS:
            self._bound = self._bound and self.levels.count_signals()
            check_size(self._bound + n, "entries")
        if min(3 * (self._bound + n) // 2, MAX_ITEMS) > room:
            self._larger = self._new_levels(min(2 * (self._bound + n), MAX_ITEMS))

    def reserve_deletes(self, n: int) -> None:
        self.reserve(n)

    def _post(
        self, kind: int, n_removed: int, keys: torch.Tensor, priorities: torch.Tensor | None, mask: torch.Tensor | None
    ) -> None:
        n = keys.shape[0]
        self._add(n, n_removed, lambda level: level.post(kind, keys, priorities, mask, self._num_keys or 0))
        self._size = None

    def append(self, first_key: int, priorities: torch.Tensor) -> None:
        """A faster `write`, for consecutive keys that the heap has never held."""
        self._add(len(priorities), 0, lambda level: level.append(first_key, priorities))
        self._size = None if self._size is None else self._size + len(priorities)

    def _add(self, n: int, n_removed: int, launch: Callable[[Level], None]) -> None:
        if self._larger is not None:
            if self._bound:
                self._larger.move_from(self.levels)
            self.levels = self._larger
            self._larger = None
        levels = self.levels
        i = level_for(levels.schedule.widths, n)
        level = levels.open(i, n, n_removed)
        level.expect_at_most(self._bound)
        with levels.orders[i]:
            launch(level)
        levels.close(i, n, n_removed)
        self._bound += n

    def _take(
        self, k: int, *, remove: bool, counted: bool
    ) -> tuple[tuple[torch.Tensor, torch.Tensor, torch.Tensor], int]:
        """The padded entries; and how many are valid if `counted`, which waits for the device, else `k`."""
        levels = self.levels
        n = min(k, self._bound)
        i = level_for(levels.schedule.widths, n)
        level = levels.open(i, 0, n)
        level.expect_at_most(self._bound)
        with levels.orders[i]:
            (keys, priorities, valid), n_entries = level.take(k, remove=remove)
            n_valid = min(k, *n_entries[:1].tolist()) if counted else k
        levels.close(i, 0, n if remove else 0)
        if remove and self._size is not None:
            self._size = max(0, self._size - k)
        return (keys, priorities, valid), n_valid

    def extract_padded(self, k: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        return self._take(k, remove=True, counted=False)[0]

    def extract(self, k: int, remove: bool) -> tuple[torch.Tensor, torch.Tensor]:
        k = min(k, self.levels.room, self._bound if self._size is None else self._size)
        (keys, priorities, _), n = self._take(k, remove=remove, counted=self._size is None)
        if n < k:
            self._size = 0 if remove else n
            return keys[:n].clone(), priorities[:n].clone()
        return keys, priorities

    def get(self, keys: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        priorities = torch.empty_like(keys, dtype=self._dtype)
        present = torch.empty_like(keys, dtype=torch.bool)
        levels = self.levels
        for i in range(levels.last, -1, -1) if len(keys) else ():
            with levels.orders[i]:
                levels.levels[i].look_up(keys, priorities, present, is_last=i == levels.last)
        return priorities, present

    def forget_size(self) -> None:
        """For a caller whose own kernels have worked on the levels."""
        self._bound = self.levels.room
        self._size = None

    def size(self) -> int:
        if self._size is None:
            levels = self.levels
            level = levels.open(levels.last, 0, 0)
            level.expect_at_most(self._bound)
            with levels.orders[-1]:
                if levels.last == 0:  # any other has just lost its gaps to a Resolve
                    level.close_gaps()
                self._size = self._bound = int(level.size)
            levels.close(levels.last, 0, 0)
        return self._size

    def is_empty(self) -> bool:
        return not (len(self.extract(1, remove=False)[0]) if self._size is None else self._size)


def new_engine(batch_size: int, dtype: torch.dtype, device: torch.device, num_keys: int | None) -> Engine:
    return TritonHeap(batch_size, dtype, device, num_keys)
