"""The operations of the CPU heap: a quickheap with lazy deletion, beside a table of each key's current code.

An entry in the levels that disagrees with the table is stale, and is dropped when it reaches the top. When keys change
much faster than they leave, the levels keep only the codes up to a horizon. The table then serves as the deepest level,
and a change beyond the horizon costs a single store.

Callers reserve memory first. The table needs room for the new keys. `entries` needs room for the new entries, plus as
many as the table or the levels hold, whichever is more, plus one.
"""

from ... import cpu_policy
from ..primitives.codes import MAX_CODE, bound_code, from_code, to_code
from ..primitives.native import Array, cmov, data_ptr, inline, jit
from .buckets import load, store
from .levels import (
    EXTRACTED,
    HORIZON,
    LARGEST,
    MAX_EXTRACTED,
    N_DISTRIBUTED,
    N_LIVE,
    N_STALE,
    N_STORED,
    TOP,
    count_candidates,
    distribute_pending,
    extract_top,
    sample_pivot,
)
from .table import LOOKAHEAD, admits, count_slots, dump, find, prefetch_slot, put, remove

NO_HORIZON = MAX_CODE
_NO_LEVELS = -(2**63)  # a horizon that makes the next extraction rebuild the levels from the table
_NEAR_SHARE = 32  # a new horizon keeps one entry in this many


@inline
def _keep(entries: Array, state: Array, lo: int, hi: int) -> None:
    """Keeps only the stored entries whose codes lie in `[lo, hi]`, as a single level, and makes `hi` the horizon."""
    n = 0
    for i in range(state[N_STORED]):
        code, key = load(entries, i)
        store(entries, n, (code, key))
        n += (lo <= code) & (code <= hi)
    state[N_STORED] = n
    state[N_DISTRIBUTED] = n
    state[HORIZON] = hi


@jit
def purge(table: Array, entries: Array, state: Array) -> None:
    """Rebuilds the levels from the table as a single bucket, which drops every stale entry."""
    state[N_STORED] = state[N_DISTRIBUTED] = dump(table, data_ptr(entries))
    state[TOP] = 0
    state[N_STALE] = 0
    state[HORIZON] = NO_HORIZON


def drop_levels(state: Array) -> None:
    """Empties the levels, so that `entries` can be freed. An interrupt between the statements leaves a valid heap."""
    state[HORIZON] = _NO_LEVELS
    state[N_STORED] = 0


@jit
def write(table: Array, entries: Array, state: Array, keys: Array, priorities: Array, replace: bool) -> None:
    """Inserts absent keys, and lowers or replaces the priorities of the others."""
    slots = data_ptr(table)
    n_live = state[N_LIVE]
    n_stored = state[N_STORED]
    n_stale = state[N_STALE]
    horizon = state[HORIZON]
    largest = state[LARGEST] != 0
    n_prefetched = len(keys) if table.size > cpu_policy.MAX_CACHED_TABLE_WORDS else 0
    for i in range(min(LOOKAHEAD, n_prefetched)):
        prefetch_slot(table, data_ptr(keys)[i])
    for i in range(len(keys)):
        if i + LOOKAHEAD < n_prefetched:
            prefetch_slot(table, data_ptr(keys)[i + LOOKAHEAD])
        key = data_ptr(keys)[i]
        code = to_code(data_ptr(priorities)[i], largest)
        slot = find(table, key)
        absent = slots[2 * slot] == 0
        old = slots[2 * slot + 1]
        changes = absent | (code < old) | (replace & (code != old))
        put(slots, slot, key, cmov(changes, code, old))
        store(entries, n_stored, (code, key))
        n_live += absent
        n_stored += changes & (code <= horizon) & (horizon != _NO_LEVELS)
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
def look_up(table: Array, state: Array, keys: Array, priorities: Array, present: Array) -> None:
    """Fills in the priorities of the keys that are there, and leaves the others."""
    slots = data_ptr(table)
    for i in range(len(keys)):
        prefetch_slot(table, keys[min(i + LOOKAHEAD, len(keys) - 1)])
        if admits(table, keys[i]):
            slot = find(table, keys[i])
            if slots[2 * slot] != 0:
                priorities[i] = from_code(slots[2 * slot + 1], priorities, state[LARGEST] != 0)
                present[i] = True


@inline
def _mostly_stale(table: Array, state: Array) -> bool:
    """Whether dropping the stale entries one by one would cost more than a pass over the table."""
    return state[N_STALE] > state[N_LIVE] // 2 + count_slots(table) // 8


@inline
def _keep_current(
    table: Array, state: Array, n_extracted: int, keys: Array, priorities: Array, n: int, removing: bool
) -> int:
    """Appends the extracted entries that are not stale to the first `n` keys and priorities. Returns the new `n`."""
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
        data_ptr(priorities)[n] = from_code(code, priorities, state[LARGEST] != 0)
        n += 1
    return n


@inline
def _put_back(entries: Array, state: Array, keys: Array, priorities: Array) -> None:
    for i in range(len(keys)):
        store(entries, state[N_STORED] + i, (to_code(priorities[i], state[LARGEST] != 0), keys[i]))
    state[N_STORED] += len(keys)


@jit
def max_within(entries: Array, state: Array, bound: Array) -> int:
    """An upper limit on the number of entries within `bound[1]`."""
    max_code = bound_code(bound, 0, state[LARGEST] != 0)
    return count_candidates(entries, state, max_code) if max_code < state[HORIZON] else state[N_LIVE]


@jit
def extract(
    table: Array,
    entries: Array,
    state: Array,
    keys: Array,
    priorities: Array,
    bound: Array,
    removing: bool,
    in_order: bool,
) -> int:
    """Fills `keys` and `priorities`, which are no longer than the heap, with the best entries. Returns how many.

    `bound` holds one priority or none. A bound and a peek both need `in_order`.
    """
    max_code = bound_code(bound, 0, state[LARGEST] != 0)
    if _mostly_stale(table, state):
        purge(table, entries, state)
        if state[N_LIVE] > max(cpu_policy.MIN_ENTRIES_FOR_HORIZON, 2 * _NEAR_SHARE * len(keys)):
            _keep(entries, state, -NO_HORIZON - 1, sample_pivot(entries, state, 0, state[N_STORED], _NEAR_SHARE)[0])
    elif state[HORIZON] == _NO_LEVELS:
        purge(table, entries, state)
    distribute_pending(entries, state)
    n = 0
    while n < len(keys):
        if state[N_STORED] == 0:  # nothing is left within the horizon, so load the entries beyond it
            horizon = state[HORIZON]
            if max_code <= horizon:
                break
            purge(table, entries, state)
            _keep(entries, state, horizon + 1, NO_HORIZON)
        n_extracted = extract_top(entries, state, min(len(keys) - n, MAX_EXTRACTED), max_code, in_order)
        if n_extracted == 0:
            break
        n = _keep_current(table, state, n_extracted, keys, priorities, n, removing)
    if removing:
        state[N_LIVE] -= n
    else:
        _put_back(entries, state, keys[:n], priorities)
    return n
