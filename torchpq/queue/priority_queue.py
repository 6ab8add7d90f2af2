"""`PriorityQueue`: payloads in append-only buffers, and an `IndexHeap` whose keys are their rows.

Rows are assigned in order of arrival, so ties leave first-in first-out. Once most rows belong to popped entries, the
buffers are compacted, which keeps memory proportional to the queue's size.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch

from torchpq_kernels.queue_layout import Indices
from torchpq_kernels.tensors import Bound

from .._core.bounds import as_bound, round_bound
from .._core.compiling import eager
from .._core.container import Container, Contents, exclusive
from .._core.guard import Guard
from .._core.inputs import (
    TensorLike,
    as_count,
    as_flag,
    as_limit,
    as_mask,
    as_tensor,
    as_vector,
    check_dtype,
    exclude_absent,
    is_plain,
    to_priorities,
)
from .._core.masks import split_mask
from .._core.store import Store
from ..heap.index_heap import IndexHeap, new_index_heap
from .payload_buffer import PayloadBuffer
from .payloads import Form, Payload, check_direction, export_payload, import_payload, split_payload

if TYPE_CHECKING:
    from .cpu_calls import HeapCalls

_MIN_CAPACITY = 1024
_GROWTH = 2
_MAX_ROWS_PER_ENTRY = 4  # the buffers are compacted beyond this many used rows per remaining entry
_MAX_INDEX = 2**31  # or beyond this many in all, so that an index always fits 32 bits


@dataclass(eq=False)
class _Store(Store):
    heap: IndexHeap
    guard: Guard
    form: Form | None = None
    payload_buffers: list[PayloadBuffer] = field(default_factory=list)
    cpu_calls: "HeapCalls | None" = None
    capacity: int = 0
    n_used: int = 0
    size: int = 0

    def try_add(self, priorities: TensorLike, payload: Payload) -> bool:
        """Appends unchecked entries if that is a usual push on the CPU. Otherwise it changes nothing."""
        if self.cpu_calls is None or self.form is None:
            return False
        tensors = self.form.try_flatten(payload)
        if not (n := self.cpu_calls.prepare_push(priorities, tensors, self.capacity - self.n_used)):
            return False
        with self.guard.mutation:
            if is_added := self.cpu_calls.try_push(priorities, n, self.n_used):
                self.n_used += n
                self.size += n
        return is_added

    def add(self, priorities: torch.Tensor, form: Form | None, tensors: list[torch.Tensor]) -> None:
        """Appends checked entries. Everything that can fail happens before the contents change."""
        is_new_form = form is not self.form
        payload_buffers = [] if is_new_form else self.payload_buffers
        capacity = 0 if is_new_form else self.capacity
        start = self.n_used
        n = priorities.shape[0]
        if start + n > capacity or is_new_form:
            capacity = max(start + n, _GROWTH * capacity, _MIN_CAPACITY)
            kept = [buffer.tensor for buffer in payload_buffers] or tensors
            payload_buffers = [PayloadBuffer(rows, capacity, self.guard) for rows in kept]
            for buffer, rows in zip(payload_buffers, kept, strict=True):
                buffer.write(0, start, rows[:start])
        for i, rows in enumerate(tensors):
            payload_buffers[i].write(start, start + n, rows)
        self.heap.reserve(n)
        cpu_calls = self.cpu_calls
        if payload_buffers is not self.payload_buffers:
            cpu_calls = self._new_cpu_calls(priorities.dtype, form, payload_buffers)
        with self.guard.mutation:
            if n:
                self.heap.push(start, priorities)
            self.form = form
            self.payload_buffers = payload_buffers
            self.cpu_calls = cpu_calls
            self.capacity = capacity
            self.n_used += n
            self.size += n

    def _new_cpu_calls(self, dtype: torch.dtype, form: Form | None, buffers: list[PayloadBuffer]) -> "HeapCalls | None":
        if form is None or self.guard.on_streams or not all(buffer.is_in_numpy for buffer in buffers):
            return None
        from .cpu_calls import HeapCalls

        return HeapCalls(self.heap, dtype, form, buffers)

    def gather(self, payload_indices: Indices) -> list[torch.Tensor]:
        return [buffer.gather(payload_indices) for buffer in self.payload_buffers]


class PriorityQueue(Container[_Store]):
    """A priority queue of payloads. Repeats are allowed, and ties leave first-in first-out.

    A payload is a tensor with a row for each priority, or a dict or tuple of such. The first push fixes its form.

    Args:
        largest: whether the largest priority is the best.
        persistent: False keeps the entries out of `state_dict`, as for a buffer.

    >>> queue = PriorityQueue()
    >>> queue.push([2.0, 1.0, 2.0], torch.tensor([10, 11, 12]))
    >>> queue.pop(2)
    (tensor([1., 2.]), tensor([11, 10]))
    """

    def __init__(
        self,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str | int | None = None,
        *,
        largest: bool = False,
        batch_size: int = 1024,
        backend: str | None = None,
        persistent: bool = True,
    ) -> None:
        check_dtype(dtype, "dtype")
        super().__init__(dtype, device, backend, persistent)
        self.largest = as_flag(largest, "largest")
        self.batch_size = as_count(batch_size, "batch_size", 1)
        self.clear()

    @exclusive
    def push(self, priorities: TensorLike, payload: Payload = None, mask: TensorLike = None) -> None:
        """Adds a row of the payload under each priority, where `mask` is true.

        Under a scalar priority, the payload is that one row.
        """
        store = self._store
        if mask is None and store.try_add(priorities, payload):
            return
        given = priorities
        if mask is not None or not is_plain(priorities, 1, self.device):
            priorities, absent = split_mask(priorities)
            given = as_tensor(priorities, "priorities", self.device)
            priorities = as_vector(given, "priorities")
            mask = exclude_absent(as_mask(mask, self.device, priorities=len(priorities)), absent, priorities)
        priorities = to_priorities(priorities, self.dtype, mask, validate=True)
        form, tensors = split_payload(payload, given.shape, self.device, store.form, store.payload_buffers)
        if mask is not None:
            chosen = mask.nonzero()[:, 0]
            priorities = priorities.index_select(0, chosen)
            tensors = [rows.index_select(0, chosen) for rows in tensors]
        if priorities.shape[0]:
            store.add(priorities, form, tensors)
        elif form is not store.form:
            form.is_provisional = True
            store.add(priorities, form, tensors)

    @exclusive
    def pop(self, k: int | None = 1, *, bound: TensorLike = None) -> tuple[torch.Tensor, Payload]:
        """Removes and returns the priorities and the payload of the best `k`, or of all if there are fewer.

        Entries that are worse than `bound` stay. `k=None` sets no limit on the number.
        """
        return self._take(k, bound, remove=True)

    @exclusive
    def peek(self, k: int | None = 1, *, bound: TensorLike = None) -> tuple[torch.Tensor, Payload]:
        """What `pop` would return. Nothing is removed."""
        return self._take(k, bound, remove=False)

    @exclusive
    def prune(self, bound: TensorLike) -> None:
        """Removes the entries that are worse than `bound`, and gives back their memory."""
        store = self._store
        worst, is_attainable = self._round_bound(bound)
        with store.guard.mutation:
            payload_indices, priorities = store.heap.list_entries(store.size, store.n_used)
        is_kept = priorities >= worst if self.largest else priorities <= worst
        kept = (is_kept if is_attainable is None else is_kept & is_attainable).nonzero()[:, 0]
        if len(kept) < store.size:
            self._keep_only(payload_indices[kept], priorities[kept])

    @exclusive
    def truncate(self, k: int) -> None:
        """Keeps the best `k`, and gives back the memory of the others."""
        store = self._store
        if (k := as_count(k, "k")) < store.size:
            with store.guard.mutation:
                best = store.heap.take(k, remove=False)
            self._keep_only(*best)

    @eager
    def clear(self) -> None:
        """Removes everything, and forgets the payload's form."""
        with self._lock:
            self._store = self._new_store(self.device, self.backend)

    @exclusive
    def __len__(self) -> int:
        return self._store.size

    def _new_store(self, device: torch.device, backend: str) -> _Store:
        guard = Guard(device, on_streams=backend == "triton", ordered=True)
        with guard.enter():
            return self._empty_store(device, backend, guard)

    def _empty_store(self, device: torch.device, backend: str, guard: Guard) -> _Store:
        heap = new_index_heap(backend, self.batch_size, self.dtype, device, largest=self.largest)
        return _Store(heap, guard)

    def _round_bound(self, bound: TensorLike) -> Bound:
        return round_bound(as_bound(bound, self.device), self.dtype, self.device, largest=self.largest, validate=True)

    def _take(self, k: int | None, bound: TensorLike, *, remove: bool) -> tuple[torch.Tensor, Payload]:
        store = self._store
        k = min(as_limit(k), store.size)
        rounded = None if bound is None else self._round_bound(bound)
        with store.guard.mutation:
            if rounded is None and store.cpu_calls:
                priorities, payload = store.cpu_calls.pop(k, remove)
            else:
                payload_indices, priorities = store.heap.take(k, remove=remove, bound=rounded)
                payload = store.form and store.form.fill(store.gather(payload_indices))
                k = len(payload_indices)
            if remove:
                store.size -= k
                if store.n_used > min(_MAX_ROWS_PER_ENTRY * store.size + _MIN_CAPACITY, _MAX_INDEX):
                    self._keep_only(*store.heap.list_entries(store.size, store.n_used))
        return priorities, payload

    def _keep_only(self, payload_indices: Indices, priorities: torch.Tensor) -> None:
        """Compacts these entries into new buffers. The guard stays the same, because the current call is inside it."""
        old = self._store
        new = self._empty_store(self.device, self.backend, old.guard)
        new.add(priorities, old.form, old.gather(payload_indices))
        self._store = new

    @exclusive
    def _export(self) -> Contents:
        store = self._store
        with store.guard.mutation:
            payload_indices, priorities = store.heap.take(store.size, remove=False)
        payload = export_payload(store.form, store.gather(payload_indices))
        return payload | {"priorities": priorities, "largest": torch.tensor(bool(self.largest))}

    def _import(self, contents: Contents, device: torch.device, backend: str) -> _Store:
        if "form" not in contents or "sizes" in contents:
            raise ValueError("it is not a PriorityQueue's")
        check_direction(contents, self.largest)
        store = self._new_store(device, backend)
        with store.guard.enter():
            store.add(contents["priorities"].to(self.dtype).contiguous(), *import_payload(contents))
        return store
