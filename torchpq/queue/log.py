"""The storage of one payload tensor of a `PriorityQueue`."""

import contextlib

import torch

from torchpq_kernels.memory import empty

from .._core.guard import Guard


class Log:
    """A row for each place. On the host, a single row goes through NumPy, whose calls cost a fraction of PyTorch's."""

    def __init__(self, rows: torch.Tensor, room: int, guard: Guard, on_host: bool) -> None:
        with torch.inference_mode(mode=False):  # it is written to in any mode
            self.tensor = empty(rows, room, *rows.shape[1:])
        guard.protect(self.tensor)
        self.tensor[: len(rows)] = rows
        self._numbers = None
        if on_host and rows.dim() == 1:
            with contextlib.suppress(TypeError):  # NumPy lacks some dtypes
                self._numbers = self.tensor.numpy()

    def write(self, start: int, end: int, rows: torch.Tensor) -> None:
        if end - start == 1 and self._numbers is not None:
            self._numbers[start] = rows.item()
        else:
            self.tensor[start:end] = rows

    def gather(self, places: torch.Tensor) -> torch.Tensor:
        if self._numbers is not None and places.numel() == 1:
            (place,) = places.tolist()
            return torch.from_numpy(self._numbers[place : place + 1].copy())
        return self.tensor.index_select(0, places)
