"""Heaps whose keys are distinct indices that never change priority, so they need no table and no delete signals.

A `PriorityQueue` has one, whose keys are rows of its payload buffers. A search has one as each problem's open list.
"""

from typing import Protocol

import torch

from torchpq_kernels.queue_layout import Indices
from torchpq_kernels.search_layout import Segments
from torchpq_kernels.tensors import Bound


class IndexHeap(Protocol):
    """One heap, or a batch of heaps of which each call serves any number in the same number of launches.

    Entries leave in ascending order of (priority, key). The caller never asks for more entries than there are. A call
    on a batch takes `segments`, which say how its entries are divided among the heaps.
    """

    def push(self, keys: torch.Tensor | int, priorities: torch.Tensor, segments: Segments | None = None) -> None:
        """Adds entries. An integer stands for consecutive keys from that one on, which are above all earlier keys. A
        tensor of keys descends, and is below them.

        Heaps that `segments` does not list are finished, and may be dropped. A listed size of 0 empties a heap first.
        """

    def take(self, k: int, segments: Segments | None = None, *, remove: bool) -> tuple[Indices, torch.Tensor]:
        """The keys and priorities of the best `k` entries, in order."""


class SingleIndexHeap(IndexHeap, Protocol):
    """A call that fails or is interrupted has made its whole change, or none."""

    def size(self) -> int: ...

    def count_within(self, k: int, bound: Bound) -> int:
        """The number of entries within the bound, or `k` if that is less."""

    def list_entries(self, key_limit: int) -> tuple[torch.Tensor, torch.Tensor]:
        """Lists all entries, whose keys must be in `range(key_limit)`. Equal priorities are in order of key."""


def new_index_heap(
    backend: str, batch_size: int, dtype: torch.dtype, device: torch.device, *, largest: bool = False
) -> SingleIndexHeap:
    """A single heap. If priorities have 32 bits, so must keys, because the cpu backend packs both into one word."""
    if backend == "triton":
        from .triton_index_heap import TritonIndexHeap

        return TritonIndexHeap(batch_size, dtype, device, largest=largest)
    from .cpu_index_heap import CpuIndexHeap

    return CpuIndexHeap(1, dtype, largest=largest)


def new_index_heaps(backend: str, n_heaps: int, device: torch.device) -> IndexHeap:
    """A batch of heaps with float64 priorities."""
    if backend == "triton":
        from .triton_index_heap import SortedRuns

        return SortedRuns(n_heaps, device)
    from .cpu_index_heap import CpuIndexHeap

    return CpuIndexHeap(n_heaps, torch.float64, largest=False)
