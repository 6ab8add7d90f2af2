"""Merging, insertion and partial sorting in one queue's ring buffer. Equal codes always stay in order of arrival."""

from typing import Any, NamedTuple

import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic

from ... import cpu_policy
from ..primitives.native import Pointer, cmov, data_ptr, fast_range, inline, memcpy, memmove, mix64
from ..primitives.sort import Items, sort
from ..primitives.vectors import WORD, as_bits, load_vector, repeat, store_vector

N_SAMPLES = 32
_RUN = 16  # the old entries that one step of a merge copies
_BISECTIONS = 3
_MAX_FRONTS = 4


class Ring(NamedTuple):
    codes: Pointer
    slots: Pointer
    head: int
    capacity: int


class SortedEntries(NamedTuple):
    codes: Pointer
    slots: Pointer


class RingScratch(NamedTuple):
    items: Items
    spare: Items
    new: SortedEntries  # the sorted entries that a merge adds
    old: SortedEntries  # a merge's copy of the ring
    merged: SortedEntries


@inline
def wrap(ring: Ring, i: int) -> int:
    return ring.head + cmov(i < ring.capacity - ring.head, i, i - ring.capacity)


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
    """Does `_count_up_to` for sorted codes."""
    first = 0
    while n > cpu_policy.MAX_SCANNED:
        half = n >> 1
        first = cmov(ring.codes[wrap(ring, first + half)] <= code, first + half, first)
        n -= half
    return first + _count_up_to(Ring(ring.codes, ring.slots, wrap(ring, first), ring.capacity), n, code)


@intrinsic
def _copy_run(_: Any, source: Any, i: Any, target: Any, to: Any, code: Any) -> Any:
    """Copies `_RUN` entries. Returns how many come before the first whose code is greater than `code`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(cgutils.unpack_tuple(builder, args[0]), cgutils.unpack_tuple(builder, args[2]), source, strict=True)
        vectors = []
        for read, written, kind in pairs:
            vectors.append(load_vector(builder, read, args[1], context.get_value_type(kind.dtype), _RUN))
            store_vector(builder, written, args[3], vectors[-1])
        are_greater = as_bits(builder, builder.icmp_signed(">", vectors[0], repeat(builder, [args[4]], _RUN)))
        return builder.cttz(builder.or_(are_greater, WORD(1 << _RUN)), cgutils.true_bit)

    return types.int64(source, types.int64, target, types.int64, source[0].dtype), generate


@inline
def _copy(source: SortedEntries, start: int, target: SortedEntries, to: int, n: int) -> None:
    memcpy(target.codes, to, source.codes, start, n)
    memcpy(target.slots, to, source.slots, start, n)


@inline
def _merge_runs(old: SortedEntries, n_old: int, new: SortedEntries, n_new: int, out: SortedEntries) -> None:
    """Does a stable merge without a branch.

    Each step copies a vector of old entries, and the next new one if it is due.
    """
    i = 0
    j = 0
    while j < n_new:
        n_before = min(_copy_run(old, i, out, i + j, new.codes[j]), n_old - i)
        i += n_before
        out.codes[i + j] = new.codes[j]
        out.slots[i + j] = new.slots[j]
        j += n_before < _RUN
    _copy(old, i, out, i + j, n_old - i)


@inline
def merge_in(ring: Ring, n_old: int, n_new: int, scratch: RingScratch) -> None:
    """Merges `scratch.new` into a sorted ring that has room. Their slots overwrite as many of its free slots."""
    first = 0
    end = n_old
    if n_old > cpu_policy.MAX_SCANNED and n_new:  # the entries outside the new ones' range need no merge
        first = _bisect(ring, n_old, scratch.new.codes[0])
        end = _bisect(ring, n_old, scratch.new.codes[n_new - 1])
        _move_back(ring, end, n_old, n_new)
    entries = SortedEntries(ring.codes, ring.slots)
    at = wrap(ring, first)
    n = end - first
    n_straight = min(n + n_new, ring.capacity - at)
    _copy(entries, at, scratch.old, 0, min(n, n_straight))
    if n > n_straight:
        _copy(entries, 0, scratch.old, n_straight, n - n_straight)
    _merge_runs(scratch.old, n, scratch.new, n_new, scratch.merged)
    _copy(scratch.merged, 0, entries, at, n_straight)
    if n + n_new > n_straight:
        _copy(scratch.merged, n_straight, entries, 0, n + n_new - n_straight)


@inline
def insert_from_back(ring: Ring, n_old: int, code: int) -> int:
    """Inserts into a short sorted ring that has room. Returns the new entry's slot, which was the first free one."""
    at = wrap(ring, n_old)
    slot = ring.slots[at]
    for i in range(n_old - 1, -1, -1):
        before = wrap(ring, i)
        if ring.codes[before] <= code:
            break
        ring.codes[at] = ring.codes[before]
        ring.slots[at] = ring.slots[before]
        at = before
    ring.codes[at] = code
    ring.slots[at] = slot
    return slot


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
    """Returns the position up to which entries equal to the pivot join the sorted prefix.

    That is all of them, unless they are very many.
    """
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
    for j in range(size - n_sorted):
        scratch.new.codes[j] = data_ptr(tail.codes)[j]
        scratch.new.slots[j] = data_ptr(tail.origins)[j]
    merge_in(ring, n_sorted, size - n_sorted, scratch)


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
