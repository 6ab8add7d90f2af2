"""The host's side of a push: it allocates for both passes, and shares the queues among threads."""

import functools
import platform
from collections.abc import Callable
from typing import cast

import numpy as np
import torch
from numba.core.registry import cpu_target

from ... import cpu_policy
from ...queue_layout import Move, Offers, Push, Rings
from ...threads import count_free_threads, run_chunks
from ..primitives.native import Array
from .insert import copy_rows, insert_survivors
from .queues import HostRings, on_host
from .survivors import (
    BLOCK,
    N_COLUMNS,
    N_OFFERED,
    N_SURVIVORS,
    SurvivorArrays,
    TileArrays,
    count_room,
    filter_columns,
    filter_indexed,
    filter_rows,
)

_NO_MASK = np.empty((0, 0), np.bool_)
_TILE_WIDTH = 512  # the transposed queues that are scanned at a time


class _Part:
    """One thread's share of a push: room for its survivors in the worst case. Untouched pages cost no memory."""

    has_fault = False

    def __init__(self, rings: HostRings, n_groups: int, n_survivors: int) -> None:
        codes = np.empty(n_survivors, rings.arrays[0].dtype)
        groups = np.empty((n_groups, N_COLUMNS), np.int64)
        self.survivors: SurvivorArrays = codes, np.empty(n_survivors, np.int32), groups
        self.slots = np.empty(n_survivors, np.int32)
        self.ring_scratch = rings.scratch


@functools.cache
def _converts_float16() -> bool:
    """Whether the CPU that kernels are compiled for has an instruction for that."""
    _, _, features = cpu_target.target_context.codegen().magic_tuple()
    return "+f16c" in features or platform.machine() in ("aarch64", "arm64")


def _as_array(priorities: torch.Tensor, dtype: torch.dtype) -> Array:
    """Returns the priorities as the filter takes them. They are copied only if neither axis is contiguous."""
    if priorities.dtype is torch.bfloat16:
        array = priorities.view(torch.int16).numpy()
    elif priorities.dtype is torch.float16:
        array = priorities.numpy().view(np.uint16) if _converts_float16() else priorities.to(dtype).numpy()
    else:
        array = priorities.numpy()
    return array if array.itemsize in array.strides else np.ascontiguousarray(array)


def _new_tile(rings: HostRings, n_queues: int, room: int) -> TileArrays:
    codes, _, _, worst, _, _ = rings.arrays
    width = min(n_queues, _TILE_WIDTH)
    return np.empty((width, room), codes.dtype), np.empty((width, room), np.int32), np.empty(width + BLOCK, worst.dtype)


def _filter(rings: HostRings, priorities: Array, mask: Array, largest: bool, queues: tuple[int, int]) -> _Part:
    """The first pass over a range of queues. It reuses the buffers of the push before, if that had the same shape."""
    n_queues, n_columns = shape = queues[1] - queues[0], priorities.shape[1]
    capacity = rings.arrays[0].shape[1]
    latest_shape, part = rings.latest_pushes.get(queues[0], (None, None))
    if latest_shape != shape:
        part = _Part(rings, n_queues, n_queues * min(n_columns, capacity) + count_room(n_columns, capacity))
        part.ring_scratch = rings.new_scratch() if queues[0] else rings.scratch
        rings.latest_pushes[queues[0]] = shape, part
    if priorities.strides[1] == priorities.itemsize:
        part.has_fault = filter_rows(rings.arrays, priorities, mask, largest, queues, part.survivors)
    else:
        tile = _new_tile(rings, n_queues, count_room(n_columns, capacity))
        part.has_fault = filter_columns(rings.arrays, priorities.T, mask, largest, queues, part.survivors, tile)
    return part


def _filter_indexed(rings: HostRings, priorities: Array, index: Array, mask: Array, largest: bool) -> _Part:
    numbers = rings.group_numbers
    part = _Part(rings, min(len(index), len(numbers)), len(index))
    row = np.ascontiguousarray(priorities[0])
    n_groups, part.has_fault = filter_indexed(rings.arrays, row, index, mask, largest, part.survivors, numbers)
    codes, columns, groups = part.survivors
    part.survivors = codes, columns, groups[:n_groups]
    return part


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
        part = self._parts[number]
        arrays = self._arrays
        insert_survivors(arrays, part.survivors, part.slots, self._largest, part.ring_scratch)
        n_slots = arrays[1].shape[1] + arrays[5].shape[1]
        for storage, rows in self._payload:
            copy_rows(cast(Array, storage), cast(Array, rows), part.survivors, part.slots, n_slots)

    def apply(self) -> None:
        parts = self._parts
        if len(parts) > 1 and parts[0].survivors[2][:, N_SURVIVORS].sum() >= cpu_policy.MIN_THREADED_SURVIVORS:
            return _in_threads(self._apply_part, len(parts))
        for number in range(len(parts)):
            self._apply_part(number)

    def finish(self) -> None:
        if any(not part.survivors[2][:, N_OFFERED].any() for part in self._parts):
            self.apply()


def prepare_push(rings: Rings, offers: Offers, payload: list[Move], *, largest: bool) -> Push:
    rings = on_host(rings)
    priorities = _as_array(offers.priorities, rings.worst.dtype)
    mask = _NO_MASK if offers.mask is None else np.ascontiguousarray(offers.mask.numpy())
    n_queues = len(priorities)
    if offers.queues is not None:
        parts = [_filter_indexed(rings, priorities, offers.queues.numpy(), mask, largest)]
    elif priorities.size < cpu_policy.MIN_THREADED_PUSH or (n_threads := min(count_free_threads(), n_queues)) == 1:
        parts = [_filter(rings, priorities, mask, largest, (0, n_queues))]
    else:
        parts = []

        def filter_share(number: int) -> None:
            first, end = (n_queues * i // n_threads for i in (number, number + 1))
            parts.append(_filter(rings, priorities, mask, largest, (first, end)))

        _in_threads(filter_share, n_threads)
    return _HostPush(rings, parts, payload, largest)
