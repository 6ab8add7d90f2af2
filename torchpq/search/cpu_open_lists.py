"""Open lists on Numba kernels: the levels of a heap for each problem, in regions of one array."""

import numpy as np
import torch

from torchpq_kernels.cpu.heap.levels import N_POSTED, N_STORED, STATE_SIZE, TOP
from torchpq_kernels.cpu.search import open_lists
from torchpq_kernels.nodes import Entries

from .open_lists import OpenLists

_LEAST_ROOM = 64
_GROWTH = 2  # memory that is not yet written to costs nothing


class CpuOpenLists:
    def __init__(self, n_problems: int) -> None:
        self._states = np.zeros((n_problems, STATE_SIZE), np.int64)
        self._starts = np.zeros(n_problems, np.int64)
        self._rooms = np.zeros(n_problems, np.int64)
        self._pairs = np.empty(0, np.int64)
        self._n_used = 0

    def _make_room(self, problems: np.ndarray, needed: np.ndarray) -> None:
        """Moves the lists that are too short to the end of the array, or if it is full, all lists to a new one."""
        short = needed > self._rooms[problems]
        if not short.any():
            return
        moved = problems[short]
        pairs = self._pairs
        self._rooms[moved] = _GROWTH * needed[short] + _LEAST_ROOM
        if 2 * (self._n_used + self._rooms[moved].sum()) > len(pairs):
            moved = problems
            self._n_used = 0
            pairs = np.empty(2 * _GROWTH * self._rooms[moved].sum(), np.int64)
        ends = self._n_used + np.cumsum(self._rooms[moved])
        open_lists.relocate(self._pairs, self._starts, self._states, moved, pairs, ends - self._rooms[moved])
        self._pairs = pairs
        self._n_used = int(ends[-1])

    def push(self, problems: np.ndarray, sizes: np.ndarray, entries: Entries, counts: np.ndarray) -> None:
        if not sizes.all():
            self._states[problems[sizes == 0, None], [N_STORED, N_POSTED, TOP]] = 0
        self._make_room(problems, sizes + counts)
        open_lists.push(
            self._pairs, self._starts, self._states, problems, counts, entries.keys.numpy(), entries.f.numpy()
        )

    def take(self, problems: np.ndarray, counts: np.ndarray) -> Entries:
        keys = np.empty(n := counts.sum(), np.int64)
        f = np.empty(n, np.float64)
        open_lists.take(self._pairs, self._starts, self._states, problems, counts, keys, f)
        return Entries(torch.from_numpy(keys), torch.from_numpy(f))


def new_open_lists(device: torch.device, n_problems: int, batch_size: int, is_beam: bool) -> OpenLists:
    return CpuOpenLists(n_problems)
