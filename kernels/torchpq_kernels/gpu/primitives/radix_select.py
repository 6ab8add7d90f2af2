"""The passes of an MSD radix select. Each builds a 256-bin histogram of a range of codes, and narrows it to one bin.

The range also shrinks to the smallest and largest code that were seen in it, so leading bits that all codes share cost
at most one pass. The `histograms` buffer has a row for each pass.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ... import gpu_policy
from .codes import encode, to_unsigned
from .phases import TILE, even_share, sum_each

_BIN_BITS = tl.constexpr(8)
_BINS = tl.constexpr(1 << _BIN_BITS.value)
MAX_PASSES = tl.constexpr(64 // _BIN_BITS.value)
_MAX_ATOMIC_HISTOGRAM = tl.constexpr(gpu_policy.MAX_ATOMIC_HISTOGRAM)

# The words of a row, after its histogram.
_MAX_OVER_LO = tl.constexpr(_BINS.value)  # the largest distance of a counted code from `lo`, and next from `hi`
_MAX_UNDER_HI = tl.constexpr(_BINS.value + 1)
_LO = tl.constexpr(_BINS.value + 2)  # the range of this pass
_HI = tl.constexpr(_BINS.value + 3)
_N_BELOW = tl.constexpr(_BINS.value + 4)
_ROW = tl.constexpr(_BINS.value + 8)
HISTOGRAMS_SIZE = (MAX_PASSES.value + 1) * _ROW.value


class CodeRange(NamedTuple):
    """The codes from `lo` to `hi`, both included, among which the k-th lies."""

    lo: tl.tensor
    hi: tl.tensor
    n_below: tl.tensor
    n_within: tl.tensor


@triton.jit
def clear_histogram(histograms: tl.tensor) -> None:
    """Clears one row. The caller clears the first, and each pass clears the next."""
    tl.store(histograms + tl.arange(0, _BINS), 0)
    tl.store(histograms + _MAX_OVER_LO, 0)
    tl.store(histograms + _MAX_UNDER_HI, 0)


@triton.jit
def _bin_shift(lo: tl.tensor, hi: tl.tensor) -> tl.tensor:
    """The smallest shift that leaves `hi - lo` less than the number of bins."""
    rest = to_unsigned(hi - lo) >> _BIN_BITS
    exponent = (rest.to(tl.float32).to(tl.int32, bitcast=True) >> 23) - 127
    shift = tl.maximum(exponent, 0).to(rest.dtype)
    return shift + (rest >> shift != 0).to(rest.dtype)  # the float may have been rounded up


@triton.jit
def raise_pair(words: tl.tensor, first: tl.tensor, second: tl.tensor) -> None:
    """Raises two adjacent words to the maxima of two unsigned tiles, which share a reduction."""
    maxima = tl.max(tl.join(first, second), 0).to(tl.uint64)
    tl.atomic_max(words.to(tl.pointer_type(tl.uint64)) + tl.arange(0, 2), maxima, mask=maxima > 0, sem="relaxed")


@triton.jit
def _load_tile(codes: tl.tensor, flags: tl.tensor, start: tl.tensor, hi: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    i = start + tl.arange(0, TILE)
    flag = (i < hi).to(tl.uint8) if flags is None else tl.load(flags + i, mask=i < hi, other=0)
    return tl.load(codes + i, mask=i < hi, other=0), flag


@triton.jit
def _count_range(
    codes: tl.tensor, flags: tl.tensor, lo: tl.tensor, hi: tl.tensor, code_range: CodeRange, row: tl.tensor
) -> None:
    shift = _bin_shift(code_range.lo, code_range.hi)
    width = to_unsigned(code_range.hi - code_range.lo)
    counts = tl.zeros((_BINS,), tl.int32)
    max_over_lo = tl.zeros((TILE,), width.dtype)
    max_under_hi = tl.zeros((TILE,), width.dtype)
    code, flag = _load_tile(codes, flags, lo, hi)
    for start in range(lo, hi, TILE):
        over_lo = to_unsigned(encode(code) - code_range.lo)
        counted = (flag & 1 != 0) & (over_lo <= width)
        code, flag = _load_tile(codes, flags, start + TILE, hi)  # prefetches the next tile
        slot = (over_lo >> shift).to(tl.int32) & (_BINS - 1)
        if code_range.n_within <= _MAX_ATOMIC_HISTOGRAM:
            tl.atomic_add(row + slot, 1, mask=counted, sem="relaxed")
        else:
            counts += tl.histogram(slot, _BINS, mask=counted)
        max_over_lo = tl.where(counted, tl.maximum(max_over_lo, over_lo), max_over_lo)
        max_under_hi = tl.where(counted, tl.maximum(max_under_hi, width - over_lo), max_under_hi)
    tl.atomic_add(row + tl.arange(0, _BINS), counts.to(tl.int64), mask=counts > 0, sem="relaxed")
    raise_pair(row + _MAX_OVER_LO, max_over_lo, max_under_hi)


@triton.jit
def count_bins(
    codes: tl.tensor,
    flags: tl.tensor,
    n: tl.tensor,
    code_range: CodeRange,
    histograms: tl.tensor,
    index: tl.tensor,
    worker: tl.tensor,
) -> None:
    """Counts the worker's part of the histogram of pass `index`, over codes or over priorities.

    If there are `flags`, only those with an odd flag count.
    """
    row = histograms + index * _ROW
    if worker == 0:
        tl.store(row + _LO, code_range.lo)
        tl.store(row + _HI, code_range.hi)
        tl.store(row + _N_BELOW, code_range.n_below)
        clear_histogram(row + _ROW)
    lo, hi = even_share(n, worker)
    if lo < hi:
        _count_range(codes, flags, lo, hi, code_range, row)


@triton.jit
def narrow(histograms: tl.tensor, index: tl.tensor, k: tl.tensor, DTYPE: tl.constexpr) -> CodeRange:
    """The bin of pass `index` that holds the k-th code."""
    row = histograms + index * _ROW
    bins = tl.arange(0, _BINS)
    counts = tl.load(row + bins).to(tl.int32)
    lo, hi = tl.load(row + _LO).to(DTYPE), tl.load(row + _HI).to(DTYPE)
    n_below = tl.load(row + _N_BELOW).to(tl.int32)
    min_code = hi - tl.load(row + _MAX_UNDER_HI).to(DTYPE)
    max_code = lo + tl.load(row + _MAX_OVER_LO).to(DTYPE)
    shift = _bin_shift(lo, hi)
    ends = n_below + tl.cumsum(counts, 0)
    is_below = ends < k
    is_chosen = ~is_below & ((ends - counts < k) | (bins == 0))
    chosen, n_passed, n_within = sum_each(is_below, tl.where(is_below, counts, 0), tl.where(is_chosen, counts, 0))
    lo += chosen.to(DTYPE) << shift.to(DTYPE)
    hi = lo + tl.minimum(to_unsigned(max_code - lo), (tl.full((), 1, shift.dtype) << shift) - 1).to(DTYPE)
    return CodeRange(tl.maximum(lo, min_code), hi, n_below + n_passed, n_within)
