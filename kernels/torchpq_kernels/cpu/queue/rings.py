"""Pushes to and pops from a batch of queues.

Moving a whole ring at every push would be bound by memory. So a ring is a bucket heap of two levels: a sorted front,
and unsorted entries that are no better than those. A push appends to them, and a pop refills the front when it runs
out. A queue that overflows needs its worst entries too, and from then on stays sorted throughout.
"""

import numpy as np
import torch

from ...dtypes import largest_value
from ...rings import BLANK, DISCARD, DROPPED, HEAD, N_SORTED, SIZE, Popped, Rings
from ..primitives.codes import decode, encode, turn
from ..primitives.native import Array, Number, Pointer, inline, jit, pick, raw
from ..primitives.sort import SPARE, Items, sort
from .ring import N_SAMPLES, Ring, Scratch, insert, insert_from_front, keep_up_to, sort_front, wrap

# A longer front is refilled less often, but takes more of the pushes, each of which moves part of it.
_LEAST_FRONT = 64
_FRONT_SHARE = 32
_NO_MASK = np.empty((0, 0), np.bool_)
_ALL_QUEUES = np.empty(0, np.bool_)

# Arguments are plain tuples, which Numba's dispatcher takes far faster than nested named ones.
_Rings = tuple[Array, Array, Array]  # codes, slots and counts
_Words = tuple[Array, Array]  # two rows of codes, and four of integers


@inline
def _ring_at(rings: _Rings, row: int) -> Ring:
    codes, slots, counts = rings
    return Ring(raw(codes[row]), raw(slots[row]), counts[row, HEAD], codes.shape[1])


@inline
def _as_scratch(words: _Words) -> Scratch:
    codes, numbers = words
    return Scratch(Items(codes[0], numbers[0]), Items(codes[1], numbers[1]), numbers[2], numbers[3])


@inline
def _usual_front(size: int) -> int:
    return _LEAST_FRONT + size // _FRONT_SHARE


@inline
def _append(ring: Ring, counts: Array, new: Items, n_new: int, slots: Pointer) -> None:
    """Adds entries that all fit. `slots` gets theirs, by origin."""
    size = counts[SIZE]
    codes = raw(new.codes)
    origins = raw(new.origins)
    most_sorted = 2 * _usual_front(size)
    n_sorted = min(counts[N_SORTED], most_sorted)
    limit = ring.codes[wrap(ring, max(n_sorted - 1, 0))]
    end = wrap(ring, size)
    for j in range(n_new):
        if codes[j] < limit and n_sorted > 0:
            slots[origins[j]] = ring.slots[wrap(ring, ring.capacity - 1)]
            ring = insert_from_front(ring, n_sorted, codes[j])
            n_sorted = min(n_sorted + 1, most_sorted)
            limit = ring.codes[wrap(ring, n_sorted - 1)]
        else:
            ring.codes[end] = codes[j]
            slots[origins[j]] = ring.slots[end]
            end = pick(end + 1 < ring.capacity, end + 1, 0)
    counts[HEAD] = ring.head
    counts[SIZE] = size + n_new
    counts[N_SORTED] = n_sorted


@inline
def _merge(ring: Ring, counts: Array, n_new: int, slots: Array, scratch: Scratch) -> None:
    """Adds `scratch.items` to a sorted ring, as far as they fit. `slots` gets those of the kept ones, by origin."""
    size = counts[SIZE]
    n_hopeful = 0
    codes = scratch.items.codes
    origins = scratch.items.origins
    for j in range(n_new):
        codes[n_hopeful] = codes[j]
        origins[n_hopeful] = origins[j]
        n_hopeful += (size < ring.capacity) | (codes[j] < ring.codes[wrap(ring, ring.capacity - 1)])
    new = sort(scratch.items, n_hopeful, scratch.spare)
    for j in range(insert(ring, size, new, n_hopeful, scratch)):
        slots[new.origins[j]] = scratch.slots[j]
    counts[SIZE] = counts[N_SORTED] = min(size + n_new, ring.capacity)
    counts[DROPPED] += size + n_new - counts[SIZE]


@jit
def _push(rings: _Rings, priorities: Array, mask: Array, largest: bool, places: Array, words: _Words) -> None:
    """An empty `mask` lets every entry in."""
    scratch = _as_scratch(words)
    n_queues, n = priorities.shape
    for row in range(n_queues):
        ring = _ring_at(rings, row)
        counts = rings[2][row]
        n_new = 0
        n_pushed = n if len(mask) == 0 else mask[row].sum()
        overflows = counts[DROPPED] > 0 or counts[SIZE] + n_pushed > ring.capacity
        if overflows and counts[N_SORTED] < counts[SIZE]:
            sort_front(ring, counts[SIZE], counts[SIZE], scratch)
        for i in range(n):
            scratch.items.codes[n_new] = encode(turn(priorities[row, i], largest))
            scratch.items.origins[n_new] = i
            places[row, i] = (n_queues - row) * ring.capacity + DISCARD
            n_new += len(mask) == 0 or mask[row, i]
        if overflows:
            _merge(ring, counts, n_new, places[row], scratch)
        else:
            _append(ring, counts, scratch.items, n_new, raw(places[row]))
        for i in range(n):
            places[row, i] += row * ring.capacity


@jit
def _pop(
    rings: _Rings,
    mask: Array,
    remove: bool,
    largest: bool,
    padding: Number,
    out: tuple[Array, Array, Array],
    words: _Words,
) -> None:
    """An empty `mask` chooses every queue."""
    priorities, places, valid = out
    for row in range(len(priorities)):
        ring = _ring_at(rings, row)
        counts = rings[2][row]
        n = min(counts[SIZE], priorities.shape[1]) if len(mask) == 0 or mask[row] else 0
        wanted = n + _usual_front(counts[SIZE])
        while counts[N_SORTED] < n:
            counts[N_SORTED] = sort_front(ring, counts[SIZE], wanted, _as_scratch(words))
            wanted = 2 * wanted
        for i in range(n):
            at = wrap(ring, i)
            priorities[row, i] = turn(decode(np.int64(ring.codes[at]), priorities), largest)
            places[row, i] = row * ring.capacity + ring.slots[at]
            valid[row, i] = True
        for i in range(n, priorities.shape[1]):
            priorities[row, i] = turn(padding, largest)
            places[row, i] = rings[0].size + BLANK
            valid[row, i] = False
        if remove:
            counts[HEAD] = wrap(ring, n)
            counts[SIZE] -= n
            counts[N_SORTED] -= n


@jit
def _prune(rings: _Rings, bounds: Array, largest: bool) -> None:
    for row in range(len(rings[2])):
        counts = rings[2][row]
        worst = encode(turn(bounds[min(row, len(bounds) - 1)], largest))
        counts[SIZE] = keep_up_to(_ring_at(rings, row), counts[N_SORTED], counts[SIZE], worst)
        counts[N_SORTED] = min(counts[N_SORTED], counts[SIZE])


def _as_arrays(rings: Rings, n_pushed: int) -> tuple[_Rings, _Words]:
    codes = rings.codes.numpy()
    n = max(codes.shape[1], n_pushed, N_SAMPLES) + SPARE
    words = np.empty((2, n), codes.dtype), np.empty((4, n), np.int64)
    return (codes, rings.slots.numpy(), rings.counts.numpy()), words


def push_rows(rings: Rings, priorities: torch.Tensor, mask: torch.Tensor | None, *, largest: bool) -> torch.Tensor:
    arrays, words = _as_arrays(rings, priorities.shape[1])
    places = np.empty(priorities.shape, np.int64)
    _push(arrays, priorities.numpy(), _NO_MASK if mask is None else mask.numpy(), largest, places, words)
    return torch.from_numpy(places)


def pop_rows(rings: Rings, mask: torch.Tensor | None, out: Popped, *, remove: bool, largest: bool) -> None:
    arrays, words = _as_arrays(rings, 0)
    priorities = out.priorities.numpy()
    padding = priorities.dtype.type(largest_value(out.priorities.dtype))
    chosen = _ALL_QUEUES if mask is None else mask.numpy()
    _pop(arrays, chosen, remove, largest, padding, (priorities, out.places.numpy(), out.valid.numpy()), words)


def prune_rows(rings: Rings, bounds: torch.Tensor, *, largest: bool) -> None:
    _prune((rings.codes.numpy(), rings.slots.numpy(), rings.counts.numpy()), bounds.numpy(), largest)
