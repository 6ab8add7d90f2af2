"""Resolve, in one launch: merge two adjacent levels, select a limit, and split the signals at it.

The entries at or under the limit go to the upper level, and all other signals to the lower. The merged signals are
sorted by key, so taking ties in order of position makes the limit a (priority, key) pair.
"""

import torch
import triton
import triton.language as tl

from .codes import largest
from .merge import load_either, merge_path, merge_tile
from .phases import NO_SPILLS, TILE, count_workers, enter, kernel, leave, scan, share, sum_before
from .select import TALLY_SIZE, choose, clear_tally, count_digit
from .signals import GAP, Signals, compose, new_signals, settle, store_signals

_COUNTS = tl.constexpr(TALLY_SIZE)  # where the workers' counts follow the tally


@triton.jit
def merge_levels(
    upper: Signals, lower: Signals, merged: Signals, is_last: tl.tensor, worker: tl.tensor, n_workers: tl.tensor
) -> None:
    """Where both levels have a key, the upper signal absorbs the lower and leaves a gap in its place."""
    n_upper, n_lower = tl.load(upper.size), tl.load(lower.size)
    if worker == 0:
        tl.store(merged.size, n_upper + n_lower)
    lo, hi = share(n_upper + n_lower, worker, n_workers)
    taken = merge_path(upper.keys, n_upper, lower.keys, n_lower, lo)
    for start in range(lo, hi, TILE):
        key, newer, older, index, rank, taken = merge_tile(upper.keys, n_upper, lower.keys, n_lower, start, taken)
        twin = tl.where(newer, rank, rank - 1)
        look_down, look_up = newer & (rank < n_lower), older & (rank > 0)
        paired = (look_down | look_up) & (load_either(lower.keys, upper.keys, twin, look_down, look_up) == key)
        kind, code = compose(
            tl.load(lower.kinds + twin, mask=paired & newer, other=GAP),
            tl.load(lower.codes + twin, mask=paired & newer, other=0),
            load_either(upper.kinds, lower.kinds, index, newer, older & ~paired),
            load_either(upper.codes, lower.codes, index, newer, older),
        )
        store_signals(merged, index + rank, key, code, tl.where(is_last != 0, settle(kind), kind), newer | older)


@triton.jit
def classify(merged: Signals, i: tl.tensor, hi: tl.tensor, limit: tl.tensor) -> tuple[tl.tensor, ...]:
    """Code and kind, then whether each signal is an entry under the limit, and whether one at it."""
    code = tl.load(merged.codes + i, mask=i < hi, other=0)
    kind = tl.load(merged.kinds + i, mask=i < hi, other=GAP)
    return code, kind, (kind & 1 != 0) & (code < limit), (kind & 1 != 0) & (code == limit)


@triton.jit
def count_sides(merged: Signals, limit: tl.tensor, counts: tl.tensor, worker: tl.tensor, n_workers: tl.tensor) -> None:
    lo, hi = share(tl.load(merged.size), worker, n_workers)
    n_under, n_tied, n_kept = 0, 0, 0
    for start in range(lo, hi, TILE):
        _, kind, under, tied = classify(merged, start + tl.arange(0, TILE), hi, limit)
        n_under += tl.sum(under.to(tl.int32))
        n_tied += tl.sum(tied.to(tl.int32))
        n_kept += tl.sum((kind != GAP).to(tl.int32))
    tl.store(counts + worker, n_under)
    tl.store(counts + n_workers + worker, n_tied)
    tl.store(counts + 2 * n_workers + worker, n_kept)


@triton.jit
def split(
    merged: Signals, upper: Signals, lower: Signals, limit: tl.tensor, n_ties_up: tl.tensor, counts: tl.tensor,
    worker: tl.tensor, n_workers: tl.tensor,
) -> None:  # fmt: skip
    lo, hi = share(tl.load(merged.size), worker, n_workers)
    n_under = sum_before(counts, worker)
    n_tied = sum_before(counts + n_workers, worker)
    n_kept = sum_before(counts + 2 * n_workers, worker)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        key = tl.load(merged.keys + i, mask=i < hi, other=0)
        code, kind, under, tied = classify(merged, i, hi, limit)
        under_before, n_under = scan(under, n_under)
        tied_before, n_tied = scan(tied, n_tied)
        kept_before, n_kept = scan(kind != GAP, n_kept)
        up = under | (tied & (tied_before < n_ties_up))
        up_before = under_before + tl.minimum(tied_before, n_ties_up)
        store_signals(upper, up_before, key, code, kind, up)
        store_signals(lower, kept_before - up_before, key, code, kind, (kind != GAP) & ~up)
    if worker == n_workers - 1:
        n_up = n_under + tl.minimum(n_tied, n_ties_up)
        tl.store(upper.size, n_up)
        tl.store(lower.size, n_kept - n_up)


@kernel
def resolve_kernel(
    upper: Signals, lower: Signals, merged: Signals, keep: tl.tensor, is_last: tl.tensor, tally: tl.tensor,
    gate: tl.tensor, n_workers: tl.tensor,
) -> None:  # fmt: skip
    phase, worker = enter(gate, n_workers)
    n_digits = tl.num_programs(0) // n_workers - 3
    if phase == 0:
        if worker == 0:
            clear_tally(tally, n_digits)
        merge_levels(upper, lower, merged, is_last, worker, n_workers)
    elif phase <= n_digits:
        lo, hi = share(tl.load(merged.size), worker, n_workers)
        count_digit(merged.codes, merged.kinds, lo, hi, keep, phase - 1, tally)
    else:
        limit, n_ties_up = -largest(merged.codes.dtype.element_ty) - 1, 0
        if keep > 0:
            code, n_ties_up = choose(tally, n_digits)
            limit = code.to(limit.dtype)
        if phase == n_digits + 1:
            count_sides(merged, limit, tally + _COUNTS, worker, n_workers)
        else:
            split(merged, upper, lower, limit, n_ties_up, tally + _COUNTS, worker, n_workers)
    leave(gate)


def resolve(upper: Signals, lower: Signals, keep: int, is_last: bool, gate: torch.Tensor) -> None:
    """Leaves the `keep` least entries of both levels in `upper`, and every other signal in `lower`."""
    capacity = len(upper.keys) + len(lower.keys)
    merged = new_signals(capacity, upper.codes.dtype, gate.device)
    n_workers = count_workers(capacity)
    tally = upper.keys.new_empty(TALLY_SIZE + 3 * n_workers)
    n_digits = upper.codes.itemsize if keep else 0
    resolve_kernel[((3 + n_digits) * n_workers,)](
        upper, lower, merged, keep, int(is_last), tally, gate, n_workers, **NO_SPILLS
    )
