"""A stable sort in few passes, which skips unflagged items and needs no size on the host.

The first pass ranks each item within its run by comparing it with all the others. Each later pass merges `_FAN` runs
by binary search. That is more work than a radix sort does, but it spreads a small input over the whole device. Runs lie
at fixed strides with their lengths beside them, so skipped items just leave gaps.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from .codes import largest
from .phases import count_workers

_ROWS = tl.constexpr(16)  # the items that a worker ranks at a time
_COLUMNS = tl.constexpr(128)
_MERGED = tl.constexpr(64)  # the items that a worker merges at a time
_FAN_BITS = tl.constexpr(3)
_FAN = tl.constexpr(1 << _FAN_BITS.value)
_SHORT_RUN_BITS, _LONG_RUN_BITS = tl.constexpr(8), tl.constexpr(10)
_ONE_PROGRAM = 128  # up to this many items, phases would cost more than sharing the work saves


class Runs(NamedTuple):
    """Passes alternate between two halves of each buffer. After the last, the buffers begin with the result."""

    items: torch.Tensor
    order: torch.Tensor  # where each item stood in the input
    lengths: torch.Tensor  # of the runs; in the end, of the result


def new_runs(capacity: int, dtype: torch.dtype, device: torch.device, n_rows: int = 1) -> Runs:
    """For sorting up to `capacity` items in all, as `n_rows` separate rows."""
    return Runs(
        torch.empty(2 * capacity, dtype=dtype, device=device),
        torch.empty(2 * capacity, dtype=torch.int32, device=device),
        torch.empty(2 * ((capacity >> _SHORT_RUN_BITS.value) + n_rows), dtype=torch.int32, device=device),
    )


def count_sorters(n: int) -> int:
    """The workers that a sort of up to `n` items can use."""
    return 1 if n <= _ONE_PROGRAM else count_workers(n, _ROWS.value)


def sort_with_torch(values: torch.Tensor, mask: torch.Tensor | None) -> Runs:
    """What the passes would leave, by PyTorch's radix sort, which is faster on a long input."""
    values, order = values.sort(stable=True)
    if mask is None:
        return Runs(values, order.int(), order.new_full((1,), len(values), dtype=torch.int32))
    masked_last = (~mask[order]).argsort(stable=True)
    return Runs(values[masked_last], order[masked_last].int(), mask.sum(0, keepdim=True, dtype=torch.int32))


@triton.jit
def _load_flagged(
    values: tl.tensor, flags: tl.tensor, flagged: tl.tensor, i: tl.tensor, n: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    present = i < n
    if flags is not None:
        present &= tl.load(flags + i, mask=(i < n) & (flagged != 0), other=1) & 1 != 0
    return tl.load(values + i, mask=i < n, other=0), present


@triton.jit
def _rank_rows(
    values: tl.tensor, flags: tl.tensor, flagged: tl.tensor, n: tl.tensor, bits: tl.tensor, start: tl.tensor, out: Runs
) -> None:
    """Places `_ROWS` items within their run, which is `1 << bits` long."""
    i = start + tl.arange(0, _ROWS)
    value, present = _load_flagged(values, flags, flagged, i, n)
    run = start >> bits << bits
    n_ahead, length = tl.zeros((_ROWS, _COLUMNS), tl.int32), tl.zeros((_COLUMNS,), tl.int32)
    j = run + tl.arange(0, _COLUMNS)
    other, counted = _load_flagged(values, flags, flagged, j, n)
    for column in range(run, tl.minimum(run + (1 << bits), n), _COLUMNS):
        next_other, next_counted = _load_flagged(values, flags, flagged, j + _COLUMNS, n)  # loads while it compares
        if column + _COLUMNS <= start:
            n_ahead += (other[None, :] <= value[:, None]) & counted[None, :]
        elif column > start:
            n_ahead += tl.where(counted, other, largest(other.dtype))[None, :] < value[:, None]
        else:
            earlier_tie = (other[None, :] == value[:, None]) & (j[None, :] < i[:, None])
            n_ahead += ((other[None, :] < value[:, None]) | earlier_tie) & counted[None, :]
        length += counted.to(tl.int32)
        j, other, counted = j + _COLUMNS, next_other, next_counted
    place = run + tl.sum(n_ahead, 1)
    tl.store(out.items + place, value, mask=present)
    tl.store(out.order + place, i, mask=present)
    if start == run:
        tl.store(out.lengths + (run >> bits), tl.sum(length))


@triton.jit
def _merge_rows(source: Runs, n: tl.tensor, bits: tl.tensor, start: tl.tensor, out: Runs) -> None:
    """Places `_MERGED` items among those of their group of runs, which lie `1 << bits` apart."""
    own = start >> bits
    first = own >> _FAN_BITS << _FAN_BITS
    runs = first + tl.arange(0, _FAN)
    length = tl.load(source.lengths + runs, mask=runs <= (n - 1) >> bits, other=0)
    end = (own << bits) + tl.load(source.lengths + own)
    if start == first << bits:
        tl.store(out.lengths + (own >> _FAN_BITS), tl.sum(length))
    if start < end:
        i = start + tl.arange(0, _MERGED)
        value = tl.load(source.items + i, mask=i < end, other=0)
        origin = tl.load(source.order + i, mask=i < end, other=0)
        searched = tl.where(runs == own, 0, length)[:, None]
        rank = tl.zeros((_FAN, _MERGED), tl.int32)
        for bit in range(bits + 1):
            probe = rank + (1 << (bits - bit)) - 1
            inside = probe < searched
            other = tl.load(source.items + (runs[:, None] << bits) + probe, mask=inside, other=0)
            before = (other < value[None, :]) | ((other == value[None, :]) & (runs[:, None] < own))
            rank = tl.where(inside & before, probe + 1, rank)
        place = (first << bits) + i - (own << bits) + tl.sum(rank, 0)
        tl.store(out.items + place, value, mask=i < end)
        tl.store(out.order + place, origin, mask=i < end)


@triton.jit
def _half(runs: Runs, n: tl.tensor, half: tl.tensor) -> Runs:
    return Runs(runs.items + half * n, runs.order + half * n, runs.lengths + half * ((n >> _SHORT_RUN_BITS) + 1))


@triton.jit
def runs_of_row(runs: Runs, start: tl.tensor, row: tl.tensor) -> Runs:
    """The buffers of one of many sorts, whose items begin at `start` among those of all."""
    return Runs(runs.items + 2 * start, runs.order + 2 * start, runs.lengths + 2 * ((start >> _SHORT_RUN_BITS) + row))


@triton.jit
def sort_pass(
    values: tl.tensor,
    flags: tl.tensor,
    flagged: tl.tensor,
    n: tl.tensor,
    runs: Runs,
    index: tl.tensor,
    worker: tl.tensor,
) -> tl.tensor:
    """The worker's share of pass `index` over the integers `values[:n]`. Returns whether that is the last pass.

    If there are `flags` and `flagged` is true, only values with an odd flag count.
    """
    run_bits = tl.where(n <= _FAN << _LONG_RUN_BITS, _LONG_RUN_BITS, _SHORT_RUN_BITS)  # long ones save a pass
    n_merges, n_more_runs = 0, tl.maximum(n - 1, 0) >> run_bits
    while n_more_runs > 0:
        n_merges, n_more_runs = n_merges + 1, n_more_runs >> _FAN_BITS
    half = (n_merges - index) & 1
    out, n_workers = _half(runs, n, half), tl.num_programs(0)
    if index == 0:
        for start in range(worker * _ROWS, tl.maximum(n, 1), n_workers * _ROWS):
            _rank_rows(values, flags, flagged, n, run_bits, tl.cast(start, tl.int32), out)
    else:
        source, bits = _half(runs, n, 1 - half), run_bits + (index - 1) * _FAN_BITS
        for start in range(worker * _MERGED, n, n_workers * _MERGED):
            _merge_rows(source, n, bits, tl.cast(start, tl.int32), out)
    return index == n_merges
