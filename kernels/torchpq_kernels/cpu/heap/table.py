"""The CPU heap's table from key to current code. A slot is two words: a tag that is 0 if it is empty, and the code.

A hashed table is a flat array with linear probing, and a slot's tag is its key. The key 0 therefore has an extra slot
at the end. A direct table has the shape `[num_keys, 2]`, and is indexed by the key. Numba compiles each kernel for
either kind.
"""

import numpy as np

from ..primitives.native import Array, Pointer, data_ptr, fast_range, inline, jit, mix64, prefetch, stack_alloc

LOOKAHEAD = 16  # the prefetch distance, in keys
_DIRECT = 2  # the number of dimensions of a direct table
_REHASHED = 256  # the slots that `rehash` scans at a time


@inline
def count_slots(table: Array) -> int:
    if table.ndim == _DIRECT:
        return len(table)
    return (len(table) >> 1) - 1


@inline
def admits(table: Array, key: int) -> bool:
    return table.ndim != _DIRECT or 0 <= key < len(table)


@inline
def _home(key: int, n_slots: int) -> int:
    """A key's first slot. Fibonacci hashing spreads consecutive ids evenly, and `mix64` scatters their blocks."""
    return fast_range(mix64(key >> 16) + np.uint64(key) * np.uint64(0x9E3779B97F4A7C15), n_slots)


@inline
def prefetch_slot(table: Array, key: int) -> None:
    if table.ndim == _DIRECT:
        prefetch(data_ptr(table), 2 * key)
    else:
        at = 2 * _home(key, count_slots(table))
        prefetch(data_ptr(table), at)
        prefetch(data_ptr(table), at + 8)  # a probe may run into the next cache line


@inline
def find(table: Array, key: int) -> int:
    """The slot that holds `key`, or the empty one where it belongs."""
    if table.ndim == _DIRECT:
        return key
    slots = data_ptr(table)
    n_slots = count_slots(table)
    if key == 0:
        return n_slots
    slot = _home(key, n_slots)
    while (slots[2 * slot] != key) & (slots[2 * slot] != 0):
        slot = slot + 1 if slot + 1 < n_slots else 0
    return slot


@inline
def put(slots: Pointer, slot: int, key: int, code: int) -> None:
    slots[2 * slot] = key + (key == 0)
    slots[2 * slot + 1] = code


@inline
def remove(table: Array, hole: int) -> None:
    """Empties a slot by backward-shift deletion, which needs no tombstones."""
    slots = data_ptr(table)
    n_slots = count_slots(table)
    slot = hole
    while table.ndim != _DIRECT and slot < n_slots:
        slot = slot + 1 if slot + 1 < n_slots else 0
        key = slots[2 * slot]
        if key == 0:
            break
        home = _home(key, n_slots)
        movable = (home <= hole) ^ (home > slot) ^ (slot < hole)
        code = slots[2 * slot + 1]
        slots[2 * hole] = key
        slots[2 * hole + 1] = code
        hole += (slot - hole) * movable
    slots[2 * hole] = 0


@inline
def dump(table: Array, entries: Pointer) -> int:
    """Writes every (code, key) pair to `entries`, which needs room for one more, and returns how many."""
    slots = data_ptr(table)
    n_slots = count_slots(table)
    n = 0
    for slot in range(table.size >> 1):
        key = slot if table.ndim == _DIRECT else slots[2 * slot] * (slot < n_slots)
        entries[2 * n] = slots[2 * slot + 1]
        entries[2 * n + 1] = key
        n += slots[2 * slot] != 0
    return n


@jit
def rehash(old: Array, new: Array) -> None:
    """Copies a hashed table into an empty one. Slots are in order of hash, so both are walked from front to back."""
    source = data_ptr(old)
    slots = data_ptr(new)
    n_slots = count_slots(new)
    used = stack_alloc(_REHASHED)
    for first in range(0, count_slots(old), _REHASHED):
        n_used = 0
        for slot in range(first, min(first + _REHASHED, count_slots(old))):  # a branch here would mispredict
            used[n_used] = slot
            n_used += source[2 * slot] != 0
        for i in range(n_used):
            key = source[2 * used[i]]
            slot = _home(key, n_slots)
            while slots[2 * slot] != 0:
                slot = slot + 1 if slot + 1 < n_slots else 0
            put(slots, slot, key, source[2 * used[i] + 1])
    new[-2] = old[-2]
    new[-1] = old[-1]
