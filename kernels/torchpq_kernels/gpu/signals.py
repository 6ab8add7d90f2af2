"""What a level holds: signals sorted by key, one for each key, and how two signals for one key compose.

A signal says what to do with whatever the deeper levels hold for its key. Those of an odd kind carry an entry.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

GAP = tl.constexpr(0)  # nothing: dropped by the next Resolve
LOWER = tl.constexpr(1)  # this priority, or a deeper one if that is less
DELETE = tl.constexpr(2)  # no entry, whatever lies deeper
ASSIGN = tl.constexpr(3)  # this priority, whatever lies deeper
SOLE = tl.constexpr(5)  # this priority, and nothing lies deeper


class Signals(NamedTuple):
    keys: tl.tensor
    codes: tl.tensor
    kinds: tl.tensor
    size: tl.tensor


def new_signals(capacity: int, dtype: torch.dtype, device: torch.device) -> Signals:
    """Uninitialised, the size too."""
    return Signals(
        torch.empty(capacity, dtype=torch.int64, device=device),
        torch.empty(capacity, dtype=dtype, device=device),
        torch.empty(capacity, dtype=torch.uint8, device=device),
        torch.empty(1, dtype=torch.int32, device=device),
    )


@triton.jit
def compose(old_kind: tl.tensor, old: tl.tensor, new_kind: tl.tensor, new: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The kind and code of the one signal that does what the old and then the new would do."""
    lowers = (new_kind == LOWER) & (old_kind & 1 != 0)
    kind = tl.where(lowers, old_kind, tl.where((new_kind == LOWER) & (old_kind == DELETE), ASSIGN, new_kind))
    kind = tl.where(old_kind == SOLE, settle(kind), kind)
    code = tl.where(lowers, tl.minimum(old, new), new)
    return tl.where(new_kind == GAP, old_kind, kind), tl.where(new_kind == GAP, old, code)


@triton.jit
def settle(kind: tl.tensor) -> tl.tensor:
    """What a signal becomes when nothing lies deeper."""
    return tl.where(kind & 1 != 0, SOLE, GAP).to(tl.uint8)


@triton.jit
def store_signals(
    signals: Signals, i: tl.tensor, key: tl.tensor, code: tl.tensor, kind: tl.tensor, mask: tl.tensor
) -> None:
    tl.store(signals.keys + i, key, mask=mask)
    tl.store(signals.codes + i, code, mask=mask)
    tl.store(signals.kinds + i, kind, mask=mask)
