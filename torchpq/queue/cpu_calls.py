"""The usual push and pop of both queues on the cpu backend: one kernel call that checks, and moves the payload too.

A push is usual if its tensors need no conversion. Any other is declined with nothing changed, and takes the general
path, which also words the errors.
"""

from collections.abc import Sequence

import numpy as np
import torch

from torchpq_kernels.cpu.heap import index_heap
from torchpq_kernels.cpu.primitives.rows import BATCH, N_COLUMNS, ROW_BYTES, STORAGE
from torchpq_kernels.cpu.queue import push_pop
from torchpq_kernels.queue_layout import Rings
from torchpq_kernels.tensors import IN_NUMPY, NO_BOUND

from .._core.inputs import TensorLike, is_addressable
from ..heap.cpu_index_heap import CpuIndexHeap
from ..heap.index_heap import IndexHeap
from .payload_buffer import PayloadBuffer
from .payloads import Form, Payload


class _Calls:
    """It holds the addresses of the buffers, which must be `is_in_numpy`, and so is replaced together with them."""

    def __init__(self, dtype: torch.dtype, form: Form, buffers: list[PayloadBuffer]) -> None:
        self._dtype = dtype
        self._like = NO_BOUND[dtype]  # an empty array, which tells a kernel the dtype at an address
        self._form = form
        self._buffers = buffers
        self._addresses = np.zeros((len(buffers), N_COLUMNS), np.int64)
        self._addresses[:, STORAGE] = [buffer.tensor.data_ptr() for buffer in buffers]
        self._addresses[:, ROW_BYTES] = [buffer.row_bytes for buffer in buffers]
        self._batch_addresses = self._addresses[:, BATCH].data

    def _point_at(self, tensors: list[Payload] | None, shape: Sequence[int]) -> bool:
        """Records the addresses of a push's flattened payload, if it is a usual one. The caller keeps it alive."""
        if tensors is None or self._form.is_provisional:
            return False
        for i, buffer in enumerate(self._buffers):
            rows = tensors[i]
            if not is_addressable(rows, buffer.dtype) or rows.shape != (*shape, *buffer.row_shape):
                return False
            self._batch_addresses[i] = rows.data_ptr()
        return True

    def _new_payload(self, shape: tuple[int, ...]) -> Payload:
        """Allocates a pop's payload for the kernel to fill, and records its addresses."""
        tensors = []
        for i, buffer in enumerate(self._buffers):
            rows = torch.from_numpy(np.empty(shape + buffer.row_shape, IN_NUMPY[buffer.dtype]))
            self._batch_addresses[i] = rows.data_ptr()
            tensors.append(rows)
        return self._form.fill(tensors)


class HeapCalls(_Calls):
    """For a `PriorityQueue`."""

    def __init__(self, heap: IndexHeap, dtype: torch.dtype, form: Form, buffers: list[PayloadBuffer]) -> None:
        super().__init__(dtype, form, buffers)
        assert isinstance(heap, CpuIndexHeap)
        self._heap = heap

    def prepare_push(self, priorities: TensorLike, tensors: list[Payload] | None, n_free_rows: int) -> int:
        """The number of entries in a usual push for which there is room. For any other, 0."""
        if not is_addressable(priorities, self._dtype):
            return 0
        shape = priorities.shape
        if len(shape) != 1 or (n := shape[0]) > n_free_rows or not self._heap.has_room(n):
            return 0
        return n if self._point_at(tensors, shape) else 0

    def try_push(self, priorities: torch.Tensor, n: int, first_row: int) -> bool:
        """Makes the push that has just been prepared, unless a priority is NaN."""
        heap = self._heap
        return index_heap.append_if_valid(
            heap.entries, heap.first_state, first_row, priorities.data_ptr(), n, self._like, self._addresses
        )

    def pop(self, k: int, remove: bool) -> tuple[torch.Tensor, Payload]:
        """The heap must hold `k` entries."""
        heap = self._heap
        payload = self._new_payload((k,))
        keys = np.empty(k, np.int64)
        priorities = np.empty(k, self._like.dtype)
        index_heap.extract_with_payload(heap.entries, heap.first_state, keys, priorities, remove, self._addresses)
        return torch.from_numpy(priorities), payload


class RingCalls(_Calls):
    """For a `BatchedQueue`."""

    def __init__(
        self, rings: Rings, dtype: torch.dtype, largest: bool, form: Form, buffers: list[PayloadBuffer]
    ) -> None:
        super().__init__(dtype, form, buffers)
        assert isinstance(rings, push_pop.HostRings)
        self._arrays = rings.arrays
        self._words = rings.words
        self._n_queues, self._capacity = rings.codes.shape
        self._largest = largest

    def try_push(self, priorities: TensorLike, payload: Payload) -> bool:
        if not is_addressable(priorities, self._dtype):
            return False
        shape = priorities.shape
        if len(shape) != 2 or shape[0] != self._n_queues or shape[1] > self._capacity:
            return False
        tensors = self._form.try_flatten(payload)
        return self._point_at(tensors, shape) and push_pop.push_if_valid(
            self._arrays,
            priorities.data_ptr(),
            self._like,
            self._largest,
            np.empty(shape, np.int64),
            self._words,
            self._addresses,
        )

    def pop(self, k: int, remove: bool) -> tuple[torch.Tensor, Payload, torch.Tensor]:
        shape = self._n_queues, k
        payload = self._new_payload(shape)
        priorities = np.empty(shape, self._like.dtype)
        valid = np.empty(shape, np.bool_)
        out = priorities, np.empty(shape, np.int64), valid
        push_pop.pop_with_payload(self._arrays, remove, self._largest, out, self._words, self._addresses)
        return torch.from_numpy(priorities), payload, torch.from_numpy(valid)
