"""Reduce-by-key with min: flags the head of each run of equal keys, scans the flags, and scatters with atomics."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ...tensors import code_dtype
from .codes import decode, encode, largest, reverse_order
from .launch import Buffer, kernel
from .phases import DONE, TILE, advance, count_workers, enter, even_share, leave, new_grid_barrier, scan, sum_before

# The stages.
_COUNT = tl.constexpr(1)  # counts the runs in each worker's range
_SCATTER = tl.constexpr(2)
_DECODE = tl.constexpr(3)  # turns codes back into floats

# Up to this many keys, each program recounts the preceding runs, which is cheaper than a grid barrier.
FEW_KEYS = tl.constexpr(4 * TILE.value)


class Compacted(NamedTuple):
    keys: Buffer
    codes: Buffer
    size: Buffer


@triton.jit
def _flag_runs(keys: tl.tensor, i: tl.tensor, hi: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    key = tl.load(keys + i, mask=i < hi, other=0)
    return key, (i < hi) & ((i == 0) | (key != tl.load(keys + i - 1, mask=(i > 0) & (i < hi), other=0)))


@triton.jit
def clear_codes(out: Compacted, n: tl.tensor, worker: tl.tensor) -> None:
    """Initialises `out` for a `scatter_runs` of up to `n` keys in a later phase."""
    lo, hi = even_share(n, worker)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        tl.store(out.codes + i, largest(out.codes.dtype.element_ty), mask=i < hi)


@triton.jit
def _count_runs(keys: tl.tensor, lo: tl.tensor, hi: tl.tensor) -> tl.tensor:
    n_runs = tl.zeros((TILE,), tl.int32)
    for start in range(lo, hi, TILE):
        _, first = _flag_runs(keys, start + tl.arange(0, TILE), hi)
        n_runs += first
    return tl.sum(n_runs)


@triton.jit
def count_runs(keys: tl.tensor, n: tl.tensor, counts: tl.tensor, worker: tl.tensor) -> None:
    """Counts the runs that begin in the worker's range of the sorted `keys`. Up to `FEW_KEYS` keys can skip this."""
    lo, hi = even_share(n, worker)
    tl.store(counts + worker, _count_runs(keys, lo, hi))


@triton.jit
def scatter_runs(
    keys: tl.tensor,
    n: tl.tensor,
    priorities: tl.tensor,
    out: Compacted,
    counts: tl.tensor,
    worker: tl.tensor,
    order: tl.tensor,
    keep_last: tl.tensor,
    largest_first: tl.tensor,
) -> None:
    """Writes each run's key, and the code of its best or its last priority.

    With an `order`, the priority of `keys[i]` is `priorities[order[i]]`.
    """
    lo, hi = even_share(n, worker)
    if (lo < hi) | (worker == 0):
        offset = _count_runs(keys, 0, lo) if n <= FEW_KEYS else sum_before(counts, worker)
        for start in range(lo, hi, TILE):
            i = start + tl.arange(0, TILE)
            source = i
            if order is not None:
                source = tl.load(order + i, mask=i < hi, other=0)
            key, first = _flag_runs(keys, i, hi)
            priority = reverse_order(tl.load(priorities + source, mask=i < hi, other=0), largest_first)
            competes = i < hi
            if keep_last:
                competes &= (i == n - 1) | (key != tl.load(keys + i + 1, mask=i < n - 1, other=0))
            position, offset = scan(first, offset)
            tl.store(out.keys + position, key, mask=first)
            tl.atomic_min(out.codes + position - 1 + first.to(tl.int32), encode(priority), mask=competes, sem="relaxed")
        tl.store(out.size, offset, mask=hi == n)


@triton.jit
def _decode_in_place(out: Compacted, worker: tl.tensor, DTYPE: tl.constexpr) -> None:
    lo, hi = even_share(tl.load(out.size), worker)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        priority = decode(tl.load(out.codes + i, mask=i < hi, other=0), DTYPE)
        tl.store(out.codes + i, priority.to(out.codes.dtype.element_ty, bitcast=True), mask=i < hi)


@kernel()
def compact_kernel(
    keys: tl.tensor, priorities: tl.tensor, n: tl.tensor, out: Compacted, counts: tl.tensor, grid_barrier: tl.tensor
) -> None:
    DTYPE: tl.constexpr = priorities.dtype.element_ty
    LAST_STAGE: tl.constexpr = _DECODE if DTYPE.is_floating() else _SCATTER
    phase, worker, stage = enter(grid_barrier, _COUNT)
    while stage != DONE:
        if stage == _COUNT:
            count_runs(keys, n, counts, worker)
            clear_codes(out, n, worker)
        elif stage == _SCATTER:
            scatter_runs(keys, n, priorities, out, counts, worker, order=None, keep_last=False, largest_first=0)
        else:
            _decode_in_place(out, worker, DTYPE)
        next_stage = tl.where(stage == LAST_STAGE, DONE, stage + 1)
        phase, worker, stage = advance(grid_barrier, phase, worker, stage, next_stage)
    leave(grid_barrier)


def compact_duplicates(keys: torch.Tensor, priorities: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    n = len(keys)
    n_workers = count_workers(len(keys))
    size = keys.new_empty(1, dtype=torch.int32)
    counts = keys.new_empty(n_workers, dtype=torch.int32)
    out = Compacted(keys.new_empty(n), keys.new_empty(n, dtype=code_dtype(priorities.dtype)), size)
    compact_kernel[n_workers](keys, priorities, n, out, counts, new_grid_barrier(keys.device))
    n_runs = int(size)
    return out.keys[:n_runs], out.codes[:n_runs].view(priorities.dtype)
