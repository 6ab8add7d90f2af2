"""The heap's operations on one level, each as one launch: the paper's BulkUpdate and ExtractMin, and key lookup."""

from typing import NamedTuple

import triton
import triton.language as tl

from ..primitives.codes import as_priority, bound_code, to_code
from ..primitives.compact import Compacted, KeyRuns, clear_tile_states, compact_runs
from ..primitives.launch import Buffer, kernel
from ..primitives.merge import count_before
from ..primitives.phases import DONE, TILE, advance, enter, even_share, leave
from ..primitives.sample_sort import SortBuffers, SortInput, count_sorted, sort_pass
from .batch import N_DIRECT_PASSES, Batch, address_directly
from .merge_select import N_KEPT, MergeScratch, merge_signals, pack
from .signals import (
    ASSIGN,
    GAP,
    HAS_DEEPER,
    SIZE,
    SOLE,
    Signals,
    compose,
    extracted,
    is_entry,
    load_signals,
    store_signals,
)

# The stages.
PREPARE = tl.constexpr(1)  # clears the tile states; an update of presorted keys starts here
_COMPACT = tl.constexpr(2)  # keeps one signal for each run of equal keys
_MERGE = tl.constexpr(3)  # merges the batch and the level into the scratch
_PACK = tl.constexpr(4)  # compacts the scratch back into the level
EMIT = tl.constexpr(5)  # writes out the smallest entries; an extraction of presorted entries starts here
DIRECT = tl.constexpr(6)  # plus the number of the pass; an update of a dense batch starts here
SORT = tl.constexpr(DIRECT.value + N_DIRECT_PASSES.value)  # plus the number of the pass


@triton.jit
def _fill_kinds(batch: Signals, n: tl.tensor, kind: tl.tensor, worker: tl.tensor) -> None:
    lo, hi = even_share(n, worker)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        tl.store(batch.kinds + i, kind, mask=i < hi)


@kernel()
def update_kernel(
    keys: tl.tensor,
    priorities: tl.tensor,
    mask: tl.tensor,
    masked: tl.tensor,
    n: tl.tensor,
    kind: tl.tensor,
    first_stage: tl.tensor,
    num_keys: tl.tensor,
    largest_first: tl.tensor,
    level: Signals,
    sort_buffers: SortBuffers,
    tile_states: tl.tensor,
    batch: Signals,
    scratch: MergeScratch,
    grid_barrier: tl.tensor,
) -> None:
    """Sorts a batch by key, compacts it to one signal per key, and merges that into `level`."""
    out = Compacted(batch.keys, batch.codes, batch.header + SIZE)
    flags = mask.to(tl.pointer_type(tl.uint8))
    phase, worker, stage = enter(grid_barrier, first_stage)
    while stage != DONE:
        next_stage = stage + 1
        if (stage == first_stage) & (stage != DIRECT):
            clear_tile_states(tile_states, n, worker)
            _fill_kinds(batch, n, kind, worker)
        if stage >= SORT:
            items = SortInput(keys, flags, masked, n)
            if sort_pass(items, n, sort_buffers, stage - SORT, worker):
                next_stage = _COMPACT
        elif stage >= DIRECT:
            rows = Batch(keys, priorities, flags, masked, n, kind, num_keys, largest_first)
            address_directly(rows, batch, stage - DIRECT, worker)
            next_stage = tl.where(next_stage == SORT, _MERGE, next_stage)
        elif stage == _COMPACT:
            sorted_keys, order, _, _ = sort_buffers
            runs = KeyRuns(sorted_keys, priorities, order, count_sorted(sort_buffers), kind == ASSIGN, largest_first)
            compact_runs(runs, out, tile_states, worker)
        elif stage == _MERGE:
            merge_signals(batch, level, num_keys, scratch, worker)
        elif stage > _MERGE:
            pack(scratch, level, worker)
            next_stage = DONE
        phase, worker, stage = advance(grid_barrier, phase, worker, stage, next_stage)
    leave(grid_barrier)


class _NewEntries(NamedTuple):
    """The entries of a concatenation.

    If `prepends`, their `keys` descend and are below all of the level's. Else they count up from `first_key`.
    """

    keys: Buffer
    first_key: tl.tensor
    prepends: tl.tensor
    priorities: Buffer
    n: tl.tensor
    largest_first: tl.tensor


@triton.jit
def _concatenate(new: _NewEntries, level: Signals, scratch: MergeScratch, worker: tl.tensor) -> None:
    out = scratch.merged
    size = tl.load(level.header + SIZE)
    lo, hi = even_share(size + new.n, worker)
    n_kept = tl.zeros((TILE,), tl.int32)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        row = tl.where(new.prepends, new.n - 1 - i, i - size)
        is_new = (row >= 0) & (row < new.n)
        key, code, kind = load_signals(level, tl.where(new.prepends, i - new.n, i), (i < hi) & ~is_new)
        given = tl.load(new.keys + row, mask=is_new & new.prepends, other=0)
        key = tl.where(is_new, tl.where(new.prepends, given, new.first_key + row), key)
        code = tl.where(is_new, to_code(tl.load(new.priorities + row, mask=is_new, other=0), new.largest_first), code)
        kind = tl.where(is_new, SOLE, kind)
        store_signals(out, i, key, code, kind, i < hi)
        n_kept += kind != GAP
    tl.store(scratch.partials + N_KEPT + worker, tl.sum(n_kept))
    if worker == 0:
        tl.store(out.header + SIZE, size + new.n)
        tl.store(out.header + HAS_DEEPER, tl.load(level.header + HAS_DEEPER))


@kernel()
def concatenate_kernel(
    keys: tl.tensor,
    first_key: tl.int64,
    prepends: tl.tensor,
    priorities: tl.tensor,
    n: tl.tensor,
    largest_first: tl.tensor,
    packs: tl.tensor,
    level: Signals,
    scratch: MergeScratch,
    grid_barrier: tl.tensor,
) -> None:
    """Adds entries whose keys lie beyond all that the heap has held. They need no merge, and leave no delete signals.

    The result is in the scratch. If the kernel `packs`, it also goes back to `level`.
    """
    new = _NewEntries(keys, first_key, prepends != 0, priorities, n, largest_first)
    phase, worker, stage = enter(grid_barrier, _MERGE)
    while stage != DONE:
        next_stage = DONE
        if stage == _MERGE:
            _concatenate(new, level, scratch, worker)
            next_stage = tl.where(packs != 0, _PACK, DONE)
        else:
            pack(scratch, level, worker)
        phase, worker, stage = advance(grid_barrier, phase, worker, stage, next_stage)
    leave(grid_barrier)


@triton.jit
def apply_level(level: Signals, key: tl.tensor, present: tl.tensor, code: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Applies this level's signals to what the deeper levels hold: whether each key is present, and its code."""
    size = tl.load(level.header + SIZE)
    at = count_before(level.keys, size, key, WITH_TIES=False)
    signal_key, signal_code, kind = load_signals(level, at, at < size)
    deeper_kind = tl.where(present, SOLE, GAP).to(tl.uint8)
    kind, code = compose(deeper_kind, code, tl.where(signal_key == key, kind, GAP), signal_code)
    return is_entry(kind), code


@kernel()
def look_up_kernel(
    level: Signals,
    keys: tl.tensor,
    n: tl.tensor,
    is_last: tl.tensor,
    largest_first: tl.tensor,
    priorities: tl.tensor,
    present: tl.tensor,
) -> None:
    """Applies the level's signals for `keys` to what the deeper levels have left in `priorities` and `present`."""
    i = tl.program_id(0) * TILE + tl.arange(0, TILE)
    key = tl.load(keys + i, mask=i < n, other=0)
    deeper = tl.load(present + i, mask=(i < n) & (is_last == 0), other=0) != 0
    deeper_code = to_code(tl.load(priorities + i, mask=deeper, other=0), largest_first)
    found, code = apply_level(level, key, deeper, deeper_code)
    tl.debug_barrier()
    tl.store(priorities + i, as_priority(code, found, largest_first, priorities.dtype.element_ty), mask=i < n)
    tl.store(present + i, found, mask=i < n)


class Extracted(NamedTuple):
    """The best entries in order, padded with key 0 and the worst priority."""

    keys: Buffer
    priorities: Buffer
    valid: Buffer


@triton.jit
def store_extracted(
    out: Extracted,
    i: tl.tensor,
    key: tl.tensor,
    code: tl.tensor,
    valid: tl.tensor,
    largest_first: tl.tensor,
    mask: tl.tensor,
) -> None:
    tl.store(out.keys + i, tl.where(valid, key, 0), mask=mask)
    tl.store(out.priorities + i, as_priority(code, valid, largest_first, out.priorities.dtype.element_ty), mask=mask)
    tl.store(out.valid + i, valid, mask=mask)


class _Wanted(NamedTuple):
    """Which entries an extraction returns."""

    k: tl.tensor
    n_entries: tl.tensor  # the sorted entries that it may choose from
    max_code: tl.tensor
    largest_first: tl.tensor


@triton.jit
def _emit(
    level: Signals, sort_buffers: SortBuffers, wanted: _Wanted, remove: tl.tensor, out: Extracted, worker: tl.tensor
) -> None:
    lo, hi = even_share(wanted.k, worker)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        present = i < tl.minimum(wanted.n_entries, hi)
        at = tl.load(sort_buffers.order + i, mask=present, other=0)
        key, code, kind = load_signals(level, at, present)
        present &= code <= wanted.max_code
        store_extracted(out, i, key, code, present, wanted.largest_first, i < hi)
        tl.store(level.kinds + at, extracted(kind), mask=present & (remove != 0))


@kernel()
def extract_kernel(
    level: Signals,
    k: tl.tensor,
    bound: tl.tensor,
    bounded: tl.tensor,
    is_attainable: tl.tensor,
    may_be_unattainable: tl.tensor,
    remove: tl.tensor,
    largest_first: tl.tensor,
    first_stage: tl.tensor,
    out: Extracted,
    sort_buffers: SortBuffers,
    grid_barrier: tl.tensor,
) -> None:
    """Sorts the level's `k` smallest entries by code, and writes them out. The sort is stable, so ties leave by key."""
    phase, worker, stage = enter(grid_barrier, first_stage)
    while stage != DONE:
        next_stage = DONE
        if stage == EMIT:
            flag = tl.load(is_attainable.to(tl.pointer_type(tl.uint8)), mask=may_be_unattainable != 0, other=1)
            n_entries = tl.where(flag != 0, count_sorted(sort_buffers), 0)
            wanted = _Wanted(k, n_entries, bound_code(bound, bounded, largest_first), largest_first)
            _emit(level, sort_buffers, wanted, remove, out, worker)
        else:
            entries = SortInput(level.codes, level.kinds, 1, tl.load(level.header + SIZE))
            is_last = sort_pass(entries, tl.maximum(k, 1), sort_buffers, stage - SORT, worker)
            next_stage = tl.where(is_last, EMIT, stage + 1)
        phase, worker, stage = advance(grid_barrier, phase, worker, stage, next_stage)
    leave(grid_barrier)
