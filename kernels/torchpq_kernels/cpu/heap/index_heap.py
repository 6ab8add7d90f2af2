"""A batch of quickheaps for keys that are distinct and never change, so there is no table and no stale entry.

A one-word entry packs a 32-bit code above a 32-bit key.
"""

from ..primitives.codes import decode, encode, reverse_order
from ..primitives.native import Array, data_ptr, inline, jit, memcpy_words
from .buckets import load, store, words_of
from .levels import EXTRACTED, MAX_EXTRACTED, N_STORED, distribute_pending, extract_top

_KEY_BITS = 32

_Heaps = tuple[Array, Array, Array]  # the entries of all heaps, where each heap starts, and a row of state for each


@inline
def _pack(entries: Array, code: int, key: int) -> tuple[int, int]:
    return (code << _KEY_BITS | key, 0) if words_of(entries) == 1 else (code, key)


@inline
def _unpack(entries: Array, entry: tuple[int, int]) -> tuple[int, int]:
    return (entry[0] >> _KEY_BITS, entry[0] & 2**_KEY_BITS - 1) if words_of(entries) == 1 else entry


@inline
def _heap_at(arrays: _Heaps, heap: int) -> tuple[Array, Array]:
    """The entries and the state of one heap."""
    entries, starts, states = arrays
    return entries[starts[heap] * words_of(entries) :], states[heap]


@jit
def push(
    arrays: _Heaps, segments: tuple[Array, Array], first_key: int, keys: Array, priorities: Array, largest: bool
) -> None:
    """`segments` has the heaps, and the number of entries for each. Without `keys`, they count from `first_key`."""
    heaps, counts = segments
    first = 0
    for i in range(len(heaps)):
        entries, state = _heap_at(arrays, heaps[i])
        offset = state[N_STORED] - first
        for j in range(first, first + counts[i]):
            key = data_ptr(keys)[j] if len(keys) else first_key + j
            store(entries, offset + j, _pack(entries, encode(reverse_order(data_ptr(priorities)[j], largest)), key))
        state[N_STORED] += counts[i]
        first += counts[i]


@inline
def _extract_from(entries: Array, state: Array, keys: Array, priorities: Array, largest: bool, removing: bool) -> None:
    extracted = data_ptr(state[EXTRACTED:])
    distribute_pending(entries, state)
    for n in range(0, len(keys), MAX_EXTRACTED):
        for i in range(extract_top(entries, state, min(len(keys) - n, MAX_EXTRACTED), in_order=True)):
            code, data_ptr(keys)[n + i] = _unpack(entries, (extracted[2 * i], extracted[2 * i + 1]))
            data_ptr(priorities)[n + i] = reverse_order(decode(code, priorities), largest)
    if not removing:
        first = state[N_STORED]
        for i in range(len(keys)):
            store(entries, first + i, _pack(entries, encode(reverse_order(priorities[i], largest)), keys[i]))
        state[N_STORED] += len(keys)


@jit
def extract(
    arrays: _Heaps, segments: tuple[Array, Array], keys: Array, priorities: Array, largest: bool, removing: bool
) -> None:
    """Fills `keys` and `priorities` with the smallest entries of each heap, in order. Each must hold that many."""
    heaps, counts = segments
    first = 0
    for i in range(len(heaps)):
        entries, state = _heap_at(arrays, heaps[i])
        end = first + counts[i]
        _extract_from(entries, state, keys[first:end], priorities[first:end], largest, removing)
        first = end


@jit
def relocate(arrays: _Heaps, heaps: Array, new_entries: Array, new_starts: Array) -> None:
    """Copies these heaps to new regions, which may be in another array."""
    _, starts, _ = arrays
    width = words_of(new_entries)
    for i in range(len(heaps)):
        entries, state = _heap_at(arrays, heaps[i])
        memcpy_words(data_ptr(new_entries), new_starts[i] * width, data_ptr(entries), 0, state[N_STORED] * width)
        starts[heaps[i]] = new_starts[i]


@jit
def scatter_by_key(entries: Array, n: int, largest: bool, priorities: Array, is_present: Array) -> None:
    """Writes each of the `n` entries to the row of its key."""
    for i in range(n):
        code, key = _unpack(entries, load(entries, i))
        data_ptr(priorities)[key] = reverse_order(decode(code, priorities), largest)
        is_present[key] = True
