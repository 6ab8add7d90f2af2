"""Merging, insertion and partial sorting in one queue's ring buffer. Equal codes always stay in order of arrival."""

from typing import NamedTuple

import numpy as np

from ... import cpu_policy
from ..primitives.native import Array, Pointer, cmov, data_ptr, fast_range, inline, memmove, mix64
from ..primitives.sort import Items, sort

N_SAMPLES = 32
_BISECTIONS = 3
_MAX_FRONTS = 4


class Ring(NamedTuple):
    codes: Pointer
    slots: Pointer
    head: int
    capacity: int


class RingScratch(NamedTuple):
    items: Items
    spare: Items
    ranks: Array  # of each new entry among the old
    slots: Array
    codes: Array


@inline
def wrap(ring: Ring, i: int) -> int:
    return ring.head + cmov(i < ring.capacity - ring.head, i, i - ring.capacity)


@inline
def _rank(ring: Ring, n_old: int, codes: Pointer, n_new: int, ranks: Pointer) -> None:
    """For each new sorted code, counts the old entries that are no greater. The ring's two runs are searched apart."""
    n_front = min(n_old, ring.capacity - ring.head)
    j = n_new
    while j > 0 and n_front < n_old and codes[j - 1] >= ring.codes[0]:
        j -= 1
    _search(ring.codes, ring.head, n_front, codes, 0, j, ranks)
    _search(ring.codes, 0, n_old - n_front, codes, j, n_new, ranks)
    for i in range(n_new):
        ranks[i] += cmov(i < j, -ring.head, n_front)


@inline
def _search(items: Pointer, first: int, n: int, codes: Pointer, lo: int, hi: int, ends: Pointer) -> None:
    """Upper bounds of `codes[lo:hi]` among `n` sorted items. The binary searches run in lockstep to overlap loads."""
    for j in range(lo, hi):
        ends[j] = first
    span = n + 1
    while span > 1:
        half = span >> 1
        for j in range(lo, hi):
            ends[j] = cmov(items[ends[j] + half - 1] <= codes[j], ends[j] + half, ends[j])
        span -= half


@inline
def _move_back(ring: Ring, lo: int, hi: int, by: int) -> None:
    """Shifts the entries in `[lo, hi)` towards the tail by `by`, in pieces that do not wrap around."""
    while hi > lo:
        source_end = wrap(ring, hi - 1) + 1
        target_end = wrap(ring, hi - 1 + by) + 1
        n = min(hi - lo, source_end, target_end)
        memmove(ring.codes, target_end - n, source_end - n, n)
        memmove(ring.slots, target_end - n, source_end - n, n)
        hi -= n


@inline
def merge_in(ring: Ring, n_old: int, codes: Array, slots: Array, n_new: int, ranks: Array) -> None:
    """Merges sorted entries into a sorted ring that has room. Their slots overwrite as many of its free slots."""
    rank = data_ptr(ranks)
    _rank(ring, n_old, data_ptr(codes), n_new, rank)
    end = n_old
    for j in range(n_new - 1, -1, -1):
        _move_back(ring, rank[j], end, j + 1)
        at = wrap(ring, rank[j] + j)
        end = rank[j]
        ring.codes[at] = data_ptr(codes)[j]
        ring.slots[at] = data_ptr(slots)[j]


@inline
def _count_up_to(ring: Ring, n: int, code: int) -> int:
    """How many of the first `n` codes are at most `code`. Two loops that do not wrap around can be vectorised."""
    n_straight = min(n, ring.capacity - ring.head)
    count = np.int32(0)
    for i in range(n_straight):
        count = np.int32(count + (ring.codes[ring.head + i] <= code))
    for i in range(n - n_straight):
        count = np.int32(count + (ring.codes[i] <= code))
    return int(count)


@inline
def _bisect(ring: Ring, n: int, code: int) -> int:
    """`_count_up_to` for sorted codes."""
    first = 0
    while n > cpu_policy.MAX_SCANNED_FRONT:
        half = n >> 1
        first = cmov(ring.codes[wrap(ring, first + half)] <= code, first + half, first)
        n -= half
    return first + _count_up_to(Ring(ring.codes, ring.slots, wrap(ring, first), ring.capacity), n, code)


@inline
def insert_from_front(ring: Ring, n_sorted: int, code: int) -> Ring:
    """Inserts into the sorted prefix by moving the head back. The new entry gets the ring's last free slot."""
    rank = _bisect(ring, n_sorted, code)
    ring = Ring(ring.codes, ring.slots, wrap(ring, ring.capacity - 1), ring.capacity)
    slot = ring.slots[ring.head]
    if ring.head + rank < ring.capacity:
        memmove(ring.codes, ring.head, ring.head + 1, rank)
        memmove(ring.slots, ring.head, ring.head + 1, rank)
    else:
        for i in range(rank):
            at = wrap(ring, i)
            following = wrap(ring, i + 1)
            ring.codes[at] = ring.codes[following]
            ring.slots[at] = ring.slots[following]
    ring.codes[wrap(ring, rank)] = code
    ring.slots[wrap(ring, rank)] = slot
    return ring


@inline
def _sample_pivot(ring: Ring, size: int, wanted: int, scratch: RingScratch) -> int:
    """A code that about `wanted` entries are below. It is estimated from a sample, and refined by bisection."""
    for i in range(N_SAMPLES):
        scratch.items.codes[i] = ring.codes[wrap(ring, fast_range(mix64(i + size * (ring.head + wanted)), size))]
    samples = sort(scratch.items, N_SAMPLES, scratch.spare).codes
    i = N_SAMPLES * wanted // size
    while i < N_SAMPLES - 1 and _count_up_to(ring, size, samples[i]) < wanted:
        i += 1
    low = samples[max(i - 2, 0)]
    high = samples[i]
    for _ in range(_BISECTIONS):
        middle = samples.dtype.type((low >> 1) + (high >> 1) + (low & high & 1))
        low, high = (middle, high) if _count_up_to(ring, size, middle) < wanted else (low, middle)
    return high


@inline
def _end_of_ties(ring: Ring, size: int, pivot: int, wanted: int) -> int:
    """Entries equal to the pivot join the sorted prefix up to this position. That is all, unless they are very many."""
    if _count_up_to(ring, size, pivot) <= _MAX_FRONTS * wanted:
        return size
    for i in range(size):
        wanted -= ring.codes[wrap(ring, i)] == pivot
        if wanted == 0:
            return i + 1
    return size


@inline
def _partition(ring: Ring, lo: int, hi: int, pivot: int, out: Items, n_out: int, with_ties: bool) -> int:
    """Moves the entries of `[lo, hi)` below the pivot to `out`, last first, and shifts the others towards the tail."""
    codes = data_ptr(out.codes)
    slots = data_ptr(out.origins)
    while hi > lo:  # in pieces that do not wrap around
        source = wrap(ring, hi - 1)
        target = wrap(ring, hi - 1 + n_out)
        n = min(hi - lo, source + 1, target + 1)
        for i in range(n):
            code = ring.codes[source - i]
            slot = ring.slots[source - i]
            codes[n_out] = code
            slots[n_out] = slot
            ring.codes[target] = code
            ring.slots[target] = slot
            taken = code <= pivot if with_ties else code < pivot
            n_out += taken
            target += taken - 1
        hi -= n
    return n_out


@inline
def sort_front(ring: Ring, size: int, wanted: int, scratch: RingScratch) -> int:
    """Makes about `wanted` of the best entries a sorted prefix of the ring. Returns its length."""
    codes = data_ptr(scratch.items.codes)
    slots = data_ptr(scratch.items.origins)
    if 2 * wanted >= size:
        for i in range(size):
            codes[i] = ring.codes[wrap(ring, i)]
            slots[i] = ring.slots[wrap(ring, i)]
        n_front = size
    else:
        pivot = _sample_pivot(ring, size, wanted, scratch)
        end = _end_of_ties(ring, size, pivot, wanted)
        n_front = _partition(ring, end, size, pivot, scratch.spare, n_out=0, with_ties=False)
        n_front = _partition(ring, 0, end, pivot, scratch.spare, n_out=n_front, with_ties=True)
        for i in range(n_front):
            codes[i] = data_ptr(scratch.spare.codes)[n_front - 1 - i]
            slots[i] = data_ptr(scratch.spare.origins)[n_front - 1 - i]
    front = sort(scratch.items, n_front, scratch.spare)
    for i in range(n_front):
        ring.codes[wrap(ring, i)] = data_ptr(front.codes)[i]
        ring.slots[wrap(ring, i)] = data_ptr(front.origins)[i]
    return n_front


@inline
def sort_all(ring: Ring, size: int, scratch: RingScratch) -> None:
    """Sorts the ring. That takes little more than a pass if only a short tail is out of order."""
    n_sorted = min(size, 1)
    while n_sorted < size and ring.codes[wrap(ring, n_sorted - 1)] <= ring.codes[wrap(ring, n_sorted)]:
        n_sorted += 1
    for j in range(size - n_sorted):
        data_ptr(scratch.items.codes)[j] = ring.codes[wrap(ring, n_sorted + j)]
        data_ptr(scratch.items.origins)[j] = ring.slots[wrap(ring, n_sorted + j)]
    tail = sort(scratch.items, size - n_sorted, scratch.spare)
    merge_in(ring, n_sorted, tail.codes, tail.origins, size - n_sorted, scratch.ranks)


@inline
def keep_up_to(ring: Ring, n_sorted: int, size: int, worst: int) -> int:
    """Compacts the entries whose codes are at most `worst`, and returns how many. The others' slots become free."""
    if n_sorted > 0 and ring.codes[wrap(ring, n_sorted - 1)] > worst:
        return _count_up_to(ring, n_sorted, worst)
    n_kept = n_sorted
    for i in range(n_sorted, size):
        source = wrap(ring, i)
        target = wrap(ring, n_kept)
        code = ring.codes[source]
        ring.codes[target] = code
        ring.slots[target], ring.slots[source] = ring.slots[source], ring.slots[target]
        n_kept += code <= worst
    return n_kept
