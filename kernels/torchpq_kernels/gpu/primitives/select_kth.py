"""Selection of the k-th smallest value, in one launch.

A long input is first filtered as in the Floyd-Rivest algorithm, to a window between two pivots from a sorted sample. A
radix select then runs on those few values, or on all values if the window misses the k-th.
"""

import math
from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ... import gpu_policy
from ...tensors import code_dtype
from .codes import decode, encode, largest, padding, smallest, to_unsigned
from .launch import LANES, Buffer, kernel
from .phases import DONE, GRID_BARRIER_SIZE, TILE, advance, append, count_workers, enter, even_share, leave
from .radix_select import HISTOGRAMS_SIZE, CodeRange, count_bins, narrow, raise_pair
from .sample_sort import (
    SortBuffers,
    SortInput,
    count_sorters,
    draw_sample,
    new_sort_buffers,
    sort_by_ranking,
)

_N_SAMPLES = 2048
# The k-th value's rank in the sample is binomial. A margin of this many standard deviations, and a few ranks more for
# the skew near either end, misses about once in 2,000 random inputs.
_DEVIATIONS = 3.5
_SPARE_RANKS = 3
_LANE_BITS = tl.constexpr(512)  # of the values that a lane filters at a time

# The stages.
_SAMPLE = tl.constexpr(1)
_RANK = tl.constexpr(2)  # sorts the sample
_FILTER = tl.constexpr(3)  # keeps the values in the sample's window
_FILTER_ALL = tl.constexpr(4)  # keeps all
_NARROW = tl.constexpr(5)  # plus the number of the selection's pass


# The layout of the zeroed workspace: a grid barrier, a summary for each filter stage, and the histograms.
_N_BELOW = tl.constexpr(0)  # a summary's first word: the values below the window
_N_KEPT = tl.constexpr(1)  # the values within it
_MAX_OVER_SMALLEST = tl.constexpr(2)  # how far the codes of all values reach above the smallest code of their type
_MAX_UNDER_LARGEST = tl.constexpr(_MAX_OVER_SMALLEST.value + 1)  # and below the largest
_SUMMARY_SIZE = 4
_WINDOW_SUMMARY = tl.constexpr(GRID_BARRIER_SIZE.value)
_ALL_SUMMARY = tl.constexpr(GRID_BARRIER_SIZE.value + _SUMMARY_SIZE)
_HISTOGRAMS = tl.constexpr(GRID_BARRIER_SIZE.value + 2 * _SUMMARY_SIZE)


class _Window(NamedTuple):
    lo: tl.tensor
    hi: tl.tensor
    summary: Buffer


@triton.jit
def _max_or_nan(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return tl.maximum(a, b, propagate_nan=tl.PropagateNan.ALL) if a.dtype.is_floating() else tl.maximum(a, b)


@triton.jit
def _filter(values: tl.tensor, n: tl.tensor, window: _Window, kept: tl.tensor, worker: tl.tensor) -> None:
    """Copies the values in the window to `kept`, in any order. Each lane reserves one range for all of its values.

    It compares the values themselves, because encoding each would take a third of its time.
    """
    DTYPE: tl.constexpr = values.dtype.element_ty
    CODE: tl.constexpr = window.lo.dtype
    DEPTH: tl.constexpr = _LANE_BITS // DTYPE.primitive_bitwidth
    lo = decode(window.lo, DTYPE)
    hi = decode(window.hi, DTYPE)
    is_open = window.hi == largest(CODE)  # then NaN is within it too
    any_value = tl.load(values)
    least = tl.full((LANES,), largest(CODE), CODE)
    greatest = tl.full((LANES,), smallest(CODE), CODE)
    n_below = tl.zeros((LANES,), tl.int32)
    offset = tl.arange(0, DEPTH)[:, None] * LANES + tl.arange(0, LANES)[None, :]
    first = worker * DEPTH * LANES
    stride = tl.num_programs(0) * DEPTH * LANES
    upcoming = tl.load(values + first + offset, mask=offset < n - first, other=any_value)
    for start in range(first, n, stride):
        value = upcoming
        upcoming = tl.load(values + (start + stride) + offset, mask=offset < n - start - stride, other=any_value)
        inside = offset < n - start
        below = inside & (value < lo)
        within = inside & ~below & (is_open | (value <= hi))
        n_below += tl.sum(below.to(tl.int32), 0)
        least = tl.minimum(least, encode(tl.min(value, 0)))
        greatest = tl.maximum(greatest, encode(tl.reduce(value, 0, _max_or_nan)))
        ones = within.to(tl.int32)
        position = append(window.summary + _N_KEPT, tl.sum(ones, 0))[None, :] + tl.cumsum(ones, 0) - ones
        tl.store(kept + position, value, mask=within)
    tl.atomic_add(window.summary + _N_BELOW, tl.sum(n_below), sem="relaxed")
    over_smallest = to_unsigned(greatest - smallest(CODE))
    raise_pair(window.summary + _MAX_OVER_SMALLEST, over_smallest, to_unsigned(largest(CODE) - least))


@triton.jit
def _kept_range(window: _Window) -> CodeRange:
    """The window after its filter, without those ends that no value reaches."""
    CODE: tl.constexpr = window.lo.dtype
    lo = tl.maximum(window.lo, largest(CODE) - tl.load(window.summary + _MAX_UNDER_LARGEST).to(CODE))
    hi = tl.minimum(window.hi, smallest(CODE) + tl.load(window.summary + _MAX_OVER_SMALLEST).to(CODE))
    n_below = tl.load(window.summary + _N_BELOW).to(tl.int32)
    return CodeRange(lo, hi, n_below, tl.load(window.summary + _N_KEPT).to(tl.int32))


@triton.jit
def _find_only(kept: tl.tensor, n: tl.tensor, code_range: CodeRange, result: tl.tensor, worker: tl.tensor) -> None:
    """Writes the one value that lies in the range."""
    lo, hi = even_share(n, worker)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        code = encode(tl.load(kept + i, mask=i < hi, other=0))
        is_found = (i < hi) & (code >= code_range.lo) & (code <= code_range.hi)
        tl.store(result + 0 * i, decode(code, result.dtype.element_ty), mask=is_found)


@triton.jit
def _find_window(
    sample: SortBuffers, ranks: tl.tuple, workspace: tl.tensor, is_whole: tl.tensor, DTYPE: tl.constexpr
) -> _Window:
    """The window between two ranks of the sample. Where it passes an end of the sample, it is unbounded."""
    CODE: tl.constexpr = sample.codes.dtype.element_ty
    first, last = ranks
    lo = tl.load(sample.codes + first, mask=~is_whole & (first >= 0), other=smallest(CODE))
    hi = tl.load(sample.codes + last, mask=~is_whole & (last >= 0), other=largest(CODE))
    if DTYPE.is_floating():  # a NaN would compare as false with all
        infinity = encode(padding(DTYPE))
        lo = tl.minimum(tl.maximum(lo, -infinity), infinity)
    return _Window(lo, hi, workspace + tl.where(is_whole, _ALL_SUMMARY, _WINDOW_SUMMARY))


@kernel()
def select_kernel(
    values: tl.tensor,
    n: tl.tensor,
    k: tl.tensor,
    stride: tl.tensor,
    first_rank: tl.tensor,
    last_rank: tl.tensor,
    first_stage: tl.tensor,
    sample: SortBuffers,
    kept: tl.tensor,
    workspace: tl.tensor,
    result: tl.tensor,
) -> None:
    """Finds the k-th smallest value. A negative rank leaves that end of the window open."""
    DTYPE: tl.constexpr = values.dtype.element_ty
    CODE: tl.constexpr = sample.codes.dtype.element_ty
    ranks = first_rank, last_rank
    drawn = kept.to(tl.pointer_type(CODE))
    histograms = workspace + _HISTOGRAMS
    phase, worker, stage = enter(workspace, first_stage)
    while stage != DONE:
        next_stage = stage + 1
        if stage == _SAMPLE:
            draw_sample(SortInput(values, None, 0, n), stride, drawn, worker)
        elif stage == _RANK:
            sort_by_ranking(SortInput(drawn, None, 0, tl.cdiv(n, stride)), sample, worker)
        elif stage < _NARROW:
            _filter(values, n, _find_window(sample, ranks, workspace, stage == _FILTER_ALL, DTYPE), kept, worker)
            next_stage = _NARROW
        else:
            is_whole = tl.load(workspace + _ALL_SUMMARY + _N_KEPT) > 0
            code_range = _kept_range(_find_window(sample, ranks, workspace, is_whole, DTYPE))
            n_kept = code_range.n_within
            if stage > _NARROW:
                code_range = narrow(histograms, stage - _NARROW - 1, k, CODE)
            if (k <= code_range.n_below) | (k > code_range.n_below + code_range.n_within):
                next_stage = _FILTER_ALL
            elif code_range.n_within == 1:
                _find_only(kept, n_kept, code_range, result, worker)
                next_stage = DONE
            elif code_range.lo != code_range.hi:
                count_bins(kept, None, n_kept, code_range, histograms, stage - _NARROW, worker)
            else:
                tl.store(result, decode(code_range.lo, DTYPE), mask=worker == 0)
                next_stage = DONE
        phase, worker, stage = advance(workspace, phase, worker, stage, next_stage)
    leave(workspace)


def select_kth(values: torch.Tensor, k: int) -> torch.Tensor:
    n = len(values)
    codes = code_dtype(values.dtype)
    is_sampled = n >= gpu_policy.MIN_SAMPLED_SELECT
    n_filterers = count_workers(n, _LANE_BITS.value // (8 * values.itemsize) * LANES.value)
    n_workers = max(n_filterers, count_sorters(_N_SAMPLES) if is_sampled else 1)
    result = values.new_empty(())
    stride = -(-n // _N_SAMPLES)
    rank = k // stride
    margin = int(_DEVIATIONS * math.sqrt(rank * (1 - k / n))) + _SPARE_RANKS
    select_kernel[n_workers](
        values,
        n,
        k,
        stride=stride,
        first_rank=rank - margin,
        last_rank=rank + margin if rank + margin < n // stride else -1,
        first_stage=(_SAMPLE if is_sampled else _FILTER_ALL).value,
        sample=new_sort_buffers(_N_SAMPLES, codes, values.device),
        kept=torch.empty_like(values),
        workspace=values.new_zeros(_HISTOGRAMS.value + HISTOGRAMS_SIZE, dtype=torch.int64),
        result=result,
    )
    return result
