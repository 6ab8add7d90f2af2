"""The rows of an update as a kernel reads them; and direct addressing, which orders a dense batch with no sort."""

from typing import NamedTuple

import triton
import triton.language as tl

from ..primitives.codes import largest, to_code
from ..primitives.launch import Buffer
from ..primitives.phases import TILE, even_share
from .signals import ASSIGN, GAP, LOWER, SIZE, Signals, is_allowed, store_signals

# The passes of direct addressing.
_CLEAR = tl.constexpr(0)
_SCATTER = tl.constexpr(1)
N_DIRECT_PASSES = tl.constexpr(3)


class Batch(NamedTuple):
    keys: Buffer
    priorities: Buffer
    mask: Buffer
    masked: tl.tensor
    n: tl.tensor
    kind: tl.tensor
    num_keys: tl.tensor  # 0 if any key is allowed
    largest_first: tl.tensor


class Rows(NamedTuple):
    """Rows as they were loaded. They are checked separately, so that several loads can overlap."""

    keys: tl.tensor
    flags: tl.tensor
    inside: tl.tensor


@triton.jit
def load_rows(batch: Batch, i: tl.tensor) -> Rows:
    key = tl.load(batch.keys + i, mask=i < batch.n, other=0)
    return Rows(key, tl.load(batch.mask + i, mask=(i < batch.n) & (batch.masked != 0), other=1), i < batch.n)


@triton.jit
def is_present(batch: Batch, rows: Rows) -> tl.tensor:
    return rows.inside & (rows.flags != 0) & is_allowed(rows.keys, batch.num_keys)


@triton.jit
def load_codes(batch: Batch, i: tl.tensor, mask: tl.tensor) -> tl.tensor:
    return to_code(tl.load(batch.priorities + i, mask=mask, other=0), batch.largest_first)


@triton.jit
def address_directly(batch: Batch, out: Signals, index: tl.tensor, worker: tl.tensor) -> None:
    """Runs pass `index` of making a signal for every allowed key, which is a gap if the batch lacks that key.

    Until the last pass, `out` holds each key's latest row in place of the key, and its least code.
    """
    lo, hi = even_share(tl.where(index == _SCATTER, batch.n, batch.num_keys), worker)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        if index <= _CLEAR:
            tl.store(out.keys + i, -1, mask=i < hi)
            tl.store(out.codes + i, largest(out.codes.dtype.element_ty), mask=i < hi)
        elif index <= _SCATTER:
            rows = load_rows(batch, i)
            code = load_codes(batch, i, i < hi)
            present = is_present(batch, rows)
            tl.atomic_max(out.keys + rows.keys, i.to(tl.int64), mask=present, sem="relaxed")
            tl.atomic_min(out.codes + rows.keys, code, mask=present & (batch.kind == LOWER), sem="relaxed")
        else:
            latest = tl.load(out.keys + i, mask=i < hi, other=-1)
            least = tl.load(out.codes + i, mask=i < hi, other=0)
            is_assigned = (latest >= 0) & (batch.kind == ASSIGN)
            code = tl.where(is_assigned, load_codes(batch, latest, is_assigned), least)
            tl.debug_barrier()
            store_signals(out, i, i, code, tl.where(latest >= 0, batch.kind, GAP), i < hi)
    tl.store(out.header + SIZE, batch.num_keys, mask=worker == 0)
