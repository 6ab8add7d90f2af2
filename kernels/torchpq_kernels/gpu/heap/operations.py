"""The heap's operations on one level, each one launch: post a batch, look keys up, take the least entries."""

from typing import NamedTuple

import triton
import triton.language as tl

from ..primitives.codes import decode, encode, padding
from ..primitives.compact import FEW_KEYS, Compacted, clear_codes, count_runs, scatter_runs
from ..primitives.launch import Buffer, kernel
from ..primitives.merge import Ring, count_before
from ..primitives.phases import DONE, TILE, advance, enter, leave, share
from ..primitives.sample_sort import Sorted, Unsorted, count_sorted, sort_pass
from .merge_select import N_KEPT, Scratch, merge_signals, pack
from .signals import ASSIGN, GAP, SIZE, SOLE, Signals, compose, extracted, is_entry, load_signals, store_signals

# The steps.
COUNT_RUNS = tl.constexpr(1)  # of equal keys; a post of keys that are sorted already starts here
_SCATTER_RUNS = tl.constexpr(2)
_MERGE = tl.constexpr(3)  # the batch and the level, into the scratch
_PACK = tl.constexpr(4)  # that back into the level
EMIT = tl.constexpr(5)  # the least entries; a take of entries that are sorted already starts here
_NUMBER = tl.constexpr(6)  # the entries of an append
SORT = tl.constexpr(7)  # plus the number of the pass


@triton.jit
def _fill_kinds(batch: Signals, n: tl.tensor, kind: tl.tensor, worker: tl.tensor) -> None:
    lo, hi = share(n, worker)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        tl.store(batch.kinds + i, kind, mask=i < hi)


@kernel()
def post_kernel(
    keys: tl.tensor,
    priorities: tl.tensor,
    mask: tl.tensor,
    masked: tl.tensor,
    n: tl.tensor,
    kind: tl.tensor,
    first_step: tl.tensor,
    num_keys: tl.tensor,
    level: Signals,
    ranked: Sorted,
    batch: Signals,
    scratch: Scratch,
    gate: tl.tensor,
) -> None:
    """Sorts a batch by key, compacts it to one signal a key, and merges that into `level`."""
    out = Compacted(batch.keys, batch.codes, batch.header + SIZE)
    counts = scratch.partials + N_KEPT
    phase, worker, step = enter(gate, first_step)
    while step != DONE:
        following = step + 1
        if step == first_step:
            clear_codes(out, n, worker)
            _fill_kinds(batch, n, kind, worker)
        if step >= SORT:
            items = Unsorted(keys, mask.to(tl.pointer_type(tl.uint8)), masked, n)
            if sort_pass(items, n, ranked, step - SORT, worker):
                following = tl.where(n <= FEW_KEYS, _SCATTER_RUNS, COUNT_RUNS)
        elif step == COUNT_RUNS:
            count_runs(ranked.codes, count_sorted(ranked), counts, worker)
        elif step == _SCATTER_RUNS:
            n_sorted = count_sorted(ranked)
            scatter_runs(
                ranked.codes, n_sorted, priorities, out, counts, worker, ranked.order, keep_last=kind == ASSIGN
            )
        elif step == _MERGE:
            merge_signals(batch, level, num_keys, scratch, worker)
        else:
            pack(scratch, level, worker)
            following = DONE
        phase, worker, step = advance(gate, phase, worker, step, following)
    leave(gate)


@triton.jit
def _number_entries(first_key: tl.tensor, priorities: tl.tensor, n: tl.tensor, out: Signals, worker: tl.tensor) -> None:
    lo, hi = share(n, worker)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        code = encode(tl.load(priorities + i, mask=i < hi, other=0))
        store_signals(out, i, first_key + i, code, SOLE, i < hi)
    tl.store(out.header + SIZE, n, mask=worker == 0)


@kernel()
def append_kernel(
    first_key: tl.int64,
    priorities: tl.tensor,
    n: tl.tensor,
    level: Signals,
    batch: Signals,
    scratch: Scratch,
    gate: tl.tensor,
) -> None:
    """Adds entries under consecutive new keys, which need no sort or compaction, and will leave no delete signals."""
    phase, worker, step = enter(gate, _NUMBER)
    while step != DONE:
        following = DONE
        if step == _NUMBER:
            _number_entries(first_key, priorities, n, batch, worker)
            following = _MERGE
        elif step == _MERGE:
            merge_signals(batch, level, None, scratch, worker)
            following = _PACK
        else:
            pack(scratch, level, worker)
        phase, worker, step = advance(gate, phase, worker, step, following)
    leave(gate)


@triton.jit
def apply_level(level: Signals, key: tl.tensor, present: tl.tensor, code: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Whether each key is present, and its code, given the same for the deeper levels alone."""
    size = tl.load(level.header + SIZE)
    at = count_before(Ring(level.keys, None, None), size, key, WITH_TIES=False)
    its_key, its_code, kind = load_signals(level, at, at < size)
    kind, code = compose(tl.where(present, SOLE, GAP).to(tl.uint8), code, tl.where(its_key == key, kind, GAP), its_code)
    return is_entry(kind), code


@triton.jit
def as_priority(code: tl.tensor, present: tl.tensor, DTYPE: tl.constexpr) -> tl.tensor:
    return tl.where(present, decode(code, DTYPE), padding(DTYPE))


@kernel()
def look_up_kernel(
    level: Signals, keys: tl.tensor, n: tl.tensor, is_last: tl.tensor, priorities: tl.tensor, present: tl.tensor
) -> None:
    """Applies the level's signals for `keys` to what the deeper levels have left in `priorities` and `present`."""
    i = tl.program_id(0) * TILE + tl.arange(0, TILE)
    key = tl.load(keys + i, mask=i < n, other=0)
    deeper = tl.load(present + i, mask=(i < n) & (is_last == 0), other=0) != 0
    found, code = apply_level(level, key, deeper, encode(tl.load(priorities + i, mask=deeper, other=0)))
    tl.debug_barrier()
    tl.store(priorities + i, as_priority(code, found, priorities.dtype.element_ty), mask=i < n)
    tl.store(present + i, found, mask=i < n)


class Taken(NamedTuple):
    """The least entries in order, padded with key 0 and the largest priority."""

    keys: Buffer
    priorities: Buffer
    valid: Buffer


@triton.jit
def _emit(level: Signals, ranked: Sorted, k: tl.tensor, remove: tl.tensor, out: Taken, worker: tl.tensor) -> None:
    DTYPE: tl.constexpr = out.priorities.dtype.element_ty
    n_entries = count_sorted(ranked)
    lo, hi = share(k, worker)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        present = i < tl.minimum(n_entries, hi)
        at = tl.load(ranked.order + i, mask=present, other=0)
        key, code, kind = load_signals(level, at, present)
        tl.store(out.keys + i, key, mask=i < hi)
        tl.store(out.priorities + i, as_priority(code, present, DTYPE), mask=i < hi)
        tl.store(out.valid + i, present, mask=i < hi)
        tl.store(level.kinds + at, extracted(kind), mask=present & (remove != 0))


@kernel()
def take_kernel(
    level: Signals, k: tl.tensor, remove: tl.tensor, first_step: tl.tensor, out: Taken, ranked: Sorted, gate: tl.tensor
) -> None:
    """Sorts the level's `k` least entries by code, and hands them out. The sort is stable, so ties leave by key."""
    phase, worker, step = enter(gate, first_step)
    while step != DONE:
        following = DONE
        if step == EMIT:
            _emit(level, ranked, k, remove, out, worker)
        else:
            entries = Unsorted(level.codes, level.kinds, 1, tl.load(level.header + SIZE))
            is_last = sort_pass(entries, tl.maximum(k, 1), ranked, step - SORT, worker)
            following = tl.where(is_last, EMIT, step + 1)
        phase, worker, step = advance(gate, phase, worker, step, following)
    leave(gate)
