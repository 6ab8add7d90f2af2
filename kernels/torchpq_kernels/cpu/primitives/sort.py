"""A stable merge sort of codes, whose short initial runs are sorted by comparing all pairs."""

from typing import NamedTuple

from .native import Array, cmov, data_ptr, inline, stack_alloc
from .vectors import MAX_LANES, MAX_WORDS, count_lesser, vector_words

_WORD_BYTES = 8
_MIN_RUN = 32
_RUN_IN_VECTORS = 16  # the length of an initial run; beyond it, merging is faster than comparing all pairs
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
def _merge_runs(source: Items, n: int, run: int, out: Items) -> None:
    codes = data_ptr(source.codes)
    for lo in range(0, n, 2 * run):
        middle = min(lo + run, n)
        hi = min(lo + 2 * run, n)
        i = lo
        j = middle
        for position in range(lo, hi):
            first = (j == hi) | ((i < middle) & (codes[i] <= codes[j]))
            at = cmov(first, i, j)
            data_ptr(out.codes)[position] = codes[at]
            data_ptr(out.origins)[position] = data_ptr(source.origins)[at]
            i += first
            j += 1 - first


@inline
def sort(items: Items, n: int, spare: Items) -> Items:
    """Sorts the first `n` items. The result is in `items` or in `spare`, whichever is returned."""
    run = max(_MIN_RUN, _RUN_IN_VECTORS * vector_words() * _WORD_BYTES // items.codes.itemsize)
    for lo in range(0, n, run):
        _rank_run(items, lo, min(run, n - lo), spare)
    while run < n:
        _merge_runs(spare, n, run, items)
        items, spare = spare, items
        run *= 2
    return spare
