"""The order of a `PriorityQueue`'s entries: a bucket heap whose keys are places, which are new at every push."""

from typing import Protocol

import torch

from .._core.backend import driver


class Ranking(Protocol):
    """Callers reserve room before an append, and never ask for more entries than there are."""

    def reserve(self, n: int) -> None:
        """Allocates what an append of `n` needs. The contents are untouched, so a failure here loses nothing."""

    def append(self, first_place: int, priorities: torch.Tensor) -> None: ...

    def take(self, k: int, remove: bool) -> tuple[torch.Tensor, torch.Tensor]:
        """The places and priorities of the best `k`, in order. Of equal priorities, the least place is first."""

    def entries(self, n_held: int, n_places: int) -> tuple[torch.Tensor, torch.Tensor]:
        """The places and priorities of all, in any order that keeps equal priorities in order of place."""


def new_ranking(backend: str, batch_size: int, dtype: torch.dtype, device: torch.device, largest: bool) -> Ranking:
    return driver("torchpq.queue", "ranking", backend).new_ranking(batch_size, dtype, device, largest)
