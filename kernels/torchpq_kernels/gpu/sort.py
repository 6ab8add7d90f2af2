"""A stable argsort in one launch that skips unflagged items and needs no size on the host.

The first phase ranks each item within its run by comparing it with all the others. Each later phase merges `_FAN`
runs by binary search. Runs lie at fixed strides with their lengths beside them, so skipped items just leave gaps.
"""

import torch
import triton
import triton.language as tl

from .phases import count_workers, enter, kernel, leave

_ROWS = tl.constexpr(64)
_RUN_BITS = tl.constexpr(8)
_RUN = tl.constexpr(1 << _RUN_BITS.value)
_FAN_BITS = tl.constexpr(3)
_FAN = tl.constexpr(1 << _FAN_BITS.value)


@triton.jit
def load_flagged(values: tl.tensor, flags: tl.tensor, i: tl.tensor, n: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    present = i < n
    if flags is not None:
        present &= (tl.load(flags + i, mask=i < n, other=0) & 1) != 0
    return tl.load(values + i, mask=i < n, other=0), present


@triton.jit
def rank_rows(values: tl.tensor, flags: tl.tensor, n: tl.tensor, start: tl.tensor, out: tl.tuple) -> None:
    out_values, out_order, out_lengths = out
    i = start + tl.arange(0, _ROWS)
    value, present = load_flagged(values, flags, i, n)
    run = start // _RUN * _RUN
    ahead = tl.zeros((_ROWS, _ROWS), tl.int32)
    length = tl.zeros((_ROWS,), tl.int32)
    for column in range(run, tl.minimum(run + _RUN, n), _ROWS):
        j = column + tl.arange(0, _ROWS)
        other, counted = load_flagged(values, flags, j, n)
        before = tl.where(j[:, None] < i[None, :], other[:, None] <= value[None, :], other[:, None] < value[None, :])
        ahead += (before & counted[:, None]).to(tl.int32)
        length += counted.to(tl.int32)
    place = run + tl.sum(ahead, 0)
    tl.store(out_values + place, value, mask=present)
    tl.store(out_order + place, i, mask=present)
    if start == run:
        tl.store(out_lengths + run // _RUN, tl.sum(length))


@triton.jit
def merge_rows(source: tl.tuple, n: tl.tensor, bits: tl.tensor, start: tl.tensor, out: tl.tuple) -> None:
    """Merges runs that lie `1 << bits` apart."""
    values, order, lengths = source
    out_values, out_order, out_lengths = out
    own = start >> bits
    group = own >> _FAN_BITS
    runs = group * _FAN + tl.arange(0, _FAN)
    length = tl.load(lengths + runs, mask=runs <= tl.maximum(n - 1, 0) >> bits, other=0)
    if start == group * _FAN << bits:
        tl.store(out_lengths + group, tl.sum(length))
    end = (own << bits) + tl.load(lengths + own)
    if start < end:
        i = start + tl.arange(0, _ROWS)
        value = tl.load(values + i, mask=i < end, other=0)[None, :]
        searched = tl.where(runs == own, 0, length)[:, None]
        rank = tl.zeros((_FAN, _ROWS), tl.int32)
        for bit in range(bits + 1):
            probe = rank + (1 << (bits - bit)) - 1
            inside = probe < searched
            other = tl.load(values + (runs[:, None] << bits) + probe, mask=inside, other=0)
            rank = tl.where(inside & tl.where(runs[:, None] < own, other <= value, other < value), probe + 1, rank)
        place = (group * _FAN << bits) + i - (own << bits) + tl.sum(rank, 0)
        tl.store(out_values + place, tl.reshape(value, (_ROWS,)), mask=i < end)
        tl.store(out_order + place, tl.load(order + i, mask=i < end, other=0), mask=i < end)


@kernel
def sort_kernel(
    values: tl.tensor, flags: tl.tensor, size: tl.tensor, capacity: tl.tensor, copies: tl.tensor, order: tl.tensor,
    lengths: tl.tensor, gate: tl.tensor, n_workers: tl.tensor,
) -> None:  # fmt: skip
    phase, worker = enter(gate, n_workers)
    n = capacity
    if size is not None:
        n = tl.load(size)
    # Phases alternate between the halves of the buffers, and the last writes the first half.
    half = (tl.num_programs(0) // n_workers - 1 - phase) & 1
    n_runs = (capacity >> _RUN_BITS) + 1
    out = (copies + half * capacity, order + half * capacity, lengths + half * n_runs)
    source = (copies + (1 - half) * capacity, order + (1 - half) * capacity, lengths + (1 - half) * n_runs)
    for start in range(worker * _ROWS, tl.maximum(n, 1), n_workers * _ROWS):
        if phase == 0:
            rank_rows(values, flags, n, start, out)
        else:
            merge_rows(source, n, (phase - 1) * _FAN_BITS + _RUN_BITS, tl.cast(start, tl.int32), out)
    leave(gate)


def argsort(
    values: torch.Tensor, flags: torch.Tensor | None, size: torch.Tensor | None, gate: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """Sorts the integers `values[:size]` whose flag is odd.

    Returns two buffers: one begins with their indices in order, the other with how many there are.
    """
    capacity = len(values)
    n_merges = max(0, -(-((capacity - 1).bit_length() - _RUN_BITS.value) // _FAN_BITS.value))
    copies, order = values.new_empty(2 * capacity), values.new_empty(2 * capacity, dtype=torch.int32)
    lengths = order.new_empty(2 * (capacity // _RUN.value + 1))
    n_workers = count_workers(capacity, _ROWS.value)
    sort_kernel[((1 + n_merges) * n_workers,)](values, flags, size, capacity, copies, order, lengths, gate, n_workers)
    return order, lengths
