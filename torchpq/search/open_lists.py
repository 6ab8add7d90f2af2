"""The open lists of a batch of problems. Each call serves any number of them in the same number of launches."""

from typing import Protocol

import numpy as np
import torch

from torchpq_kernels.nodes import Entries

from .._core.backend import driver


class OpenLists(Protocol):
    """Entries leave in ascending order of (f, key). The caller keeps the sizes, and names problems in order."""

    def push(self, problems: np.ndarray, sizes: np.ndarray, entries: Entries, counts: np.ndarray) -> None:
        """Adds `counts` entries to lists of these `sizes`. A size of 0 empties a list first; other lists go."""

    def take(self, problems: np.ndarray, counts: np.ndarray) -> Entries:
        """Removes the least `counts` entries of each."""


def new_open_lists(backend: str, device: torch.device, n_problems: int, batch_size: int, is_beam: bool) -> OpenLists:
    return driver("torchpq.search", "open_lists", backend).new_open_lists(device, n_problems, batch_size, is_beam)
