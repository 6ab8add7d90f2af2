"""Pushes to, pops from and prunes a batch of queues, each in one launch.

Rings are always sorted. A push sorts each row, finds each new entry's position by binary search, and shifts the later
entries towards the tail. All state is on the device, so a captured launch can be replayed.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ... import queue_layout as layout
from ...queue_layout import Popped, Rings, new_popped
from ..primitives.codes import bound_code, decode, encode, padding, reverse_order
from ..primitives.launch import Buffer, cached_launcher, kernel, row_number, rows_grid
from ..primitives.merge import Ring, count_before, wrap
from ..primitives.phases import DONE, GRID_BARRIER_SIZE, TILE, advance, count_resident, enter, even_share, leave
from ..primitives.sample_sort import (
    SortBuffers,
    SortInput,
    buffers_of_row,
    count_sorted,
    count_sorters,
    new_sort_buffers,
    sort_pass,
)

_HEAD = tl.constexpr(layout.HEAD)
_SIZE = tl.constexpr(layout.SIZE)
_DROPPED = tl.constexpr(layout.DROPPED)
_N_COUNTS = tl.constexpr(layout.N_COUNTS)
_DISCARD = tl.constexpr(layout.DISCARD)
_BLANK = tl.constexpr(layout.BLANK)

# The stages of a push.
_ENCODE = tl.constexpr(1)
_INSERT = tl.constexpr(2)
_SORT = tl.constexpr(3)  # plus the number of the pass

_NEW = tl.constexpr(128)  # the entries of a tile that is pushed or popped
_MOVED = tl.constexpr(1024)  # the entries of a tile that is shifted
_PUSH_REGISTERS = 168  # the usual limit would spill; three programs still share a multiprocessor


class _Queue(NamedTuple):
    ring: Ring  # of the codes
    slots: Buffer
    counts: Buffer
    first_index: tl.tensor


class _Row(NamedTuple):
    """Scratch for each pushed entry. The first two are in the caller's order, and the others in sorted order."""

    codes: Buffer
    payload_indices: Buffer
    positions: Buffer  # in the ring
    slots: Buffer


@triton.jit
def _queue_at(rings: Rings, capacity: tl.tensor, row: tl.tensor) -> _Queue:
    counts = rings.counts + row * _N_COUNTS
    first = row * capacity
    ring = Ring(rings.codes + first, tl.load(counts + _HEAD).to(tl.int32), capacity)
    return _Queue(ring, rings.slots + first, counts, first)


@triton.jit
def _find_positions(
    queue: _Queue, n_old: tl.tensor, sort_buffers: SortBuffers, n_new: tl.tensor, row: _Row
) -> tl.tensor:
    """Each new entry goes after the old ones that it ties with. Returns how many fall within the capacity."""
    n_kept = 0
    n = tl.minimum(n_new, queue.ring.capacity)
    for start in range(0, n, _NEW):
        j = start + tl.arange(0, _NEW)
        code = tl.load(sort_buffers.codes + j, mask=j < n, other=0)
        position = j + count_before(queue.ring, n_old, code, WITH_TIES=True)
        tl.store(row.positions + j, position, mask=j < n)
        n_kept += tl.sum(((j < n) & (position < queue.ring.capacity)).to(tl.int32))
    return n_kept


@triton.jit
def _claim_slots(queue: _Queue, n_staying: tl.tensor, sort_buffers: SortBuffers, n_kept: tl.tensor, row: _Row) -> None:
    """The new entries get the slots just past the old ones that stay. Those are free, or about to be dropped."""
    for start in range(0, n_kept, _NEW):
        j = start + tl.arange(0, _NEW)
        slot = tl.load(queue.slots + wrap(queue.ring, n_staying + j), mask=j < n_kept, other=0)
        tl.store(row.slots + j, slot, mask=j < n_kept)
        origin = tl.load(sort_buffers.order + j, mask=j < n_kept, other=0)
        tl.store(row.payload_indices + origin, queue.first_index + slot, mask=j < n_kept)


@triton.jit
def _shift_old_entries(
    queue: _Queue, first: tl.tensor, end: tl.tensor, sort_buffers: SortBuffers, n_kept: tl.tensor
) -> None:
    """Shifts each old entry by the number of new ones before it. Working from the tail lets this happen in place."""
    ring = queue.ring
    while end > first:
        end -= _MOVED
        i = end + tl.arange(0, _MOVED)
        code = tl.load(ring.items + wrap(ring, i), mask=i >= first, other=0)
        slot = tl.load(queue.slots + wrap(ring, i), mask=i >= first, other=0)
        to = wrap(ring, i + count_before(Ring(sort_buffers.codes, None, None), n_kept, code, WITH_TIES=False))
        tl.debug_barrier()
        tl.store(ring.items + to, code, mask=i >= first)
        tl.store(queue.slots + to, slot, mask=i >= first)


@triton.jit
def _insert(queue: _Queue, sort_buffers: SortBuffers, row: _Row) -> None:
    n_old = tl.load(queue.counts + _SIZE).to(tl.int32)
    n_new = count_sorted(sort_buffers)
    size = n_old + tl.minimum(n_new, queue.ring.capacity - n_old)
    n_kept = _find_positions(queue, n_old, sort_buffers, n_new, row)
    if n_kept > 0:
        _claim_slots(queue, size - n_kept, sort_buffers, n_kept, row)
        tl.debug_barrier()
        _shift_old_entries(queue, tl.load(row.positions), size - n_kept, sort_buffers, n_kept)
        for start in range(0, n_kept, _NEW):
            j = start + tl.arange(0, _NEW)
            at = wrap(queue.ring, tl.load(row.positions + j, mask=j < n_kept, other=0))
            tl.store(queue.ring.items + at, tl.load(sort_buffers.codes + j, mask=j < n_kept, other=0), mask=j < n_kept)
            tl.store(queue.slots + at, tl.load(row.slots + j, mask=j < n_kept, other=0), mask=j < n_kept)
    tl.debug_barrier()
    tl.store(queue.counts + _SIZE, size)
    tl.atomic_add(queue.counts + _DROPPED, (n_new - (size - n_old)).to(tl.int64), sem="relaxed")


@kernel(n_threads=_NEW.value, max_registers=_PUSH_REGISTERS)
def push_kernel(
    rings: Rings,
    n_queues: tl.tensor,
    capacity: tl.tensor,
    priorities: tl.tensor,
    mask: tl.tensor,
    masked: tl.tensor,
    n: tl.tensor,
    largest_first: tl.tensor,
    all_sort_buffers: SortBuffers,
    rows: _Row,
) -> None:
    number = row_number()
    if number < n_queues:
        first = number * n
        sort_buffers = buffers_of_row(all_sort_buffers, number * n, number)
        grid_barrier = rings.grid_barriers + number * GRID_BARRIER_SIZE
        row = _Row(rows.codes + first, rows.payload_indices + first, rows.positions + first, rows.slots + first)
        phase, worker, stage = enter(grid_barrier, _ENCODE)
        while stage != DONE:
            next_stage = DONE
            if stage == _ENCODE:
                lo, hi = even_share(n, worker)
                for start in range(lo, hi, TILE):
                    i = start + tl.arange(0, TILE)
                    priority = tl.load(priorities + first + i, mask=i < hi, other=0)
                    tl.store(row.codes + i, encode(reverse_order(priority, largest_first)), mask=i < hi)
                    tl.store(row.payload_indices + i, n_queues.to(tl.int64) * capacity + _DISCARD, mask=i < hi)
                next_stage = _SORT
            elif stage >= _SORT:
                flags = mask.to(tl.pointer_type(tl.uint8)) + first
                items = SortInput(row.codes, flags, masked, n)
                is_last = sort_pass(items, capacity, sort_buffers, stage - _SORT, worker)
                next_stage = tl.where(is_last, _INSERT, stage + 1)
            elif worker == 0:
                _insert(_queue_at(rings, capacity, number), sort_buffers, row)
            phase, worker, stage = advance(grid_barrier, phase, worker, stage, next_stage)
        leave(grid_barrier)


@kernel(n_threads=_NEW.value)
def pop_kernel(
    rings: Rings,
    capacity: tl.tensor,
    mask: tl.tensor,
    masked: tl.tensor,
    bounds: tl.tensor,
    n_bounds: tl.tensor,
    k: tl.tensor,
    remove: tl.tensor,
    largest_first: tl.tensor,
    out: Popped,
) -> None:
    DTYPE: tl.constexpr = out.priorities.dtype.element_ty  # type: ignore[attr-defined]
    number = tl.program_id(0).to(tl.int64)
    queue = _queue_at(rings, capacity, number)
    blank = tl.num_programs(0).to(tl.int64) * capacity + _BLANK
    size = tl.load(queue.counts + _SIZE).to(tl.int32)
    is_chosen = tl.load(mask.to(tl.pointer_type(tl.uint8)) + number, mask=masked != 0, other=1) != 0
    n = tl.where(is_chosen, tl.minimum(size, k), 0)
    if n_bounds > 0:
        max_code = bound_code(bounds + tl.minimum(number, n_bounds - 1), n_bounds, largest_first)
        n = count_before(queue.ring, n, max_code, WITH_TIES=True)
    for start in range(0, k, _NEW):
        i = start + tl.arange(0, _NEW)
        code = tl.load(queue.ring.items + wrap(queue.ring, i), mask=i < n, other=0)
        slot = tl.load(queue.slots + wrap(queue.ring, i), mask=i < n, other=0)
        priority = reverse_order(tl.where(i < n, decode(code, DTYPE), padding(DTYPE)), largest_first)
        tl.store(out.priorities + number * k + i, priority, mask=i < k)
        tl.store(out.payload_indices + number * k + i, tl.where(i < n, queue.first_index + slot, blank), mask=i < k)
        tl.store(out.valid + number * k + i, i < n, mask=i < k)
    if remove:
        tl.debug_barrier()
        tl.store(queue.counts + _HEAD, wrap(queue.ring, n))
        tl.store(queue.counts + _SIZE, size - n)


@kernel(n_threads=_NEW.value)
def prune_kernel(
    rings: Rings,
    n_queues: tl.tensor,
    capacity: tl.tensor,
    bounds: tl.tensor,
    bound_stride: tl.tensor,
    largest_first: tl.tensor,
) -> None:
    """A lane for each queue. The slots past a ring's new end are free without being moved."""
    number = tl.program_id(0).to(tl.int64) * _NEW + tl.arange(0, _NEW)
    exists = number < n_queues
    counts = rings.counts + number * _N_COUNTS
    ring = Ring(rings.codes + number * capacity, tl.load(counts + _HEAD, mask=exists, other=0).to(tl.int32), capacity)
    worst = encode(reverse_order(tl.load(bounds + number * bound_stride, mask=exists, other=0), largest_first))
    n_unsure = tl.load(counts + _SIZE, mask=exists, other=0).to(tl.int32)
    n_kept = tl.zeros_like(n_unsure)
    max_unsure = capacity
    while max_unsure > 0:
        n_skipped = (n_unsure + 1) >> 1
        code = tl.load(ring.items + wrap(ring, n_kept + n_skipped - 1), mask=n_skipped > 0, other=0)
        n_kept += tl.where(code <= worst, n_skipped, 0)
        n_unsure -= n_skipped
        max_unsure >>= 1
    tl.store(counts + _SIZE, n_kept, mask=exists)


def push_rows(rings: Rings, priorities: torch.Tensor, mask: torch.Tensor | None, *, largest: bool) -> torch.Tensor:
    n_queues, n = priorities.shape
    device = priorities.device
    codes = rings.codes.dtype
    rows = _Row(
        codes=torch.empty_like(priorities, dtype=codes),
        payload_indices=torch.empty_like(priorities, dtype=torch.int64),
        positions=torch.empty_like(priorities, dtype=torch.int32),
        slots=torch.empty_like(priorities, dtype=torch.int32),
    )
    n_workers = max(
        1, min(count_sorters(n), 2 * count_resident() // n_queues)
    )  # its programs have half the usual lanes
    cached_launcher(push_kernel, device, priorities.dtype)(
        rows_grid(n_workers, n_queues),
        rings=rings,
        n_queues=n_queues,
        capacity=rings.codes.shape[1],
        priorities=priorities,
        mask=priorities.new_empty(0, dtype=torch.bool) if mask is None else mask,
        masked=int(mask is not None),
        n=n,
        largest_first=int(largest),
        all_sort_buffers=new_sort_buffers(n_queues * n, codes, device, n_queues),
        rows=rows,
    )
    return rows.payload_indices


def pop_rows(
    rings: Rings,
    k: int,
    mask: torch.Tensor | None,
    bounds: torch.Tensor | None,
    dtype: torch.dtype,
    *,
    remove: bool,
    largest: bool,
) -> Popped:
    out = new_popped(rings, k, dtype)
    n_queues, capacity = rings.codes.shape
    cached_launcher(pop_kernel, rings.codes.device, dtype)(
        n_queues,
        rings=rings,
        capacity=capacity,
        mask=out.valid if mask is None else mask,
        masked=int(mask is not None),
        bounds=out.priorities if bounds is None else bounds,
        n_bounds=0 if bounds is None else bounds.shape[0],
        k=k,
        remove=int(remove),
        largest_first=int(largest),
        out=out,
    )
    return out


def prune_rows(rings: Rings, bounds: torch.Tensor, *, largest: bool) -> None:
    n_queues, capacity = rings.codes.shape
    cached_launcher(prune_kernel, bounds.device, bounds.dtype)(
        -(-n_queues // _NEW.value),
        rings=rings,
        n_queues=n_queues,
        capacity=capacity,
        bounds=bounds,
        bound_stride=int(len(bounds) > 1),
        largest_first=int(largest),
    )
