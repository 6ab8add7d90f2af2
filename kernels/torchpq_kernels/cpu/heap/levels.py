"""The levels of the CPU heap, which form a quickheap: an incremental quicksort that also takes insertions.

Each level is an unsorted bucket, and each but the deepest has a pivot. The entries of that level and of those above it
are less than the pivot, and deeper ones are not. The top bucket is partitioned only when an extraction needs its
smallest entries.

All buckets share one array, with the deepest first and the top last, so they are split and joined in place. New entries
are appended after the top bucket, and are pending until `distribute_pending` moves them to their levels.
"""

from ... import cpu_policy
from ..primitives.native import Array, Pointer, data_ptr, fast_range, inline, jit, mix64
from ..primitives.select import select_code
from .buckets import less, load, max_sorted, partition, sort, store, words_of

_MAX_LEVELS = 96
_N_SAMPLES = 127
_N_BINS = 64
_MAX_CANDIDATES_PER_ENTRY = 4  # that a count up to a bound leaves unsplit
MAX_EXTRACTED = 256

# The words of the state array.
N_LIVE = 0  # the keys in the heap
N_STORED = 1  # the entries in the array, including stale and pending ones
N_DISTRIBUTED = 2  # the entries that are not pending
N_STALE = 3  # the entries whose code is no longer the table's
HORIZON = 4  # the largest code that the levels hold; keys with larger codes are only in the table
TOP = 5  # the number of the top level; the deepest is 0
LARGEST = 6  # whether the largest priority is the best, so that codes are those of the reversed priorities
_DRAWS = 7  # the random numbers drawn so far
# The arrays that follow them.
_START = 8  # where each level's bucket begins
_PIVOT = _START + _MAX_LEVELS  # each level's pivot, as (code, key)
_SAMPLE = _PIVOT + 2 * _MAX_LEVELS  # the indices of sampled entries
_SCRATCH = _SAMPLE + _N_SAMPLES  # for a selection among those
_BINS = _SCRATCH + _N_SAMPLES
EXTRACTED = _BINS + _N_BINS  # the (code, key) pairs that `extract_top` returns
STATE_SIZE = EXTRACTED + 2 * MAX_EXTRACTED


@inline
def _draw(state: Pointer, lo: int, hi: int) -> int:
    state[_DRAWS] += 1
    return lo + fast_range(mix64(state[_DRAWS]), hi - lo)


@inline
def _median(entries: Array, a: int, b: int, c: int) -> int:
    ab = less(load(entries, a), load(entries, b))
    bc = less(load(entries, b), load(entries, c))
    ac = less(load(entries, a), load(entries, c))
    return b + (ab != bc) * (a - b + (ab == ac) * (c - a))


@inline
def _draw_median(entries: Array, state: Pointer, lo: int, hi: int) -> int:
    return _median(entries, _draw(state, lo, hi), _draw(state, lo, hi), _draw(state, lo, hi))


@jit
def sample_pivot(entries: Array, words: Array, lo: int, hi: int, share: int) -> tuple[int, int]:
    """A (code, key) pivot that is greater than about `1 / share` of the entries."""
    state = data_ptr(words)
    scratch = words[_SCRATCH:_BINS]
    bins = words[_BINS:EXTRACTED]
    for i in range(_N_SAMPLES):
        state[_SAMPLE + i] = _draw(state, lo, hi)
        scratch[i], _ = load(entries, state[_SAMPLE + i])
    rank = _N_SAMPLES // share + 1
    code = select_code(scratch, rank, scratch, bins)
    n_tied = 0
    for i in range(_N_SAMPLES):
        entry_code, scratch[n_tied] = load(entries, state[_SAMPLE + i])
        n_tied += entry_code == code
        rank -= entry_code < code
    return code, select_code(scratch[:n_tied], rank, scratch, bins)


@inline
def _choose_pivot(entries: Array, words: Array, lo: int, hi: int) -> tuple[int, int]:
    """A pivot near the median. A larger bucket is worth a larger sample."""
    if hi - lo >= cpu_policy.MIN_SAMPLED_PIVOT:
        return sample_pivot(entries, words, lo, hi, 2)
    state = data_ptr(words)
    at = _draw_median(entries, state, lo, hi)
    if hi - lo >= cpu_policy.MIN_NINTHER:
        at = _median(entries, at, _draw_median(entries, state, lo, hi), _draw_median(entries, state, lo, hi))
    return load(entries, at)


@inline
def _join_small_levels(state: Pointer, end: int) -> None:
    """Drops pivots until the number of entries doubles every second level, which leaves at most 64 levels."""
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
            state[_PIVOT + 2 * top] = state[_PIVOT + 2 * level]
            state[_PIVOT + 2 * top + 1] = state[_PIVOT + 2 * level + 1]
    state[TOP] = top


@inline
def _drop_copies(entries: Array, lo: int, hi: int, copied: tuple[int, int]) -> int:
    """Keeps only one of the entries equal to `copied`, because no pivot can separate them. Returns the new end."""
    end = lo
    for i in range(lo, hi):
        entry = load(entries, i)
        store(entries, end, entry)
        end += entry != copied
    store(entries, end, copied)
    return end + 1


@inline
def _swap(entries: Array, first: int, other: int, n: int) -> None:
    words = data_ptr(entries)
    width = words_of(entries)
    for i in range(n * width):
        words[first * width + i], words[other * width + i] = words[other * width + i], words[first * width + i]


@jit
def distribute_pending(entries: Array, words: Array) -> None:
    """Moves the pending entries down to their levels, by partitioning them at each level's pivot in turn."""
    state = data_ptr(words)
    lo, hi = state[N_DISTRIBUTED], state[N_STORED]
    if hi > 2 * lo:
        state[TOP] = 0
    for level in range(state[TOP], 0, -1):
        if lo == hi:
            break
        pivot = state[_PIVOT + 2 * level], state[_PIVOT + 2 * level + 1]
        hi = partition(entries, lo, hi, pivot, by_vectors=hi - lo >= cpu_policy.MIN_VECTORISED)
        start = state[_START + level]
        n_swapped = min(hi - lo, lo - start)
        _swap(entries, start, hi - n_swapped, n_swapped)
        lo, hi = start, start + hi - lo
        state[_START + level] = hi
    state[N_DISTRIBUTED] = state[N_STORED]


@inline
def _split_top(entries: Array, words: Array, lo: int, end: int, by_vectors: bool) -> int:
    """Partitions the top bucket, whose smaller half becomes a new top level. Returns the new end of the entries."""
    state = data_ptr(words)
    pivot = _choose_pivot(entries, words, lo, end)
    cut = partition(entries, lo, end, pivot, by_vectors or end - lo >= cpu_policy.MIN_SAMPLED_PIVOT)
    if cut == end:
        end = _drop_copies(entries, lo, end, pivot)
        state[N_STALE] -= cut - end
        return end
    if state[TOP] == _MAX_LEVELS - 1:
        _join_small_levels(state, end)
    state[TOP] += 1
    top = state[TOP]
    state[_START + top] = cut
    state[_PIVOT + 2 * top], state[_PIVOT + 2 * top + 1] = pivot
    return end


@inline
def _deepest_level_up_to(words: Array, max_code: int) -> int:
    """The deepest level that may hold a code up to `max_code`."""
    level = words[TOP]
    while level > 0 and words[_PIVOT + 2 * level] <= max_code:
        level -= 1
    return level


@inline
def count_candidates(entries: Array, words: Array, max_code: int) -> int:
    """The entries in those levels that may hold a code up to `max_code`."""
    distribute_pending(entries, words)
    return words[N_STORED] - words[_START + _deepest_level_up_to(words, max_code)]


@inline
def count_up_to(entries: Array, words: Array, k: int, max_code: int) -> int:
    """The number of entries whose codes are at most `max_code`, or `k` if that is less. All must be distinct.

    It scans the candidates from the top. While most are beyond the code, it splits them, so later scans are short.
    """
    distribute_pending(entries, words)
    end = words[N_STORED]
    while True:
        level = _deepest_level_up_to(words, max_code)
        first = words[_START + level]
        n = 0
        for block_end in range(end, first, -MAX_EXTRACTED):
            for i in range(max(block_end - MAX_EXTRACTED, first), block_end):
                n += load(entries, i)[0] <= max_code
            if n >= k:
                return k
        if end - first <= _MAX_CANDIDATES_PER_ENTRY * n + MAX_EXTRACTED:
            return n
        words[TOP] = level
        _split_top(entries, words, first, end, by_vectors=True)


@jit
def extract_top(entries: Array, words: Array, k: int, max_code: int, in_order: bool) -> int:
    """Moves up to `k <= MAX_EXTRACTED` of the smallest entries to `words[EXTRACTED:]`, and returns how many.

    If they are taken `in_order`, it stops at the first code above `max_code`.
    """
    state = data_ptr(words)
    by_vectors = k >= cpu_policy.MIN_VECTORISED
    n = 0
    end = state[N_DISTRIBUTED]
    while n < k and end > 0:
        lo = state[_START + state[TOP]]
        whole = not in_order and end - lo <= k - n
        if whole or end - lo <= max_sorted(entries, by_vectors):
            if not whole:
                sort(entries, lo, end, by_vectors)
            for _ in range(min(k - n, end - lo)):
                if load(entries, end - 1)[0] > max_code:
                    k = n
                    break
                end -= 1
                state[EXTRACTED + 2 * n], state[EXTRACTED + 2 * n + 1] = load(entries, end)
                n += 1
            state[TOP] -= (end == lo) & (state[TOP] > 0)
        else:
            end = _split_top(entries, words, lo, end, by_vectors)
    state[N_DISTRIBUTED] = state[N_STORED] = end
    return n
