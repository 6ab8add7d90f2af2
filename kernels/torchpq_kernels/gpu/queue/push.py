"""The host's side of a push, and its last pass, which copies the payloads of the entries that are kept.

All state is on the device, so captured launches can be replayed.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, cast

import torch
import triton.language as tl

from ... import gpu_policy
from ...queue_layout import Move, Offers, Push, Rings
from ..primitives.launch import cached_launcher, count_multiprocessors, kernel, row_number, rows_grid
from ..primitives.phases import TILE, count_resident, count_workers
from ..primitives.sample_sort import count_sorters, new_sort_buffers
from .insert import Scratch, insert_few_kernel, insert_kernel
from .merge import Kept
from .queues import INSERTED, N_COLUMNS, N_KEPT, SAW_NAN, group_at
from .survivors import WORD_BITS, filter_kernel, groups_kernel, tile_shape, wide_filter_kernel

_COPIERS = tl.constexpr(128)  # the threads of a program that copies
_COPIED = tl.constexpr(512)  # the elements that it copies at a time
_COPY_REGISTERS = 64
_COPY_PROGRAMS = 8  # for each multiprocessor
_launch_numbers = itertools.count(1)


@kernel(_COPIERS.value, _COPY_REGISTERS)
def copy_rows_kernel(
    storage: tl.tensor,
    capacity: tl.tensor,
    rows: tl.tensor,
    queue_stride: tl.int64,
    column_stride: tl.int64,
    width: tl.int64,
    groups: tl.tensor,
    n_groups: tl.tensor,
    n_columns: tl.tensor,
    indexed: tl.tensor,
    kept: Kept,
) -> None:
    """Copies the kept entries' payloads to their slots.

    A row has `width` elements. A tile holds as many whole rows as fit, or a part of one.
    """
    if row_number() < n_groups:
        group = group_at(groups, row_number(), n_columns, indexed)
        n_kept = tl.load(group.columns + N_KEPT)
        tile_width = tl.minimum(width, _COPIED).to(tl.int32)
        n_rows = _COPIED // tile_width
        lane = tl.arange(0, _COPIED)
        for start in range(tl.program_id(0) * n_rows, n_kept, tl.num_programs(0) * n_rows):
            j = start + lane // tile_width
            exists = j < tl.minimum(start + n_rows, n_kept)
            slot = tl.load(kept.slots + group.first + j, mask=exists, other=0)
            column = tl.load(kept.columns + group.first + j, mask=exists, other=0)
            source = rows + group.queue * queue_stride + column * column_stride
            target = storage + (group.queue * capacity + slot) * width
            for first in range(0, width, _COPIED):
                i = first + lane % tile_width
                tl.store(target + i, tl.load(source + i, mask=exists & (i < width)), mask=exists & (i < width))


def _strides(tensor: torch.Tensor) -> list[int]:
    """Returns the strides of the first two axes, with 0 for one of length 1, which is broadcast."""
    return [stride if size > 1 else 0 for size, stride in zip(tensor.shape[:2], tensor.stride(), strict=False)]


class _DevicePush:
    def __init__(self, rings: Rings, offers: Offers, payload: list[Move], largest: bool) -> None:
        priorities, mask, index = offers
        self._rings = rings
        self._device = priorities.device
        self._n_queues, self._capacity = rings.codes.shape
        self._n_columns = priorities.shape[1]
        self._n_groups = self._n_queues if index is None else min(self._n_queues, self._n_columns)
        self._largest_first = int(largest)
        self._indexed = int(index is not None)
        self._filter_number: int | None = None
        self._insertion_numbers: list[int] = []
        self._launches: list[Callable[[], None]] = []

        is_filtered = index is None and (mask is not None or self._n_columns >= gpu_policy.MIN_FILTERED)
        if is_filtered and 1 not in priorities.stride():
            priorities = priorities.contiguous()
        groups = rings.slots.new_empty(self._n_groups, N_COLUMNS.value)
        unused = rings.counts
        is_masked = mask is not None and index is None
        n = priorities.numel()
        scratch = Scratch(
            groups=groups,
            bitmap=self._filter(priorities, mask) if is_filtered else groups,
            order=unused if index is None else self._group(index, mask, groups),
            n_offered=mask.expand(priorities.shape).sum(1) if mask is not None and is_masked else unused,
            codes=rings.codes.new_empty(n),
            columns=groups.new_empty(n),
        )
        kept = Kept(groups.new_empty(n), groups.new_empty(n), groups.new_empty(n))
        self._plan_insertion(priorities, scratch=scratch, kept=kept, filtered=int(is_filtered), masked=int(is_masked))
        for move in payload:
            self._plan_copy(move, groups, kept)

    def _filter(self, priorities: torch.Tensor, mask: torch.Tensor | None) -> torch.Tensor:
        """Launches the filter, and returns its bitmap."""
        is_transposed = priorities.stride(1) != 1
        n_words = -(-self._n_columns // WORD_BITS.value)
        bitmap = self._rings.slots.new_empty(self._n_queues, n_words)
        tile_rows, tile_words = tile_shape(is_transposed)
        mask_strides = (0, 0) if mask is None else _strides(mask)
        self._filter_number = next(_launch_numbers)
        dtype = self._rings.worst.dtype
        entry_point = wide_filter_kernel if dtype.itemsize == 8 else filter_kernel
        cached_launcher(entry_point, self._device, dtype, priorities.dtype, is_transposed)(
            -(-self._n_queues // tile_rows) * -(-n_words // tile_words),
            rings=self._rings,
            n_queues=self._n_queues,
            capacity=self._capacity,
            priorities=priorities,
            n_columns=self._n_columns,
            stride=priorities.stride(1 if is_transposed else 0),
            mask=bitmap.view(torch.bool) if mask is None else mask,
            masked=int(mask is not None),
            mask_row_stride=mask_strides[0],
            mask_column_stride=mask_strides[1],
            largest_first=self._largest_first,
            launch_number=self._filter_number,
            bitmap=bitmap,
            IS_TRANSPOSED=is_transposed,
        )
        return bitmap

    def _group(self, index: torch.Tensor, mask: torch.Tensor | None, groups: torch.Tensor) -> torch.Tensor:
        """Fills in the groups of an indexed push. Returns its columns, sorted by queue."""
        queues = index.clamp(-1, self._n_queues).int()
        queues, order = (queues if mask is None else queues.where(mask[0], -1)).sort(stable=True)
        launch = cached_launcher(groups_kernel, self._device)
        launch(-(-self._n_groups // TILE.value), queues=queues, n=len(queues), n_queues=self._n_queues, groups=groups)
        return order

    def _plan_insertion(self, priorities: torch.Tensor, **arguments: Any) -> None:
        rings = self._rings
        n_groups = self._n_groups
        row_stride, column_stride = _strides(priorities)
        arguments.update(
            rings=rings,
            capacity=self._capacity,
            n_groups=n_groups,
            priorities=priorities,
            n_columns=self._n_columns,
            row_stride=row_stride,
            column_stride=column_stride,
            indexed=self._indexed,
            largest_first=self._largest_first,
            sort_buffers=new_sort_buffers(priorities.numel(), rings.codes.dtype, self._device, n_groups),
        )

        def plan(entry_point: Any, n_workers: int, **more: object) -> None:
            self._insertion_numbers.append(number := next(_launch_numbers))
            launch = cached_launcher(entry_point, self._device, rings.worst.dtype, priorities.dtype)
            grid = rows_grid(n_workers, n_groups)
            self._launches.append(functools.partial(launch, grid, **arguments, **more, launch_number=number))

        are_many = n_groups >= gpu_policy.MIN_QUEUES_FOR_WARPS * count_multiprocessors()
        has_warps = are_many and self._capacity <= gpu_policy.MAX_CAPACITY_FOR_WARPS
        n_useful = max(count_sorters(self._n_columns), count_workers(self._capacity, gpu_policy.SHIFTED_PER_WORKER))
        n_fitting = 2 * count_resident() // n_groups  # its programs have half the usual lanes
        n_workers = 1 if has_warps else max(1, min(n_useful, n_fitting))
        if has_warps:
            plan(insert_few_kernel, 1)
        old_codes, old_slots = (
            buffer.new_empty(n_groups, self._capacity) if n_workers > 1 else buffer for buffer in rings[:2]
        )
        plan(insert_kernel, n_workers, only_waiting=int(has_warps), old_codes=old_codes, old_slots=old_slots)

    def _plan_copy(self, move: Move, groups: torch.Tensor, kept: Kept) -> None:
        tensors = cast(tuple[torch.Tensor, torch.Tensor], move)  # only the cpu backend gets arrays
        storage, rows = (torch.view_as_real(part) if part.is_complex() else part for part in tensors)
        width = math.prod(storage.shape[1:])
        queue_stride, column_stride = _strides(rows)
        max_workers = max(1, _COPY_PROGRAMS * count_multiprocessors() // self._n_groups)
        n_workers = count_workers(min(self._n_columns, self._capacity), max(1, _COPIED.value // width), max_workers)
        launch = functools.partial(
            cached_launcher(copy_rows_kernel, self._device, storage.dtype),
            rows_grid(n_workers, self._n_groups),
            storage=storage,
            capacity=self._capacity,
            rows=rows,
            queue_stride=queue_stride,
            column_stride=column_stride,
            width=width,
            groups=groups,
            n_groups=self._n_groups,
            n_columns=self._n_columns,
            indexed=self._indexed,
            kept=kept,
        )
        self._launches.append(launch)

    def may_have_faults(self) -> bool:
        return self._filter_number is None or int(self._rings.words[0, SAW_NAN.value]) == self._filter_number

    def apply(self) -> None:
        for launch in self._launches:
            launch()

    def finish(self) -> None:
        """Completes an interrupted push. The device says which insertions have run. A copy may be repeated."""
        latest = int(self._rings.words[0, INSERTED.value])
        if latest in self._insertion_numbers:
            for launch in self._launches[self._insertion_numbers.index(latest) + 1 :]:
                launch()


def prepare_push(rings: Rings, offers: Offers, payload: list[Move], *, largest: bool) -> Push:
    return _DevicePush(rings, offers, payload, largest)
