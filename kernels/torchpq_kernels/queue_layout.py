"""The layout of a batch of queues, as the launchers of both backends take it.

Each queue is a ring buffer with its best entry at the head, so a pop only advances the head. Payloads never move: each
entry carries the slot in which its payload is stored. A ring's slots are always a permutation, and those past its last
entry are the free ones.

A large queue on the CPU also has a short side ring with its own slots, which buffers recent pushes.

A payload index is a row of the payload's storage: `queue * n_slots + slot`. One more row after those holds zeros, for
the padding of a pop.
"""

from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import torch

from .tensors import code_dtype

# The columns of `counts`. A GPU's rings are always sorted, and use the first three.
HEAD = 0  # where the ring begins
SIZE = 1
DROPPED = 2  # the entries that were evicted or rejected because the queue was full
N_SORTED = 3  # the length of the sorted prefix
SIDE_HEAD = 4  # where the side ring begins
SIDE_SIZE = 5  # the entries in the side ring, which SIZE includes
STAYS_SORTED = 6  # the queue is kept sorted while this exceeds its room; an eviction sets it, and pushes lower it
N_COUNTS = 8

GRID_BARRIER_SIZE = 32
MAX_GRID_BARRIERS = 256  # more queues than this get one program each

# The cpu backend leaves payload indices and payloads in arrays, because NumPy's calls are cheaper.
Indices: TypeAlias = torch.Tensor | np.ndarray
Rows: TypeAlias = torch.Tensor | np.ndarray
# One tensor of a push's payload, as `as_words` gives it: its storage, and its contiguous rows `[B or 1, K or 1, ...]`.
Move: TypeAlias = tuple[Rows, Rows]


class Rings(NamedTuple):
    codes: torch.Tensor  # [B, C], integers as wide as the priorities
    slots: torch.Tensor  # int32 [B, C]
    counts: torch.Tensor  # int64 [B, N_COUNTS]
    worst: torch.Tensor  # [B]: the worst priority in each queue that is not empty; on a GPU, in each that is full
    words: torch.Tensor  # int64 rows of GRID_BARRIER_SIZE, for a GPU: the marks of the latest push, and grid barriers
    side_codes: torch.Tensor  # [B, S], where S may be 0
    side_slots: torch.Tensor

    def count_payload_rows(self) -> int:
        return self.slots.numel() + self.side_slots.numel() + 1


class Offers(NamedTuple):
    """The entries of a push. Each tensor may have any strides."""

    priorities: torch.Tensor  # [B, K], in the queues' dtype or half precision; with `queues`, [1, K] in that dtype
    mask: torch.Tensor | None  # [B or 1, K or 1]
    queues: torch.Tensor | None  # int64 [K], contiguous: the index, or each entry's queue. Any out of range is skipped.


class Push(Protocol):
    """A push that has been prepared."""

    def may_have_faults(self) -> bool:
        """Returns False if no priority is NaN and no index is out of range, under the mask.

        It may wait for the device.
        """

    def apply(self) -> None:
        """Inserts the entries, and copies the payloads of those that are kept."""

    def finish(self) -> None:
        """Completes an `apply` that was cut short, if that had changed anything."""


class Popped(NamedTuple):
    priorities: torch.Tensor  # [B, k]
    payload_indices: torch.Tensor  # int64 [B, k]
    valid: torch.Tensor  # bool [B, k]


def new_rings(n_queues: int, capacity: int, dtype: torch.dtype, device: torch.device, n_side: int = 0) -> Rings:
    n_barriers = min(n_queues, MAX_GRID_BARRIERS)
    return Rings(
        codes=torch.zeros(n_queues, capacity, dtype=code_dtype(dtype), device=device),
        slots=torch.arange(capacity, dtype=torch.int32, device=device).repeat(n_queues, 1),
        counts=torch.zeros(n_queues, N_COUNTS, dtype=torch.int64, device=device),
        worst=torch.zeros(n_queues, dtype=dtype, device=device),
        words=torch.zeros(1 + n_barriers, GRID_BARRIER_SIZE, dtype=torch.int64, device=device),
        side_codes=torch.zeros(n_queues, n_side, dtype=code_dtype(dtype), device=device),
        side_slots=torch.arange(capacity, capacity + n_side, dtype=torch.int32, device=device).repeat(n_queues, 1),
    )


def as_index_tensor(indices: Indices) -> torch.Tensor:
    return torch.from_numpy(indices) if isinstance(indices, np.ndarray) else indices
