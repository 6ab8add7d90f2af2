"""The host's side of a push: it allocates for both passes, and shares the queues among threads."""

import functools
import platform
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numba.core.registry import cpu_target

from ... import cpu_policy
from ...queue_layout import Move, Offers, Push, Rings
from ...threads import count_free_threads, run_chunks
from ..primitives.native import Array
from .insert import copy_rows, insert_survivors
from .queues import HostRings, ScratchArrays, on_host
from .survivors import (
    BLOCK,
    N_BINS,
    N_COLUMNS,
    N_OFFERED,
    FilterScratch,
    SurvivorArrays,
    count_room,
    filter_columns,
    filter_indexed,
    filter_rows,
)

_NO_MASK = np.empty((0, 0), np.bool_)
_TILE_WIDTH = 512  # the transposed queues that are scanned at a time


class _Part(NamedTuple):
    """One thread's share of a push."""

    survivors: SurvivorArrays
    slots: Array
    scratch: ScratchArrays
    has_fault: bool


@functools.cache
def _converts_float16() -> bool:
    """Whether the CPU that kernels are compiled for has an instruction for that."""
    _, _, features = cpu_target.target_context.codegen().magic_tuple()
    return "+f16c" in features or platform.machine() in ("aarch64", "arm64")


def _as_array(priorities: torch.Tensor, dtype: torch.dtype) -> Array:
    """The priorities as the filter takes them. They are copied only if neither axis is contiguous."""
    if priorities.dtype is torch.bfloat16:
        array = priorities.view(torch.int16).numpy()
    elif priorities.dtype is torch.float16:
        array = priorities.numpy().view(np.uint16) if _converts_float16() else priorities.to(dtype).numpy()
    else:
        array = priorities.numpy()
    return array if array.itemsize in array.strides else np.ascontiguousarray(array)


def _new_survivors(rings: HostRings, n_survivors: int, n_groups: int) -> SurvivorArrays:
    """Room for the worst case. Untouched pages cost no memory."""
    codes = np.empty(n_survivors, rings.arrays[0].dtype)
    return codes, np.empty(n_survivors, np.int32), np.empty((n_groups, N_COLUMNS), np.int64)


def _new_filter_scratch(rings: HostRings, width: int, room: int) -> FilterScratch:
    """For a tile of `width` queues. Its first row is the selection's."""
    shape = width + 1, room
    thresholds = np.empty(width + BLOCK, rings.arrays[3].dtype)
    return np.empty(shape, rings.arrays[0].dtype), np.empty(shape, np.int32), thresholds, np.empty(N_BINS, np.int64)


def _filter(rings: HostRings, priorities: Array, mask: Array, largest: bool, first: int, end: int) -> _Part:
    """The first pass over the queues from `first` to `end`."""
    n_columns = priorities.shape[1]
    capacity = rings.arrays[0].shape[1]
    room = count_room(n_columns, capacity)
    survivors = _new_survivors(rings, (end - first) * min(n_columns, capacity) + room, end - first)
    if priorities.strides[1] == priorities.itemsize:
        scratch = _new_filter_scratch(rings, 0, room)
        has_nan = filter_rows(rings.arrays, priorities, mask, largest, (first, end), survivors, scratch)
    else:
        scratch = _new_filter_scratch(rings, min(end - first, _TILE_WIDTH), room)
        has_nan = filter_columns(rings.arrays, priorities.T, mask, largest, (first, end), survivors, scratch)
    slots = np.empty_like(survivors[1])
    return _Part(survivors, slots, rings.new_scratch() if first else rings.scratch, has_nan)


def _filter_indexed(rings: HostRings, priorities: Array, index: Array, mask: Array, largest: bool) -> _Part:
    n = len(index)
    codes, columns, groups = survivors = _new_survivors(rings, n, min(n, len(rings.group_numbers)))
    scratch = _new_filter_scratch(rings, 0, n)
    n_groups, has_fault = filter_indexed(
        rings.arrays, np.ascontiguousarray(priorities[0]), index, mask, largest, survivors, scratch, rings.group_numbers
    )
    return _Part((codes, columns, groups[:n_groups]), np.empty_like(columns), rings.scratch, has_fault)


def _in_threads(work: Callable[[int], object], n_threads: int) -> None:
    run_chunks(lambda rows: work(rows.start), n_threads, 1)


class _HostPush:
    def __init__(self, rings: HostRings, parts: list[_Part], payload: list[Move], largest: bool) -> None:
        self._arrays = rings.arrays
        self._parts = parts
        self._payload = payload
        self._largest = largest

    def may_have_faults(self) -> bool:
        return any(part.has_fault for part in self._parts)

    def _apply_part(self, number: int) -> None:
        survivors, slots, scratch, _ = self._parts[number]
        arrays = self._arrays
        insert_survivors(arrays, survivors, slots, self._largest, scratch)
        for storage, rows in self._payload:
            copy_rows(storage, rows, survivors, slots, arrays[1].shape[1] + arrays[5].shape[1])

    def apply(self) -> None:
        if len(self._parts) == 1:
            return self._apply_part(0)
        _in_threads(self._apply_part, len(self._parts))

    def finish(self) -> None:
        if any(not part.survivors[2][:, N_OFFERED].any() for part in self._parts):
            for number in range(len(self._parts)):
                self._apply_part(number)


def prepare_push(rings: Rings, offers: Offers, payload: list[Move], *, largest: bool) -> Push:
    rings = on_host(rings)
    priorities = _as_array(offers.priorities, rings.worst.dtype)
    mask = _NO_MASK if offers.mask is None else np.ascontiguousarray(offers.mask.numpy())
    n_queues = len(priorities)
    if offers.index is not None:
        parts = [_filter_indexed(rings, priorities, offers.index.numpy(), mask, largest)]
    elif priorities.size < cpu_policy.MIN_THREADED_PUSH or (n_threads := min(count_free_threads(), n_queues)) == 1:
        parts = [_filter(rings, priorities, mask, largest, 0, n_queues)]
    else:
        parts = []

        def filter_share(number: int) -> None:
            first, end = (n_queues * i // n_threads for i in (number, number + 1))
            parts.append(_filter(rings, priorities, mask, largest, first, end))

        _in_threads(filter_share, n_threads)
    return _HostPush(rings, parts, payload, largest)
