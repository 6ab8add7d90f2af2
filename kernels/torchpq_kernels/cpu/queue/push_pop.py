"""Pushes to, pops from and prunes a batch of queues.

Keeping a whole ring sorted would make every push memory-bound. So a ring has a short sorted prefix, its front, followed
by unsorted entries that are no better. A push usually appends, and a pop refills the front when it runs out. A queue
that has overflowed stays fully sorted instead: see `overflow.py`.
"""

import functools
import math

import numpy as np
import torch

from ... import cpu_policy
from ... import queue_layout as layout
from ...queue_layout import BLANK, DISCARD, DROPPED, HEAD, N_SORTED, SIDE_HEAD, SIDE_SIZE, SIZE, Indices, Rings
from ...tensors import IN_NUMPY, NO_BOUND
from ..primitives.codes import bound_code, decode, encode, padding, reverse_order
from ..primitives.native import Array, Pointer, array_at, cmov, data_ptr, has_nan, inline, jit
from ..primitives.rows import Addresses, gather_rows, scatter_rows
from ..primitives.sort import SPARE, Items
from .overflow import Queue, count_main, list_best, push_with_overflow, remove_from_side
from .ring_buffer import N_SAMPLES, Ring, RingScratch, insert_from_front, keep_up_to, sort_front, wrap

# The front is this long, plus this fraction of the queue. A longer one is refilled less often, but more pushes land in
# it and must shift it.
_MIN_FRONT = 64
_FRONT_SHARE = 32
_NO_MASK = np.empty((0, 0), np.bool_)
_ALL_QUEUES = np.empty(0, np.bool_)

_SIDE_FACTOR = 8  # the side ring holds this many times the square root of the capacity

# Arguments are plain tuples, which Numba's dispatcher takes far faster than nested named ones.
_Rings = tuple[Array, Array, Array, Array, Array]  # codes, slots, counts, and the side rings' codes and slots
_Words = tuple[Array, Array]  # scratch: three rows of codes, and four rows of integers


@inline
def _queue_at(rings: _Rings, row: int) -> Queue:
    codes, slots, counts, side_codes, side_slots = rings
    main = Ring(data_ptr(codes[row]), data_ptr(slots[row]), counts[row, HEAD], codes.shape[1])
    side = Ring(data_ptr(side_codes[row]), data_ptr(side_slots[row]), counts[row, SIDE_HEAD], side_codes.shape[1])
    return Queue(main, side, data_ptr(counts[row]))


@inline
def _count_slots(queue: Queue) -> int:
    return queue.main.capacity + queue.side.capacity


@inline
def _as_scratch(words: _Words) -> RingScratch:
    codes, numbers = words
    return RingScratch(Items(codes[0], numbers[0]), Items(codes[1], numbers[1]), numbers[2], numbers[3])


@inline
def _usual_front(size: int) -> int:
    return _MIN_FRONT + size // _FRONT_SHARE


@inline
def _append(ring: Ring, counts: Pointer, new: Items, n_new: int, slots: Pointer) -> None:
    """Adds entries that all fit. Each one's slot is written to `slots`, at its input position."""
    size = counts[SIZE]
    codes = data_ptr(new.codes)
    origins = data_ptr(new.origins)
    max_sorted = 2 * _usual_front(size)
    n_sorted = min(counts[N_SORTED], max_sorted)
    pivot = ring.codes[wrap(ring, max(n_sorted - 1, 0))]
    end = wrap(ring, size)
    for j in range(n_new):
        if codes[j] < pivot and n_sorted > 0:
            slots[origins[j]] = ring.slots[wrap(ring, ring.capacity - 1)]
            ring = insert_from_front(ring, n_sorted, codes[j])
            n_sorted = min(n_sorted + 1, max_sorted)
            pivot = ring.codes[wrap(ring, n_sorted - 1)]
        else:
            ring.codes[end] = codes[j]
            slots[origins[j]] = ring.slots[end]
            end = cmov(end + 1 < ring.capacity, end + 1, 0)
    counts[HEAD] = ring.head
    counts[SIZE] = size + n_new
    counts[N_SORTED] = n_sorted


@inline
def _keep_masked(codes: Pointer, origins: Pointer, mask: Array) -> None:
    n = 0
    for i in range(len(mask)):
        codes[n] = codes[i]
        origins[n] = i
        n += mask[i]


@jit
def _push(rings: _Rings, priorities: Array, mask: Array, largest: bool, payload_indices: Array, words: _Words) -> None:
    """An empty `mask` lets every entry in."""
    scratch = _as_scratch(words)
    codes = data_ptr(scratch.items.codes)
    origins = data_ptr(scratch.items.origins)
    n_queues, n = priorities.shape
    for row in range(n_queues):
        queue = _queue_at(rings, row)
        counts = queue.counts
        slots = data_ptr(payload_indices[row])
        n_pushed = n if len(mask) == 0 else mask[row].sum()
        overflows = counts[DROPPED] > 0 or counts[SIZE] + n_pushed > queue.main.capacity
        if overflows and counts[N_SORTED] < count_main(queue):
            sort_front(queue.main, counts[SIZE], counts[SIZE], scratch)
        for i in range(n):
            codes[i] = encode(reverse_order(data_ptr(priorities[row])[i], largest))
            origins[i] = i
            slots[i] = (n_queues - row) * _count_slots(queue) + DISCARD
        if len(mask):
            _keep_masked(codes, origins, mask[row])
        if overflows:
            push_with_overflow(queue, n_pushed, slots, scratch, words[0][2])
        else:
            _append(queue.main, counts, scratch.items, n_pushed, slots)
        for i in range(n):
            slots[i] += row * _count_slots(queue)


@jit
def push_if_valid(
    rings: _Rings, address: int, like: Array, largest: bool, payload_indices: Array, words: _Words, payload: Addresses
) -> bool:
    """Pushes the priorities at an address, and their payload. It does nothing if one is NaN."""
    priorities = array_at(address, payload_indices.shape, like)
    if has_nan(priorities):
        return False
    _push(rings, priorities, array_at(0, (0, 0), _NO_MASK), largest, payload_indices, words)
    scatter_rows(payload, payload_indices)
    return True


@inline
def _sort_best(queue: Queue, n: int, words: _Words) -> None:
    counts = queue.counts
    size = count_main(queue)
    wanted = n + _usual_front(size)
    while counts[N_SORTED] < min(n, size):
        counts[N_SORTED] = sort_front(queue.main, size, wanted, _as_scratch(words))
        wanted = 2 * wanted


@jit
def _pop(
    rings: _Rings,
    mask: Array,
    bounds: Array,
    remove: bool,
    largest: bool,
    out: tuple[Array, Array, Array],
    words: _Words,
) -> None:
    """An empty `mask` chooses every queue."""
    priorities, payload_indices, valid = out
    n_queues, k = priorities.shape
    codes = data_ptr(words[0][2])
    for row in range(n_queues):
        queue = _queue_at(rings, row)
        counts = queue.counts
        n = min(counts[SIZE], k) if len(mask) == 0 or mask[row] else 0
        _sort_best(queue, n, words)
        n, n_aside = list_best(queue, n, bound_code(bounds, row, largest), codes, data_ptr(payload_indices[row]))
        for i in range(n):
            priorities[row, i] = reverse_order(decode(np.int64(codes[i]), priorities), largest)
            payload_indices[row, i] += row * _count_slots(queue)
            valid[row, i] = True
        for i in range(n, k):
            priorities[row, i] = reverse_order(padding(priorities), largest)
            payload_indices[row, i] = n_queues * _count_slots(queue) + BLANK
            valid[row, i] = False
        if remove:
            remove_from_side(queue, n_aside)
            counts[HEAD] = wrap(queue.main, n - n_aside)
            counts[SIZE] -= n
            counts[N_SORTED] -= n - n_aside


@jit
def pop_with_payload(
    rings: _Rings, remove: bool, largest: bool, out: tuple[Array, Array, Array], words: _Words, payload: Addresses
) -> None:
    priorities, payload_indices, valid = out
    _pop(rings, valid[0][:0], priorities[0][:0], remove, largest, out, words)
    gather_rows(payload, payload_indices)


@jit
def _prune(rings: _Rings, bounds: Array, largest: bool) -> None:
    for row in range(len(rings[2])):
        queue = _queue_at(rings, row)
        counts = queue.counts
        worst = bound_code(bounds, row, largest)
        n_main = keep_up_to(queue.main, counts[N_SORTED], count_main(queue), worst)
        counts[SIDE_SIZE] = keep_up_to(queue.side, counts[SIDE_SIZE], counts[SIDE_SIZE], worst)
        counts[SIZE] = n_main + counts[SIDE_SIZE]
        counts[N_SORTED] = min(counts[N_SORTED], n_main)


class HostRings(Rings):
    """Rings that cache their NumPy views and their scratch, because making those takes longer than a small push."""

    @functools.cached_property
    def words(self) -> _Words:
        """For any call but a push of more than the capacity."""
        return _new_words(self.arrays[0], 0)

    @functools.cached_property
    def arrays(self) -> _Rings:
        codes, slots, counts, _, side_codes, side_slots = self
        return codes.numpy(), slots.numpy(), counts.numpy(), side_codes.numpy(), side_slots.numpy()


def new_rings(n_queues: int, capacity: int, dtype: torch.dtype, device: torch.device) -> Rings:
    n_side = _SIDE_FACTOR * math.isqrt(capacity) if capacity >= cpu_policy.MIN_CAPACITY_FOR_SIDE_RING else 0
    return HostRings(*layout.new_rings(n_queues, capacity, dtype, device, n_side))


def _on_host(rings: Rings) -> HostRings:
    return rings if isinstance(rings, HostRings) else HostRings(*rings)


def _new_words(codes: Array, n_pushed: int) -> _Words:
    """Scratch for the worst case. Pages that are never written to cost nothing."""
    n = max(codes.shape[1], n_pushed, N_SAMPLES) + SPARE
    return np.empty((3, n), codes.dtype), np.empty((4, n), np.int64)


def push_rows(rings: Rings, priorities: torch.Tensor, mask: torch.Tensor | None, *, largest: bool) -> Indices:
    rings = _on_host(rings)
    rows = priorities.numpy()
    payload_indices = np.empty(rows.shape, np.int64)
    codes = rings.arrays[0]
    words = rings.words if rows.shape[1] <= codes.shape[1] else _new_words(codes, rows.shape[1])
    _push(rings.arrays, rows, _NO_MASK if mask is None else mask.numpy(), largest, payload_indices, words)
    return payload_indices


def pop_rows(
    rings: Rings,
    k: int,
    mask: torch.Tensor | None,
    bounds: torch.Tensor | None,
    dtype: torch.dtype,
    *,
    remove: bool,
    largest: bool,
) -> tuple[torch.Tensor, Indices, torch.Tensor]:
    rings = _on_host(rings)
    shape = len(rings.arrays[0]), k
    priorities = np.empty(shape, IN_NUMPY[dtype])
    payload_indices = np.empty(shape, np.int64)
    valid = np.empty(shape, np.bool_)
    chosen = _ALL_QUEUES if mask is None else mask.numpy()
    worst = NO_BOUND[dtype] if bounds is None else bounds.numpy()
    _pop(rings.arrays, chosen, worst, remove, largest, (priorities, payload_indices, valid), rings.words)
    return torch.from_numpy(priorities), payload_indices, torch.from_numpy(valid)


def prune_rows(rings: Rings, bounds: torch.Tensor, *, largest: bool) -> None:
    _prune(_on_host(rings).arrays, bounds.numpy(), largest)
