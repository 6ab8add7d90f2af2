"""The state of a batch of queues, as the launchers of both backends take it.

Each queue is a ring of entries, best first from its head, so a pop only moves the head. An entry's slot says
where its payload lies. A ring's slots are always a permutation: those past its last entry are the free ones.

A large queue on the CPU has a side ring too, with slots of its own, for the entries that came since it was last merged.

A place is a row of the payload's storage: `queue * n_slots + slot`, or one of the two rows that follow those.
"""

from typing import NamedTuple

import torch

from .tensors import code_dtype

# The columns of `counts`.
HEAD = 0  # where the ring begins
SIZE = 1
DROPPED = 2  # the entries that were let go for lack of room
N_SORTED = 3  # the entries at the front that are in order; unused on a GPU, which keeps all so
SIDE_HEAD = 4  # these two are the side ring's, whose entries count in SIZE too
SIDE_SIZE = 5
N_COUNTS = 6

# The rows that follow the queues' places.
DISCARD = 0  # takes the payload that a push does not keep
BLANK = 1  # zeros, for the padding of a pop
N_EXTRA_ROWS = 2

GRID_BARRIER_SIZE = 32


class Rings(NamedTuple):
    codes: torch.Tensor  # [B, C], integers as wide as the priorities
    slots: torch.Tensor  # int32 [B, C]
    counts: torch.Tensor  # int64 [B, N_COUNTS]
    grid_barriers: torch.Tensor  # int64 [B, GATE_SIZE]: zeros, for a GPU launch of several phases
    side_codes: torch.Tensor  # [B, S], where S may be 0
    side_slots: torch.Tensor

    def count_payload_rows(self) -> int:
        return self.slots.numel() + self.side_slots.numel() + N_EXTRA_ROWS


class Popped(NamedTuple):
    priorities: torch.Tensor  # [B, k]
    payload_indices: torch.Tensor  # int64 [B, k]
    valid: torch.Tensor  # bool [B, k]


def new_rings(n_queues: int, capacity: int, dtype: torch.dtype, device: torch.device, n_side: int = 0) -> Rings:
    return Rings(
        torch.zeros(n_queues, capacity, dtype=code_dtype(dtype), device=device),
        torch.arange(capacity, dtype=torch.int32, device=device).repeat(n_queues, 1),
        torch.zeros(n_queues, N_COUNTS, dtype=torch.int64, device=device),
        torch.zeros(n_queues, GRID_BARRIER_SIZE, dtype=torch.int64, device=device),
        torch.zeros(n_queues, n_side, dtype=code_dtype(dtype), device=device),
        torch.arange(capacity, capacity + n_side, dtype=torch.int32, device=device).repeat(n_queues, 1),
    )


def new_popped(rings: Rings, k: int, dtype: torch.dtype) -> Popped:
    counts = rings.counts
    shape = counts.shape[0], k
    return Popped(
        counts.new_empty(shape, dtype=dtype), counts.new_empty(shape), counts.new_empty(shape, dtype=torch.bool)
    )
