"""The steps that rewrite a level: merge newer signals into it, find its least entries, and close its gaps."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ..primitives.codes import largest, smallest, to_unsigned
from ..primitives.merge import merge_path, merge_tile
from ..primitives.phases import N_PARTIALS, TILE, load_partials, scan, share, sum_before
from ..primitives.radix_select import TALLY_SIZE, Span, count_bins, narrow
from .signals import GAP, HAS_DEEPER, SIZE, Signals, compose, is_entry, load_signals, new_signals, settle, store_signals

# The rows of `partials`, in which each worker has a word. A merge fills the first four, of the signals that it wrote.
N_KEPT = tl.constexpr(0)  # how many are no gaps
_N_ENTRIES = tl.constexpr(N_PARTIALS.value)
_LEAST = tl.constexpr(2 * N_PARTIALS.value)  # code of an entry
_NOT_GREATEST = tl.constexpr(3 * N_PARTIALS.value)  # the greatest, with its bits inverted
N_UNDER = tl.constexpr(4 * N_PARTIALS.value)  # the entries under the span that a selection ends with
N_TIED = tl.constexpr(5 * N_PARTIALS.value)  # and within it
_TALLY = tl.constexpr(6 * N_PARTIALS.value)  # follows the rows


class Scratch(NamedTuple):
    merged: Signals
    partials: torch.Tensor
    tally: torch.Tensor  # of a selection


def new_scratch(capacity: int, dtype: torch.dtype, device: torch.device) -> Scratch:
    words = torch.empty(_TALLY.value + TALLY_SIZE, dtype=torch.int64, device=device)
    return Scratch(new_signals(capacity, dtype, device), words, words[_TALLY.value :])


@triton.jit
def _compose_tile(
    newer: Signals, n_newer: tl.tensor, older: Signals, n_older: tl.tensor, start: tl.tensor, n_taken: tl.tensor
) -> tuple[tl.tensor, ...]:
    """A tile of merged signals. Where both sides have a key, the newer signal absorbs the older and leaves a gap."""
    sources, n_taken = merge_tile(newer.keys, n_newer, older.keys, n_older, start, n_taken, TILE)
    is_newer, is_older, i, j = sources
    i = tl.where(is_newer, i, i - 1)  # an older signal's twin, if it has one, came just before it
    has_new = is_newer | (is_older & (i >= 0))
    has_old = j < n_older
    new_key, new_code, new_kind = load_signals(newer, i, has_new)
    old_key, old_code, old_kind = load_signals(older, j, has_old)
    paired = has_new & has_old & (new_key == old_key)
    old_kind = tl.where(tl.where(is_newer, paired, is_older & ~paired), old_kind, GAP)
    kind, code = compose(old_kind, old_code, tl.where(is_newer, new_kind, GAP), new_code)
    return tl.where(is_newer, new_key, old_key), code, kind, n_taken


@triton.jit
def merge_signals(newer: Signals, older: Signals, num_keys: tl.tensor, scratch: Scratch, worker: tl.tensor) -> None:
    """Merges both into the scratch. Given `num_keys` other than 0, keys out of range are dropped for lack of room."""
    CODE: tl.constexpr = older.codes.dtype.element_ty
    n_newer = tl.load(newer.header + SIZE)
    n_older = tl.load(older.header + SIZE)
    has_deeper = tl.load(older.header + HAS_DEEPER) != 0
    tl.store(scratch.merged.header + SIZE, n_newer + n_older, mask=worker == 0)
    lo, hi = share(n_newer + n_older, worker)
    n_kept = tl.zeros((TILE,), tl.int32)
    n_entries = tl.zeros((TILE,), tl.int32)
    least = tl.full((TILE,), largest(CODE), CODE)
    greatest = tl.full((TILE,), smallest(CODE), CODE)
    n_taken = merge_path(newer.keys, n_newer, older.keys, n_older, lo)
    for start in range(lo, hi, TILE):
        key, code, kind, n_taken = _compose_tile(newer, n_newer, older, n_older, start, n_taken)
        kind = tl.where(has_deeper, kind, settle(kind))
        if num_keys is not None:
            kind = tl.where(to_unsigned(key) <= to_unsigned(num_keys.to(tl.int64) - 1), kind, GAP)
        i = start + tl.arange(0, TILE)
        store_signals(scratch.merged, i, key, code, kind, i < hi)
        n_kept += kind != GAP
        n_entries += is_entry(kind)
        least = tl.where(is_entry(kind), tl.minimum(least, code), least)
        greatest = tl.where(is_entry(kind), tl.maximum(greatest, code), greatest)
    pair = scratch.partials + tl.arange(0, 2) * N_PARTIALS + worker  # two rows share a reduction
    tl.store(pair + N_KEPT, tl.sum(tl.join(n_kept, n_entries), 0))
    if num_keys is None:
        tl.store(pair + _LEAST, tl.min(tl.join(least, ~greatest), 0))


@triton.jit
def pack(scratch: Scratch, level: Signals, worker: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Makes the merged signals, without their gaps, the contents of `level`. Returns the range that it wrote."""
    lo, hi = share(tl.load(scratch.merged.header + SIZE), worker)
    first = sum_before(scratch.partials + N_KEPT, worker)
    n_kept = first
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        key, code, kind = load_signals(scratch.merged, i, i < hi)
        place, n_kept = scan(kind != GAP, n_kept)
        store_signals(level, place, key, code, kind, kind != GAP)
    if worker == tl.num_programs(0) - 1:
        tl.store(level.header + SIZE, n_kept)
    return first, n_kept


@triton.jit
def _whole_span(partials: tl.tensor, k: tl.tensor, CODE: tl.constexpr) -> Span:
    """The span of all merged entries; or of the least code alone, if that has the k-th."""
    n_workers = tl.num_programs(0)
    if n_workers == 1:
        lo = tl.load(partials + _LEAST).to(CODE)
        not_hi = tl.load(partials + _NOT_GREATEST).to(CODE)
        n_entries = tl.load(partials + _N_ENTRIES).to(tl.int32)
    else:
        least = load_partials(partials + _LEAST, n_workers, largest(CODE)).to(CODE)
        not_greatest = load_partials(partials + _NOT_GREATEST, n_workers, largest(CODE)).to(CODE)
        n_entries = sum_before(partials + _N_ENTRIES, n_workers)
        lo, not_hi = tl.split(tl.min(tl.join(least, not_greatest), 0))
    return Span(lo, tl.where(k <= 1, lo, ~not_hi), tl.zeros_like(n_entries), n_entries)


@triton.jit
def find_span(scratch: Scratch, k: tl.tensor, n_passes: tl.tensor) -> Span:
    """Where the k-th least merged entry lies, after `n_passes` passes of `count_entries`."""
    CODE: tl.constexpr = scratch.merged.codes.dtype.element_ty
    if n_passes == 0:  # noqa: SIM108 (Triton's conditional expressions take no tuples)
        span = _whole_span(scratch.partials, k, CODE)
    else:
        span = narrow(scratch.tally, n_passes - 1, k, CODE)
    return span


@triton.jit
def count_wanted(span: Span, least: tl.tensor, most: tl.tensor) -> tl.tensor:
    """How many of the span's entries to take, so as to have from `least` to `most` in all; -1 if it is too wide yet."""
    n_tied = tl.minimum(least - span.n_below, span.n_within)
    return tl.where(span.lo == span.hi, n_tied, tl.where(span.n_below + span.n_within <= most, span.n_within, -1))


@triton.jit
def count_entries(scratch: Scratch, span: Span, index: tl.tensor, worker: tl.tensor) -> None:
    """Pass `index` of a selection among the merged entries. The tally must have been cleared in an earlier phase."""
    merged = scratch.merged
    count_bins(merged.codes, merged.kinds, tl.load(merged.header + SIZE), span, scratch.tally, index, worker)


@triton.jit
def classify(code: tl.tensor, kind: tl.tensor, span: Span) -> tuple[tl.tensor, tl.tensor]:
    """Whether each signal is an entry under the span, and whether one within it."""
    return is_entry(kind) & (code < span.lo), is_entry(kind) & (code >= span.lo) & (code <= span.hi)
