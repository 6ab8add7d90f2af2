"""A batch of queues as the CPU's kernels see it. Each queue is in one of two states.

Keeping a whole ring sorted would make every push memory-bound. So a ring usually has a short sorted prefix, its front,
followed by unsorted entries that are no better. A push then appends, and a pop refills the front when it runs out.

A queue that evicts must find its worst entries as well as its best, so it is fully sorted. If it is large, it has a
short sorted side ring too. Entries in the main ring are older than those in the side ring, and win ties.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch

from ... import cpu_policy
from ... import queue_layout as layout
from ...queue_layout import HEAD, SIDE_HEAD, SIDE_SIZE, SIZE, Rings
from ..primitives.native import Array, Pointer, data_ptr, inline, row_ptr
from ..primitives.sort import SPARE, Items
from .ring_buffer import N_SAMPLES, Ring, RingScratch, SortedEntries, wrap

# The front is this long, plus this fraction of the queue, up to this many times the square root of the queue. A longer
# one is refilled less often, but more pushes land in it and must shift it.
_MIN_FRONT = 64
_FRONT_SHARE = 32
_FRONT_FACTOR = 8

# Arguments are plain tuples, which Numba's dispatcher takes far faster than nested named ones.
RingArrays = tuple[Array, Array, Array, Array, Array, Array]  # the fields of `Rings`, without the GPU's words
ScratchArrays = tuple[Array, Array, Array]  # codes; and for the rows of those, a sort's origins and a merge's slots


class Queue(NamedTuple):
    main: Ring
    side: Ring
    counts: Pointer


@inline
def queue_at(rings: RingArrays, row: int) -> Queue:
    codes, slots, counts, _, side_codes, side_slots = rings
    own = row_ptr(counts, row)
    main = Ring(row_ptr(codes, row), row_ptr(slots, row), own[HEAD], codes.shape[1])
    side = Ring(row_ptr(side_codes, row), row_ptr(side_slots, row), own[SIDE_HEAD], side_codes.shape[1])
    return Queue(main, side, own)


@inline
def count_main(queue: Queue) -> int:
    return queue.counts[SIZE] - queue.counts[SIDE_SIZE]


@inline
def last_code(ring: Ring, n: int) -> int:
    """The code of the last of `n` entries, or the smallest possible code if there is none."""
    return ring.codes[wrap(ring, n - 1)] if n else -(2**63)


@inline
def usual_front(size: int) -> int:
    return _MIN_FRONT + min(size // _FRONT_SHARE, _FRONT_FACTOR * int(math.sqrt(size)))


@inline
def as_scratch(arrays: ScratchArrays) -> RingScratch:
    codes, origins, slots = arrays
    return RingScratch(
        items=Items(codes[0], origins[0]),
        spare=Items(codes[1], origins[1]),
        new=SortedEntries(data_ptr(codes[2]), data_ptr(slots[0])),
        old=SortedEntries(data_ptr(codes[3]), data_ptr(slots[1])),
        merged=SortedEntries(data_ptr(codes[4]), data_ptr(slots[2])),
    )


class HostRings(Rings):
    """Rings that cache their NumPy views and their scratch, because making those takes longer than a small push."""

    @functools.cached_property
    def latest_pushes(self) -> dict[int, Any]:
        """The shape and the buffers of each thread's latest push, under its first queue."""
        return {}

    @functools.cached_property
    def arrays(self) -> RingArrays:
        codes, slots, counts, worst, _, side_codes, side_slots = self
        return codes.numpy(), slots.numpy(), counts.numpy(), worst.numpy(), side_codes.numpy(), side_slots.numpy()

    @functools.cached_property
    def scratch(self) -> ScratchArrays:
        return self.new_scratch()

    @functools.cached_property
    def group_numbers(self) -> Array:
        """A word for each queue, which is zero between the calls of a kernel."""
        return np.zeros(len(self.counts), np.int32)

    def new_scratch(self) -> ScratchArrays:
        """Allocates one thread's scratch for the worst case. Untouched pages cost no memory."""
        codes = self.arrays[0]
        n = max(codes.shape[1], N_SAMPLES) + SPARE
        return np.empty((5, n), codes.dtype), np.empty((2, n), np.int64), np.empty((3, n), np.int32)


def new_rings(n_queues: int, capacity: int, dtype: torch.dtype, device: torch.device) -> Rings:
    has_side = capacity >= cpu_policy.MIN_CAPACITY_FOR_SIDE_RING
    n_side = cpu_policy.SIDE_RING_FACTOR * math.isqrt(capacity) if has_side else 0
    return HostRings(*layout.new_rings(n_queues, capacity, dtype, device, n_side))


def on_host(rings: Rings) -> HostRings:
    return rings if isinstance(rings, HostRings) else HostRings(*rings)
