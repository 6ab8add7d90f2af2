"""The paper's Resolve, in one launch: Merge two adjacent levels, Select a limit, and split the signals at it.

The entries up to the limit go to the upper level, and all other signals to the lower. The merged signals are sorted by
key, so taking ties in order of position makes the limit a (priority, key) pair. The upper level's size may lie anywhere
in a range, which lets the selection stop after a pass or two.
"""

import triton
import triton.language as tl

from ..primitives.launch import kernel
from ..primitives.phases import DONE, TILE, advance, enter, even_share, leave, load_partials, scan, store_pair, sum_each
from ..primitives.radix_select import MAX_PASSES, CodeRange, clear_histogram
from .merge_select import (
    N_KEPT,
    N_TIED,
    N_UNDER,
    MergeScratch,
    classify,
    count_entries,
    count_wanted,
    find_range,
    merge_signals,
)
from .signals import GAP, HAS_DEEPER, SIZE, Signals, load_signals, store_signals

# `_SELECT + n` and `_SPLIT + n` follow n passes of the selection.
MERGE = tl.constexpr(1)
_SELECT = tl.constexpr(2)
_SPLIT = tl.constexpr(_SELECT.value + MAX_PASSES.value + 1)
N_STAGES = tl.constexpr(_SPLIT.value + MAX_PASSES.value + 1)  # an upper bound on the stage numbers
# The bits of a count within a tile; three counts are packed into one scan.
_FIELD_BITS = tl.constexpr(TILE.value.bit_length())
_FIELD = tl.constexpr(2**_FIELD_BITS.value - 1)


@triton.jit
def _count_sides(scratch: MergeScratch, code_range: CodeRange, worker: tl.tensor) -> None:
    merged = scratch.merged
    lo, hi = even_share(tl.load(merged.header + SIZE), worker)
    n_under = tl.zeros((TILE,), tl.int32)
    n_tied = tl.zeros((TILE,), tl.int32)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        code = tl.load(merged.codes + i, mask=i < hi, other=0)
        kind = tl.load(merged.kinds + i, mask=i < hi, other=GAP)
        under, tied = classify(code, kind, code_range)
        n_under = n_under + under.to(tl.int32)
        n_tied = n_tied + tied.to(tl.int32)
    store_pair(scratch.partials + N_UNDER, worker, tl.sum(tl.join(n_under, n_tied), 0))


@triton.jit
def _field(counts: tl.tensor, INDEX: tl.constexpr) -> tl.tensor:
    return counts >> INDEX * _FIELD_BITS & _FIELD


@triton.jit
def _split(
    scratch: MergeScratch,
    upper: Signals,
    lower: Signals,
    code_range: CodeRange,
    n_ties_up: tl.tensor,
    worker: tl.tensor,
) -> None:
    lo, hi = even_share(tl.load(scratch.merged.header + SIZE), worker)
    n_under, n_tied, n_kept = sum_each(
        load_partials(scratch.partials + N_UNDER, worker, 0),
        load_partials(scratch.partials + N_TIED, worker, 0),
        load_partials(scratch.partials + N_KEPT, worker, 0),
    )
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        key, code, kind = load_signals(scratch.merged, i, i < hi)
        under, tied = classify(code, kind, code_range)
        flags = under.to(tl.int32) | tied.to(tl.int32) << _FIELD_BITS | (kind != GAP).to(tl.int32) << 2 * _FIELD_BITS
        before, totals = scan(flags, 0)
        under_before = n_under + _field(before, 0)
        tied_before = n_tied + _field(before, 1)
        kept_before = n_kept + _field(before, 2)
        n_under += _field(totals, 0)
        n_tied += _field(totals, 1)
        n_kept += _field(totals, 2)
        up = under | (tied & (tied_before < n_ties_up))
        up_before = under_before + tl.minimum(tied_before, n_ties_up)
        store_signals(upper, up_before, key, code, kind, up)
        store_signals(lower, kept_before - up_before, key, code, kind, (kind != GAP) & ~up)
    if worker == tl.num_programs(0) - 1:
        n_up = n_under + tl.minimum(n_tied, n_ties_up)
        tl.store(upper.header + SIZE, n_up)
        tl.store(lower.header + SIZE, n_kept - n_up)
        tl.store(upper.header + HAS_DEEPER, tl.load(lower.header + HAS_DEEPER) | (n_kept > n_up).to(tl.int32))


@triton.jit
def _begin(upper: Signals, lower: Signals, max_size: tl.tensor, scratch: MergeScratch, worker: tl.tensor) -> tl.tensor:
    """Merges the levels, unless the upper one is as it should be. Returns the next stage."""
    size = tl.load(upper.header + SIZE)
    needs_refill = tl.load(upper.header + HAS_DEEPER, mask=max_size > 0, other=0) != 0
    next_stage = DONE
    if needs_refill | (size > max_size):
        if worker == 0:
            clear_histogram(scratch.histograms)
        merge_signals(upper, lower, None, scratch, worker)
        next_stage = _SELECT
    elif (max_size == 0) & (worker == 0):  # the caller is about to write to `lower`
        tl.store(upper.header + HAS_DEEPER, 1)
    return next_stage


@triton.jit
def resolve_stage(
    upper: Signals,
    lower: Signals,
    min_size: tl.tensor,
    max_size: tl.tensor,
    scratch: MergeScratch,
    stage: tl.tensor,
    worker: tl.tensor,
) -> tl.tensor:
    """The worker's part of one stage. Returns the next stage."""
    next_stage = DONE
    if stage == MERGE:
        next_stage = _begin(upper, lower, max_size, scratch, worker)
    else:
        n_passes = stage - tl.where(stage < _SPLIT, _SELECT, _SPLIT)
        code_range = find_range(scratch, min_size, n_passes)
        n_ties_up = count_wanted(code_range, min_size, max_size)
        if n_ties_up < 0:
            count_entries(scratch, code_range, n_passes, worker)
            next_stage = stage + 1
        elif stage < _SPLIT:
            _count_sides(scratch, code_range, worker)
            next_stage = _SPLIT + n_passes
        else:
            _split(scratch, upper, lower, code_range, n_ties_up, worker)
            if (max_size == 0) & (worker == tl.num_programs(0) - 1):  # the caller is about to write to `lower`
                tl.store(upper.header + HAS_DEEPER, 1)
    return next_stage


@kernel()
def resolve_kernel(
    upper: Signals,
    lower: Signals,
    min_size: tl.tensor,
    max_size: tl.tensor,
    scratch: MergeScratch,
    grid_barrier: tl.tensor,
) -> None:
    """Leaves the `min_size` to `max_size` smallest entries of both levels in `upper`, and other signals in `lower`.

    With `max_size` 0 it empties `upper`, so that the caller can work on `lower`.
    """
    phase, worker, stage = enter(grid_barrier, MERGE)
    while stage != DONE:
        next_stage = resolve_stage(upper, lower, min_size, max_size, scratch, stage, worker)
        phase, worker, stage = advance(grid_barrier, phase, worker, stage, next_stage)
    leave(grid_barrier)
