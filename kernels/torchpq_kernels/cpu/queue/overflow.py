"""Pushes to a queue that has overflowed, and so must find its worst entries as well as its best.

Such a queue is two sorted rings. A push merges into the short side ring, and when that is full, it is merged into the
main ring. So a push moves about the square root of the capacity, amortised. Entries in the main ring are older than
those in the side ring, and win ties.
"""

from typing import NamedTuple

from ...queue_layout import DROPPED, N_SORTED, SIDE_HEAD, SIDE_SIZE, SIZE
from ..primitives.native import Array, Pointer, cmov, data_ptr, inline
from ..primitives.sort import Items, sort
from .ring_buffer import Ring, RingScratch, merge_in, wrap


class Queue(NamedTuple):
    main: Ring
    side: Ring
    counts: Pointer


@inline
def count_main(queue: Queue) -> int:
    return queue.counts[SIZE] - queue.counts[SIDE_SIZE]


@inline
def _last_code(ring: Ring, n: int) -> int:
    """The code of the last of `n` entries, or the smallest possible code if there is none."""
    return ring.codes[wrap(ring, n - 1)] if n else -(2**63)


@inline
def _filter_admissible(queue: Queue, new: Items, n_new: int) -> int:
    """Leaves out the new entries that a full queue would drop at once, and returns how many are left."""
    if queue.counts[SIZE] < queue.main.capacity:
        return n_new
    worst = max(_last_code(queue.main, count_main(queue)), _last_code(queue.side, queue.counts[SIDE_SIZE]))
    codes = data_ptr(new.codes)
    origins = data_ptr(new.origins)
    n_admissible = 0
    for j in range(n_new):
        codes[n_admissible] = codes[j]
        origins[n_admissible] = origins[j]
        n_admissible += codes[j] < worst
    return n_admissible


@inline
def _drop_worst(queue: Queue, codes: Array, n_new: int) -> tuple[int, int, int]:
    """Evicts the worst entries, the newest first among ties. Returns how many main, side and new entries remain."""
    n_main = count_main(queue)
    n_side = queue.counts[SIDE_SIZE]
    for _ in range(n_main + n_side + n_new - queue.main.capacity):
        of_main = _last_code(queue.main, n_main)
        of_side = _last_code(queue.side, n_side)
        if n_new and data_ptr(codes)[n_new - 1] >= max(of_main, of_side):
            n_new -= 1
        else:
            is_of_side = (n_side > 0) & (of_side >= of_main)
            n_side -= is_of_side
            n_main -= 1 - is_of_side
    return n_main, n_side, n_new


@inline
def _empty_side(queue: Queue, n_main: int, n_side: int, codes: Array, scratch: RingScratch) -> None:
    """Merges the side ring into the main ring. Entries keep their slots, and the side ring gets free ones instead."""
    for j in range(n_side):
        at = wrap(queue.side, j)
        codes[j] = queue.side.codes[at]
        scratch.slots[j] = queue.side.slots[at]
        queue.side.slots[at] = queue.main.slots[wrap(queue.main, n_main + j)]
    merge_in(queue.main, n_main, codes, scratch.slots, n_side, scratch.ranks)


@inline
def _add(ring: Ring, n_old: int, new: Items, n_new: int, slots: Pointer, scratch: RingScratch) -> None:
    for j in range(n_new):
        slots[data_ptr(new.origins)[j]] = data_ptr(scratch.slots)[j] = ring.slots[wrap(ring, n_old + j)]
    merge_in(ring, n_old, new.codes, scratch.slots, n_new, scratch.ranks)


@inline
def push_with_overflow(queue: Queue, n_pushed: int, slots: Pointer, scratch: RingScratch, side_codes: Array) -> None:
    """Adds those of `scratch.items` that fit. Each kept entry's slot is written to `slots`, at its input position."""
    counts = queue.counts
    n_admissible = _filter_admissible(queue, scratch.items, n_pushed)
    new = sort(scratch.items, n_admissible, scratch.spare)
    n_main, n_side, n_new = _drop_worst(queue, new.codes, n_admissible)
    if n_side + n_new > queue.side.capacity:
        _empty_side(queue, n_main, n_side, side_codes, scratch)
        n_main += n_side
        n_side = 0
    fits_aside = n_new <= queue.side.capacity
    _add(queue.side if fits_aside else queue.main, n_side if fits_aside else n_main, new, n_new, slots, scratch)
    size = n_main + n_side + n_new
    counts[DROPPED] += counts[SIZE] + n_pushed - size
    counts[SIZE] = size
    counts[SIDE_SIZE] = n_side + n_new * fits_aside
    counts[N_SORTED] = count_main(queue)


@inline
def list_best(queue: Queue, n: int, max_code: int, codes: Pointer, slots: Pointer) -> tuple[int, int]:
    """Lists the best `n` entries, or those up to `max_code`. Their part in the main ring must be sorted.

    Returns how many it listed, and how many of those are the side ring's.
    """
    n_main = count_main(queue)
    n_side = queue.counts[SIDE_SIZE]
    j = 0
    for position in range(n):
        at = wrap(queue.main, min(position - j, queue.main.capacity - 1))
        code = queue.main.codes[at]
        slot = queue.main.slots[at]
        is_aside = False
        if j < n_side:
            aside = wrap(queue.side, j)
            is_aside = (position - j == n_main) | (queue.side.codes[aside] < code)
            code = cmov(is_aside, queue.side.codes[aside], code)
            slot = cmov(is_aside, queue.side.slots[aside], slot)
        if code > max_code:
            return position, j
        j += is_aside
        codes[position] = code
        slots[position] = slot
    return n, j


@inline
def remove_from_side(queue: Queue, n: int) -> None:
    if n:
        queue.counts[SIDE_HEAD] = wrap(queue.side, n)
        queue.counts[SIDE_SIZE] -= n
