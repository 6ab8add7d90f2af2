"""A stable merge sort of codes, whose short initial runs are sorted by comparing all pairs."""

from typing import NamedTuple

from .native import Array, cmov, data_ptr, inline, stack_alloc
from .vectors import MAX_LANES, MAX_WORDS, count_lesser, vector_words

_WORD_BYTES = 8
_MIN_RUN = 32
_RUN_IN_VECTORS = 8  # the greatest length of an initial run; beyond it, merging is faster than comparing all pairs
_MAX_RUN = 2 * _RUN_IN_VECTORS * MAX_WORDS
SPARE = MAX_LANES  # the codes past the end of the items that a sort may read or overwrite


class Items(NamedTuple):
    codes: Array
    origins: Array


@inline
def _rank_run(source: Items, lo: int, n: int, out: Items) -> None:
    codes = data_ptr(source.codes[lo:])
    n_lesser = data_ptr(out.codes[lo:])
    positions = stack_alloc(_MAX_RUN)  # for each rank, the next output position, so that ties keep their order
    count_lesser((codes,), n, n_lesser)
    for i in range(n):
        positions[i] = lo + i
    for i in range(n):
        data_ptr(out.origins)[positions[n_lesser[i]]] = lo + i
        positions[n_lesser[i]] += 1
    for position in range(lo, lo + n):
        at = data_ptr(out.origins)[position]
        data_ptr(out.codes)[position] = data_ptr(source.codes)[at]
        data_ptr(out.origins)[position] = data_ptr(source.origins)[at]


@inline
def _move(source: Items, at: int, out: Items, to: int) -> None:
    data_ptr(out.codes)[to] = data_ptr(source.codes)[at]
    data_ptr(out.origins)[to] = data_ptr(source.origins)[at]


@inline
def _merge_runs(source: Items, lo: int, middle: int, hi: int, out: Items) -> None:
    """Merges from both ends at once, so that loads overlap. Lengths within one of each other need no checks."""
    codes = data_ptr(source.codes)
    i = lo
    j = middle
    last_i = middle - 1
    last_j = hi - 1
    for step in range((hi - lo) >> 1):
        is_first = codes[i] <= codes[j]
        _move(source, cmov(is_first, i, j), out, lo + step)
        i += is_first
        j += 1 - is_first
        is_last = codes[last_i] > codes[last_j]
        _move(source, cmov(is_last, last_i, last_j), out, hi - 1 - step)
        last_i -= is_last
        last_j -= 1 - is_last
    if (hi - lo) & 1:
        _move(source, cmov(i <= last_i, i, j), out, (lo + hi) >> 1)


@inline
def sort(items: Items, n: int, spare: Items) -> Items:
    """Sorts the first `n` items. The result is in `items` or in `spare`, whichever is returned."""
    max_run = max(_MIN_RUN, _RUN_IN_VECTORS * vector_words() * _WORD_BYTES // items.codes.itemsize)
    depth = 0  # there are 2^depth runs, of nearly equal lengths
    while n > max_run << depth:
        depth += 1
    for run in range(1 << depth):
        lo = n * run >> depth
        _rank_run(items, lo, (n * (run + 1) >> depth) - lo, spare)
    while depth > 0:
        for run in range(0, 1 << depth, 2):
            _merge_runs(spare, n * run >> depth, n * (run + 1) >> depth, n * (run + 2) >> depth, items)
        items, spare = spare, items
        depth -= 1
    return spare
