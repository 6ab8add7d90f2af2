"""Radix select. Each pass counts the codes of a span in 256 bins, and the next narrows the span to the k-th code's bin.

The first span runs from the least code to the greatest, so bits that all codes share cost no pass. The tally has a row
for each pass: its histogram, and then its span.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ...dtypes import code_dtype
from .codes import decode, encode, largest, smallest, to_unsigned
from .launch import kernel
from .phases import DONE, TILE, advance, append, count_workers, enter, leave, new_gate, share

_BIN_BITS = tl.constexpr(8)
_BINS = tl.constexpr(1 << _BIN_BITS.value)
_LO, _HI, _N_BELOW, _ROW = (tl.constexpr(_BINS.value + i) for i in range(4))
MAX_PASSES = tl.constexpr(64 // _BIN_BITS.value)
TALLY_SIZE = MAX_PASSES.value * _ROW.value

# A long input is first cut down to the values between two items of a sorted sample. The rank of the k-th value in the
# sample has a standard deviation of at most 32, so a margin of 4.5 of those misses once in 100,000 random inputs.
_SAMPLED_FROM, _N_SAMPLES, _MARGIN = 2**16, 4096, 144
_FILTER_TILE = tl.constexpr(4 * TILE.value)
_FILTER, _FILTER_ALL, _NARROW = (tl.constexpr(step) for step in (1, 2, 3))


class Span(NamedTuple):
    """The codes from `lo` to `hi`, both included, among which the k-th lies."""

    lo: tl.tensor
    hi: tl.tensor
    n_below: tl.tensor
    n_within: tl.tensor


@triton.jit
def clear_tally(tally: tl.tensor) -> None:
    for index in range(MAX_PASSES):
        tl.store(tally + index * _ROW + tl.arange(0, _BINS), 0)


@triton.jit
def _bin_shift(lo: tl.tensor, hi: tl.tensor) -> tl.tensor:
    """The least shift that leaves `hi - lo` less than the number of bins."""
    rest = to_unsigned(hi - lo) >> _BIN_BITS
    shift = tl.zeros_like(rest)
    for power in tl.static_range(lo.dtype.primitive_bitwidth.bit_length() - 2, -1, -1):
        high = rest >> (1 << power)
        shift += tl.where(high != 0, 1 << power, 0).to(rest.dtype)
        rest = tl.where(high != 0, high, rest)
    return shift + rest


@triton.jit
def count_bins(
    codes: tl.tensor, flags: tl.tensor, n: tl.tensor, span: Span, tally: tl.tensor, index: tl.tensor, worker: tl.tensor
) -> None:
    """The worker's share of pass `index`. If there are `flags`, only codes with an odd one count."""
    row, shift = tally + index * _ROW, _bin_shift(span.lo, span.hi)
    if worker == 0:
        tl.store(row + _LO, span.lo)
        tl.store(row + _HI, span.hi)
        tl.store(row + _N_BELOW, span.n_below)
    lo, hi = share(n, worker)
    counts = tl.zeros((_BINS,), tl.int32)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        code = tl.load(codes + i, mask=i < hi, other=0)
        counted = (i < hi) & (code >= span.lo) & (code <= span.hi)
        if flags is not None:
            counted &= tl.load(flags + i, mask=i < hi, other=0) & 1 != 0
        slot = (to_unsigned(code - span.lo) >> shift).to(tl.int32) & (_BINS - 1)
        counts += tl.histogram(slot, _BINS, mask=counted)
    tl.atomic_add(row + tl.arange(0, _BINS), counts.to(tl.int64), mask=counts > 0, sem="relaxed")


@triton.jit
def narrow(tally: tl.tensor, index: tl.tensor, k: tl.tensor, DTYPE: tl.constexpr) -> Span:
    """The bin of pass `index` that holds the k-th code."""
    row, bins = tally + index * _ROW, tl.arange(0, _BINS)
    counts = tl.load(row + bins).to(tl.int32)
    lo, hi, n_below = tl.load(row + _LO).to(DTYPE), tl.load(row + _HI).to(DTYPE), tl.load(row + _N_BELOW).to(tl.int32)
    shift, ends = _bin_shift(lo, hi), n_below + tl.cumsum(counts, 0)
    chosen = tl.sum((ends < k).to(tl.int32))
    n_below += tl.sum(tl.where(bins < chosen, counts, 0))
    lo += chosen.to(DTYPE) << shift.to(DTYPE)
    hi = lo + tl.minimum(to_unsigned(hi - lo), (tl.full((), 1, shift.dtype) << shift) - 1).to(DTYPE)
    return Span(lo, hi, n_below, tl.sum(tl.where(bins == chosen, counts, 0)))


@triton.jit
def _filter(
    values: tl.tensor, n: tl.tensor, lo: tl.tensor, hi: tl.tensor, kept: tl.tensor, counts: tl.tensor, worker: tl.tensor
) -> None:
    """Copies the codes from `lo` to `hi` to `kept`. `counts` gets how many lie below them, and how many they are."""
    first, end = share(n, worker)
    n_below = tl.zeros((_FILTER_TILE,), tl.int32)
    for start in range(first, end, _FILTER_TILE):
        i = start + tl.arange(0, _FILTER_TILE)
        code = encode(tl.load(values + i, mask=i < end, other=0))
        n_below += ((i < end) & (code < lo)).to(tl.int32)
        within = (i < end) & (code >= lo) & (code <= hi)
        tl.store(kept + append(counts + 1, within), code, mask=within)
    tl.atomic_add(counts, tl.sum(n_below), sem="relaxed")


@triton.jit
def _sample_code(sample: tl.tensor, n_samples: tl.tensor, i: tl.tensor) -> tl.tensor:
    """Past the sample's ends lie the least and the greatest code."""
    code = encode(tl.load(sample + i, mask=(i >= 0) & (i < n_samples), other=0))
    return tl.where(i < 0, smallest(code.dtype), tl.where(i >= n_samples, largest(code.dtype), code))


@kernel()
def select_kernel(
    values: tl.tensor,
    n: tl.tensor,
    k: tl.tensor,
    sample: tl.tensor,
    n_samples: tl.tensor,
    first_sample: tl.tensor,
    last_sample: tl.tensor,
    kept: tl.tensor,
    counts: tl.tensor,
    tally: tl.tensor,
    result: tl.tensor,
    gate: tl.tensor,
) -> None:
    """`counts` has two words for the sample's window, and two for a second try with all values if the window misses."""
    CODE: tl.constexpr = kept.dtype.element_ty
    phase, worker, step = enter(gate, _FILTER)
    while step != DONE:
        following = tl.where(step < _NARROW, _NARROW, step + 1)
        missed = step == _FILTER_ALL
        if step >= _NARROW:
            missed = tl.load(counts + 3) > 0
        lo = _sample_code(sample, n_samples, tl.where(missed, -1, first_sample))
        hi = _sample_code(sample, n_samples, tl.where(missed, n_samples, last_sample))
        its_counts = counts + 2 * missed.to(tl.int32)
        if step < _NARROW:
            _filter(values, n, lo, hi, kept, its_counts, worker)
        else:
            n_kept = tl.load(its_counts + 1)
            span = Span(lo, hi, tl.load(its_counts), n_kept)
            if step > _NARROW:
                span = narrow(tally, step - _NARROW - 1, k, CODE)
            if (k <= span.n_below) | (k > span.n_below + span.n_within):
                following = _FILTER_ALL
            elif span.lo != span.hi:
                count_bins(kept, None, n_kept, span, tally, step - _NARROW, worker)
            else:
                tl.store(result, decode(span.lo, values.dtype.element_ty), mask=worker == 0)
                following = DONE
        phase, worker, step = advance(gate, phase, worker, step, following)
    leave(gate)


def select_kth(values: torch.Tensor, k: int) -> torch.Tensor:
    n, sample, n_samples, rank = len(values), values, 0, 0
    if n >= _SAMPLED_FROM:
        stride = -(-n // _N_SAMPLES) | 1  # odd, so that it does not keep to a few columns of a flattened matrix
        sample = values[::stride].sort().values
        n_samples, rank = len(sample), k // stride
    window = sample, n_samples, rank - _MARGIN, rank + _MARGIN
    kept, counts = values.new_empty(n, dtype=code_dtype(values.dtype)), values.new_zeros(4, dtype=torch.int32)
    result, tally = values.new_empty(()), values.new_zeros(TALLY_SIZE, dtype=torch.int64)
    n_workers = count_workers(n, _FILTER_TILE.value)
    select_kernel[n_workers](values, n, k, *window, kept, counts, tally, result, new_gate(values.device))
    return result
