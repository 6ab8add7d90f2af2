"""The second pass of a push: it inserts the survivors, and then copies the payloads of those that are kept.

In a sorted queue, a push merges into the short side ring, and when that is full, it is merged into the main ring. So a
push moves about the square root of the capacity, amortised.
"""

import numpy as np

from ... import cpu_policy
from ...queue_layout import DROPPED, HEAD, N_SORTED, SIDE_SIZE, SIZE, STAYS_SORTED
from ..primitives.codes import from_code, to_code
from ..primitives.native import Array, Pointer, cmov, data_ptr, inline, jit, memcpy_bytes, pointer_at, prefetch, row_ptr
from ..primitives.sort import Items, sort
from .queues import Queue, RingArrays, ScratchArrays, as_scratch, count_main, last_code, queue_at, usual_front
from .ring_buffer import Ring, RingScratch, insert_from_back, insert_from_front, merge_in, sort_all, wrap
from .survivors import N_OFFERED, N_SURVIVORS, QUEUE, START, SurvivorArrays

_NO_SLOT = -1
_WORD_BYTES = 8
_AHEAD = 12  # the prefetch distance, in groups


@inline
def _append(ring: Ring, counts: Pointer, codes: Pointer, n_new: int, slots: Pointer) -> None:
    """Adds entries that all fit to a ring with a sorted front. Each one's slot is written to `slots`."""
    size = counts[SIZE]
    max_sorted = 2 * usual_front(size)
    n_sorted = min(counts[N_SORTED], max_sorted)
    pivot = ring.codes[wrap(ring, max(n_sorted - 1, 0))]
    end = wrap(ring, size)
    for j in range(n_new):
        if codes[j] < pivot and n_sorted > 0:
            slots[j] = ring.slots[wrap(ring, ring.capacity - 1)]
            ring = insert_from_front(ring, n_sorted, codes[j])
            n_sorted = min(n_sorted + 1, max_sorted)
            pivot = ring.codes[wrap(ring, n_sorted - 1)]
        else:
            ring.codes[end] = codes[j]
            slots[j] = ring.slots[end]
            end = cmov(end + 1 < ring.capacity, end + 1, 0)
    counts[HEAD] = ring.head
    counts[SIZE] = size + n_new
    counts[N_SORTED] = n_sorted


@inline
def _count_kept(ring: Ring, n_old: int, codes: Pointer, n_new: int) -> int:
    """The new entries among the first `capacity` of the merge: a search along that diagonal, as in Merge Path."""
    lo = ring.capacity - n_old
    hi = n_new
    while lo < hi:
        middle = (lo + hi) >> 1
        enters = codes[middle] < ring.codes[wrap(ring, ring.capacity - 1 - middle)]
        lo = cmov(enters, middle + 1, lo)
        hi = cmov(enters, hi, middle)
    return lo


@inline
def _drop_worst(queue: Queue, codes: Array, n_new: int) -> tuple[int, int, int]:
    """Evicts the worst entries, the newest first among ties. Returns how many main, side and new entries remain."""
    n_main = count_main(queue)
    n_side = queue.counts[SIDE_SIZE]
    n_over = n_main + n_side + n_new - queue.main.capacity
    if n_side == 0 and n_over > 0:
        n_kept = _count_kept(queue.main, n_main, data_ptr(codes), n_new)
        return queue.main.capacity - n_kept, 0, n_kept
    for _ in range(n_over):
        of_main = last_code(queue.main, n_main)
        of_side = last_code(queue.side, n_side)
        is_new = data_ptr(codes)[n_new - 1] >= max(of_main, of_side)
        is_of_side = (not is_new) & (n_side > 0) & (of_side >= of_main)
        n_new -= is_new
        n_side -= is_of_side
        n_main -= 1 - is_new - is_of_side
    return n_main, n_side, n_new


@inline
def _empty_side(queue: Queue, n_main: int, n_side: int, scratch: RingScratch) -> None:
    """Merges the side ring into the main ring. Entries keep their slots, and the side ring gets free ones instead."""
    for j in range(n_side):
        at = wrap(queue.side, j)
        scratch.new.codes[j] = queue.side.codes[at]
        scratch.new.slots[j] = queue.side.slots[at]
        queue.side.slots[at] = queue.main.slots[wrap(queue.main, n_main + j)]
    merge_in(queue.main, n_main, n_side, scratch)


@inline
def _add(ring: Ring, n_old: int, new: Items, n_new: int, slots: Pointer, scratch: RingScratch) -> None:
    for j in range(n_new):
        slots[data_ptr(new.origins)[j]] = scratch.new.slots[j] = ring.slots[wrap(ring, n_old + j)]
        scratch.new.codes[j] = data_ptr(new.codes)[j]
    merge_in(ring, n_old, n_new, scratch)


@inline
def _merge(queue: Queue, codes: Pointer, n_survivors: int, slots: Pointer, scratch: RingScratch) -> None:
    """Adds the entries that fit to a sorted queue. Each one's slot, or none, is written to `slots`."""
    counts = queue.counts
    for j in range(n_survivors):
        data_ptr(scratch.items.codes)[j] = codes[j]
        data_ptr(scratch.items.origins)[j] = j
        slots[j] = _NO_SLOT
    new = sort(scratch.items, n_survivors, scratch.spare)
    n_main, n_side, n_new = _drop_worst(queue, new.codes, n_survivors)
    if n_side and n_side + n_new > queue.side.capacity:
        _empty_side(queue, n_main, n_side, scratch)
        n_main += n_side
        n_side = 0
    fits_aside = n_new <= queue.side.capacity
    _add(queue.side if fits_aside else queue.main, n_side if fits_aside else n_main, new, n_new, slots, scratch)
    counts[SIZE] = n_main + n_side + n_new
    counts[SIDE_SIZE] = n_side + n_new * fits_aside
    counts[N_SORTED] = count_main(queue)


@inline
def _insert_each(ring: Ring, counts: Pointer, codes: Pointer, n: int, slots: Pointer) -> None:
    """Does `_merge` for a few entries and a short ring. An entry that a later one evicts passes its slot on to that."""
    size = counts[SIZE]
    for j in range(n):
        slots[j] = _NO_SLOT
        if size < ring.capacity or codes[j] < last_code(ring, size):
            size = min(size + 1, ring.capacity)
            slots[j] = insert_from_back(ring, size - 1, codes[j])
    counts[SIZE] = counts[N_SORTED] = size


@inline
def _insert(queue: Queue, group: Pointer, codes: Pointer, slots: Pointer, worst: int, scratch: RingScratch) -> int:
    """Adds a group's survivors to a queue whose largest code is `worst`. Returns its largest code afterwards."""
    counts = queue.counts
    n = group[N_SURVIVORS]
    room = queue.main.capacity - counts[SIZE]
    evicts = group[N_OFFERED] > room
    counts[STAYS_SORTED] = queue.main.capacity // cpu_policy.SORTED_SHARE if evicts else counts[STAYS_SORTED] - n
    if evicts or counts[STAYS_SORTED] > room:
        if counts[N_SORTED] < count_main(queue):
            sort_all(queue.main, counts[SIZE], scratch)
        if n * counts[SIZE] <= cpu_policy.MAX_SHIFTED and counts[SIZE] and not queue.side.capacity:
            _insert_each(queue.main, counts, codes, n, slots)
        else:
            _merge(queue, codes, n, slots, scratch)
        return max(last_code(queue.main, count_main(queue)), last_code(queue.side, counts[SIDE_SIZE]))
    if counts[SIDE_SIZE]:
        _empty_side(queue, count_main(queue), counts[SIDE_SIZE], scratch)
        counts[SIDE_SIZE] = 0
        counts[N_SORTED] = counts[SIZE]
    worst = worst if counts[SIZE] else -(2**63)
    for j in range(n):
        worst = max(worst, codes[j])
    _append(queue.main, counts, codes, n, slots)
    return worst


@inline
def _prefetch_ring(rings: RingArrays, group: Pointer) -> None:
    """Starts loading the counts of a group's queue; and if it has survivors, both ends of its ring."""
    codes, slots, counts, _, _, _ = rings
    prefetch(row_ptr(counts, group[QUEUE]), 0)
    row = cmov(group[N_SURVIVORS] > 0, group[QUEUE], 0)
    for at in 0, codes.shape[1] - 1:
        prefetch(row_ptr(codes, row), at)
        prefetch(row_ptr(slots, row), at)


@jit
def insert_survivors(
    rings: RingArrays, survivors: SurvivorArrays, slots: Array, largest: bool, scratch_arrays: ScratchArrays
) -> None:
    """Writes each survivor's slot to `slots`. A second call on the same survivors does nothing."""
    codes, _, groups = survivors
    worst = rings[3]
    scratch = as_scratch(scratch_arrays)
    for number in range(len(groups)):
        _prefetch_ring(rings, row_ptr(groups, min(number + _AHEAD, len(groups) - 1)))
        group = row_ptr(groups, number)
        row = group[QUEUE]
        counts = row_ptr(rings[2], row)
        size = counts[SIZE]
        if group[N_OFFERED] and group[N_SURVIVORS]:
            own_codes = pointer_at(codes, group[START])
            own_slots = pointer_at(slots, group[START])
            code = to_code(data_ptr(worst)[row], largest)
            code = _insert(queue_at(rings, row), group, own_codes, own_slots, code, scratch)
            data_ptr(worst)[row] = from_code(code, worst, largest)
        counts[DROPPED] += size + group[N_OFFERED] - counts[SIZE]
        group[N_OFFERED] = 0


@jit
def copy_rows(storage: Array, rows: Array, survivors: SurvivorArrays, slots: Array, n_slots: int) -> None:
    """Copies the bytes of each kept survivor's row to its slot. `rows` is `[B or 1, K or 1, ...]`."""
    _, columns, groups = survivors
    n_bytes = storage.strides[0]
    queue_stride = rows.strides[0] * (rows.shape[0] > 1)
    column_stride = rows.strides[1] * (rows.shape[1] > 1)
    for group in groups:
        first_target = np.int64(storage.ctypes.data) + group[QUEUE] * n_slots * n_bytes
        first_source = np.int64(rows.ctypes.data) + group[QUEUE] * queue_stride
        for j in range(group[START], group[START] + group[N_SURVIVORS]):
            slot = data_ptr(slots)[j]
            if slot != _NO_SLOT:
                target = first_target + slot * n_bytes
                source = first_source + data_ptr(columns)[j] * column_stride
                if n_bytes == _WORD_BYTES:  # a constant size becomes one move
                    memcpy_bytes(target, source, _WORD_BYTES)
                else:
                    memcpy_bytes(target, source, n_bytes)
