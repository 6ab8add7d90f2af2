"""The heap's levels without its table, for keys that are all distinct and never change. No entry is ever stale."""

from ..heap.levels import MAX_TAKEN, N_STORED, TAKEN, post, take
from ..primitives.codes import decode, encode, turn
from ..primitives.native import Array, jit, raw


@jit
def append(pairs: Array, state: Array, first_key: int, priorities: Array, largest: bool) -> None:
    entries = raw(pairs[2 * state[N_STORED] :])
    for i in range(len(priorities)):
        entries[2 * i] = encode(turn(raw(priorities)[i], largest))
        entries[2 * i + 1] = first_key + i
    state[N_STORED] += len(priorities)


@jit
def extract(pairs: Array, state: Array, keys: Array, priorities: Array, largest: bool, removing: bool) -> None:
    """Fills `keys` and `priorities` with the least entries, in order. The levels must hold that many."""
    taken = raw(state[TAKEN:])
    post(pairs, state)
    for n in range(0, len(keys), MAX_TAKEN):
        for i in range(take(pairs, state, min(len(keys) - n, MAX_TAKEN), in_order=True)):
            raw(keys)[n + i] = taken[2 * i + 1]
            raw(priorities)[n + i] = turn(decode(taken[2 * i], priorities), largest)
    if not removing:
        back = raw(pairs[2 * state[N_STORED] :])
        for i in range(len(keys)):
            back[2 * i] = encode(turn(priorities[i], largest))
            back[2 * i + 1] = keys[i]
        state[N_STORED] += len(keys)


@jit
def spread(pairs: Array, n: int, largest: bool, priorities: Array, held: Array) -> None:
    """Writes each of the `n` entries to the row of its key."""
    entries = raw(pairs)
    for i in range(n):
        key = entries[2 * i + 1]
        raw(priorities)[key] = turn(decode(entries[2 * i], priorities), largest)
        held[key] = True
