"""`IndexHeap` on Triton kernels."""

import numpy as np
import torch

from torchpq_kernels.gpu.heap import sorted_runs
from torchpq_kernels.search_layout import Entries, Segments

from .triton_engine import TritonHeap


class TritonIndexHeap(TritonHeap):
    """A single index heap, as a bucket heap. It knows its size, so only bounds wait for the device."""

    def _count_signals(self) -> int:
        """Returns the size, because its only signals are its entries."""
        return self.size()

    def push(self, keys: torch.Tensor | int, priorities: torch.Tensor, segments: Segments | None = None) -> None:
        self._max_signals = size = self.size()
        n = priorities.shape[0]
        self._open(n, 0).concatenate(keys, priorities)
        self._known_size = size + n

    def take(self, k: int, segments: Segments | None = None, *, remove: bool) -> tuple[torch.Tensor, torch.Tensor]:
        return self.extract_padded(k, remove=remove)[:2]

    def list_entries(self, key_limit: int) -> tuple[torch.Tensor, torch.Tensor]:
        return self.take(self.size(), remove=False)


class SortedRuns:
    """A batch of heaps, each a sorted run. A push merges the listed runs with their new entries into a new buffer."""

    def __init__(self, n_heaps: int, device: torch.device) -> None:
        self._runs = sorted_runs.new_runs(0, device)
        self._starts = np.zeros(n_heaps, np.int64)

    def push(self, keys: torch.Tensor | int, priorities: torch.Tensor, segments: Segments | None = None) -> None:
        assert segments is not None and isinstance(keys, torch.Tensor)
        heaps, sizes, counts = segments
        entries = Entries(keys, priorities)
        self._runs, self._starts[heaps] = sorted_runs.push(self._runs, self._starts[heaps], sizes, entries, counts)

    def take(self, k: int, segments: Segments | None = None, *, remove: bool) -> tuple[torch.Tensor, torch.Tensor]:
        assert segments is not None
        taken = sorted_runs.take(self._runs, self._starts[segments.heaps], segments.counts)
        if remove:
            self._starts[segments.heaps] += segments.counts
        return taken
