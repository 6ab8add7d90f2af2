"""BulkUpdate on a short level in one phase: no program waits for another.

Each signal of the batch and of the level computes its own position in the merged level, which is another buffer. No
signal is dropped, because that would take a scan. One that is superseded becomes a gap, which stays until the next
Resolve. So keys may repeat in a short level, and all but the first signal of a key are gaps.
"""

import triton
import triton.language as tl

from ..primitives.codes import largest, to_code
from ..primitives.launch import LANES, kernel
from .batch import Batch, is_present, load_codes, load_rows
from .signals import (
    ASSIGN,
    GAP,
    HAS_DEEPER,
    MAX_SHORT,
    SIZE,
    Signals,
    at_bottom,
    compose,
    load_signals,
    store_signals,
)

_STRIDE = tl.constexpr(MAX_SHORT // LANES.value)  # between the level's splitters, of which each lane loads one
ROWS = tl.constexpr(LANES.value // _STRIDE.value)  # the keys of the batch that a program places
_MOVED_BITS = tl.constexpr(6)
MOVED = tl.constexpr(2**_MOVED_BITS.value)  # the signals of the level that a program moves at a time
_COLUMNS = tl.constexpr(4)  # the keys of the batch that a lane loads at a time
_SPLITTER_SHIFT = tl.constexpr(16)  # a row's count of splitters shares a reduction with its count of smaller keys


@triton.jit
def _count_smaller(batch: Batch, start: tl.tensor, row_keys: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Compares the rows from `start` on with the whole batch.

    Returns each lane's counts: of the keys below each row, of other programs' keys that equal one, and of all keys.
    """
    n_smaller = tl.zeros((ROWS, LANES), tl.int32)
    n_repeats = tl.zeros((LANES,), tl.int32)
    n_present = tl.zeros((LANES,), tl.int32)
    for first in range(0, batch.n, _COLUMNS * LANES):
        loaded: tl.tuple = ()
        for offset in tl.static_range(_COLUMNS):
            loaded += (load_rows(batch, first + offset * LANES + tl.arange(0, LANES)),)
        for offset in tl.static_range(_COLUMNS):
            column = first + offset * LANES + tl.arange(0, LANES)
            present = is_present(batch, loaded[offset])
            others = tl.where(present, loaded[offset].keys, largest(tl.int64))[None, :]
            n_smaller += others < row_keys[:, None]
            is_equal = tl.max((others == row_keys[:, None]).to(tl.int32), 0) != 0
            n_repeats += is_equal & present & (column // ROWS != start // ROWS)
            n_present += present
    return n_smaller, n_repeats, n_present


@triton.jit
def _rank_among_repeats(batch: Batch, start: tl.tensor, row_keys: tl.tensor) -> tl.tensor:
    """How many rows with the same key come before each. The one that counts comes first: the best, or the latest."""
    rows = (start + tl.arange(0, ROWS))[:, None]
    compares_codes = batch.kind != ASSIGN
    row_codes = tl.where(compares_codes, load_codes(batch, rows, rows < batch.n), 0)
    n_ahead = tl.zeros((ROWS, LANES), tl.int32)
    for first in range(0, batch.n, LANES):
        column = first + tl.arange(0, LANES)
        others = load_rows(batch, column)
        code = tl.where(compares_codes, load_codes(batch, column, others.inside), 0)[None, :]
        wins = (code < row_codes) | ((code == row_codes) & (column[None, :] > rows))
        n_ahead += is_present(batch, others)[None, :] & (others.keys[None, :] == row_keys[:, None]) & wins
    return tl.sum(n_ahead, 1)


@triton.jit
def _place_rows(batch: Batch, level: Signals, out: Signals, start: tl.tensor) -> None:
    """Places `ROWS` signals of the batch. The lanes of a row search the level between two splitters, a signal each."""
    lane = tl.arange(0, LANES)
    row = lane // _STRIDE
    size = tl.load(level.header + SIZE)
    has_deeper = tl.load(level.header + HAS_DEEPER)
    own = load_rows(batch, start + row)
    peers = load_rows(batch, start + lane % ROWS)
    priority = tl.load(batch.priorities + start + row, mask=own.inside, other=0)
    at = lane * _STRIDE + (_STRIDE - 1)
    splitter = tl.load(level.keys + at, mask=at < size, other=largest(tl.int64))
    key = own.keys
    present = is_present(batch, own)
    row_keys = tl.gather(peers.keys, tl.arange(0, ROWS), 0)
    n_smaller, n_repeats, n_present = _count_smaller(batch, start, row_keys)
    n_repeats += present & is_present(batch, peers) & (peers.keys == key) & (lane % ROWS != row)
    is_past = (splitter[None, :] < row_keys[:, None]).to(tl.int32)
    counts = tl.gather(tl.sum(n_smaller + (is_past << _SPLITTER_SHIFT), 1), row, 0)
    at = (counts >> _SPLITTER_SHIFT) * _STRIDE + lane % _STRIDE
    previous = tl.load(level.keys + at - 1, mask=(at > 0) & (at <= size), other=0)
    old_key, old_code, old_kind = load_signals(level, at, at < size)
    is_lower_bound = ((at == 0) | (previous < key)) & ((at == size) | ((at < size) & (old_key >= key)))
    n_ahead = tl.zeros((LANES,), tl.int32)
    if tl.sum(n_repeats) > 0:
        n_ahead = tl.gather(_rank_among_repeats(batch, start, row_keys), row, 0)
    code = to_code(priority, batch.largest_first)
    kind, code = compose(tl.where(old_key == key, old_kind, GAP), old_code, batch.kind.to(tl.uint8), code)
    kind = tl.where(n_ahead > 0, GAP, tl.where(has_deeper != 0, kind, at_bottom(kind)))
    position = at + (counts & 2**_SPLITTER_SHIFT - 1) + n_ahead
    store_signals(out, position, key, code, kind, present & is_lower_bound)
    if start == 0:
        tl.store(out.header + SIZE, size + tl.sum(n_present))
        tl.store(out.header + HAS_DEEPER, has_deeper)


@triton.jit
def _move_signals(batch: Batch, level: Signals, out: Signals, start: tl.tensor, size: tl.tensor) -> None:
    """Moves `MOVED` signals of the level. Each key of the batch finds its place among them, in a histogram."""
    i = start + tl.arange(0, MOVED)
    key, code, kind = load_signals(level, i, i < size)
    last = tl.minimum(start + MOVED, size) - 1
    bins = tl.zeros((2 * MOVED,), tl.int32)  # for each signal, the keys just below its own, and those equal to it
    for first in range(0, batch.n, _COLUMNS * LANES):
        rows = load_rows(batch, first + tl.arange(0, _COLUMNS * LANES))
        new = rows.keys
        at = tl.zeros(new.shape, tl.int32) + start
        for step in tl.static_range(1, _MOVED_BITS + 1):
            probe = tl.load(level.keys + tl.minimum(at + ((MOVED >> step) - 1), last))
            at += tl.where(probe < new, MOVED >> step, 0)
        found = tl.load(level.keys + tl.minimum(at, last))
        bins += tl.histogram(
            2 * (at - start) + (found == new).to(tl.int32), 2 * MOVED, mask=is_present(batch, rows) & (new <= found)
        )
    n_below, n_equal = tl.split(tl.reshape(bins, (MOVED, 2)))
    store_signals(out, i + tl.cumsum(n_below + n_equal, 0), key, code, tl.where(n_equal > 0, GAP, kind), i < size)


@kernel()
def short_update_kernel(
    keys: tl.tensor,
    priorities: tl.tensor,
    mask: tl.tensor,
    masked: tl.tensor,
    n: tl.tensor,
    kind: tl.tensor,
    num_keys: tl.tensor,
    largest_first: tl.tensor,
    n_placing: tl.tensor,
    level: Signals,
    out: Signals,
) -> None:
    """Merges a batch and `level` into `out`. The first `n_placing` programs move the batch, and the rest the level."""
    batch = Batch(keys, priorities, mask.to(tl.pointer_type(tl.uint8)), masked, n, kind, num_keys, largest_first)
    if tl.program_id(0) < n_placing:
        _place_rows(batch, level, out, tl.program_id(0) * ROWS)
    else:
        size = tl.load(level.header + SIZE)
        for start in range((tl.program_id(0) - n_placing) * MOVED, size, (tl.num_programs(0) - n_placing) * MOVED):
            _move_signals(batch, level, out, tl.cast(start, tl.int32), size)
