"""The levels of the default Triton heap, and the schedule and the streams of the Resolves between them.

This is the parallel bucket heap of Berney et al. (arXiv 1908.09378). The host schedules Resolves from the sizes of the
batches alone, and never from the heap's contents. docs/design.md shows why that is exact.
"""

import bisect
import contextlib
import itertools
import math

import torch

from torchpq_kernels.gpu.heap.level import BucketLimits, Level, new_level
from torchpq_kernels.gpu.heap.short_level import ShortLevel, is_short
from torchpq_kernels.gpu.heap.signals import GROUP

from .._core.streams import SideStream, StreamOrder

_TOP_BATCHES = 2
_GROWTH = 4
_FAST_GROWTH = 8
_NONE_DUE = range(0)
_N_FREQUENT_RESOLVES = 2  # the Resolves of this many upper levels keep their scratch


def list_widths(top_width: int, capacity: int, fast_growth_up_to: int = 0) -> list[int]:
    """The width of each level but the last, which can hold all `capacity` signals."""
    widths = [top_width]
    while True:
        is_small = widths[-1] * _FAST_GROWTH <= fast_growth_up_to
        next_width = widths[-1] * (_FAST_GROWTH if is_small else _GROWTH)
        if next_width >= capacity:
            return widths[:-1]
        widths.append(next_width)


def choose_top_width(batch_size: int) -> int:
    """Returns the width of level 0.

    A Resolve costs more than an operation does, so level 0 takes several batches between its Resolves.

    It takes one more if it is short, because the cost of an operation then hardly depends on its size.
    """
    width = (_TOP_BATCHES + 1) * batch_size
    return width if is_short(plan_buckets([width])) else _TOP_BATCHES * batch_size


def level_for(widths: list[int], n: int) -> int:
    """The first level wide enough for an operation on `n` entries."""
    return bisect.bisect_left(widths, n)


class Schedule:
    """Tells which Resolves are due.

    Level i may have `widths[i]` entries written and as many removed between its Resolves.

    With full batches, that is the paper's schedule: Resolve(i) follows every fourth Resolve(i - 1). The last level is
    never resolved.
    """

    def __init__(self, top_width: int, capacity: int) -> None:
        self.widths = list_widths(top_width, capacity)
        self._n_written = 0
        self._n_removed = 0
        # For each level, the totals beyond which it is due; and the least of those.
        self._max_written = list(self.widths)
        self._max_removed = list(self.widths)
        self._least_max_written = self._least_max_removed = min(self.widths, default=math.inf)

    def due(self, level: int, n_written: int, n_removed: int) -> range:
        """The levels to resolve, in order, before such an operation at `level`."""
        n_written += self._n_written
        n_removed += self._n_removed
        if n_written > self._least_max_written or n_removed > self._least_max_removed:
            for i in range(len(self.widths) - 1, level - 1, -1):
                if n_written > self._max_written[i] or n_removed > self._max_removed[i]:
                    return range(i + 1)
        return _NONE_DUE

    def count_operation(self, n_written: int, n_removed: int) -> None:
        """Counts an operation.

        It counts for all levels, so those above the operation's must be resolved before their next use.
        """
        self._n_written += n_written
        self._n_removed += n_removed

    def reset(self, level: int) -> None:
        self._max_written[level] = self._n_written + self.widths[level]
        self._max_removed[level] = self._n_removed + self.widths[level]
        self._least_max_written = min(self._max_written)
        self._least_max_removed = min(self._max_removed)


def plan_buckets(widths: list[int]) -> list[BucketLimits]:
    """Returns each level's size limits.

    After a whole width of removals, a level must still have enough entries to fill all the levels above it.
    """
    buckets = []
    n_above = 0
    for width in widths:
        min_size = width + n_above
        max_size = min_size + width // 2
        n_above += max_size
        buckets.append(BucketLimits(width, min_size, max_size, -(-(n_above + width) // GROUP.value) * GROUP.value))
    return buckets


class Levels:
    """The buffers for `capacity` signals in all. A heap that fits one level has no Resolves."""

    def __init__(
        self, top_width: int, capacity: int, dtype: torch.dtype, device: torch.device, *, largest: bool = False
    ) -> None:
        self.capacity = capacity
        self._device = device
        self.schedule = Schedule(top_width, capacity)
        self.last = len(self.schedule.widths)
        # An operation on a deeper level empties those above it. They are refilled when a smaller operation needs them.
        self._n_unfilled = 0  # the upper levels that may hold too few entries
        self._n_empty = 0  # those of them that are known to be empty
        self.buckets = plan_buckets(self.schedule.widths)
        self.orders = [StreamOrder(device) for _ in range(self.last + 1)]
        for order in self.orders:
            order.protect(self)
        capacities = [*(min(bucket.capacity, capacity) for bucket in self.buckets), capacity]
        with self.all_ordered():
            top = new_level(
                capacities[0], dtype, device, ShortLevel if is_short(self.buckets) else Level, largest=largest
            )
            self.levels = [top, *(new_level(n_signals, dtype, device, largest=largest) for n_signals in capacities[1:])]
            self.levels[0].keep_scratch(min(top_width, capacity))
            for upper, lower in itertools.pairwise(self.levels[: _N_FREQUENT_RESOLVES + 1]):
                upper.keep_resolve_scratch(lower)

    def all_ordered(self) -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        for order in self.orders:
            stack.enter_context(order)
        return stack

    def resolve(self, i: int, fill: bool = True) -> None:
        """Runs Resolve(i) on level i's stream, the caller's for level 0. Without `fill`, it empties level i."""
        min_size, max_size = (self.buckets[i].min_size, self.buckets[i].max_size) if fill else (0, 0)
        upper = self.levels[i]
        lower = self.levels[i + 1]
        if i == 0:
            self.orders[0].wait_for_previous()
            self.orders[1].wait_for_previous()
            upper.resolve(lower, min_size, max_size)
        else:
            with SideStream(self._device, i), self.orders[i], self.orders[i + 1]:
                upper.resolve(lower, min_size, max_size, is_aside=True)
        self.schedule.reset(i)

    def open(self, level: int, n_written: int, n_removed: int) -> Level:
        """Prepares `level` for one operation on the caller's stream. The contents stay whole if this is cut short.

        It refills that level if need be, runs the Resolves that are due, and empties the levels above.
        """
        for i in range(self._n_unfilled - 1, level - 1, -1):
            self._n_empty = min(self._n_empty, i)
            self.resolve(i)
            self._n_unfilled = i
        for i in self.schedule.due(level, n_written, n_removed)[self._n_empty :]:
            self.resolve(i)
        for i in range(self._n_empty, level):
            self._n_unfilled = max(self._n_unfilled, i + 1)
            self.resolve(i, fill=False)
            self._n_empty = i + 1
        self.orders[level].wait_for_previous()
        return self.levels[level]

    def copy_from(self, old: "Levels") -> None:
        """Copies all signals of `old` into these levels, which must be empty."""
        source = old.open(old.last, 0, 0).signals
        target = self.open(self.last, 0, 0).signals
        for buffer, copied in zip(target, source, strict=True):
            buffer[: len(copied)] = copied

    def count_signals(self) -> int:
        with self.all_ordered():
            return int(torch.cat([level.size for level in self.levels]).sum())
