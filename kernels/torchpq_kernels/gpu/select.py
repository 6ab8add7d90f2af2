"""Radix select: one phase for each byte of the codes, from the top.

A phase counts the next byte of the codes that match the bytes chosen so far. The following phase reads that histogram
and chooses the byte under which the k-th code lies. The tally holds a row for each phase: the histogram, then the
code that its first bin stands for and the rank still sought.
"""

import torch
import triton
import triton.language as tl

from .codes import decode, encode
from .phases import TILE, count_workers, enter, kernel, leave, new_gate, share

_BINS = tl.constexpr(256)
_ROW = tl.constexpr(_BINS.value + 2)
TALLY_SIZE = 8 * _ROW.value


@triton.jit
def clear_tally(tally: tl.tensor, n_digits: tl.tensor) -> None:
    for digit in range(n_digits):
        tl.store(tally + digit * _ROW + tl.arange(0, _BINS), 0)


@triton.jit
def choose(tally: tl.tensor, n_digits: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The top `n_digits` bytes of the k-th code, and its rank among the codes that share them.

    With fewer than k codes, this gives the largest code and a rank past all that have it.
    """
    row = tally + (n_digits - 1) * _ROW
    bins = tl.arange(0, _BINS)
    counts = tl.load(row + bins).to(tl.int32)
    k = tl.load(row + _BINS + 1).to(tl.int32)
    below = (tl.cumsum(counts, 0) < k) & (bins < _BINS - 1)
    return tl.load(row + _BINS) + tl.sum(below.to(tl.int32)), k - tl.sum(tl.where(below, counts, 0))


@triton.jit
def count_digit(
    values: tl.tensor, flags: tl.tensor, lo: tl.tensor, hi: tl.tensor, k: tl.tensor, digit: tl.tensor, tally: tl.tensor
) -> None:
    """Adds `values[lo:hi]` to the histogram of byte `digit`. If there are `flags`, only odd ones count."""
    first = tl.full((), -_BINS // 2, tl.int64)
    if digit > 0:
        first, k = choose(tally, digit)
        first *= _BINS
    row = tally + digit * _ROW
    if lo == 0:
        tl.store(row + _BINS, first)
        tl.store(row + _BINS + 1, k)
    shift = values.dtype.element_ty.primitive_bitwidth - 8 - 8 * digit
    counts = tl.zeros((_BINS,), tl.int32)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        code = encode(tl.load(values + i, mask=i < hi, other=0))
        slot = (code >> shift) - first.to(code.dtype)
        counted = (i < hi) & (slot >= 0) & (slot < _BINS)
        if flags is not None:
            counted &= tl.load(flags + i, mask=i < hi, other=0) & 1 != 0
        counts += tl.histogram(slot.to(tl.int32) & (_BINS - 1), _BINS, mask=counted)
    tl.atomic_add(row + tl.arange(0, _BINS), counts.to(tl.int64), mask=counts > 0, sem="relaxed")


@kernel
def select_kernel(
    values: tl.tensor, n: tl.tensor, k: tl.tensor, result: tl.tensor, tally: tl.tensor, gate: tl.tensor,
    n_workers: tl.tensor,
) -> None:  # fmt: skip
    phase, worker = enter(gate, n_workers)
    DTYPE: tl.constexpr = values.dtype.element_ty
    if phase < DTYPE.primitive_bitwidth // 8:
        lo, hi = share(n, worker, n_workers)
        count_digit(values, None, lo, hi, k, phase, tally)
    elif worker == 0:
        code, _ = choose(tally, phase)
        tl.store(result, decode(code.to(tl.int32 if DTYPE.primitive_bitwidth == 32 else tl.int64), DTYPE))
    leave(gate)


def select_kth(values: torch.Tensor, k: int) -> torch.Tensor:
    result, tally = values.new_empty(()), values.new_zeros(TALLY_SIZE, dtype=torch.int64)
    n_workers = count_workers(len(values))
    grid = ((values.itemsize + 1) * n_workers,)
    select_kernel[grid](values, len(values), k, result, tally, new_gate(values.device), n_workers)
    return result
