"""Duplicate compaction: flag the first of each run of equal keys, scan the flags, and scatter."""

import torch
import triton
import triton.language as tl

from .codes import code_dtype, decode, encode, largest
from .phases import TILE, count_workers, enter, kernel, leave, new_gate, scan, share, sum_before


@triton.jit
def load_ordered(values: tl.tensor, order: tl.tensor, i: tl.tensor, mask: tl.tensor) -> tl.tensor:
    if order is not None:
        i = tl.load(order + i, mask=mask, other=0)
    return tl.load(values + i, mask=mask, other=0)


@triton.jit
def flag_runs(keys: tl.tensor, order: tl.tensor, i: tl.tensor, hi: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    key = load_ordered(keys, order, i, i < hi)
    return key, (i < hi) & ((i == 0) | (key != load_ordered(keys, order, i - 1, (i > 0) & (i < hi))))


@triton.jit
def count_runs(keys: tl.tensor, order: tl.tensor, lo: tl.tensor, hi: tl.tensor, codes: tl.tensor) -> tl.tensor:
    """The runs that begin in `[lo, hi)`. Also readies that range of `codes` for `scatter_runs`."""
    n_runs = 0
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        _, first = flag_runs(keys, order, i, hi)
        n_runs += tl.sum(first.to(tl.int32))
        tl.store(codes + i, largest(codes.dtype.element_ty), mask=i < hi)
    return n_runs


@triton.jit
def scatter_runs(
    keys: tl.tensor, priorities: tl.tensor, order: tl.tensor, n: tl.tensor, lo: tl.tensor, hi: tl.tensor,
    offset: tl.tensor, keep_last: tl.tensor, out_keys: tl.tensor, codes: tl.tensor,
) -> tl.tensor:  # fmt: skip
    """Writes each run's key, and the code of its least or its last priority. Returns the offset after them."""
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        key, first = flag_runs(keys, order, i, hi)
        place, offset = scan(first, offset)
        tl.store(out_keys + place, key, mask=first)
        if priorities is not None:
            counts = i < hi
            if keep_last:
                counts &= (i == n - 1) | (key != load_ordered(keys, order, i + 1, counts & (i < n - 1)))
            code = encode(load_ordered(priorities, order, i, counts))
            tl.atomic_min(codes + place - 1 + first.to(tl.int32), code, mask=counts, sem="relaxed")
    return offset


@kernel
def compact_kernel(
    keys: tl.tensor, priorities: tl.tensor, n: tl.tensor, out_keys: tl.tensor, codes: tl.tensor, counts: tl.tensor,
    gate: tl.tensor, n_workers: tl.tensor,
) -> None:  # fmt: skip
    phase, worker = enter(gate, n_workers)
    lo, hi = share(n, worker, n_workers)
    if phase == 0:
        tl.store(counts + worker, count_runs(keys, None, lo, hi, codes))
    elif phase == 1:
        offset = scatter_runs(keys, priorities, None, n, lo, hi, sum_before(counts, worker), False, out_keys, codes)
        if worker == n_workers - 1:
            tl.store(counts + n_workers, offset)
    else:
        for start in range(lo, hi, TILE):
            i = start + tl.arange(0, TILE)
            priority = decode(tl.load(codes + i, mask=i < hi, other=0), priorities.dtype.element_ty)
            tl.store(codes + i, priority.to(codes.dtype.element_ty, bitcast=True), mask=i < hi)
    leave(gate)


def compact_duplicates(keys: torch.Tensor, priorities: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    n, n_workers = len(keys), count_workers(len(keys))
    out_keys, codes = keys.new_empty(n), keys.new_empty(n, dtype=code_dtype(priorities.dtype))
    counts = keys.new_empty(n_workers + 1, dtype=torch.int32)
    grid = ((3 if priorities.is_floating_point() else 2) * n_workers,)
    compact_kernel[grid](keys, priorities, n, out_keys, codes, counts, new_gate(keys.device), n_workers)
    n_runs = int(counts[-1])
    return out_keys[:n_runs], codes[:n_runs].view(priorities.dtype)
