"""Selection of the k-th smallest value, in one launch.

A long input is first filtered as in the Floyd-Rivest algorithm, to a window between two pivots from a sorted sample. A
radix select then runs on those few values, or on all values if the window misses the k-th.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ...tensors import code_dtype
from .codes import decode, encode, largest, smallest
from .launch import LANES, Buffer, kernel
from .phases import DONE, GRID_BARRIER_SIZE, advance, append, count_workers, enter, leave
from .radix_select import HISTOGRAMS_SIZE, CodeRange, count_bins, narrow
from .sample_sort import (
    SortBuffers,
    SortInput,
    count_sorted,
    count_sorters,
    draw_sample,
    new_sort_buffers,
    sort_by_ranking,
)

_SAMPLED_FROM = 2**16
_N_SAMPLES = 2048
# The rank of the k-th value in the sample has a standard deviation of at most 23, so a margin of 3.5 of those misses
# once in 2,000 random inputs.
_MARGIN = tl.constexpr(80)
_DEPTH = tl.constexpr(16)  # the values that a lane filters at a time

# The stages.
_SAMPLE = tl.constexpr(1)
_RANK = tl.constexpr(2)  # sorts the sample
_FILTER = tl.constexpr(3)  # keeps the values in the sample's window
_FILTER_ALL = tl.constexpr(4)  # keeps all
_NARROW = tl.constexpr(5)  # plus the number of the selection's pass


# The layout of the zeroed workspace: a grid barrier, two counters for each filter stage, and the histograms.
_WINDOW_COUNTS = tl.constexpr(GRID_BARRIER_SIZE.value)
_ALL_COUNTS = tl.constexpr(GRID_BARRIER_SIZE.value + 2)
_HISTOGRAMS = tl.constexpr(GRID_BARRIER_SIZE.value + 4)
_N_BELOW = tl.constexpr(0)  # a filter's first counter: the values below its window
_N_KEPT = tl.constexpr(1)  # its second counter: the values within the window


class _Window(NamedTuple):
    lo: tl.tensor
    hi: tl.tensor
    counts: Buffer


@triton.jit
def _filter(values: tl.tensor, n: tl.tensor, window: _Window, kept: tl.tensor, worker: tl.tensor) -> None:
    """Copies the codes in the window to `kept`, in any order. Each lane reserves one range for all of its codes."""
    n_below = tl.zeros((LANES,), tl.int32)
    for start in range(worker * _DEPTH * LANES, n, tl.num_programs(0) * _DEPTH * LANES):
        i = start + tl.arange(0, _DEPTH)[:, None] * LANES + tl.arange(0, LANES)[None, :]
        code = encode(tl.load(values + i, mask=i < n, other=0))
        n_below += tl.sum(((i < n) & (code < window.lo)).to(tl.int32), 0)
        within = (i < n) & (code >= window.lo) & (code <= window.hi)
        ones = within.to(tl.int32)
        position = append(window.counts + _N_KEPT, tl.sum(ones, 0))[None, :] + tl.cumsum(ones, 0) - ones
        tl.store(kept + position, code, mask=within)
    tl.atomic_add(window.counts + _N_BELOW, tl.sum(n_below), sem="relaxed")


@triton.jit
def _find_window(sample: SortBuffers, rank: tl.tensor, workspace: tl.tensor, is_whole: tl.tensor) -> _Window:
    """The window around this rank of the sample. Where it passes an end of the sample, it is unbounded."""
    CODE: tl.constexpr = sample.codes.dtype.element_ty
    n_sampled = tl.where(is_whole, 0, count_sorted(sample))
    lo = tl.load(sample.codes + (rank - _MARGIN), mask=~is_whole & (rank >= _MARGIN), other=smallest(CODE))
    hi = tl.load(sample.codes + (rank + _MARGIN), mask=rank + _MARGIN < n_sampled, other=largest(CODE))
    return _Window(lo, hi, workspace + tl.where(is_whole, _ALL_COUNTS, _WINDOW_COUNTS))


@kernel()
def select_kernel(
    values: tl.tensor,
    n: tl.tensor,
    k: tl.tensor,
    stride: tl.tensor,
    first_stage: tl.tensor,
    sample: SortBuffers,
    kept: tl.tensor,
    workspace: tl.tensor,
    result: tl.tensor,
) -> None:
    histograms = workspace + _HISTOGRAMS
    phase, worker, stage = enter(workspace, first_stage)
    while stage != DONE:
        next_stage = stage + 1
        if stage == _SAMPLE:
            draw_sample(SortInput(values, None, 0, n), stride, kept, worker)
        elif stage == _RANK:
            sort_by_ranking(SortInput(kept, None, 0, tl.cdiv(n, stride)), sample, worker)
        elif stage < _NARROW:
            _filter(values, n, _find_window(sample, k // stride, workspace, stage == _FILTER_ALL), kept, worker)
            next_stage = _NARROW
        else:
            window = _find_window(sample, k // stride, workspace, tl.load(workspace + _ALL_COUNTS + _N_KEPT) > 0)
            n_kept = tl.load(window.counts + _N_KEPT).to(tl.int32)
            code_range = CodeRange(window.lo, window.hi, tl.load(window.counts + _N_BELOW).to(tl.int32), n_kept)
            if stage > _NARROW:
                code_range = narrow(histograms, stage - _NARROW - 1, k, kept.dtype.element_ty)
            if (k <= code_range.n_below) | (k > code_range.n_below + code_range.n_within):
                next_stage = _FILTER_ALL
            elif code_range.lo != code_range.hi:
                count_bins(kept, None, n_kept, code_range, histograms, stage - _NARROW, worker)
            else:
                tl.store(result, decode(code_range.lo, values.dtype.element_ty), mask=worker == 0)
                next_stage = DONE
        phase, worker, stage = advance(workspace, phase, worker, stage, next_stage)
    leave(workspace)


def select_kth(values: torch.Tensor, k: int) -> torch.Tensor:
    n = len(values)
    codes = code_dtype(values.dtype)
    is_sampled = n >= _SAMPLED_FROM
    n_filterers = count_workers(n, _DEPTH.value * LANES.value)
    n_workers = max(n_filterers, count_sorters(_N_SAMPLES) if is_sampled else 1)
    result = values.new_empty(())
    select_kernel[n_workers](
        values,
        n,
        k,
        stride=-(-n // _N_SAMPLES),
        first_stage=(_SAMPLE if is_sampled else _FILTER_ALL).value,
        sample=new_sort_buffers(_N_SAMPLES, codes, values.device),
        kept=values.new_empty(n, dtype=codes),
        workspace=values.new_zeros(_HISTOGRAMS.value + HISTOGRAMS_SIZE, dtype=torch.int64),
        result=result,
    )
    return result
