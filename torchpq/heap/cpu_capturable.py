"""The capturable heap on Numba kernels: the same heap, in arrays that are never replaced."""

import numpy as np
import torch

from torchpq_kernels.cpu.heap import operations
from torchpq_kernels.cpu.heap.levels import N_STORED

from .._core.inputs import Batch
from .cpu_engine import CpuHeap, new_state
from .engine import Shape

_LEAST_KEYS = 2**13  # a heap of fewer has room for this many, so that it is seldom purged


def _count_room(shape: Shape) -> int:
    """Half of it is left after a purge. Memory that is not yet written to costs nothing."""
    return 2 * max(shape.num_keys, _LEAST_KEYS)


def new_buffers(shape: Shape, device: torch.device) -> list[torch.Tensor]:
    arrays = np.zeros((shape.num_keys, 2), np.int64), np.zeros(2 * _count_room(shape) + 2, np.int64), new_state()
    return [torch.from_numpy(array) for array in arrays]


class Heap(CpuHeap):
    def __init__(self, buffers: list[torch.Tensor], shape: Shape) -> None:
        self.buffers = buffers
        self._adopt(shape.dtype, *(buffer.numpy() for buffer in buffers))
        self._room = _count_room(shape)

    def reserve(self, n: int) -> None:
        """A write makes its own room, by dropping stale entries."""

    def _make_room(self, n: int) -> None:
        if self._words[N_STORED] + n > self._room:
            operations.purge(self.table, self.pairs, self.state)

    def write(self, batch: Batch, replace: bool) -> None:
        most = self._room // 4
        if (n := batch.keys.shape[0]) <= most:
            self._make_room(n)
            return super().write(batch, replace)
        for start in range(0, n, most):
            rows = slice(start, start + most)
            mask = None if batch.mask is None else batch.mask[rows]
            self.write(Batch(batch.keys[rows], batch.priorities[rows], mask), replace)

    def write_one(self, key: int, priority: float, replace: bool) -> None:
        self._make_room(1)
        super().write_one(key, priority, replace)

    def clear(self) -> None:
        self.table.fill(0)
        self.state[:] = new_state()
