"""A queue's order on Numba kernels: the CPU heap's levels, with no table of keys."""

import numpy as np
import torch

from torchpq_kernels.cpu.heap.levels import N_STORED, STATE_SIZE
from torchpq_kernels.cpu.queue import entries

from .._core.backend import check_size
from .ranking import Ranking

_GROWTH = 4  # memory that is not yet written to costs nothing


class CpuRanking:
    def __init__(self, dtype: torch.dtype, largest: bool) -> None:
        self._dtype = np.dtype(str(dtype).removeprefix("torch."))
        self._largest = bool(largest)
        self._room = 0
        self._entries = self._new_entries(self._room)
        self._state = np.zeros(STATE_SIZE, np.int64)
        self._one = np.empty(1, self._dtype)
        self._words = self._state.data  # a memoryview: yields plain integers, which are faster than NumPy's

    def reserve(self, n: int) -> None:
        n_stored = self._words[N_STORED]
        if n_stored + n > self._room:
            check_size(n_stored + n, "entries")
            room = max(n_stored + n, _GROWTH * self._room)
            grown = self._new_entries(room)
            n_rows = n_stored * (len(grown) // room)
            grown[:n_rows] = self._entries[:n_rows]
            self._entries = grown
            self._room = room

    def _new_entries(self, room: int) -> np.ndarray:
        """A priority of 32 bits shares a word with its place."""
        return np.empty((room, 1) if self._dtype.itemsize == 4 else 2 * room, np.int64)

    def append(self, first_place: int, priorities: torch.Tensor) -> None:
        if priorities.numel() == 1:  # cheaper than making an array
            array = self._one
            self._one[0] = priorities.item()
        else:
            array = priorities.numpy()
        entries.append(self._entries, self._state, first_place, array, self._largest)

    def take(self, k: int, remove: bool) -> tuple[torch.Tensor, torch.Tensor]:
        places = np.empty(k, np.int64)
        priorities = np.empty(k, self._dtype)
        entries.extract(self._entries, self._state, places, priorities, self._largest, remove)
        return torch.from_numpy(places), torch.from_numpy(priorities)

    def entries(self, n_held: int, n_places: int) -> tuple[torch.Tensor, torch.Tensor]:
        priorities = np.empty(n_places, self._dtype)
        held = np.zeros(n_places, np.bool_)
        entries.spread(self._entries, n_held, self._largest, priorities, held)
        places = np.flatnonzero(held)
        return torch.from_numpy(places), torch.from_numpy(priorities[places])


def new_ranking(batch_size: int, dtype: torch.dtype, device: torch.device, largest: bool) -> Ranking:
    return CpuRanking(dtype, largest)
