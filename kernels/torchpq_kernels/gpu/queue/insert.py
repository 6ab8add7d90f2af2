"""The second pass of a push: it gathers each group's survivors in order of arrival, sorts them, and merges them.

Late in a stream, most queues have a few survivors each. One warp inserts those, and many such warps are resident. The
general kernel takes the other groups, with as many programs for each as the device has room for.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ...queue_layout import Rings
from ..primitives.codes import largest, to_code
from ..primitives.launch import Buffer, kernel, row_number
from ..primitives.merge import Ring, wrap
from ..primitives.phases import DONE, GRID_BARRIER_SIZE, TILE, advance, enter, even_share, leave, scan
from ..primitives.sample_sort import SortBuffers, SortInput, buffers_of_row, sort_pass
from .merge import Kept, Old, Sorted, merge_survivors
from .queues import INSERTED, N_KEPT, N_OLD, N_SURVIVORS, SIZE, Group, Queue, group_at, load_priorities, queue_at
from .survivors import WORD_BITS, count_bits

_WARP = tl.constexpr(32)
_WARP_SHIFTED = tl.constexpr(128)
_WARP_REGISTERS = 64
_N_THREADS = tl.constexpr(128)
_SHIFTED = tl.constexpr(1024)  # the old entries that a program of the general kernel moves at a time
_REGISTERS = 168  # the usual limit would spill; three programs still share a multiprocessor

# The stages of the general kernel.
_GATHER = tl.constexpr(1)
_MERGE = tl.constexpr(2)
_SORT = tl.constexpr(3)  # plus the number of the pass


class Scratch(NamedTuple):
    """The buffers of a push that both kernels take. One that does not apply is never read."""

    groups: Buffer
    bitmap: Buffer  # if the push is filtered
    order: Buffer  # if it is indexed: its columns, sorted by queue
    n_offered: Buffer  # if its rows are masked: the entries of each that count
    codes: Buffer  # of the survivors, in order of arrival
    columns: Buffer


class _Entries(NamedTuple):
    """A group's entries. Unless they are `filtered`, all survive."""

    priorities: Buffer
    stride: tl.tensor
    bitmap: Buffer
    filtered: tl.tensor
    order: Buffer
    indexed: tl.tensor
    n: tl.tensor
    largest_first: tl.tensor


@triton.jit
def _entries_of(
    group: Group,
    scratch: Scratch,
    row: tl.tensor,
    stride: tl.tensor,
    filtered: tl.tensor,
    indexed: tl.tensor,
    largest_first: tl.tensor,
) -> _Entries:
    bitmap = scratch.bitmap + group.queue * tl.cdiv(group.n_entries, WORD_BITS)
    order = scratch.order + group.first
    return _Entries(row, stride, bitmap, filtered, order, indexed, group.n_entries, largest_first)


@triton.jit
def _load_words(entries: _Entries, word: tl.tensor) -> tl.tensor:
    n_bits = entries.n - word * WORD_BITS
    all_bits = tl.where(n_bits >= WORD_BITS, -1, (1 << tl.minimum(tl.maximum(n_bits, 0), WORD_BITS - 1)) - 1)
    return tl.load(entries.bitmap + word, mask=(entries.filtered != 0) & (n_bits > 0), other=all_bits)


@triton.jit
def _load_entries(entries: _Entries, i: tl.tensor, mask: tl.tensor, like: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The code of each of these entries, and its column in the push."""
    column = tl.load(entries.order + i, mask=mask & (entries.indexed != 0), other=i).to(tl.int32)
    priority = load_priorities(entries.priorities + column * entries.stride, mask, like)
    return to_code(priority, entries.largest_first), column


@triton.jit
def _count_offered(group: Group, scratch: Scratch, masked: tl.tensor) -> tl.tensor:
    return tl.load(scratch.n_offered + group.queue, mask=masked != 0, other=group.n_entries)


@triton.jit
def _list_few(entries: _Entries, out: tl.tensor) -> tl.tensor:
    """Writes the numbers of the survivors to `out`, if a warp has a lane for each. Returns how many it has seen."""
    n = 0
    start = 0
    while (start * WORD_BITS < entries.n) & (n <= _WARP):
        word = start + tl.arange(0, _WARP_SHIFTED)
        bits = _load_words(entries, word)
        counts = count_bits(bits)
        position, n = scan(counts, n)
        for _ in range(tl.where(n <= _WARP, tl.max(counts), 0)):
            tl.store(out + position, word * WORD_BITS + count_bits(~bits & (bits - 1)), mask=bits != 0)
            bits &= bits - 1
            position += 1
        start += _WARP_SHIFTED
    return n


@kernel(_WARP.value, _WARP_REGISTERS)
def insert_few_kernel(
    rings: Rings,
    capacity: tl.tensor,
    n_groups: tl.tensor,
    priorities: tl.tensor,
    n_columns: tl.tensor,
    row_stride: tl.int64,
    column_stride: tl.int64,
    filtered: tl.tensor,
    masked: tl.tensor,
    indexed: tl.tensor,
    largest_first: tl.tensor,
    scratch: Scratch,
    sort_buffers: SortBuffers,
    kept: Kept,
    launch_number: tl.int64,
) -> None:
    """Inserts the groups that have no more survivors than a warp has lanes, and marks the others as waiting."""
    number = row_number()
    if number < n_groups:
        tl.store(rings.words + INSERTED, launch_number, mask=number == 0)
        group = group_at(scratch.groups, number, n_columns, indexed)
        row = priorities + group.queue * row_stride
        entries = _entries_of(group, scratch, row, column_stride, filtered, indexed, largest_first)
        listed = kept.positions + group.first
        n = _list_few(entries, listed)
        if (n > _WARP) | (group.n_entries == 0):
            tl.store(group.columns + N_KEPT, tl.where(n > _WARP, -1, 0))
        else:
            queue = queue_at(rings, capacity, group.queue)
            old = Old(queue.ring, queue.slots, tl.load(queue.counts + SIZE).to(tl.int32))
            tl.debug_barrier()
            lane = tl.arange(0, _WARP)
            i = tl.load(listed + lane, mask=lane < n, other=0)
            code, column = _load_entries(entries, i, lane < n, rings.worst)
            code = tl.where(lane < n, code, largest(code.dtype))
            is_tied = (code[:, None] == code[None, :]) & (lane[:, None] < lane[None, :])
            rank = tl.sum(((code[:, None] < code[None, :]) | is_tied).to(tl.int32), 0)
            buffers = buffers_of_row(sort_buffers, group.first, number)
            new = Sorted(buffers.codes, buffers.order, scratch.columns + group.first, n)
            tl.store(new.codes + rank, code, mask=lane < n)
            tl.store(new.order + rank, lane, mask=lane < n)
            tl.store(new.columns + lane, column, mask=lane < n)
            tl.debug_barrier()
            n_offered = _count_offered(group, scratch, masked)
            merge_survivors(queue, group, old, new, n_offered, kept, largest_first, 0, _WARP, _WARP_SHIFTED)


@triton.jit
def _count_survivors(entries: _Entries, end: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The survivors before `end`, which is a multiple of a word or past the last entry; and those of the group."""
    n_before = end
    n = entries.n
    if entries.filtered:
        before = tl.zeros((_SHIFTED,), tl.int32)
        total = tl.zeros((_SHIFTED,), tl.int32)
        for start in range(0, tl.cdiv(entries.n, WORD_BITS), _SHIFTED):
            word = start + tl.arange(0, _SHIFTED)
            counts = count_bits(_load_words(entries, word))
            before += tl.where(word * WORD_BITS < end, counts, 0)
            total += counts
        n_before, n = tl.split(tl.sum(tl.join(before, total), 0))
    return n_before, n


@triton.jit
def _keep_entries(
    entries: _Entries, i: tl.tensor, mask: tl.tensor, codes: tl.tensor, columns: tl.tensor, like: tl.tensor
) -> None:
    code, column = _load_entries(entries, i, mask, like)
    tl.store(codes, code, mask=mask)
    tl.store(columns, column, mask=mask)


@triton.jit
def _gather(entries: _Entries, codes: tl.tensor, columns: tl.tensor, worker: tl.tensor, like: tl.tensor) -> tl.tensor:
    """Compacts the worker's share of the survivors. Returns the number of all."""
    lo, hi = even_share(entries.n, worker)
    n_before, n = _count_survivors(entries, lo)
    if n == entries.n:  # as in a first chunk, which then needs no scan
        for start in range(lo, hi, _SHIFTED):
            every = start + tl.arange(0, _SHIFTED)
            _keep_entries(entries, every, every < hi, codes + every, columns + every, like)
    elif n > 0:
        for start in range(lo, hi, TILE):
            i = start + tl.arange(0, TILE)
            survives = _load_words(entries, i // WORD_BITS) >> i % WORD_BITS & 1 != 0
            position, n_before = scan(survives, n_before)
            _keep_entries(entries, i, survives, codes + position, columns + position, like)
    return n


@triton.jit
def _copy_ring(queue: Queue, n: tl.tensor, codes: tl.tensor, slots: tl.tensor, worker: tl.tensor) -> None:
    lo, hi = even_share(n, worker)
    for start in range(lo, hi, _SHIFTED):
        i = start + tl.arange(0, _SHIFTED)
        at = wrap(queue.ring, i)
        code = tl.load(queue.ring.items + at, mask=i < hi, other=0)
        slot = tl.load(queue.slots + at, mask=i < hi, other=0)
        tl.store(codes + at, code, mask=i < hi)
        tl.store(slots + at, slot, mask=i < hi)


@kernel(_N_THREADS.value, _REGISTERS)
def insert_kernel(
    rings: Rings,
    capacity: tl.tensor,
    n_groups: tl.tensor,
    priorities: tl.tensor,
    n_columns: tl.tensor,
    row_stride: tl.int64,
    column_stride: tl.int64,
    filtered: tl.tensor,
    masked: tl.tensor,
    indexed: tl.tensor,
    largest_first: tl.tensor,
    scratch: Scratch,
    sort_buffers: SortBuffers,
    kept: Kept,
    launch_number: tl.int64,
    only_waiting: tl.tensor,
    old_codes: tl.tensor,
    old_slots: tl.tensor,
) -> None:
    """Sorts each group's survivors, and merges them into its queue.

    With several workers, `old_codes` and `old_slots` are room for a copy of each group's ring. Else, the rings.
    """
    number = row_number()
    tl.store(rings.words + INSERTED, launch_number, mask=(number == 0) & (tl.program_id(0) == 0))
    is_waiting = number < n_groups
    group = group_at(scratch.groups, tl.minimum(number, n_groups - 1), n_columns, indexed)
    is_waiting &= tl.load(group.columns + N_KEPT, mask=is_waiting & (only_waiting != 0), other=-1) < 0
    if is_waiting & (group.n_entries == 0):
        tl.store(group.columns + N_KEPT, 0, mask=tl.program_id(0) == 0)
    elif is_waiting:
        queue = queue_at(rings, capacity, group.queue)
        is_shared = tl.num_programs(0) > 1
        first_old = tl.where(is_shared, number, group.queue) * capacity
        buffers = buffers_of_row(sort_buffers, group.first, number)
        codes = scratch.codes + group.first
        columns = scratch.columns + group.first
        grid_barrier = rings.words + (1 + number) * GRID_BARRIER_SIZE
        phase, worker, stage = enter(grid_barrier, _GATHER)
        while stage != DONE:
            next_stage = DONE
            if stage == _GATHER:
                row = priorities + group.queue * row_stride
                entries = _entries_of(group, scratch, row, column_stride, filtered, indexed, largest_first)
                n_old = tl.load(queue.counts + SIZE).to(tl.int32)
                n = _gather(entries, codes, columns, worker, rings.worst)
                n_copied = tl.where(is_shared & (n > 0), n_old + tl.minimum(n, capacity - n_old), 0)
                _copy_ring(queue, n_copied, old_codes + first_old, old_slots + first_old, worker)
                tl.store(group.columns + N_SURVIVORS, n, mask=worker == 0)
                tl.store(group.columns + N_OLD, n_old, mask=worker == 0)
                next_stage = tl.where(n > 0, _SORT, _MERGE)
            elif stage >= _SORT:
                items = SortInput(codes, None, 0, tl.load(group.columns + N_SURVIVORS))
                is_last = sort_pass(items, capacity, buffers, stage - _SORT, worker)
                next_stage = tl.where(is_last, _MERGE, stage + 1)
            else:
                ring = Ring(old_codes + first_old, queue.ring.head, capacity)
                old = Old(ring, old_slots + first_old, tl.load(group.columns + N_OLD))
                new = Sorted(buffers.codes, buffers.order, columns, tl.load(group.columns + N_SURVIVORS))
                n_offered = _count_offered(group, scratch, masked)
                merge_survivors(queue, group, old, new, n_offered, kept, largest_first, worker, _N_THREADS, _SHIFTED)
            phase, worker, stage = advance(grid_barrier, phase, worker, stage, next_stage)
        leave(grid_barrier)
