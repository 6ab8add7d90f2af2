"""The levels of the heap on Triton kernels, and the Resolves between them. docs/design.md argues that it is exact."""

import contextlib
from typing import NamedTuple

import torch

from torchpq_kernels.gpu.heap.level import Level
from torchpq_kernels.gpu.primitives.phases import MAX_WORKERS

from .._core.streams import SideStream, StreamOrder
from .schedule import GROWTH, Schedule

# A deep Resolve leaves half of the device, so that operations on level 0 can run beside it.
_SIDE_WORKERS = MAX_WORKERS // 2


class Bucket(NamedTuple):
    """How many entries Resolve(i) leaves at level i, and the most signals that the level ever holds."""

    least: int
    most: int
    capacity: int


def plan_buckets(widths: list[int]) -> list[Bucket]:
    """A bucket must serve a width of removals, and then still be able to fill all the levels above it."""
    buckets = []
    n_above = 0
    for width in widths:
        least = width + n_above
        most = least + width // 2
        n_above += most
        buckets.append(Bucket(least, most, n_above + width))
    return buckets


class Levels:
    """The buffers for `room` signals in all. A heap that fits one level has no Resolves."""

    def __init__(self, top_width: int, room: int, dtype: torch.dtype, device: torch.device) -> None:
        self.room = room
        self.last = 0
        self._device = device
        while top_width * GROWTH ** (self.last + 1) < room:
            self.last += 1
        self.schedule = Schedule(top_width, self.last + 1)
        self.buckets = plan_buckets(self.schedule.widths)
        self.orders = [StreamOrder(device) for _ in range(self.last + 1)]
        for order in self.orders:
            order.protect(self)
        with self.all_ordered():
            self.levels = [Level(min(bucket.capacity, room), dtype, device) for bucket in self.buckets]
            self.levels.append(Level(room, dtype, device))
            self.levels[0].keep_scratch(min(top_width, room), self.levels[1] if self.last else None)

    def all_ordered(self) -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        for order in self.orders:
            stack.enter_context(order)
        return stack

    def resolve(self, i: int, fill: bool = True) -> None:
        """Runs Resolve(i) on its level's stream, or empties level i. Level 0 uses the caller's, as operations do."""
        least, most, _ = self.buckets[i] if fill else (0, 0, 0)
        upper = self.levels[i]
        lower = self.levels[i + 1]
        if i == 0:
            with self.orders[0], self.orders[1]:
                upper.resolve(lower, least, most)
        else:
            with SideStream(self._device, i), self.orders[i], self.orders[i + 1]:
                upper.resolve(lower, least, most, _SIDE_WORKERS)
        self.schedule.reset(i)

    def open(self, level: int, n_written: int, n_removed: int) -> Level:
        """Makes `level` the top for one operation, by the Resolves that are due and by emptying the levels above."""
        for i in self.schedule.due(level, n_written, n_removed):
            self.resolve(i)
        for i in range(level):
            self.resolve(i, fill=False)
        return self.levels[level]

    def close(self, level: int, n_written: int, n_removed: int) -> None:
        """Ends the operation, and refills the levels above."""
        self.schedule.charge(level, n_written, n_removed)
        for i in range(level - 1, -1, -1):
            self.resolve(i)

    def move_from(self, old: "Levels") -> None:
        """Takes over all signals of `old`, into levels that are still empty."""
        source = old.open(old.last, 0, 0)
        target = self.open(self.last, 0, 0)
        with old.orders[-1], self.orders[-1]:
            source.resolve(target, 0, 0)
        self.close(self.last, 0, 0)

    def count_signals(self) -> int:
        with self.all_ordered():
            return int(torch.cat([level.size for level in self.levels]).sum())
