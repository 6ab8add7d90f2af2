"""The paper's Merge, DeleteDuplicates and Select on signals, as parts of a phase that the heap's kernels compose."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ..primitives.codes import largest, smallest
from ..primitives.merge import merge_path, merge_tile
from ..primitives.phases import N_PARTIALS, TILE, even_share, load_partials, scan, store_pair, sum_before
from ..primitives.radix_select import HISTOGRAMS_SIZE, CodeRange, count_bins, narrow
from .signals import (
    GAP,
    HAS_DEEPER,
    SIZE,
    Signals,
    at_bottom,
    compose,
    is_allowed,
    is_entry,
    load_signals,
    new_signals,
    store_signals,
)

# The rows of `partials`, which has a column for each worker. A merge fills the first four for the signals it wrote.
N_KEPT = tl.constexpr(0)  # the signals that are not gaps
_N_ENTRIES = tl.constexpr(N_PARTIALS.value)
_MIN = tl.constexpr(2 * N_PARTIALS.value)  # the smallest code of an entry
# The largest code, inverted so that a single minimum reduces both rows.
_INVERTED_MAX = tl.constexpr(3 * N_PARTIALS.value)
N_UNDER = tl.constexpr(4 * N_PARTIALS.value)  # the entries below the final range of a selection
N_TIED = tl.constexpr(N_UNDER.value + N_PARTIALS.value)  # the entries within that range
_HISTOGRAMS = tl.constexpr(6 * N_PARTIALS.value)  # the selection's histograms follow the rows


class MergeScratch(NamedTuple):
    merged: Signals
    partials: torch.Tensor
    histograms: torch.Tensor


def new_scratch(capacity: int, dtype: torch.dtype, device: torch.device) -> MergeScratch:
    words = torch.empty(_HISTOGRAMS.value + HISTOGRAMS_SIZE, dtype=torch.int64, device=device)
    return MergeScratch(new_signals(capacity, dtype, device), words, words[_HISTOGRAMS.value :])


@triton.jit
def _delete_duplicates_tile(
    newer: Signals, n_newer: tl.tensor, older: Signals, n_older: tl.tensor, start: tl.tensor, n_taken: tl.tensor
) -> tuple[tl.tensor, ...]:
    """Merges one tile. Where both sides have a key, the two signals are composed into one, and leave a gap."""
    sources, n_taken = merge_tile(newer.keys, n_newer, older.keys, n_older, start, n_taken, TILE)
    is_newer, is_older, i, j = sources
    i = tl.where(is_newer, i, i - 1)  # a newer signal with the same key would directly precede an older one
    has_new = is_newer | (is_older & (i >= 0))
    has_old = j < n_older
    new_key, new_code, new_kind = load_signals(newer, i, has_new)
    old_key, old_code, old_kind = load_signals(older, j, has_old)
    follows = is_newer & (i > 0)
    is_repeat = follows & (tl.load(newer.keys + i - 1, mask=follows, other=0) == new_key)
    paired = has_new & has_old & (new_key == old_key) & ~is_repeat
    old_kind = tl.where(tl.where(is_newer, paired, is_older & ~paired), old_kind, GAP)
    kind, code = compose(old_kind, old_code, tl.where(is_newer, new_kind, GAP), new_code)
    return tl.where(is_newer, new_key, old_key), code, kind, n_taken


@triton.jit
def merge_signals(
    newer: Signals, older: Signals, num_keys: tl.tensor, scratch: MergeScratch, worker: tl.tensor
) -> None:
    """Merges both levels into the scratch. If `num_keys` is not 0, keys outside its range are dropped."""
    CODE: tl.constexpr = older.codes.dtype.element_ty
    n_newer = tl.load(newer.header + SIZE)
    n_older = tl.load(older.header + SIZE)
    has_deeper = tl.load(older.header + HAS_DEEPER) != 0
    tl.store(scratch.merged.header + SIZE, n_newer + n_older, mask=worker == 0)
    lo, hi = even_share(n_newer + n_older, worker)
    n_kept = tl.zeros((TILE,), tl.int32)
    n_entries = tl.zeros((TILE,), tl.int32)
    min_code = tl.full((TILE,), largest(CODE), CODE)
    max_code = tl.full((TILE,), smallest(CODE), CODE)
    n_taken = merge_path(newer.keys, n_newer, older.keys, n_older, lo)
    for start in range(lo, hi, TILE):
        key, code, kind, n_taken = _delete_duplicates_tile(newer, n_newer, older, n_older, start, n_taken)
        kind = tl.where(has_deeper, kind, at_bottom(kind))
        if num_keys is not None:
            kind = tl.where(is_allowed(key, num_keys), kind, GAP)
        i = start + tl.arange(0, TILE)
        store_signals(scratch.merged, i, key, code, kind, i < hi)
        n_kept += kind != GAP
        n_entries += is_entry(kind)
        min_code = tl.where(is_entry(kind), tl.minimum(min_code, code), min_code)
        max_code = tl.where(is_entry(kind), tl.maximum(max_code, code), max_code)
    store_pair(scratch.partials + N_KEPT, worker, tl.sum(tl.join(n_kept, n_entries), 0))
    if num_keys is None:
        store_pair(scratch.partials + _MIN, worker, tl.min(tl.join(min_code, ~max_code), 0))


@triton.jit
def pack(scratch: MergeScratch, level: Signals, worker: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Makes the merged signals, without their gaps, the contents of `level`. Returns the range that it wrote."""
    lo, hi = even_share(tl.load(scratch.merged.header + SIZE), worker)
    first = sum_before(scratch.partials + N_KEPT, worker)
    n_kept = first
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        key, code, kind = load_signals(scratch.merged, i, i < hi)
        position, n_kept = scan(kind != GAP, n_kept)
        store_signals(level, position, key, code, kind, kind != GAP)
    if worker == tl.num_programs(0) - 1:
        tl.store(level.header + SIZE, n_kept)
    return first, n_kept


@triton.jit
def _whole_range(partials: tl.tensor, k: tl.tensor, CODE: tl.constexpr) -> CodeRange:
    """The range of all merged entries' codes; or just the smallest code, if `k` is 1."""
    n_workers = tl.num_programs(0)
    if n_workers == 1:
        lo = tl.load(partials + _MIN).to(CODE)
        not_hi = tl.load(partials + _INVERTED_MAX).to(CODE)
        n_entries = tl.load(partials + _N_ENTRIES).to(tl.int32)
    else:
        minima = load_partials(partials + _MIN, n_workers, largest(CODE)).to(CODE)
        inverted_maxima = load_partials(partials + _INVERTED_MAX, n_workers, largest(CODE)).to(CODE)
        n_entries = sum_before(partials + _N_ENTRIES, n_workers)
        lo, not_hi = tl.split(tl.min(tl.join(minima, inverted_maxima), 0))
    return CodeRange(lo, tl.where(k <= 1, lo, ~not_hi), tl.zeros_like(n_entries), n_entries)


@triton.jit
def find_range(scratch: MergeScratch, k: tl.tensor, n_passes: tl.tensor) -> CodeRange:
    """Where the k-th smallest merged entry lies, after `n_passes` passes of `count_entries`."""
    CODE: tl.constexpr = scratch.merged.codes.dtype.element_ty
    if n_passes == 0:
        code_range = _whole_range(scratch.partials, k, CODE)
    else:
        code_range = narrow(scratch.histograms, n_passes - 1, k, CODE)
    return code_range


@triton.jit
def count_wanted(code_range: CodeRange, min_size: tl.tensor, max_size: tl.tensor) -> tl.tensor:
    """How many entries to take from the range, for a total of `min_size` to `max_size`; or -1 if it is too wide."""
    n_tied = tl.minimum(min_size - code_range.n_below, code_range.n_within)
    all_fit = code_range.n_below + code_range.n_within <= max_size
    return tl.where(code_range.lo == code_range.hi, n_tied, tl.where(all_fit, code_range.n_within, -1))


@triton.jit
def count_entries(scratch: MergeScratch, code_range: CodeRange, index: tl.tensor, worker: tl.tensor) -> None:
    """Runs pass `index` of a selection among the merged entries. An earlier phase must have cleared its histogram."""
    merged = scratch.merged
    count_bins(merged.codes, merged.kinds, tl.load(merged.header + SIZE), code_range, scratch.histograms, index, worker)


@triton.jit
def classify(code: tl.tensor, kind: tl.tensor, code_range: CodeRange) -> tuple[tl.tensor, tl.tensor]:
    """Whether each signal is an entry below the range, and whether it is an entry within the range."""
    return is_entry(kind) & (code < code_range.lo), is_entry(kind) & (code >= code_range.lo) & (code <= code_range.hi)
