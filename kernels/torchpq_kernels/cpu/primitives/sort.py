"""A stable sort of codes: short runs are ranked by counting, which has no branch to mispredict, and then merged."""

from typing import NamedTuple

import numpy as np

from .native import Array, inline, pick, raw

_RUN = 32
SPARE = _RUN  # the codes that may be read past the end of the items


class Items(NamedTuple):
    codes: Array
    origins: Array


@inline
def _rank_runs(source: Items, n: int, out: Items) -> None:
    """The inner loop has a fixed length and 32-bit counts, so that it becomes a few vector operations."""
    for lo in range(0, n, _RUN):
        codes, length = raw(source.codes[lo:]), np.int32(min(_RUN, n - lo))
        for i in range(length):
            code, rank = codes[i], np.int32(0)
            for j in range(_RUN):
                before = (codes[j] < code) | ((codes[j] == code) & (np.int32(j) < np.int32(i)))
                rank = np.int32(rank + (before & (np.int32(j) < length)))
            raw(out.codes)[lo + rank], raw(out.origins)[lo + rank] = code, raw(source.origins)[lo + i]


@inline
def _merge_runs(source: Items, n: int, run: int, out: Items) -> None:
    codes = raw(source.codes)
    for lo in range(0, n, 2 * run):
        middle, hi = min(lo + run, n), min(lo + 2 * run, n)
        i, j = lo, middle
        for place in range(lo, hi):
            first = j == hi or (i < middle and codes[i] <= codes[j])
            at = pick(first, i, j)
            raw(out.codes)[place], raw(out.origins)[place] = codes[at], raw(source.origins)[at]
            i, j = i + first, j + 1 - first


@inline
def sort(items: Items, n: int, spare: Items) -> Items:
    """Sorts the first `n` items. The result is in `items` or in `spare`, whichever is returned."""
    _rank_runs(items, n, spare)
    run = _RUN
    while run < n:
        _merge_runs(spare, n, run, items)
        items, spare, run = spare, items, 2 * run
    return spare
