"""The CPU heap's levels: unsorted buckets under rising limits, resolved only when an extraction needs it.

All buckets share one array of (code, key) pairs, the deepest first and the top last, so that they are split and
joined in place. Each level but the deepest has a limit: its entries and those above are less than it, and deeper
ones are not. New entries wait after the top bucket until `post` moves them to their levels.
"""

from ..primitives.native import Array, Pointer, inline, jit, mix, raw, scale
from ..primitives.select import select_code

_MAX_LEVELS = 96
_N_SAMPLES = 127
_N_BINS = 64
MAX_TAKEN = 256

# The words of the state array.
N_LIVE = 0  # the keys in the heap
N_STORED = 1  # the entries in the array, stale and waiting ones too
N_POSTED = 2  # those that are in their levels
N_STALE = 3  # those that disagree with the table
HORIZON = 4  # the levels hold only codes up to this
TOP = 5  # the number of the top level; the deepest is 0
_DRAWS = 6  # the random numbers drawn so far
# The arrays that follow them.
_START = 8  # where each level's bucket begins
_LIMIT = _START + _MAX_LEVELS  # each level's (code, key)
_SAMPLE = _LIMIT + 2 * _MAX_LEVELS  # the places of sampled entries
_SCRATCH = _SAMPLE + _N_SAMPLES  # for a selection among those
_BINS = _SCRATCH + _N_SAMPLES
TAKEN = _BINS + _N_BINS  # the (code, key) pairs that `take` returns
STATE_SIZE = TAKEN + 2 * MAX_TAKEN

_SORTED = 12  # the top bucket is sorted once it is this small
_SAMPLED = 4096  # from this size on, a better limit repays a large sample


@inline
def _less(code: int, key: int, other_code: int, other_key: int) -> bool:
    return (code < other_code) | ((code == other_code) & (key < other_key))


@inline
def _copy(entries: Pointer, to: int, source: int) -> None:
    """One entry. Both places count words."""
    entries[to], entries[to + 1] = entries[source], entries[source + 1]


@inline
def _partition(entries: Pointer, lo: int, hi: int, code: int, key: int) -> int:
    """Moves the entries less than (code, key) to the end of the range, and returns where they begin."""
    cut = 2 * lo
    for i in range(2 * lo, 2 * hi, 2):
        its_code = entries[i]
        its_key = entries[i + 1]
        _copy(entries, i, cut)
        entries[cut] = its_code
        entries[cut + 1] = its_key
        cut += 2 - 2 * _less(its_code, its_key, code, key)
    return cut >> 1


@inline
def _sort(entries: Pointer, lo: int, hi: int) -> None:
    """Insertion sort, the least last."""
    for i in range(lo + 1, hi):
        code = entries[2 * i]
        key = entries[2 * i + 1]
        at = 2 * i
        while at > 2 * lo and _less(entries[at - 2], entries[at - 1], code, key):
            _copy(entries, at, at - 2)
            at -= 2
        entries[at] = code
        entries[at + 1] = key


@inline
def _draw(state: Pointer, lo: int, hi: int) -> int:
    state[_DRAWS] += 1
    return 2 * (lo + scale(mix(state[_DRAWS]), hi - lo))


@inline
def _median_of_three(entries: Pointer, state: Pointer, lo: int, hi: int) -> tuple[int, int]:
    a = _draw(state, lo, hi)
    b = _draw(state, lo, hi)
    c = _draw(state, lo, hi)
    ab = _less(entries[a], entries[a + 1], entries[b], entries[b + 1])
    bc = _less(entries[b], entries[b + 1], entries[c], entries[c + 1])
    ac = _less(entries[a], entries[a + 1], entries[c], entries[c + 1])
    at = b + (ab != bc) * (a - b + (ab == ac) * (c - a))
    return entries[at], entries[at + 1]


@jit
def sample_limit(pairs: Array, words: Array, lo: int, hi: int, share: int) -> tuple[int, int]:
    """A (code, key) that about one in `share` of the entries is less than."""
    entries = raw(pairs)
    state = raw(words)
    scratch = words[_SCRATCH:_BINS]
    bins = words[_BINS:TAKEN]
    for i in range(_N_SAMPLES):
        state[_SAMPLE + i] = _draw(state, lo, hi)
        scratch[i] = entries[state[_SAMPLE + i]]
    rank = _N_SAMPLES // share + 1
    code = select_code(scratch, rank, scratch, bins)
    n_tied = 0
    for i in range(_N_SAMPLES):
        at = state[_SAMPLE + i]
        scratch[n_tied] = entries[at + 1]
        n_tied += entries[at] == code
        rank -= entries[at] < code
    return code, select_code(scratch[:n_tied], rank, scratch, bins)


@inline
def _join_thin_levels(state: Pointer, end: int) -> None:
    """Drops limits until every second level doubles the entries, which leaves at most 64 levels."""
    kept = state[TOP]
    for level in range(state[TOP] - 1, 0, -1):
        if end - state[_START + level - 1] < 2 * (end - state[_START + kept]):
            state[_START + level] = -1
        else:
            kept = level
    top = 0
    for level in range(1, state[TOP] + 1):
        if state[_START + level] >= 0:
            top += 1
            state[_START + top] = state[_START + level]
            state[_LIMIT + 2 * top] = state[_LIMIT + 2 * level]
            state[_LIMIT + 2 * top + 1] = state[_LIMIT + 2 * level + 1]
    state[TOP] = top


@inline
def _drop_copies(entries: Pointer, lo: int, hi: int, code: int, key: int) -> int:
    """Keeps one of the entries equal to (code, key), which no limit could separate. Returns the new end."""
    end = lo
    for i in range(lo, hi):
        _copy(entries, 2 * end, 2 * i)
        end += (entries[2 * i] != code) | (entries[2 * i + 1] != key)
    entries[2 * end] = code
    entries[2 * end + 1] = key
    return end + 1


@jit
def post(pairs: Array, words: Array) -> None:
    """Moves the waiting entries down, level by level, until each is under its limit."""
    entries = raw(pairs)
    state = raw(words)
    lo, hi = state[N_POSTED], state[N_STORED]
    if hi > 2 * lo:
        state[TOP] = 0
    for level in range(state[TOP], 0, -1):
        if lo == hi:
            break
        hi = _partition(entries, lo, hi, state[_LIMIT + 2 * level], state[_LIMIT + 2 * level + 1])
        start = state[_START + level]
        n_words = 2 * min(hi - lo, lo - start)
        front = raw(pairs[2 * start :])
        back = raw(pairs[2 * hi - n_words :])
        for i in range(n_words):
            front[i], back[i] = back[i], front[i]
        lo, hi = start, start + hi - lo
        state[_START + level] = hi
    state[N_POSTED] = state[N_STORED]


@inline
def _split_top(pairs: Array, words: Array, lo: int, end: int) -> int:
    """Makes a new top level of about the lesser half of the top bucket. Returns the new end of the entries."""
    entries = raw(pairs)
    state = raw(words)
    if end - lo < _SAMPLED:
        code, key = _median_of_three(entries, state, lo, end)
    else:
        code, key = sample_limit(pairs, words, lo, end, 2)
    cut = _partition(entries, lo, end, code, key)
    if cut == end:
        end = _drop_copies(entries, lo, end, code, key)
        state[N_STALE] -= cut - end
        return end
    if state[TOP] == _MAX_LEVELS - 1:
        _join_thin_levels(state, end)
    state[TOP] += 1
    top = state[TOP]
    state[_START + top] = cut
    state[_LIMIT + 2 * top] = code
    state[_LIMIT + 2 * top + 1] = key
    return end


@jit
def take(pairs: Array, words: Array, k: int, in_order: bool) -> int:
    """Moves the `k` least entries, or all, to `words[TAKEN:]`, and returns how many. `k <= MAX_TAKEN`."""
    entries = raw(pairs)
    state = raw(words)
    n = 0
    end = state[N_POSTED]
    while n < k and end > 0:
        lo = state[_START + state[TOP]]
        whole = not in_order and end - lo <= k - n
        if whole or end - lo <= _SORTED:
            if not whole:
                _sort(entries, lo, end)
            for _ in range(min(k - n, end - lo)):
                end -= 1
                state[TAKEN + 2 * n] = entries[2 * end]
                state[TAKEN + 2 * n + 1] = entries[2 * end + 1]
                n += 1
            state[TOP] -= (end == lo) & (state[TOP] > 0)
        else:
            end = _split_top(pairs, words, lo, end)
    state[N_POSTED] = state[N_STORED] = end
    return n
