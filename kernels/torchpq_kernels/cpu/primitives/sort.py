"""A stable sort of codes: short runs are ranked by counting, which has no branch to mispredict, and then merged."""

from typing import NamedTuple

from .native import Array, inline, pick, raw

_RUN = 32


class Items(NamedTuple):
    codes: Array
    origins: Array


@inline
def _rank_runs(source: Items, n: int, out: Items) -> None:
    codes = raw(source.codes)
    for lo in range(0, n, _RUN):
        hi = min(lo + _RUN, n)
        for i in range(lo, hi):
            code, place = codes[i], lo
            for j in range(lo, hi):
                place += (codes[j] < code) | ((codes[j] == code) & (j < i))
            raw(out.codes)[place], raw(out.origins)[place] = code, raw(source.origins)[i]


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
