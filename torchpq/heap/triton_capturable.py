"""The capturable heap on Triton kernels. Its schedule is on the device, and all its work on the caller's stream."""

import torch

from torchpq_kernels.gpu.heap import stack
from torchpq_kernels.gpu.heap.level import Bucket, Level

from .engine import Shape
from .levels import plan_buckets
from .schedule import level_for, list_widths
from .triton_engine import TOP_BATCHES, Posting

# A Resolve of levels up to this width takes the time of its phases, whatever their size. Here none runs beside other
# work, so such levels grow faster than the default heap's, and are fewer.
_FAST_GROWTH_UP_TO = 2**14


def _plan(shape: Shape) -> list[Bucket]:
    return plan_buckets(list_widths(TOP_BATCHES * shape.batch_size, shape.num_keys, _FAST_GROWTH_UP_TO))


def new_buffers(shape: Shape, device: torch.device) -> list[torch.Tensor]:
    return list(stack.new_buffers(_plan(shape), shape.num_keys, shape.dtype, device))


class Heap(Posting):
    def __init__(self, buffers: list[torch.Tensor], shape: Shape) -> None:
        self.buffers = buffers
        self._dtype = shape.dtype
        self._device = buffers[0].device
        self._num_keys = shape.num_keys
        buckets = _plan(shape)
        self._widths = [bucket.width for bucket in buckets]
        self._stack = stack.Stack(stack.Buffers(*buffers), buckets, shape.num_keys, shape.dtype)

    def reserve(self, n: int) -> None:
        """There is room for every key."""

    reserve_deletes = reserve

    def _open(self, n_written: int, n_removed: int) -> Level:
        return self._stack.open(level_for(self._widths, max(n_written, n_removed)), n_written, n_removed)

    def _post(
        self, kind: int, n_removed: int, keys: torch.Tensor, priorities: torch.Tensor | None, mask: torch.Tensor | None
    ) -> None:
        self._open(keys.shape[0], n_removed).post(kind, keys, priorities, mask, self._num_keys)

    def extract_padded(self, k: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        (keys, priorities, valid), _ = self._open(0, k).take(k, remove=True)
        return keys, priorities, valid

    def extract(self, k: int, remove: bool) -> tuple[torch.Tensor, torch.Tensor]:
        k = min(k, self._num_keys)
        (keys, priorities, _), n_entries = self._open(0, k).take(k, remove=remove)
        if (n := int(n_entries[0])) < k:
            return keys[:n].clone(), priorities[:n].clone()
        return keys, priorities

    def get(self, keys: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        priorities = torch.empty_like(keys, dtype=self._dtype)
        present = torch.empty_like(keys, dtype=torch.bool)
        if len(keys):
            self._stack.look_up(keys, priorities, present)
        return priorities, present

    def size(self) -> int:
        level = self._stack.open(self._stack.last, 0, 0)
        level.close_gaps()
        return int(level.size)

    def is_empty(self) -> bool:
        return not len(self.extract(1, remove=False)[0])

    def clear(self) -> None:
        self._stack.clear()
