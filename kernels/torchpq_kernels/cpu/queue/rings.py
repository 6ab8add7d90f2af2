"""Pushes to and pops from a batch of queues.

A push sorts each row, finds where its entries belong, and moves the later entries of the ring back to make room.
"""

from typing import NamedTuple

import numpy as np
import torch

from ...dtypes import largest_value
from ...rings import BLANK, DISCARD, DROPPED, HEAD, SIZE, Popped, Rings
from ..primitives.codes import decode, encode, turn
from ..primitives.native import Array, Number, Pointer, inline, jit, move, pick, raw
from ..primitives.sort import Items, sort


class _Rings(NamedTuple):
    codes: Array
    slots: Array
    counts: Array


class _Ring(NamedTuple):
    codes: Pointer
    slots: Pointer
    head: int
    capacity: int


class _Scratch(NamedTuple):
    items: Items
    spare: Items
    ranks: Array  # of each new entry among the old
    slots: Array


@inline
def _ring_at(rings: _Rings, row: int) -> _Ring:
    return _Ring(raw(rings.codes[row]), raw(rings.slots[row]), rings.counts[row, HEAD], rings.codes.shape[1])


@inline
def _wrap(ring: _Ring, i: int) -> int:
    return ring.head + pick(i < ring.capacity - ring.head, i, i - ring.capacity)


@inline
def _rank(ring: _Ring, n_old: int, codes: Pointer, n_new: int, ranks: Pointer) -> None:
    """Counts the old entries at or before each code. All searches advance together, so that their loads overlap."""
    for j in range(n_new):
        ranks[j] = 0
    span = n_old + 1
    while span > 1:
        half = span >> 1
        for j in range(n_new):
            ranks[j] += half * (ring.codes[_wrap(ring, ranks[j] + half - 1)] <= codes[j])
        span -= half


@inline
def _move_back(ring: _Ring, lo: int, hi: int, by: int) -> None:
    """Moves the entries from `lo` to `hi`, the last first, in pieces that do not wrap around."""
    while hi > lo:
        source_end, target_end = _wrap(ring, hi - 1) + 1, _wrap(ring, hi - 1 + by) + 1
        n = min(hi - lo, source_end, target_end)
        move(ring.codes, target_end - n, source_end - n, n)
        move(ring.slots, target_end - n, source_end - n, n)
        hi -= n


@inline
def _insert(ring: _Ring, n_old: int, new: Items, n_new: int, scratch: _Scratch) -> int:
    """Returns how many of the sorted entries are kept. `scratch.slots` gets their slots."""
    ranks, slots, n_kept = raw(scratch.ranks), raw(scratch.slots), min(n_new, ring.capacity)
    _rank(ring, n_old, raw(new.codes), n_kept, ranks)
    while n_kept > 0 and ranks[n_kept - 1] + n_kept > ring.capacity:
        n_kept -= 1
    end = min(n_old, ring.capacity - n_kept)
    for j in range(n_kept):  # these slots are free, or about to be dropped
        slots[j] = ring.slots[_wrap(ring, end + j)]
    for j in range(n_kept - 1, -1, -1):
        _move_back(ring, ranks[j], end, j + 1)
        at, end = _wrap(ring, ranks[j] + j), ranks[j]
        ring.codes[at], ring.slots[at] = raw(new.codes)[j], slots[j]
    return n_kept


@jit
def _push(rings: _Rings, priorities: Array, mask: Array, largest: bool, places: Array, scratch: _Scratch) -> None:
    """An empty `mask` lets every entry in."""
    codes, origins = raw(scratch.items.codes), raw(scratch.items.origins)
    for row in range(len(priorities)):
        ring, n_old, n_pushed, n_new = _ring_at(rings, row), rings.counts[row, SIZE], 0, 0
        has_room, worst = n_old < ring.capacity, ring.codes[_wrap(ring, ring.capacity - 1)]
        for i in range(priorities.shape[1]):
            pushed, code = len(mask) == 0 or mask[row, i], encode(turn(priorities[row, i], largest))
            codes[n_new], origins[n_new], places[row, i] = code, i, rings.codes.size + DISCARD
            n_pushed, n_new = n_pushed + pushed, n_new + (pushed & (has_room | (code < worst)))
        new = sort(scratch.items, n_new, scratch.spare)
        for j in range(_insert(ring, n_old, new, n_new, scratch)):
            places[row, new.origins[j]] = row * ring.capacity + scratch.slots[j]
        rings.counts[row, SIZE] = min(n_old + n_pushed, ring.capacity)
        rings.counts[row, DROPPED] += n_old + n_pushed - rings.counts[row, SIZE]


@jit
def _pop(rings: _Rings, remove: bool, largest: bool, padding: Number, out: tuple[Array, Array, Array]) -> None:
    priorities, places, valid = out
    for row in range(len(priorities)):
        ring, n = _ring_at(rings, row), min(rings.counts[row, SIZE], priorities.shape[1])
        for i in range(n):
            at = _wrap(ring, i)
            priorities[row, i] = turn(decode(np.int64(ring.codes[at]), priorities), largest)
            places[row, i], valid[row, i] = row * ring.capacity + ring.slots[at], True
        for i in range(n, priorities.shape[1]):
            priorities[row, i], places[row, i], valid[row, i] = turn(padding, largest), rings.codes.size + BLANK, False
        if remove:
            rings.counts[row, HEAD] = _wrap(ring, n)
            rings.counts[row, SIZE] -= n


def _as_arrays(rings: Rings) -> _Rings:
    return _Rings(rings.codes.numpy(), rings.slots.numpy(), rings.counts.numpy())


def push_rows(rings: Rings, priorities: torch.Tensor, mask: torch.Tensor | None, largest: bool) -> torch.Tensor:
    arrays, places, n = _as_arrays(rings), np.empty(priorities.shape, np.int64), priorities.shape[1]
    codes, numbers = np.empty((2, n), arrays.codes.dtype), np.empty((4, n), np.int64)
    scratch = _Scratch(Items(codes[0], numbers[0]), Items(codes[1], numbers[1]), numbers[2], numbers[3])
    flags = np.empty((0, 0), np.bool_) if mask is None else mask.numpy()
    _push(arrays, priorities.numpy(), flags, largest, places, scratch)
    return torch.from_numpy(places)


def pop_rows(rings: Rings, remove: bool, largest: bool, out: Popped) -> None:
    priorities = out.priorities.numpy()
    padding = priorities.dtype.type(largest_value(out.priorities.dtype))
    _pop(_as_arrays(rings), remove, largest, padding, (priorities, out.places.numpy(), out.valid.numpy()))
