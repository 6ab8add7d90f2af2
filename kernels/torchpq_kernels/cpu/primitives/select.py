"""Radix select. Each pass counts the top digit of the range that is left, and keeps the codes of the k-th one's bin."""

import numpy as np
import torch

from .codes import decode, encode
from .native import Array, Number, inline, jit, raw

_N_BINS = 2048


@inline
def _narrow(values: Array, k: int, kept: Array, counts: Array) -> tuple[int, int]:
    """Writes the codes in the bin of the k-th value to `kept`. Returns how many, and its rank among them.

    A count of one means that `kept[0]` is the answer.
    """
    value = raw(values)
    count = raw(counts)
    out = raw(kept)
    lo = hi = encode(value[0])
    for i in range(len(values)):
        lo, hi = min(lo, encode(value[i])), max(hi, encode(value[i]))
    if lo == hi:
        out[0] = lo
        return 1, 1
    base = np.uint64(lo)
    shift = np.uint64(0)
    while (np.uint64(hi) - base) >> shift >= np.uint64(len(counts)):
        shift += np.uint64(1)
    for digit in range(len(counts)):
        count[digit] = 0
    for i in range(len(values)):
        count[(np.uint64(encode(value[i])) - base) >> shift] += 1
    digit = 0
    while count[digit] < k:
        k -= count[digit]
        digit += 1
    n = 0
    for i in range(len(values)):
        code = encode(value[i])
        if (np.uint64(code) - base) >> shift == np.uint64(digit):
            out[n] = code
            n += 1
    return n, k


@jit
def select_code(codes: Array, k: int, kept: Array, counts: Array) -> Number:
    """The k-th least of `codes`, from 1. `kept` is scratch of the same length, or `codes` itself; `counts` the bins."""
    while True:
        n, k = _narrow(codes, k, kept, counts)
        if n == 1:
            return kept[0]
        codes = kept[:n]


@jit
def _select(values: Array, k: int, kept: Array, counts: Array, result: Array) -> None:
    n, k = _narrow(values, k, kept, counts)
    result[0] = decode(select_code(kept[:n], k, kept, counts), values)


def select_kth(values: torch.Tensor, k: int) -> torch.Tensor:
    result = values.new_empty(())
    kept = np.empty(len(values), np.int64)
    counts = np.empty(_N_BINS, np.int64)
    _select(values.numpy(), k, kept, counts, result.numpy().reshape(1))
    return result
