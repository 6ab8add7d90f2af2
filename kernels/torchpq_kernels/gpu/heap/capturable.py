"""The levels and the schedule of a capturable heap, all in fixed device buffers so that its launches can be replayed.

An operation first opens the level that it will work on, with one launch that runs whichever Resolves are due. The
levels above the open one are empty, and are refilled only when a smaller operation needs them.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ...tensors import code_dtype
from ..primitives.codes import as_priority
from ..primitives.launch import Buffer, cached_launcher, kernel
from ..primitives.phases import (
    DONE,
    TILE,
    advance,
    count_workers,
    enter,
    even_share,
    is_last_to_leave,
    load_volatile,
    new_grid_barrier,
    reset,
)
from .level import BucketLimits, Level
from .merge_select import MergeScratch, new_scratch
from .operations import apply_level
from .resolve import MERGE, N_STAGES, resolve_stage
from .short_level import ShortLevel, is_short
from .signals import HAS_DEEPER, SIZE, Signals, load_signals, store_signals

_MAX_LEVELS = tl.constexpr(16)  # enough for 2^30 keys at a batch of one
_ALIGNED = 16  # each level starts at a multiple of this many signals, because Triton specialises on alignment
_HEADER = tl.constexpr(4)  # words in each level's header, padded to keep the headers aligned too
_SIGNALS_PER_WORKER = 2**15  # the last level gets a worker for this many signals, so that its rare Resolve is short

# The rows of `layout`, with a word for each level. It never changes.
_START = tl.constexpr(0)  # of the level's signals
_WIDTH = tl.constexpr(_MAX_LEVELS.value)  # this row and the next two hold the level's `BucketLimits`
_MIN = tl.constexpr(2 * _MAX_LEVELS.value)
_MAX = tl.constexpr(3 * _MAX_LEVELS.value)

# The rows of `schedule`, and one more word.
_WRITTEN = tl.constexpr(0)  # the entries written, and next those removed, since the level's last Resolve
_REMOVED = tl.constexpr(_MAX_LEVELS.value)
_TOP = tl.constexpr(2 * _MAX_LEVELS.value)  # the level of the latest operation


class Buffers(NamedTuple):
    """All that a heap consists of. Zeros in `headers` and `schedule` make it empty."""

    keys: Buffer
    codes: Buffer
    kinds: Buffer
    headers: Buffer
    layout: Buffer
    schedule: Buffer
    grid_barrier: Buffer


class _Operation(NamedTuple):
    level: tl.tensor
    n_written: tl.tensor
    n_removed: tl.tensor


class _Resolves(NamedTuple):
    """A plan: refill the levels from `top - 1` up to `first`, and then run Resolve(i) for i in `range(first, end)`."""

    top: tl.tensor
    first: tl.tensor
    end: tl.tensor


class _TopCopy(NamedTuple):
    """What the next operation reads, if it is on a `ShortLevel`."""

    signals: Signals
    capacity: tl.tensor  # or 0 if it is on another level


@triton.jit
def _level_at(buffers: Buffers, i: tl.tensor) -> Signals:
    start = tl.load(buffers.layout + _START + i)
    return Signals(buffers.keys + start, buffers.codes + start, buffers.kinds + start, buffers.headers + i * _HEADER)


@triton.jit
def _plan(buffers: Buffers, last: tl.tensor, operation: _Operation) -> _Resolves:
    """Plans an operation's Resolves.

    Levels above the operation's are emptied, and those from there down to the deepest that is due are resolved.
    """
    i = tl.arange(0, _MAX_LEVELS)
    width = tl.load(buffers.layout + _WIDTH + i).to(tl.int32)
    written = load_volatile(buffers.schedule + _WRITTEN + i)
    removed = load_volatile(buffers.schedule + _REMOVED + i)
    top = load_volatile(buffers.schedule + _TOP)
    is_due = (i < last) & (tl.maximum(written + operation.n_written, removed + operation.n_removed) > width)
    end = tl.maximum(tl.max(tl.where(is_due, i + 1, 0)), operation.level)
    return _Resolves(top, tl.minimum(top, operation.level), end)


@triton.jit
def _copy_top(buffers: Buffers, copy: _TopCopy, worker: tl.tensor) -> None:
    """Copies the top level's whole buffer, so that no load waits for its size."""
    top = Signals(buffers.keys, buffers.codes, buffers.kinds, buffers.headers)
    lo, hi = even_share(copy.capacity, worker)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        key, code, kind = load_signals(top, i, i < hi)
        store_signals(copy.signals, i, key, code, kind, i < hi)
    if (worker == tl.num_programs(0) - 1) & (copy.capacity > 0):
        size = tl.load(top.header + SIZE)
        has_deeper = tl.load(top.header + HAS_DEEPER)
        tl.store(copy.signals.header + SIZE, size)
        tl.store(copy.signals.header + HAS_DEEPER, has_deeper)


@triton.jit
def _run(buffers: Buffers, resolves: _Resolves, level: tl.tensor, scratch: MergeScratch, copy: _TopCopy) -> None:
    """Runs the planned Resolves in turn, and then the copy.

    The stage number is `N_STAGES * the Resolve's index + its own stage`.
    """
    n_refills = resolves.top - resolves.first
    n_resolves = n_refills + resolves.end - resolves.first
    phase, worker, stage = enter(buffers.grid_barrier, MERGE)
    while stage != DONE:
        index = stage // N_STAGES
        next_stage = DONE
        if index < n_resolves:
            i = tl.where(index < n_refills, resolves.top - 1 - index, resolves.first + index - n_refills)
            min_size = tl.load(buffers.layout + _MIN + i, mask=i >= level, other=0).to(tl.int32)
            max_size = tl.load(buffers.layout + _MAX + i, mask=i >= level, other=0).to(tl.int32)
            upper = _level_at(buffers, i)
            lower = _level_at(buffers, i + 1)
            next_stage = resolve_stage(upper, lower, min_size, max_size, scratch, stage % N_STAGES, worker)
        else:
            _copy_top(buffers, copy, worker)
        after = tl.where(index + 1 < n_resolves + (copy.capacity > 0), (index + 1) * N_STAGES + MERGE, DONE)
        next_stage = tl.where(next_stage == DONE, after, index * N_STAGES + next_stage)
        phase, worker, stage = advance(buffers.grid_barrier, phase, worker, stage, next_stage)


@triton.jit
def _count_operation(counts: tl.tensor, n: tl.tensor, level: tl.tensor, last: tl.tensor, n_resolved: tl.tensor) -> None:
    """Resets the counts of the first `n_resolved` levels, and adds `n` to those from `level` down."""
    i = tl.arange(0, _MAX_LEVELS)
    tl.atomic_min(counts + i, 0, mask=i < n_resolved, sem="relaxed")  # AMD's compiler cannot exchange a tile
    tl.atomic_add(counts + i, n, mask=(i >= level) & (i < last), sem="relaxed")


@kernel()
def open_kernel(
    buffers: Buffers,
    last: tl.tensor,
    level: tl.tensor,
    n_written: tl.tensor,
    n_removed: tl.tensor,
    scratch: MergeScratch,
    top_copy: Signals,
    n_copied: tl.tensor,
) -> None:
    """Makes `level` the top for one operation. All programs have read the schedule before the last one changes it."""
    resolves = _plan(buffers, last, _Operation(level, n_written, n_removed))
    copy = _TopCopy(top_copy, n_copied)
    if (resolves.top > level) | (resolves.end > resolves.first):
        _run(buffers, resolves, level, scratch, copy)
    else:
        _copy_top(buffers, copy, tl.program_id(0))
    tl.debug_barrier()
    if is_last_to_leave(buffers.grid_barrier):
        reset(buffers.grid_barrier)
        _count_operation(buffers.schedule + _WRITTEN, n_written, level, last, resolves.end)
        _count_operation(buffers.schedule + _REMOVED, n_removed, level, last, resolves.end)
        tl.atomic_xchg(buffers.schedule + _TOP, level, sem="relaxed")


@kernel()
def search_levels_kernel(
    buffers: Buffers,
    last: tl.tensor,
    keys: tl.tensor,
    n: tl.tensor,
    largest_first: tl.tensor,
    priorities: tl.tensor,
    present: tl.tensor,
) -> None:
    i = tl.program_id(0) * TILE + tl.arange(0, TILE)
    key = tl.load(keys + i, mask=i < n, other=0)
    found = tl.zeros((TILE,), tl.int1)
    code = tl.zeros((TILE,), buffers.codes.dtype.element_ty)
    for n_applied in range(last + 1):
        found, code = apply_level(_level_at(buffers, last - n_applied), key, found, code)
    tl.store(priorities + i, as_priority(code, found, largest_first, priorities.dtype.element_ty), mask=i < n)
    tl.store(present + i, found, mask=i < n)


def _list_capacities(buckets: Sequence[BucketLimits], capacity: int) -> list[int]:
    return [*(min(bucket.capacity, capacity) for bucket in buckets), capacity]


def _list_starts(capacities: list[int]) -> list[int]:
    """Returns each level's offset, followed by the total size."""
    return [0, *itertools.accumulate(-(-capacity // _ALIGNED) * _ALIGNED for capacity in capacities)]


def new_buffers(buckets: Sequence[BucketLimits], capacity: int, dtype: torch.dtype, device: torch.device) -> Buffers:
    """Allocates buffers for a level under each bucket, and a last one of `capacity` signals."""
    *starts, n_signals = _list_starts(_list_capacities(buckets, capacity))
    rows = [starts, [b.width for b in buckets], [b.min_size for b in buckets], [b.max_size for b in buckets]]
    layout = [word for row in rows for word in row + [0] * (_MAX_LEVELS.value - len(row))]
    return Buffers(
        keys=torch.empty(n_signals, dtype=torch.int64, device=device),
        codes=torch.empty(n_signals, dtype=code_dtype(dtype), device=device),
        kinds=torch.empty(n_signals, dtype=torch.uint8, device=device),
        headers=torch.zeros(_MAX_LEVELS.value * _HEADER.value, dtype=torch.int32, device=device),
        layout=torch.tensor(layout, device=device),
        schedule=torch.zeros(_TOP.value + 1, dtype=torch.int32, device=device),
        grid_barrier=new_grid_barrier(device),
    )


class PackedLevels:
    """The launches on these buffers, and their scratch. The host keeps no state that a launch changes."""

    def __init__(
        self, buffers: Buffers, buckets: Sequence[BucketLimits], capacity: int, dtype: torch.dtype, *, largest: bool
    ) -> None:
        self.last = len(buckets)
        self._buffers = buffers
        self._dtype = dtype
        self._largest = largest
        self._device = buffers.grid_barrier.device
        self._launch_open = cached_launcher(open_kernel, self._device, dtype)
        capacities = _list_capacities(buckets, capacity)
        starts = _list_starts(capacities)
        views = [self._view_level(i, starts[i], size) for i, size in enumerate(capacities)]
        self.levels = [Level(view, buffers.grid_barrier, dtype, largest=largest) for view in views]
        self._top_copy = views[0]  # unused, unless the top level is short
        self._n_copied = 0
        if is_short(buckets):
            self.levels[0] = top = ShortLevel(views[0], buffers.grid_barrier, dtype, largest=largest, is_copied=True)
            self._top_copy = top.spare
            self._n_copied = top.capacity
        self.levels[0].keep_scratch(buckets[0].width if buckets else capacity)
        self._scratch = new_scratch(sum(capacities[-2:]), buffers.codes.dtype, self._device) if buckets else None
        for_the_last = count_workers(capacity, _SIGNALS_PER_WORKER)
        self._n_workers = [max(count_workers(sum(capacities[i : i + 2])), for_the_last) for i in range(self.last + 1)]

    def _view_level(self, i: int, start: int, capacity: int) -> Signals:
        keys, codes, kinds, headers, *_ = self._buffers
        region = slice(start, start + capacity)
        return Signals(keys[region], codes[region], kinds[region], headers[i * _HEADER.value :])

    def open(self, level: int, n_written: int, n_removed: int) -> Level:
        """Prepares `level` for one operation of this size. A heap of one level needs no launch for that."""
        if self.last:
            self._launch_open(
                self._n_workers[level],
                buffers=self._buffers,
                last=self.last,
                level=level,
                n_written=n_written,
                n_removed=n_removed,
                scratch=self._scratch,
                top_copy=self._top_copy,
                n_copied=self._n_copied if level == 0 else 0,
            )
        return self.levels[level]

    def look_up(self, keys: torch.Tensor, priorities: torch.Tensor, present: torch.Tensor) -> None:
        n = keys.shape[0]
        cached_launcher(search_levels_kernel, self._device, self._dtype)(
            -(-n // TILE.value),
            buffers=self._buffers,
            last=self.last,
            keys=keys,
            n=n,
            largest_first=int(self._largest),
            priorities=priorities,
            present=present,
        )

    def clear(self) -> None:
        self._buffers.headers.zero_()
        self._buffers.schedule.zero_()
