"""The layout of a batch of queues, as the launchers of both backends take it.

Each queue is a ring buffer with its best entry at the head, so a pop only advances the head. Payloads never move: each
entry carries the slot in which its payload is stored. A ring's slots are always a permutation, and those past its last
entry are the free ones.

A large queue on the CPU also has a short side ring with its own slots, which buffers recent pushes.

A payload index is a row of the payload buffers: `queue * n_slots + slot`, or one of the two extra rows after those.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import torch

from .tensors import code_dtype

# The columns of `counts`.
HEAD = 0  # where the ring begins
SIZE = 1
DROPPED = 2  # the entries that were evicted because the queue was full
N_SORTED = 3  # the length of the sorted prefix; unused on a GPU, where rings are always sorted
SIDE_HEAD = 4  # where the side ring begins
SIDE_SIZE = 5  # the entries in the side ring, which SIZE includes
N_COUNTS = 6

# The extra rows of the payload buffers.
DISCARD = 0  # receives the payloads of entries that a push masks out or evicts
BLANK = 1  # zeros, for the padding of a pop
N_EXTRA_ROWS = 2

GRID_BARRIER_SIZE = 32

# Payload indices, as int64. The cpu backend leaves them in an array, because NumPy moves small payloads faster.
Indices: TypeAlias = torch.Tensor | np.ndarray


class Rings(NamedTuple):
    codes: torch.Tensor  # [B, C], integers as wide as the priorities
    slots: torch.Tensor  # int32 [B, C]
    counts: torch.Tensor  # int64 [B, N_COUNTS]
    grid_barriers: torch.Tensor  # int64 [B, GRID_BARRIER_SIZE]: zeros, for a GPU launch of several phases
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


def as_index_tensor(indices: Indices) -> torch.Tensor:
    return torch.from_numpy(indices) if isinstance(indices, np.ndarray) else indices
