"""The heap's table from key to current code: open addressing with linear probing.

A slot is two words, the key and its code. Key 0 marks an empty slot, so the real key 0 has a slot of its own after
the `n_slots` others, whose first word says whether it is there.
"""

import numpy as np

from .native import Array, Pointer, inline, jit, mix, prefetch, raw, scale

LOOKAHEAD = 16  # how many keys ahead a loop asks for their slots, so that the cache misses overlap


@inline
def count_slots(table: Array) -> int:
    return (len(table) >> 1) - 1


@inline
def _home(key: int, n_slots: int) -> int:
    """Keys are often dense ids: the golden ratio spreads neighbours without collisions, and `mix` scatters blocks."""
    return scale(mix(key >> 16) + np.uint64(key) * np.uint64(0x9E3779B97F4A7C15), n_slots)


@inline
def expect(slots: Pointer, n_slots: int, key: int) -> None:
    at = 2 * _home(key, n_slots)
    prefetch(slots, at)
    prefetch(slots, at + 8)


@inline
def find(slots: Pointer, n_slots: int, key: int) -> int:
    """The slot that holds `key`, or the empty one where it belongs."""
    if key == 0:
        return n_slots
    slot = _home(key, n_slots)
    while (slots[2 * slot] != key) & (slots[2 * slot] != 0):
        slot = slot + 1 if slot + 1 < n_slots else 0
    return slot


@inline
def put(slots: Pointer, slot: int, key: int, code: int) -> None:
    slots[2 * slot], slots[2 * slot + 1] = key + (key == 0), code


@inline
def remove(slots: Pointer, n_slots: int, hole: int) -> None:
    """Empties a slot, and moves back the keys that probed past it."""
    slot = hole
    while slot < n_slots:
        slot = slot + 1 if slot + 1 < n_slots else 0
        key = slots[2 * slot]
        if key == 0:
            break
        home = _home(key, n_slots)
        movable = (home <= hole) ^ (home > slot) ^ (slot < hole)
        slots[2 * hole], slots[2 * hole + 1] = key, slots[2 * slot + 1]
        hole += (slot - hole) * movable
    slots[2 * hole] = 0


@inline
def dump(table: Array, entries: Pointer) -> int:
    """Writes every (code, key) pair to `entries`, which needs room for one more, and returns how many."""
    slots, n_slots, n = raw(table), count_slots(table), 0
    for slot in range(n_slots + 1):
        entries[2 * n], entries[2 * n + 1] = slots[2 * slot + 1], slots[2 * slot] * (slot < n_slots)
        n += slots[2 * slot] != 0
    return n


@jit
def rehash(old: Array, new: Array) -> None:
    """Copies a table into an empty one. Slots are in order of hash, so both are walked from front to back."""
    source, slots, n_slots = raw(old), raw(new), count_slots(new)
    for slot in range(count_slots(old)):
        key = source[2 * slot]
        if key != 0:
            put(slots, find(slots, n_slots, key), key, source[2 * slot + 1])
    new[-2], new[-1] = old[-2], old[-1]
