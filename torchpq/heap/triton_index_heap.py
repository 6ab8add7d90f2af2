"""`IndexHeap` on Triton kernels."""

import numpy as np
import torch

from torchpq_kernels.gpu.heap import sorted_runs
from torchpq_kernels.search_layout import Entries, Segments
from torchpq_kernels.tensors import Bound

from .._core.inputs import Batch
from .triton_engine import TritonHeap


class TritonIndexHeap:
    """A single heap is a bucket heap. The caller knows its size, so only growth and bounds wait for the device."""

    def __init__(self, batch_size: int, dtype: torch.dtype, device: torch.device, *, largest: bool) -> None:
        self._heap = TritonHeap(batch_size, dtype, device, largest=largest)

    def reserve(self, n: int, segments: Segments | None = None) -> None:
        self._heap.reserve(n)

    def push(self, keys: torch.Tensor | int, priorities: torch.Tensor, segments: Segments | None = None) -> None:
        if isinstance(keys, int):
            self._heap.append(keys, priorities)
        else:
            self._heap.write(Batch(keys, priorities, None), replace=False)

    def take(
        self, k: int, segments: Segments | None = None, *, remove: bool, bound: Bound | None = None
    ) -> tuple[torch.Tensor, torch.Tensor]:
        if bound is not None:
            return self._heap.extract(k, remove, bound)
        return self._heap.extract_padded(k, remove=remove)[:2]

    def list_entries(self, size: int, key_limit: int) -> tuple[torch.Tensor, torch.Tensor]:
        return self.take(size, remove=False)


class SortedRuns:
    """Each heap of a batch is a sorted run. A push merges the listed runs with their new entries into a new buffer."""

    def __init__(self, n_heaps: int, device: torch.device) -> None:
        self._runs = sorted_runs.new_runs(0, device)
        self._starts = np.zeros(n_heaps, np.int64)

    def reserve(self, n: int, segments: Segments | None = None) -> None:
        """A push allocates its own buffer."""

    def push(self, keys: torch.Tensor | int, priorities: torch.Tensor, segments: Segments | None = None) -> None:
        assert segments is not None and isinstance(keys, torch.Tensor)
        heaps, sizes, counts = segments
        entries = Entries(keys, priorities)
        self._runs, self._starts[heaps] = sorted_runs.push(self._runs, self._starts[heaps], sizes, entries, counts)

    def take(
        self, k: int, segments: Segments | None = None, *, remove: bool, bound: Bound | None = None
    ) -> tuple[torch.Tensor, torch.Tensor]:
        assert segments is not None and bound is None
        taken = sorted_runs.take(self._runs, self._starts[segments.heaps], segments.counts)
        if remove:
            self._starts[segments.heaps] += segments.counts
        return taken

    def list_entries(self, size: int, key_limit: int) -> tuple[torch.Tensor, torch.Tensor]:
        return sorted_runs.take(self._runs, self._starts[:1], np.array([size]))
