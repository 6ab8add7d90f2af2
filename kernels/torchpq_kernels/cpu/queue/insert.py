"""The second pass of a push: it inserts the survivors, and then copies the payloads of those that are kept.

In a sorted queue, a push merges into the short side ring, and when that is full, it is merged into the main ring. So a
push moves about the square root of the capacity, amortised.
"""

import numpy as np

from ... import cpu_policy
from ...queue_layout import DROPPED, HEAD, N_SORTED, SIDE_SIZE, SIZE, STAYS_SORTED
from ..primitives.codes import from_code, to_code
from ..primitives.native import Array, Pointer, cmov, data_ptr, inline, jit, memcpy_bytes
from ..primitives.sort import Items, sort
from .queues import Queue, RingArrays, ScratchArrays, as_scratch, count_main, last_code, queue_at, usual_front
from .ring_buffer import Ring, RingScratch, insert_from_front, merge_in, sort_all, wrap
from .survivors import N_OFFERED, N_SURVIVORS, QUEUE, START, SurvivorArrays

_NO_SLOT = -1
_WORD_BYTES = 8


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
def _drop_worst(queue: Queue, codes: Array, n_new: int) -> tuple[int, int, int]:
    """Evicts the worst entries, the newest first among ties. Returns how many main, side and new entries remain."""
    n_main = count_main(queue)
    n_side = queue.counts[SIDE_SIZE]
    for _ in range(n_main + n_side + n_new - queue.main.capacity):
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
        scratch.codes[j] = queue.side.codes[at]
        scratch.slots[j] = queue.side.slots[at]
        queue.side.slots[at] = queue.main.slots[wrap(queue.main, n_main + j)]
    merge_in(queue.main, n_main, scratch.codes, scratch.slots, n_side, scratch.ranks)


@inline
def _add(ring: Ring, n_old: int, new: Items, n_new: int, slots: Pointer, scratch: RingScratch) -> None:
    for j in range(n_new):
        slots[data_ptr(new.origins)[j]] = data_ptr(scratch.slots)[j] = ring.slots[wrap(ring, n_old + j)]
    merge_in(ring, n_old, new.codes, scratch.slots, n_new, scratch.ranks)


@inline
def _merge(queue: Queue, codes: Pointer, n_survivors: int, slots: Pointer, scratch: RingScratch) -> None:
    """Adds the entries that fit to a queue that is then sorted. Each one's slot, or none, is written to `slots`."""
    counts = queue.counts
    if counts[N_SORTED] < count_main(queue):
        sort_all(queue.main, counts[SIZE], scratch)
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
def _insert(queue: Queue, codes: Pointer, n: int, slots: Pointer, worst: int, scratch: RingScratch) -> int:
    """Adds at least one survivor to a queue whose largest code is `worst`. Returns its largest code afterwards."""
    counts = queue.counts
    room = queue.main.capacity - counts[SIZE]
    counts[STAYS_SORTED] = queue.main.capacity // cpu_policy.SORTED_SHARE if n > room else counts[STAYS_SORTED] - n
    if n > room or counts[STAYS_SORTED] > room:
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


@jit
def insert_survivors(
    rings: RingArrays, survivors: SurvivorArrays, slots: Array, largest: bool, scratch_arrays: ScratchArrays
) -> None:
    """Writes each survivor's slot to `slots`. A second call on the same survivors does nothing."""
    codes, _, groups = survivors
    worst = rings[3]
    scratch = as_scratch(scratch_arrays)
    for group in groups:
        row = group[QUEUE]
        queue = queue_at(rings, row)
        size = queue.counts[SIZE]
        if group[N_OFFERED] and group[N_SURVIVORS]:
            own_codes = data_ptr(codes[group[START] :])
            own_slots = data_ptr(slots[group[START] :])
            code = _insert(queue, own_codes, group[N_SURVIVORS], own_slots, to_code(worst[row], largest), scratch)
            worst[row] = from_code(code, worst, largest)
        queue.counts[DROPPED] += size + group[N_OFFERED] - queue.counts[SIZE]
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
