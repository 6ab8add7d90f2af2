"""The heap's levels without its table, for keys that are all distinct and never change. No entry is ever stale.

Where the entries are single words, each holds a code of 32 bits above a key of as many.
"""

from ..heap.buckets import load, store, words_of
from ..heap.levels import MAX_TAKEN, N_STORED, TAKEN, post, take
from ..primitives.codes import decode, encode, turn
from ..primitives.native import Array, inline, jit, raw

_KEY_BITS = 32


@inline
def _pack(entries: Array, code: int, key: int) -> tuple[int, int]:
    return (code << _KEY_BITS | key, 0) if words_of(entries) == 1 else (code, key)


@inline
def _unpack(entries: Array, entry: tuple[int, int]) -> tuple[int, int]:
    return (entry[0] >> _KEY_BITS, entry[0] & 2**_KEY_BITS - 1) if words_of(entries) == 1 else entry


@jit
def append(entries: Array, state: Array, first_key: int, priorities: Array, largest: bool) -> None:
    first = state[N_STORED]
    for i in range(len(priorities)):
        store(entries, first + i, _pack(entries, encode(turn(raw(priorities)[i], largest)), first_key + i))
    state[N_STORED] += len(priorities)


@jit
def extract(entries: Array, state: Array, keys: Array, priorities: Array, largest: bool, removing: bool) -> None:
    """Fills `keys` and `priorities` with the least entries, in order. The levels must hold that many."""
    taken = raw(state[TAKEN:])
    post(entries, state)
    for n in range(0, len(keys), MAX_TAKEN):
        for i in range(take(entries, state, min(len(keys) - n, MAX_TAKEN), in_order=True)):
            code, raw(keys)[n + i] = _unpack(entries, (taken[2 * i], taken[2 * i + 1]))
            raw(priorities)[n + i] = turn(decode(code, priorities), largest)
    if not removing:
        first = state[N_STORED]
        for i in range(len(keys)):
            store(entries, first + i, _pack(entries, encode(turn(priorities[i], largest)), keys[i]))
        state[N_STORED] += len(keys)


@jit
def spread(entries: Array, n: int, largest: bool, priorities: Array, held: Array) -> None:
    """Writes each of the `n` entries to the row of its key."""
    for i in range(n):
        code, key = _unpack(entries, load(entries, i))
        raw(priorities)[key] = turn(decode(code, priorities), largest)
        held[key] = True
