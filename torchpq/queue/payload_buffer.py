"""The storage of one payload tensor."""

import math

import numpy as np
import torch

from torchpq_kernels.queue_layout import Indices, as_index_tensor
from torchpq_kernels.tensors import IN_NUMPY, empty

from .._core.compiling import is_tracing, register
from .._core.guard import Guard
from .._core.recomputation import saved_for_backward

_MAX_SHORT_ROW_BYTES = 256  # for longer rows, torch's threads matter more than the cost of its calls


def _gather_rows(storage: torch.Tensor, payload_indices: torch.Tensor) -> torch.Tensor:
    if payload_indices.dim() == 1:
        return storage.index_select(0, payload_indices)
    return storage.index_select(0, payload_indices.flatten()).view(*payload_indices.shape, *storage.shape[1:])


# A compiled backward pass may recompute a plain `index_select`, after a later push has overwritten the storage. It
# saves the result of an operator that it does not know.
register("gather_rows", _gather_rows, _gather_rows)


class PayloadBuffer:
    """A row for each payload index. On the host, NumPy moves short rows, because its calls are cheaper."""

    def __init__(self, like: torch.Tensor, capacity: int, guard: Guard) -> None:
        """`like` gives the dtype, the device and the shape of a row."""
        self.dtype = like.dtype
        self.row_shape = tuple(like.shape[1:])
        with torch.inference_mode(mode=False):  # it is written to in any mode
            self.tensor = empty(like, capacity, *self.row_shape)
        guard.protect(self.tensor)
        self.row_bytes = math.prod(self.row_shape) * self.dtype.itemsize
        self.is_in_numpy = not guard.on_streams and self.row_bytes <= _MAX_SHORT_ROW_BYTES and self.dtype in IN_NUMPY
        self._array = self.tensor.numpy() if self.is_in_numpy else None

    def write(self, start: int, end: int, rows: torch.Tensor) -> None:
        if self._array is None:
            self.tensor[start:end] = rows
        else:
            self._array[start:end] = rows.numpy(force=True)

    def scatter(self, payload_indices: Indices, rows: torch.Tensor) -> None:
        """Both arguments begin with the dimensions `[B, K]` of a batched push."""
        if isinstance(payload_indices, np.ndarray) and self._array is not None:
            self._array[payload_indices] = rows.numpy(force=True)
        else:
            self.tensor.index_copy_(0, as_index_tensor(payload_indices).flatten(), rows.flatten(0, 1))

    def gather(self, payload_indices: Indices) -> torch.Tensor:
        if isinstance(payload_indices, np.ndarray) and self._array is not None:
            return torch.from_numpy(self._array.take(payload_indices, 0))
        gather_rows = torch.ops.torchpq.gather_rows if is_tracing() else _gather_rows
        return saved_for_backward(gather_rows(self.tensor, as_index_tensor(payload_indices)))
