"""What the host knows of a search's problems. It is all in arrays, so that no step loops over them in Python."""

import math

import numpy as np
import torch

from torchpq_kernels import search_layout as layout

from .results import to_host


class Problems:
    """The counters on the device, and the host's copy of them. `sizes` and `latest` have a row for each active one."""

    def __init__(self, n: int, device: torch.device) -> None:
        self.active = np.arange(n)
        self.sizes = np.zeros(n, np.int64)  # of the open lists
        self.final = np.zeros((n, layout.N_COLUMNS), np.int64)  # the counters of the problems that are finished
        self.final.view(np.float64)[:, layout.BEST] = math.inf
        self.latest = self.final.copy()
        self.counters = torch.from_numpy(self.final.copy()).to(device)
        self.faults = 0

    def read_counters(self) -> np.ndarray:
        """Waits for the device. Returns how much each counter has grown."""
        counters = to_host(self.counters)
        earlier = self.latest
        self.latest = counters.take(self.active, 0)
        self.faults = counters.item(layout.FAULTS)
        return self.latest - earlier

    def floats(self, column: int) -> np.ndarray:
        return self.latest.view(np.float64)[:, column]

    def may_improve(self) -> np.ndarray:
        """Which problems had an entry in their latest extraction that may lead to a cheaper goal."""
        floats = self.latest.view(np.float64)
        return floats[:, layout.FIRST_F] < floats[:, layout.BEST]

    def keep(self, stays: np.ndarray) -> None:
        """Finishes the other problems."""
        if np.count_nonzero(stays) < len(stays):
            self.final[self.active] = self.latest
            self.active = self.active[stays]
            self.sizes = self.sizes[stays]
            self.latest = self.latest[stays]
