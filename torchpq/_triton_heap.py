"""The bucket heap on Triton kernels. docs/design.md has the argument that it is exact.

Level i holds signals sorted by key. Resolve(i) merges it with level i + 1 and keeps the `1.5 * width` least entries:
that is its bucket. Sizes stay on the device; the host knows only a bound on their sum.
"""

import contextlib
from collections.abc import Iterator

import torch

from torchpq_kernels.gpu import heap as operations
from torchpq_kernels.gpu.codes import code_dtype
from torchpq_kernels.gpu.phases import new_gate
from torchpq_kernels.gpu.resolve import resolve
from torchpq_kernels.gpu.signals import ASSIGN, DELETE, LOWER, Signals, new_signals

from ._backend import MAX_ITEMS, check_size, launching_on
from ._schedule import GROWTH, Schedule

# Up to this many batches, or this many signals, growing is cheaper than asking the device whether it is needed.
_UNASKED_BATCHES, _UNASKED_SIGNALS = 256, 2**22


class Levels:
    """The buffers for `room` signals in all, and the Resolves between them."""

    def __init__(self, top_width: int, room: int, dtype: torch.dtype, device: torch.device) -> None:
        self.room, self.last = room, 1
        while top_width * GROWTH ** (self.last + 1) < room:
            self.last += 1
        self.schedule = Schedule(top_width, self.last + 1, device)
        self._home = torch.get_device_module(device).current_stream(device)
        with self.schedule.using(*range(self.last + 1)):
            capacities = [min(3 * width, room) for width in self.schedule.widths] + [room]
            self.signals = [new_signals(capacity, code_dtype(dtype), device) for capacity in capacities]
            self.gates = [new_gate(device) for _ in capacities]
            for level in self.signals:
                level.size.zero_()

    def __del__(self) -> None:
        """The allocator hands freed buffers straight back to the stream that they came from, so that one must wait."""
        with contextlib.suppress(AttributeError):  # construction may have failed
            self.schedule.wait_for(self._home, *range(self.last + 1))

    def resolve(self, i: int, fill: bool = True) -> None:
        keep = 3 * self.schedule.widths[i] // 2 if fill else 0
        with self.schedule.resolving(i):
            resolve(self.signals[i], self.signals[i + 1], keep, i + 1 == self.last, self.gates[i])

    @contextlib.contextmanager
    def at(self, level: int, n_written: int = 0, n_removed: int = 0) -> Iterator[tuple[Signals, torch.Tensor]]:
        """Makes `level` the top for one operation: the levels above are emptied into it, and refilled afterwards."""
        for i in self.schedule.due(level, n_written, n_removed):
            self.resolve(i)
        for i in range(level):
            self.resolve(i, fill=False)
        with self.schedule.using(level):
            yield self.signals[level], self.gates[level]
        for i in reversed(range(level)):
            self.resolve(i)


class TritonHeap:
    """Given `n_keys`, the most distinct keys that it will ever see, it allocates once and never waits to grow."""

    def __init__(self, batch_size: int, dtype: torch.dtype, device: torch.device, n_keys: int | None = None) -> None:
        self._width = min(batch_size + batch_size % 2, MAX_ITEMS // 16)
        self._dtype, self._device, self._n_keys = dtype, device, n_keys
        self._bound = 0  # no fewer than the signals in all levels
        self._size: int | None = 0  # the number of entries, when the host knows it
        with launching_on(device):
            self.levels = Levels(self._width, n_keys or min(GROWTH * self._width, 2**16), dtype, device)
        self._larger: Levels | None = None

    def reserve(self, n: int) -> None:
        """Allocates what a batch of `n` needs. The contents are untouched, so a failure here loses nothing."""
        levels = self.levels
        if self._n_keys or self._bound + n <= levels.room:
            return
        with launching_on(self._device):
            if levels.room >= min(_UNASKED_BATCHES * self._width, _UNASKED_SIGNALS) or self._bound + n > MAX_ITEMS:
                with levels.schedule.using(*range(levels.last + 1)):
                    self._bound = int(torch.cat([level.size for level in levels.signals]).sum())
                check_size(self._bound + n, "entries")
            if min(3 * (self._bound + n) // 2, MAX_ITEMS) > levels.room:
                self._larger = Levels(self._width, min(2 * (self._bound + n), MAX_ITEMS), self._dtype, self._device)

    def write(self, keys: torch.Tensor, priorities: torch.Tensor, mask: torch.Tensor | None, replace: bool) -> None:
        self._post(ASSIGN.value if replace else LOWER.value, keys, priorities, mask)

    def delete(self, keys: torch.Tensor, mask: torch.Tensor | None) -> None:
        self._post(DELETE.value, keys, None, mask)

    reserve_deletes = reserve

    def _post(self, kind: int, keys: torch.Tensor, priorities: torch.Tensor | None, mask: torch.Tensor | None) -> None:
        n = len(keys)
        n_removed = 0 if kind == LOWER.value else n  # a raised or deleted entry may leave any bucket
        with launching_on(self._device):
            if self._larger is not None:
                self._move_to(self._larger)
            levels = self.levels
            level = levels.schedule.level_for(n)
            with levels.at(level, n, n_removed) as (signals, gate):
                operations.post(signals, level == levels.last, kind, keys, priorities, mask, gate)
                levels.schedule.charge(level, n, n_removed)
        self._bound, self._size = self._bound + n, None

    def _move_to(self, new: Levels) -> None:
        old = self.levels
        for i in range(old.last):
            old.resolve(i, fill=False)
        with old.schedule.using(old.last), new.at(new.last) as (signals, gate):
            resolve(old.signals[-1], signals, 0, True, gate)
        self.levels, self._larger = new, None

    def extract_padded(self, k: int, remove: bool = True) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        levels, n = self.levels, min(k, self._bound)
        level = levels.schedule.level_for(n)
        with launching_on(self._device), levels.at(level, 0, n) as (signals, gate):
            taken = operations.take(signals, k, remove, self._dtype, gate)
            levels.schedule.charge(level, 0, n * remove)
        if remove and self._size is not None:
            self._size = max(0, self._size - k)
        return taken

    def extract(self, k: int, remove: bool) -> tuple[torch.Tensor, torch.Tensor]:
        size = self._size
        k = min(k, self._bound if size is None else size)
        keys, priorities, valid = self.extract_padded(k, remove)
        n = k if size is not None else int(valid.sum())
        if n < k:
            self._size = 0 if remove else n
            return keys[:n].clone(), priorities[:n].clone()
        return keys, priorities

    def size(self) -> int:
        if self._size is None:
            with launching_on(self._device), self.levels.at(self.levels.last) as (signals, _):
                self._size = self._bound = int(signals.size)
        return self._size

    def is_empty(self) -> bool:
        return not (len(self.extract(1, remove=False)[0]) if self._size is None else self._size)
