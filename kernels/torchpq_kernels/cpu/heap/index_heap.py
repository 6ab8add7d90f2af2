"""A batch of quickheaps for keys that are distinct and never change, so there is no table and no stale entry.

A one-word entry packs a 32-bit code above a 32-bit key.
"""

import numpy as np

from ..primitives.codes import MAX_CODE, bound_code, from_code, to_code
from ..primitives.native import Array, Number, data_ptr, inline, jit, memcpy
from .buckets import load, store, words_of
from .levels import EXTRACTED, LARGEST, MAX_EXTRACTED, N_STORED, count_up_to, distribute_pending, extract_top

_KEY_BITS = 32

_Heaps = tuple[Array, Array, Array]  # the entries of all heaps, where each heap starts, and a row of state for each


def new_entries(n: int, priority_bytes: int) -> Array:
    """Allocates room for `n` entries.

    The shape tells the kernels whether a priority and its key are packed into one word.
    """
    return np.empty((n, 1) if priority_bytes == 4 else 2 * n, np.int64)


@inline
def pack(entries: Array, code: int, key: int) -> tuple[int, int]:
    return (code << _KEY_BITS | key, 0) if words_of(entries) == 1 else (code, key)


@inline
def unpack(entries: Array, entry: tuple[int, int]) -> tuple[int, int]:
    return (entry[0] >> _KEY_BITS, entry[0] & 2**_KEY_BITS - 1) if words_of(entries) == 1 else entry


@inline
def _heap_at(arrays: _Heaps, heap: int) -> tuple[Array, Array]:
    """The entries and the state of one heap."""
    entries, starts, states = arrays
    return entries[starts[heap] * words_of(entries) :], states[heap]


@inline
def _store_entry(entries: Array, state: Array, i: int, key: int, priority: Number) -> None:
    store(entries, i, pack(entries, to_code(priority, state[LARGEST] != 0), key))


@jit
def append(entries: Array, state: Array, first_key: int, priorities: Array) -> None:
    """Adds entries under the keys from `first_key` on."""
    first = state[N_STORED]
    for i in range(len(priorities)):
        _store_entry(entries, state, first + i, first_key + i, data_ptr(priorities)[i])
    state[N_STORED] += len(priorities)


@inline
def _push(entries: Array, state: Array, keys: Array, priorities: Array) -> None:
    first = state[N_STORED]
    for i in range(len(keys)):
        _store_entry(entries, state, first + i, data_ptr(keys)[i], data_ptr(priorities)[i])
    state[N_STORED] += len(keys)


@jit
def push_to_each(arrays: _Heaps, heaps: Array, counts: Array, keys: Array, priorities: Array) -> None:
    """Adds `counts[i]` of the entries to the heap `heaps[i]`."""
    first = 0
    for i in range(len(heaps)):
        entries, state = _heap_at(arrays, heaps[i])
        end = first + counts[i]
        _push(entries, state, keys[first:end], priorities[first:end])
        first = end


@jit
def count_within(entries: Array, state: Array, k: int, bound: Array) -> int:
    """The number of entries within `bound[1]`, or `k` if that is less."""
    max_code, _ = pack(entries, bound_code(bound, 0, state[LARGEST] != 0), 2**_KEY_BITS - 1)
    return count_up_to(entries, state, k, max_code)


@jit
def extract(entries: Array, state: Array, keys: Array, priorities: Array, removing: bool) -> None:
    """Fills `keys` and `priorities` with the best entries, which must exist."""
    extracted = data_ptr(state[EXTRACTED:])
    largest = state[LARGEST] != 0
    distribute_pending(entries, state)
    n = 0
    while n < len(keys):
        n_extracted = extract_top(entries, state, min(len(keys) - n, MAX_EXTRACTED), MAX_CODE, in_order=True)
        for i in range(n_extracted):
            code, data_ptr(keys)[n + i] = unpack(entries, (extracted[2 * i], extracted[2 * i + 1]))
            data_ptr(priorities)[n + i] = from_code(code, priorities, largest)
        n += n_extracted
    if not removing:
        _push(entries, state, keys, priorities)


@jit
def extract_from_each(
    arrays: _Heaps, heaps: Array, counts: Array, keys: Array, priorities: Array, removing: bool
) -> None:
    """Fills `keys` and `priorities` with the best `counts[i]` entries of the heap `heaps[i]`, which must exist."""
    first = 0
    for i in range(len(heaps)):
        entries, state = _heap_at(arrays, heaps[i])
        end = first + counts[i]
        extract(entries, state, keys[first:end], priorities[first:end], removing)
        first = end


@jit
def relocate(arrays: _Heaps, heaps: Array, moved: Array, new_starts: Array) -> None:
    """Copies these heaps to new regions, which may be in another array."""
    _, starts, _ = arrays
    width = words_of(moved)
    for i in range(len(heaps)):
        entries, state = _heap_at(arrays, heaps[i])
        memcpy(data_ptr(moved), new_starts[i] * width, data_ptr(entries), 0, state[N_STORED] * width)
        starts[heaps[i]] = new_starts[i]


@jit
def scatter_by_key(entries: Array, state: Array, priorities: Array, is_present: Array) -> None:
    """Writes each entry to the row of its key."""
    largest = state[LARGEST] != 0
    for i in range(state[N_STORED]):
        code, key = unpack(entries, load(entries, i))
        data_ptr(priorities)[key] = from_code(code, priorities, largest)
        is_present[key] = True
