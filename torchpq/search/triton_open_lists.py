"""Open lists on Triton kernels."""

import numpy as np
import torch

from torchpq_kernels.gpu.search import open_lists
from torchpq_kernels.nodes import Entries

from .._core.inputs import Batch
from .._core.streams import CallingStream
from ..heap.triton_engine import TritonHeap
from .open_lists import OpenLists

_PUSHED_A_TAKEN = 4  # about how many entries an expanded state adds


class OneHeap:
    """A single search, which may be vast, has the bucket heap."""

    def __init__(self, batch_size: int, device: torch.device) -> None:
        self._heap = TritonHeap(_PUSHED_A_TAKEN * batch_size, torch.float64, device)
        self._device = device

    def push(self, problems: np.ndarray, sizes: np.ndarray, entries: Entries, counts: np.ndarray) -> None:
        with CallingStream(self._device):
            self._heap.reserve(len(entries.keys))
            self._heap.write(Batch(entries.keys, entries.f, None), replace=False)

    def take(self, problems: np.ndarray, counts: np.ndarray) -> Entries:
        with CallingStream(self._device):
            keys, f, _ = self._heap.extract_padded(int(counts[0]))
        return Entries(keys, f)


class SortedRuns:
    """Many searches, or a beam, have a sorted run each. A push rewrites those of the unfinished problems."""

    def __init__(self, n_problems: int, device: torch.device) -> None:
        self._lists = open_lists.new_lists(0, device)
        self._starts = np.zeros(n_problems, np.int64)

    def push(self, problems: np.ndarray, sizes: np.ndarray, entries: Entries, counts: np.ndarray) -> None:
        self._lists, self._starts[problems] = open_lists.push(
            self._lists, self._starts[problems], sizes, entries, counts
        )

    def take(self, problems: np.ndarray, counts: np.ndarray) -> Entries:
        taken = open_lists.take(self._lists, self._starts[problems], counts)
        self._starts[problems] += counts
        return taken


def new_open_lists(device: torch.device, n_problems: int, batch_size: int, is_beam: bool) -> OpenLists:
    return OneHeap(batch_size, device) if n_problems == 1 and not is_beam else SortedRuns(n_problems, device)
