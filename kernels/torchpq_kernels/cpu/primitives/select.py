"""Selection of the k-th smallest value, by MSD radix select.

Each pass builds a histogram of the top digit of the remaining range, and keeps the bin that holds the k-th code. A long
input is first filtered as in the Floyd-Rivest algorithm: one SIMD pass keeps the values between two pivots from a
sample.
"""

from typing import Any

import numpy as np
import torch
from numba.core import types
from numba.extending import intrinsic

from ... import cpu_policy
from ...tensors import largest_value
from .codes import decode, encode
from .native import Array, Number, count_trailing_zeros, data_ptr, fast_range, inline, jit, mix64
from .vectors import as_bits, load_vector, repeat

_N_BINS = 2048
_VALUES_PER_SAMPLE = 128
_DEVIATIONS = 3.5  # standard deviations of the sample rank; about one input in 2,000 falls outside
_RUN = 64  # the values that are compared at a time


@inline
def _narrow(values: Array, k: int, kept: Array, counts: Array) -> tuple[int, int]:
    """Writes the codes in the bin of the k-th value to `kept`. Returns how many, and its rank among them.

    A count of one means that `kept[0]` is the answer.
    """
    value = data_ptr(values)
    count = data_ptr(counts)
    out = data_ptr(kept)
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
    """The k-th smallest code, from 1. `kept` is scratch as long as `codes`, or is `codes`; `counts` has the bins."""
    while True:
        n, k = _narrow(codes, k, kept, counts)
        if n == 1:
            return kept[0]
        codes = kept[:n]


@jit
def _select(values: Array, k: int, kept: Array, counts: Array, result: Array) -> None:
    n, k = _narrow(values, k, kept, counts)
    result[0] = decode(select_code(kept[:n], k, kept, counts), values)


@intrinsic
def _compare_run(_: Any, values: Any, start: Any, lo: Any, hi: Any) -> Any:
    """Compares `_RUN` values from `start`. Returns the number below `lo`, and a bit mask of those in `[lo, hi]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        compare = builder.fcmp_ordered if isinstance(lo, types.Float) else builder.icmp_signed
        run = load_vector(builder, args[0], args[1], args[2].type, _RUN)
        under = as_bits(builder, compare("<", run, repeat(builder, [args[2]], _RUN)))
        up_to = as_bits(builder, compare("<=", run, repeat(builder, [args[3]], _RUN)))
        return context.make_tuple(builder, signature.return_type, [builder.ctpop(under), builder.xor(up_to, under)])

    return types.UniTuple(types.int64, 2)(values, types.int64, lo, hi), generate


@inline
def _keep_window(values: Array, lo: Number, hi: Number, kept: Array) -> tuple[int, int]:
    """Writes the codes of the values in `[lo, hi]` to `kept`. Returns how many are below `lo`, and how many it kept."""
    value = data_ptr(values)
    n_under = 0
    n_kept = 0
    n_in_runs = len(values) - len(values) % _RUN
    for start in range(0, n_in_runs, _RUN):
        n_more, within = _compare_run(value, start, lo, hi)
        n_under += n_more
        while within:
            data_ptr(kept)[n_kept] = encode(value[start + count_trailing_zeros(within)])
            n_kept += 1
            within &= within - 1
    for i in range(n_in_runs, len(values)):
        data_ptr(kept)[n_kept] = encode(value[i])
        n_under += value[i] < lo
        n_kept += lo <= value[i] <= hi
    return n_under, n_kept


@jit
def _sampled_index(i: int) -> int:
    """Picks one value of each stride, at an offset that varies so that a periodic input cannot bias the sample."""
    return i * _VALUES_PER_SAMPLE + fast_range(mix64(i), _VALUES_PER_SAMPLE)


@jit
def _select_by_sample(values: Array, k: int, ends: Array, kept: Array, counts: Array, result: Array) -> bool:
    """Selects among the values between two pivots. Returns False if the k-th value turns out to lie outside them.

    `ends` holds the smallest and the largest value of the dtype.
    """
    n_samples = len(values) // _VALUES_PER_SAMPLE
    sample = kept[:n_samples]
    for i in range(n_samples):
        sample[i] = encode(values[_sampled_index(i)])
    margin = int(_DEVIATIONS * np.sqrt(n_samples) / 2)
    rank = k // _VALUES_PER_SAMPLE
    lo, hi = ends[0], ends[1]
    if rank > margin:
        lo = decode(select_code(sample, rank - margin, kept[n_samples:], counts), values)
    if rank + margin < n_samples:
        hi = decode(select_code(sample, rank + margin, kept[n_samples:], counts), values)
    if not lo <= hi:  # NaN
        return False
    n_under, n_kept = _keep_window(values, lo, hi, kept)
    if not n_under < k <= n_under + n_kept:
        return False
    result[0] = decode(select_code(kept[:n_kept], k - n_under, kept, counts), values)
    return True


def select_kth(values: torch.Tensor, k: int) -> torch.Tensor:
    array = values.numpy()
    result = np.empty(1, array.dtype)
    kept = np.empty(len(array), np.int64)
    counts = np.empty(_N_BINS, np.int64)
    greatest = largest_value(values.dtype)
    ends = np.array([-greatest - 1, greatest], array.dtype)
    if len(array) < cpu_policy.MIN_SAMPLED_SELECT or not _select_by_sample(array, k, ends, kept, counts, result):
        _select(array, k, kept, counts, result)
    return torch.from_numpy(result.reshape(()))
