"""The CPU heap's operations, on its table, its levels and their state.

The table says each key's current code. An entry in the levels that disagrees with it is stale and is dropped when it
surfaces, so no delete signal travels. When keys change much faster than they leave, the levels keep only the codes up
to a horizon, and the table itself is the deepest level: a change past the horizon then costs one store.

Callers make room first: in the table for the new keys, and in `pairs` for as many more entries than either the table
or the levels hold, plus one.
"""

from ..primitives.codes import decode, encode
from ..primitives.native import Array, cmov, data_ptr, inline, jit
from .levels import (
    EXTRACTED,
    HORIZON,
    MAX_EXTRACTED,
    N_DISTRIBUTED,
    N_LIVE,
    N_STALE,
    N_STORED,
    TOP,
    distribute_pending,
    extract_top,
    sample_pivot,
)
from .table import LOOKAHEAD, admits, count_slots, dump, find, prefetch_slot, put, remove

NO_HORIZON = 2**63 - 1
_NO_LEVELS = -(2**63)  # as a horizon: the next extraction makes the levels anew
_NEAR_SHARE = 32  # one entry in this many is within a new horizon
_CACHED_WORDS = 2**15  # a table this small needs no prefetching
_FEW_ENTRIES = 1024  # these are not worth a horizon


@inline
def _keep(pairs: Array, state: Array, lo: int, hi: int) -> None:
    """Makes one level of the stored entries whose codes lie from `lo` to the horizon `hi`."""
    entries = data_ptr(pairs)
    n = 0
    for i in range(state[N_STORED]):
        code = entries[2 * i]
        key = entries[2 * i + 1]
        entries[2 * n] = code
        entries[2 * n + 1] = key
        n += (lo <= code) & (code <= hi)
    state[N_STORED] = n
    state[N_DISTRIBUTED] = n
    state[HORIZON] = hi


@jit
def purge(table: Array, pairs: Array, state: Array) -> None:
    """Drops every stale entry by making one level of the whole table."""
    state[N_STORED] = state[N_DISTRIBUTED] = dump(table, data_ptr(pairs))
    state[TOP] = 0
    state[N_STALE] = 0
    state[HORIZON] = NO_HORIZON


def drop_levels(state: Array) -> None:
    """Leaves all entries to the table, so that `pairs` can be freed. The heap is whole after each statement."""
    state[HORIZON] = _NO_LEVELS
    state[N_STORED] = 0


@jit
def write(table: Array, pairs: Array, state: Array, keys: Array, priorities: Array, replace: bool) -> None:
    """Inserts absent keys, and lowers or replaces the priorities of the others."""
    slots = data_ptr(table)
    entries = data_ptr(pairs)
    n_live = state[N_LIVE]
    n_stored = state[N_STORED]
    n_stale = state[N_STALE]
    horizon = state[HORIZON]
    n_prefetched = len(keys) if table.size > _CACHED_WORDS else 0
    for i in range(min(LOOKAHEAD, n_prefetched)):
        prefetch_slot(table, data_ptr(keys)[i])
    for i in range(len(keys)):
        if i + LOOKAHEAD < n_prefetched:
            prefetch_slot(table, data_ptr(keys)[i + LOOKAHEAD])
        key = data_ptr(keys)[i]
        code = encode(data_ptr(priorities)[i])
        slot = find(table, key)
        absent = slots[2 * slot] == 0
        old = slots[2 * slot + 1]
        changes = absent | (code < old) | (replace & (code != old))
        put(slots, slot, key, cmov(changes, code, old))
        entries[2 * n_stored] = code
        entries[2 * n_stored + 1] = key
        n_live += absent
        n_stored += changes & (code <= horizon)
        n_stale += changes & (not absent) & (old <= horizon)
    state[N_LIVE] = n_live
    state[N_STORED] = n_stored
    state[N_STALE] = n_stale


@jit
def delete(table: Array, state: Array, keys: Array) -> None:
    slots = data_ptr(table)
    for i in range(len(keys)):
        prefetch_slot(table, keys[min(i + LOOKAHEAD, len(keys) - 1)])
        slot = find(table, keys[i])
        if slots[2 * slot] != 0:
            state[N_LIVE] -= 1
            state[N_STALE] += slots[2 * slot + 1] <= state[HORIZON]
            remove(table, slot)


@jit
def look_up(table: Array, keys: Array, priorities: Array, present: Array) -> None:
    """Fills in the priorities of the keys that are there, and leaves the others."""
    slots = data_ptr(table)
    for i in range(len(keys)):
        prefetch_slot(table, keys[min(i + LOOKAHEAD, len(keys) - 1)])
        if admits(table, keys[i]):
            slot = find(table, keys[i])
            if slots[2 * slot] != 0:
                priorities[i] = decode(slots[2 * slot + 1], priorities)
                present[i] = True


@inline
def _mostly_stale(table: Array, state: Array) -> bool:
    """Whether dropping the stale entries one by one would cost more than a pass over the table."""
    return state[N_STALE] > state[N_LIVE] // 2 + count_slots(table) // 8


@inline
def _keep_current(
    table: Array, state: Array, n_extracted: int, keys: Array, priorities: Array, n: int, removing: bool
) -> int:
    """Appends the taken entries that agree with the table to the first `n` keys and priorities. Returns the new `n`."""
    slots = data_ptr(table)
    extracted = data_ptr(state[EXTRACTED:])
    for i in range(min(LOOKAHEAD, n_extracted)):
        prefetch_slot(table, extracted[2 * i + 1])
    for i in range(n_extracted):
        prefetch_slot(table, extracted[2 * min(i + LOOKAHEAD, n_extracted - 1) + 1])
        code = extracted[2 * i]
        key = extracted[2 * i + 1]
        slot = find(table, key)
        if slots[2 * slot] == 0 or slots[2 * slot + 1] != code:
            state[N_STALE] -= 1
            continue
        if removing:
            remove(table, slot)
        elif n > 0 and data_ptr(keys)[n - 1] == key:
            state[N_STALE] -= 1  # a key that returned to an earlier priority has two entries that agree
            continue
        data_ptr(keys)[n] = key
        data_ptr(priorities)[n] = decode(code, priorities)
        n += 1
    return n


@inline
def _put_back(pairs: Array, state: Array, keys: Array, priorities: Array) -> None:
    back = data_ptr(pairs[2 * state[N_STORED] :])
    for i in range(len(keys)):
        back[2 * i] = encode(priorities[i])
        back[2 * i + 1] = keys[i]
    state[N_STORED] += len(keys)


@jit
def extract(
    table: Array, pairs: Array, state: Array, keys: Array, priorities: Array, removing: bool, in_order: bool
) -> None:
    """Fills `keys` and `priorities` with the least entries. The heap must hold that many. A peek is `in_order`."""
    if _mostly_stale(table, state):
        purge(table, pairs, state)
        if state[N_LIVE] > max(_FEW_ENTRIES, 2 * _NEAR_SHARE * len(keys)):
            _keep(pairs, state, -NO_HORIZON - 1, sample_pivot(pairs, state, 0, state[N_STORED], _NEAR_SHARE)[0])
    elif state[HORIZON] == _NO_LEVELS:
        purge(table, pairs, state)
    distribute_pending(pairs, state)
    n = 0
    while n < len(keys):
        if state[N_STORED] == 0:  # all up to the horizon are taken, though a peek has left them in the table
            horizon = state[HORIZON]
            purge(table, pairs, state)
            _keep(pairs, state, horizon + 1, NO_HORIZON)
        n_extracted = extract_top(pairs, state, min(len(keys) - n, MAX_EXTRACTED), in_order)
        n = _keep_current(table, state, n_extracted, keys, priorities, n, removing)
    if removing:
        state[N_LIVE] -= n
    else:
        _put_back(pairs, state, keys, priorities)
