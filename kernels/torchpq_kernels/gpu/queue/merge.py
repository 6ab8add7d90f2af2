"""Merges a queue's sorted survivors into its ring.

Each new entry finds its position by binary search, and each old one moves towards the tail by the number of new ones
before it. One worker does that in place. Several workers read a copy of the ring, and share the entries.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..primitives.codes import as_priority
from ..primitives.launch import Buffer
from ..primitives.merge import Ring, count_before, count_before_in_ring, wrap
from ..primitives.phases import even_share
from .queues import DROPPED, N_KEPT, SIZE, Group, Queue


class Kept(NamedTuple):
    """The survivors that enter their queue, from the best on."""

    positions: Buffer  # in the ring
    slots: Buffer
    columns: Buffer  # in the push


class Sorted(NamedTuple):
    """The best of a group's survivors, up to the capacity."""

    codes: Buffer
    order: Buffer  # into `columns`
    columns: Buffer
    n: tl.tensor


class Old(NamedTuple):
    """A queue's entries before the push."""

    ring: Ring
    slots: Buffer
    n: tl.tensor


@triton.jit
def _count_kept(old: Old, new: Sorted, WIDTH: tl.constexpr) -> tl.tensor:
    """The new entries among the first `capacity` of the merge: a search along that diagonal, as in Merge Path."""
    capacity = tl.cast(old.ring.capacity, tl.int32)
    lo = tl.minimum(capacity - old.n, new.n)
    hi = tl.minimum(capacity, new.n)
    while lo < hi:
        stride = tl.cdiv(hi - lo, WIDTH)
        j = lo + tl.arange(0, WIDTH) * stride
        code = tl.load(new.codes + j, mask=j < hi, other=0)
        evicted = tl.load(old.ring.items + wrap(old.ring, capacity - 1 - j), mask=j < hi, other=0)
        n_entering = tl.sum(((j < hi) & (code < evicted)).to(tl.int32))
        hi = tl.minimum(hi, lo + n_entering * stride)
        lo = tl.maximum(lo, lo + (n_entering - 1) * stride + 1)
    return lo


@triton.jit
def _find_places(old: Old, new: Sorted, kept: Kept, worker: tl.tensor, WIDTH: tl.constexpr) -> None:
    """Finds each new entry's position and slot.

    A new entry goes after the old ones that it ties with. It gets a slot that is free, or about to be.
    """
    lo, hi = even_share(new.n, worker)
    for start in range(lo, hi, WIDTH):
        j = start + tl.arange(0, WIDTH)
        code = tl.load(new.codes + j, mask=j < hi, other=0)
        slot = tl.load(old.slots + wrap(old.ring, old.n + j), mask=j < hi, other=0)
        column = tl.load(new.columns + tl.load(new.order + j, mask=j < hi, other=0), mask=j < hi, other=0)
        tl.store(kept.positions + j, j + count_before_in_ring(old.ring, old.n, code, WITH_TIES=True), mask=j < hi)
        tl.store(kept.slots + j, slot, mask=j < hi)
        tl.store(kept.columns + j, column, mask=j < hi)


@triton.jit
def _shift_old_entries(queue: Queue, old: Old, new: Sorted, worker: tl.tensor, WIDTH: tl.constexpr) -> None:
    """Works from the tail, which lets it happen in place, until it meets an entry that stays where it is."""
    first, end = even_share(old.n, worker)
    best = tl.load(new.codes)
    while tl.load(old.ring.items + wrap(old.ring, end - 1), mask=end > first, other=best) > best:
        end -= WIDTH
        i = end + tl.arange(0, WIDTH)
        code = tl.load(old.ring.items + wrap(old.ring, i), mask=i >= first, other=0)
        slot = tl.load(old.slots + wrap(old.ring, i), mask=i >= first, other=0)
        to = wrap(queue.ring, i + count_before(new.codes, new.n, code, WITH_TIES=False))
        tl.debug_barrier()
        tl.store(queue.ring.items + to, code, mask=i >= first)
        tl.store(queue.slots + to, slot, mask=i >= first)


@triton.jit
def _place_new_entries(queue: Queue, new: Sorted, kept: Kept, worker: tl.tensor, WIDTH: tl.constexpr) -> None:
    lo, hi = even_share(new.n, worker)
    for start in range(lo, hi, WIDTH):
        j = start + tl.arange(0, WIDTH)
        at = wrap(queue.ring, tl.load(kept.positions + j, mask=j < hi, other=0))
        tl.store(queue.ring.items + at, tl.load(new.codes + j, mask=j < hi, other=0), mask=j < hi)
        tl.store(queue.slots + at, tl.load(kept.slots + j, mask=j < hi, other=0), mask=j < hi)


@triton.jit
def merge_survivors(
    queue: Queue,
    group: Group,
    old: Old,
    survivors: Sorted,
    n_offered: tl.tensor,
    all_kept: Kept,
    largest_first: tl.tensor,
    worker: tl.tensor,
    N_THREADS: tl.constexpr,
    N_SHIFTED: tl.constexpr,
) -> None:
    """Does the worker's part of the merge. `N_SHIFTED` old entries move at a time."""
    n_kept = _count_kept(old, survivors, N_THREADS)
    size = tl.minimum(old.n + n_kept, queue.ring.capacity)
    if n_kept > 0:
        staying = Old(old.ring, old.slots, size - n_kept)
        new = Sorted(survivors.codes, survivors.order, survivors.columns, n_kept)
        kept = Kept(all_kept.positions + group.first, all_kept.slots + group.first, all_kept.columns + group.first)
        worst = tl.load(new.codes + n_kept - 1)
        worst = tl.maximum(worst, tl.load(old.ring.items + wrap(old.ring, staying.n - 1), staying.n > 0, other=worst))
        _find_places(staying, new, kept, worker, N_THREADS)
        tl.debug_barrier()
        _shift_old_entries(queue, staying, new, worker, N_SHIFTED)
        _place_new_entries(queue, new, kept, worker, N_THREADS)
        tl.store(queue.worst, as_priority(worst, n_kept > 0, largest_first, queue.worst.dtype.element_ty), worker == 0)
        tl.store(queue.counts + SIZE, size, mask=worker == 0)
    if worker == 0:
        tl.store(group.columns + N_KEPT, n_kept)
        tl.atomic_add(queue.counts + DROPPED, (n_offered - (size - old.n)).to(tl.int64), sem="relaxed")
