"""The CPU heap's operations, on its table, its levels and their state.

The table says each key's current code. An entry in the levels that disagrees with it is stale and is dropped when it
surfaces, so no delete signal travels. Callers make room first: for the new keys in the table, and for as many more
entries in `pairs`, plus one.
"""

from .codes import decode, encode
from .native import Array, inline, jit, raw
from .resolve import MAX_TAKEN, N_LIVE, N_POSTED, N_STORED, TAKEN, TOP, post, take
from .table import LOOKAHEAD, count_slots, dump, expect, find, put, remove


@jit
def purge(table: Array, pairs: Array, state: Array) -> None:
    """Drops every stale entry by refilling the deepest level from the table."""
    state[N_STORED] = state[N_POSTED] = dump(table, raw(pairs))
    state[TOP] = 0


@jit
def write(table: Array, pairs: Array, state: Array, keys: Array, priorities: Array, replace: bool) -> None:
    """Inserts absent keys, and lowers or replaces the priorities of the others."""
    slots, n_slots, entries = raw(table), count_slots(table), raw(pairs)
    n_live, n_stored = state[N_LIVE], state[N_STORED]
    for i in range(-min(LOOKAHEAD, len(keys)), len(keys)):
        expect(slots, n_slots, raw(keys)[min(i + min(LOOKAHEAD, len(keys)), len(keys) - 1)])
        if i < 0:
            continue
        key, code = raw(keys)[i], encode(raw(priorities)[i])
        slot = find(slots, n_slots, key)
        absent, old = slots[2 * slot] == 0, slots[2 * slot + 1]
        changes = absent | (code < old) | (replace & (code != old))
        put(slots, slot, key, old ^ ((old ^ code) * changes))
        entries[2 * n_stored], entries[2 * n_stored + 1] = code, key
        n_live, n_stored = n_live + absent, n_stored + changes
    state[N_LIVE], state[N_STORED] = n_live, n_stored


@jit
def delete(table: Array, state: Array, keys: Array) -> None:
    slots, n_slots = raw(table), count_slots(table)
    for i in range(len(keys)):
        expect(slots, n_slots, keys[min(i + LOOKAHEAD, len(keys) - 1)])
        slot = find(slots, n_slots, keys[i])
        if slots[2 * slot] != 0:
            remove(slots, n_slots, slot)
            state[N_LIVE] -= 1


@inline
def _mostly_stale(table: Array, state: Array) -> bool:
    """Whether dropping the stale entries one by one would cost more than a pass over the table."""
    return state[N_STORED] - state[N_LIVE] > state[N_LIVE] // 2 + count_slots(table) // 8


@jit
def extract(table: Array, pairs: Array, state: Array, keys: Array, priorities: Array, removing: bool) -> None:
    """Fills `keys` and `priorities` with the least entries. The heap must hold that many."""
    slots, n_slots, taken = raw(table), count_slots(table), raw(state[TAKEN:])
    if _mostly_stale(table, state):
        purge(table, pairs, state)
    post(pairs, state)
    n = 0
    while n < len(keys):
        n_taken = take(pairs, state, min(len(keys) - n, MAX_TAKEN))
        for i in range(min(LOOKAHEAD, n_taken)):
            expect(slots, n_slots, taken[2 * i + 1])
        for i in range(n_taken):
            expect(slots, n_slots, taken[2 * min(i + LOOKAHEAD, n_taken - 1) + 1])
            code, key = taken[2 * i], taken[2 * i + 1]
            slot = find(slots, n_slots, key)
            if slots[2 * slot] == 0 or slots[2 * slot + 1] != code:
                continue
            if removing:
                remove(slots, n_slots, slot)
            elif n > 0 and raw(keys)[n - 1] == key:
                continue  # a key that returned to an earlier priority has two entries that agree with the table
            raw(keys)[n], raw(priorities)[n] = key, decode(code, priorities)
            n += 1
    if removing:
        state[N_LIVE] -= n
        return
    back = raw(pairs[2 * state[N_STORED] :])
    for i in range(n):
        back[2 * i], back[2 * i + 1] = encode(priorities[i]), keys[i]
    state[N_STORED] += n
