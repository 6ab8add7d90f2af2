"""A batch of quickheaps for keys that are distinct and never change, so there is no table and no stale entry.

A one-word entry packs a 32-bit code above a 32-bit key.
"""

import numpy as np

from ..primitives.codes import MAX_CODE, bound_code, decode, encode, reverse_order
from ..primitives.native import Array, Number, array_at, data_ptr, has_nan, inline, jit, memcpy_words
from ..primitives.rows import Addresses, append_rows, gather_rows
from .buckets import load, store, words_of
from .levels import EXTRACTED, LARGEST, MAX_EXTRACTED, N_STORED, count_candidates, distribute_pending, extract_top

_KEY_BITS = 32

_Heaps = tuple[Array, Array, Array]  # the entries of all heaps, where each heap starts, and a row of state for each


def new_entries(n: int, priority_bytes: int) -> Array:
    """The shape tells the kernels whether a priority and its key are packed into one word."""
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
    store(entries, i, pack(entries, encode(reverse_order(priority, state[LARGEST] != 0)), key))


@jit
def append(entries: Array, state: Array, first_key: int, priorities: Array) -> None:
    """Adds entries under the keys from `first_key` on."""
    first = state[N_STORED]
    for i in range(len(priorities)):
        _store_entry(entries, state, first + i, first_key + i, data_ptr(priorities)[i])
    state[N_STORED] += len(priorities)


@jit
def append_if_valid(
    entries: Array, state: Array, first_key: int, address: int, n: int, like: Array, payload: Addresses
) -> bool:
    """`append` for the `n` priorities at an address, and their payload. It does nothing if one is NaN."""
    priorities = array_at(address, (n,), like)
    if has_nan(priorities):
        return False
    append(entries, state, first_key, priorities)
    append_rows(payload, first_key, n)
    return True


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


@inline
def _max_stored_code(entries: Array, state: Array, bound: Array) -> int:
    """The largest first word that an entry within the bound can have."""
    if len(bound) == 0:
        return MAX_CODE
    return pack(entries, bound_code(bound, 0, state[LARGEST] != 0), 2**_KEY_BITS - 1)[0]


@jit
def max_within(entries: Array, state: Array, bound: Array) -> int:
    """An upper limit on the number of entries within `bound[1]`."""
    return count_candidates(entries, state, _max_stored_code(entries, state, bound))


@jit
def extract(entries: Array, state: Array, keys: Array, priorities: Array, bound: Array, removing: bool) -> int:
    """Fills `keys` and `priorities` with the best entries, and returns how many. `bound` holds one priority or none."""
    extracted = data_ptr(state[EXTRACTED:])
    largest = state[LARGEST] != 0
    max_code = _max_stored_code(entries, state, bound)
    distribute_pending(entries, state)
    n = 0
    while n < len(keys):
        n_extracted = extract_top(entries, state, min(len(keys) - n, MAX_EXTRACTED), max_code, in_order=True)
        if n_extracted == 0:
            break
        for i in range(n_extracted):
            code, data_ptr(keys)[n + i] = unpack(entries, (extracted[2 * i], extracted[2 * i + 1]))
            data_ptr(priorities)[n + i] = reverse_order(decode(code, priorities), largest)
        n += n_extracted
    if not removing:
        _push(entries, state, keys[:n], priorities)
    return n


@jit
def extract_with_payload(
    entries: Array, state: Array, keys: Array, priorities: Array, removing: bool, payload: Addresses
) -> None:
    extract(entries, state, keys, priorities, priorities[:0], removing)
    gather_rows(payload, keys)


@jit
def extract_from_each(
    arrays: _Heaps, heaps: Array, counts: Array, keys: Array, priorities: Array, removing: bool
) -> None:
    """Fills `keys` and `priorities` with the best `counts[i]` entries of the heap `heaps[i]`, which must exist."""
    no_bound = priorities[:0]
    first = 0
    for i in range(len(heaps)):
        entries, state = _heap_at(arrays, heaps[i])
        end = first + counts[i]
        extract(entries, state, keys[first:end], priorities[first:end], no_bound, removing)
        first = end


@jit
def relocate(arrays: _Heaps, heaps: Array, moved: Array, new_starts: Array) -> None:
    """Copies these heaps to new regions, which may be in another array."""
    _, starts, _ = arrays
    width = words_of(moved)
    for i in range(len(heaps)):
        entries, state = _heap_at(arrays, heaps[i])
        memcpy_words(data_ptr(moved), new_starts[i] * width, data_ptr(entries), 0, state[N_STORED] * width)
        starts[heaps[i]] = new_starts[i]


@jit
def scatter_by_key(entries: Array, state: Array, priorities: Array, is_present: Array) -> None:
    """Writes each entry to the row of its key."""
    largest = state[LARGEST] != 0
    for i in range(state[N_STORED]):
        code, key = unpack(entries, load(entries, i))
        data_ptr(priorities)[key] = reverse_order(decode(code, priorities), largest)
        is_present[key] = True
