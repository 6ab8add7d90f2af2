"""What a level holds: signals sorted by key, and how two signals for one key compose.

A signal says what to do with whatever the deeper levels hold for its key. Those of an odd kind carry an entry.
Only the first signal of a key counts, and any others are gaps.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ..primitives.codes import to_unsigned
from ..primitives.launch import LANES, Buffer

GAP = tl.constexpr(0)  # nothing: dropped when the level is next rewritten
LOWER = tl.constexpr(1)  # this priority, or a deeper one if that is less
DELETE = tl.constexpr(2)  # no entry, whatever lies deeper
ASSIGN = tl.constexpr(3)  # this priority, whatever lies deeper
SOLE = tl.constexpr(5)  # this priority, and nothing lies deeper

# The words of a header: the number of signals, and whether any deeper level may hold one.
SIZE = tl.constexpr(0)
HAS_DEEPER = tl.constexpr(1)

MAX_SHORT = 32 * LANES.value  # the most signals in a short level, so that a lane's share fits a bitmap of one word
GROUP = tl.constexpr(4)  # the signals whose kinds fill a word. A short level's buffers hold whole groups.


class Signals(NamedTuple):
    keys: Buffer
    codes: Buffer
    kinds: Buffer
    header: Buffer


def new_signals(capacity: int, dtype: torch.dtype, device: torch.device) -> Signals:
    """Allocates signals. They are uninitialised, and so is the header."""
    return Signals(
        torch.empty(capacity, dtype=torch.int64, device=device),
        torch.empty(capacity, dtype=dtype, device=device),
        torch.empty(capacity, dtype=torch.uint8, device=device),
        torch.empty(2, dtype=torch.int32, device=device),
    )


@triton.jit
def is_entry(kind: tl.tensor) -> tl.tensor:
    return kind & 1 != 0


@triton.jit
def is_allowed(key: tl.tensor, num_keys: tl.tensor) -> tl.tensor:
    """Whether the key is in `range(num_keys)`. If that is 0, any key is."""
    return to_unsigned(key) <= to_unsigned(num_keys.to(tl.int64) - 1)


@triton.jit
def compose(old_kind: tl.tensor, old: tl.tensor, new_kind: tl.tensor, new: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The kind and code of the one signal that does what the old and then the new would do."""
    lowers = (new_kind == LOWER) & is_entry(old_kind)
    kind = tl.where(lowers, old_kind, tl.where((new_kind == LOWER) & (old_kind == DELETE), ASSIGN, new_kind))
    kind = tl.where(old_kind == SOLE, at_bottom(kind), kind)
    code = tl.where(lowers, tl.minimum(old, new), new)
    return tl.where(new_kind == GAP, old_kind, kind), tl.where(new_kind == GAP, old, code)


@triton.jit
def at_bottom(kind: tl.tensor) -> tl.tensor:
    """What a signal becomes in the deepest occupied level: an entry becomes SOLE, and a delete is dropped."""
    return tl.where(is_entry(kind), SOLE, GAP).to(tl.uint8)


@triton.jit
def extracted(kind: tl.tensor) -> tl.tensor:
    """What an entry leaves behind: a delete signal, if an older copy may lie deeper."""
    return tl.where(kind == SOLE, GAP, DELETE).to(tl.uint8)


@triton.jit
def load_signals(signals: Signals, i: tl.tensor, mask: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    key = tl.load(signals.keys + i, mask=mask, other=0)
    code = tl.load(signals.codes + i, mask=mask, other=0)
    return key, code, tl.load(signals.kinds + i, mask=mask, other=GAP)


@triton.jit
def store_signals(
    signals: Signals, i: tl.tensor, key: tl.tensor, code: tl.tensor, kind: tl.tensor, mask: tl.tensor
) -> None:
    tl.store(signals.keys + i, key, mask=mask)
    tl.store(signals.codes + i, code, mask=mask)
    tl.store(signals.kinds + i, kind, mask=mask)
