"""A stable sort of codes: short runs are ranked by counting, which has no branch to mispredict, and then merged."""

from typing import NamedTuple

import numpy as np

from .native import Array, inline, lowest_bit, pick, raw

_RUN = 32
SPARE = _RUN  # the codes past the end of the items that a sort overwrites


class Items(NamedTuple):
    codes: Array
    origins: Array


@inline
def _rank_runs(source: Items, n: int, out: Items) -> None:
    """The inner loop has a fixed length and 32-bit counts, so that it becomes a few vector operations."""
    source.codes[n : n + SPARE] = np.iinfo(source.codes.dtype).max
    for lo in range(0, n, _RUN):
        codes = raw(source.codes[lo:])
        free = -1  # a bit for each place of the run
        for i in range(min(_RUN, n - lo)):
            code = codes[i]
            n_less = np.int32(0)
            for j in range(_RUN):
                n_less = np.int32(n_less + (codes[j] < code))
            rank = lowest_bit(free >> n_less << n_less)  # after the equal codes that came before
            free ^= 1 << rank
            raw(out.codes)[lo + rank] = code
            raw(out.origins)[lo + rank] = raw(source.origins)[lo + i]


@inline
def _merge_runs(source: Items, n: int, run: int, out: Items) -> None:
    codes = raw(source.codes)
    for lo in range(0, n, 2 * run):
        middle = min(lo + run, n)
        hi = min(lo + 2 * run, n)
        i = lo
        j = middle
        for place in range(lo, hi):
            first = (j == hi) | ((i < middle) & (codes[i] <= codes[j]))
            at = pick(first, i, j)
            raw(out.codes)[place] = codes[at]
            raw(out.origins)[place] = raw(source.origins)[at]
            i += first
            j += 1 - first


@inline
def sort(items: Items, n: int, spare: Items) -> Items:
    """Sorts the first `n` items. The result is in `items` or in `spare`, whichever is returned."""
    _rank_runs(items, n, spare)
    run = _RUN
    while run < n:
        _merge_runs(spare, n, run, items)
        items, spare = spare, items
        run *= 2
    return spare
