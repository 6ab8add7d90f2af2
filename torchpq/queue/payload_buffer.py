"""The storage of one payload tensor."""

import torch

from torchpq_kernels.tensors import empty

from .._core.compiling import is_tracing, register
from .._core.guard import Guard

_PLAIN = (torch.int64, torch.int32, torch.float32, torch.float64, torch.uint8, torch.bool)


def _gather_rows(storage: torch.Tensor, payload_indices: torch.Tensor) -> torch.Tensor:
    if payload_indices.dim() == 1:
        return storage.index_select(0, payload_indices)
    return storage.index_select(0, payload_indices.flatten()).view(*payload_indices.shape, *storage.shape[1:])


# A compiled backward pass may recompute a plain `index_select`, after a later push has overwritten the storage. It
# saves the result of an operator that it does not know.
register("gather_rows", _gather_rows, _gather_rows)


class PayloadBuffer:
    """A row for each payload index. On the host, scalar rows are moved by NumPy, whose calls are cheaper."""

    def __init__(self, like: torch.Tensor, capacity: int, guard: Guard) -> None:
        """`like` gives the dtype, the device and the shape of a row."""
        with torch.inference_mode(mode=False):  # it is written to in any mode
            self.tensor = empty(like, capacity, *like.shape[1:])
        guard.protect(self.tensor)
        uses_numpy = not guard.on_streams and like.dim() == 1 and like.dtype in _PLAIN
        self._numbers = self.tensor.numpy() if uses_numpy else None

    def write(self, start: int, end: int, rows: torch.Tensor) -> None:
        if self._numbers is None:
            self.tensor[start:end] = rows
        elif end - start == 1:
            self._numbers[start] = rows.item()
        else:
            self._numbers[start:end] = rows.numpy(force=True)

    def scatter(self, payload_indices: torch.Tensor, rows: torch.Tensor) -> None:
        """Both arguments begin with the dimensions `[B, K]` of a batched push."""
        if is_tracing() or self._numbers is None:
            self.tensor.index_copy_(0, payload_indices.flatten(), rows.flatten(0, 1))
        else:
            self._numbers[payload_indices.numpy()] = rows.numpy(force=True)

    def gather(self, payload_indices: torch.Tensor) -> torch.Tensor:
        if is_tracing():
            return torch.ops.torchpq.gather_rows(self.tensor, payload_indices)
        if self._numbers is None:
            return _gather_rows(self.tensor, payload_indices)
        return torch.from_numpy(self._numbers.take(payload_indices.numpy()))
