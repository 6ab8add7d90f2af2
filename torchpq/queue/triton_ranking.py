"""A queue's order on Triton kernels. The host knows the size, so nothing waits but growing."""

import torch

from ..heap.triton_engine import TritonHeap
from .ranking import Ranking


class TritonRanking:
    def __init__(self, batch_size: int, dtype: torch.dtype, device: torch.device, largest: bool) -> None:
        self._heap = TritonHeap(batch_size, dtype, device)
        self._largest = largest

    def _turned(self, priorities: torch.Tensor) -> torch.Tensor:
        if not self._largest:
            return priorities
        return 0 - priorities if priorities.is_floating_point() else ~priorities

    def reserve(self, n: int) -> None:
        self._heap.reserve(n)

    def append(self, first_place: int, priorities: torch.Tensor) -> None:
        self._heap.append(first_place, self._turned(priorities))

    def take(self, k: int, remove: bool) -> tuple[torch.Tensor, torch.Tensor]:
        places, priorities = self._heap.extract(k, remove)
        return places, self._turned(priorities)

    def entries(self, n_held: int, n_places: int) -> tuple[torch.Tensor, torch.Tensor]:
        return self.take(n_held, remove=False)


def new_ranking(batch_size: int, dtype: torch.dtype, device: torch.device, largest: bool) -> Ranking:
    return TritonRanking(batch_size, dtype, device, largest)
