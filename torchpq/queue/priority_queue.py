"""`PriorityQueue`: payloads in append-only buffers, and an `IndexHeap` whose keys are their rows.

Rows are assigned in order of arrival, so ties leave first-in first-out. Once most rows belong to popped entries, the
buffers are compacted, which keeps memory proportional to the queue's size.
"""

import contextlib
from dataclasses import dataclass

import torch

from torchpq_kernels.queue_layout import Indices, Rows
from torchpq_kernels.tensors import Bound, as_words

from .._core.bounds import as_bound, round_bound
from .._core.container import Container, Contents, as_entry, exclusive, resetting
from .._core.guard import Guard
from .._core.inputs import TensorLike, as_count, as_flag, as_limit, as_mask, as_priorities, exclude_absent, to_vector
from .._core.priorities import DECIMALS
from .._core.store import Store
from ..heap.index_heap import SingleIndexHeap, new_index_heap
from .payload_store import PayloadStore
from .payloads import Form, Payload, check_direction, export_payload, import_payload

_MIN_CAPACITY = 1024
_GROWTH = 2
_MAX_ROWS_PER_ENTRY = 4  # the buffers are compacted beyond this many used rows per remaining entry
_MAX_INDEX = 2**31  # or beyond this many in all, so that an index always fits 32 bits


@dataclass(eq=False)
class _Store(Store):
    heap: SingleIndexHeap
    payloads: PayloadStore
    guard: Guard
    backend: str
    capacity: int  # the rows of the payload's storage
    n_used: int = 0

    def push(self, priorities: torch.Tensor, rows: list[torch.Tensor]) -> None:
        """Appends checked entries. Until the last step, it only writes to rows that no entry has."""
        start = self.n_used
        end = start + priorities.numel()
        if end > self.capacity:
            self._grow(max(end, _GROWTH * self.capacity))
        self.payloads.write(start, end, rows)
        self.n_used = end
        self.heap.push(start, priorities)

    def _grow(self, capacity: int) -> None:
        old = self.payloads
        larger = PayloadStore.allocate(old.form, old.tensors, 1, capacity, self.backend, self.guard)
        larger.write(0, self.n_used, [tensor[: self.n_used] for tensor in old.tensors])
        self.payloads = larger
        self.capacity = capacity

    def take(self, k: int, *, remove: bool) -> tuple[torch.Tensor, list[Rows]]:
        """The priorities and the payload's rows of the best `k` entries, which must exist."""
        rows = self.payloads.new_rows(k)
        payload_indices, priorities = self.heap.take(k, remove=remove)
        self.payloads.gather(payload_indices, rows)
        return priorities, rows


def _new_guard(device: torch.device, backend: str) -> Guard:
    return Guard(device, on_streams=backend == "triton", ordered=True)


class PriorityQueue(Container[_Store]):
    """A priority queue of payloads. Repeats are allowed, and ties leave first-in first-out.

    A payload is a tensor with a row for each priority, or a dict or tuple of such. The first push fixes its form.

    Args:
        dtype: of the priorities: float32, float64, int32 or int64. None is float32, with one warning if a priority
            loses digits in it.
        largest: whether the largest priority is the best.
        validate: False skips the checks of values, so that a push without a mask never waits for a GPU. A NaN then
            comes last.
        persistent: False keeps the entries out of `state_dict`, as for a buffer.

    >>> queue = PriorityQueue()
    >>> queue.push([2.0, 1.0, 2.0], torch.tensor([10, 11, 12]))
    >>> queue.pop(2)
    (tensor([1., 2.]), tensor([11, 10]))
    """

    def __init__(
        self,
        dtype: torch.dtype | None = None,
        device: torch.device | str | int | None = None,
        *,
        largest: bool = False,
        batch_size: int = 1024,
        backend: str | None = None,
        validate: bool = True,
        persistent: bool = True,
    ) -> None:
        super().__init__(dtype, device, backend, persistent)
        self.largest = as_flag(largest, "largest")
        self.validate = as_flag(validate, "validate")
        self.batch_size = as_count(batch_size, "batch_size", 1)
        self.clear()

    @exclusive
    def push(self, priorities: TensorLike, payload: Payload = None, mask: TensorLike = None) -> None:
        """Adds a row of the payload under each priority, where `mask` is true.

        Under a scalar priority, the payload is that one row.
        """
        is_decimal = isinstance(priorities, DECIMALS)
        given, absent = as_priorities(priorities, self.device)
        priorities = to_vector(given, "priorities")
        if mask is not None or absent is not None:
            mask = exclude_absent(as_mask(mask, self.device, priorities=len(priorities)), absent, priorities)
        priorities = self._converter.convert_ordered(priorities, mask, is_decimal=is_decimal, validate=self.validate)
        store = self._store
        form, rows = store.payloads.split(payload, given.shape, self.device)
        if mask is not None:
            chosen = mask.nonzero()[:, 0]
            priorities = priorities.index_select(0, chosen)
            rows = [as_words(tensor).index_select(0, chosen).view(tensor.dtype) for tensor in rows]
        if form is not store.payloads.form:
            form.is_provisional = not priorities.numel()
            self._replace_contents(priorities, form, rows)
        elif priorities.numel():
            if store.n_used > _MAX_INDEX:
                self._compact()
            self._store.push(priorities, rows)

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
        payload_indices, priorities = store.heap.list_entries(store.n_used)
        is_kept = priorities >= worst if self.largest else priorities <= worst
        kept = (is_kept if is_attainable is None else is_kept & is_attainable).nonzero()[:, 0]
        if len(kept) < len(priorities):
            self._keep_only(payload_indices[kept], priorities[kept])

    @exclusive
    def truncate(self, k: int) -> None:
        """Keeps the best `k`, and gives back the memory of the others."""
        heap = self._store.heap
        if (k := as_count(k, "k")) < heap.size():
            self._keep_only(*heap.take(k, remove=False))

    @resetting
    def clear(self) -> None:
        """Removes everything, and forgets the payload's form."""
        guard = _new_guard(self.device, self.backend)
        with guard.enter():
            self._adopt(self._new_store(guard, self.backend, None, None, []))

    @exclusive
    def __len__(self) -> int:
        return self._store.heap.size()

    def _new_store(
        self, guard: Guard, backend: str, priorities: torch.Tensor | None, form: Form | None, rows: list[torch.Tensor]
    ) -> _Store:
        """A store that holds just these entries. The caller is inside the guard."""
        n = 0 if priorities is None else len(priorities)
        capacity = max(n, _MIN_CAPACITY)
        heap = new_index_heap(backend, self.batch_size, self.dtype, guard.device, largest=self.largest)
        store = _Store(heap, PayloadStore.allocate(form, rows, 1, capacity, backend, guard), guard, backend, capacity)
        if priorities is not None and n:
            store.push(priorities, rows)
        return store

    def _replace_contents(self, priorities: torch.Tensor, form: Form | None, rows: list[torch.Tensor]) -> None:
        """The guard stays the same, because the current call is inside it."""
        self._adopt(self._new_store(self._store.guard, self.backend, priorities, form, rows))

    def _keep_only(self, payload_indices: Indices, priorities: torch.Tensor) -> None:
        payloads = self._store.payloads
        rows = payloads.new_rows(len(priorities))
        payloads.gather(payload_indices, rows)
        self._replace_contents(priorities, payloads.form, payloads.as_tensors(rows))

    def _compact(self) -> None:
        self._keep_only(*self._store.heap.list_entries(self._store.n_used))

    def _round_bound(self, bound: TensorLike) -> Bound:
        return round_bound(
            as_bound(bound, self.device), self.dtype, self.device, largest=self.largest, validate=self.validate
        )

    def _take(self, k: int | None, bound: TensorLike, *, remove: bool) -> tuple[torch.Tensor, Payload]:
        store = self._store
        size = store.heap.size()
        k = min(as_limit(k), size)
        if bound is not None:
            k = store.heap.count_within(k, self._round_bound(bound))
        priorities, rows = store.take(k, remove=remove)
        if remove and store.n_used > _MAX_ROWS_PER_ENTRY * (size - k) + _MIN_CAPACITY:
            with contextlib.suppress(MemoryError, RuntimeError):  # PyTorch's lack of memory; the next pop tries again
                self._compact()
        return priorities, store.payloads.join(rows)

    @exclusive
    def _export(self) -> Contents:
        store = self._store
        priorities, rows = store.take(store.heap.size(), remove=False)
        payload = export_payload(store.payloads.form, store.payloads.as_tensors(rows))
        return payload | {"priorities": priorities, "largest": as_entry(bool(self.largest))}

    def _import(self, contents: Contents, device: torch.device, backend: str) -> _Store:
        if "form" not in contents or "sizes" in contents:
            raise ValueError("it is not a PriorityQueue's")
        check_direction(contents, self.largest)
        guard = _new_guard(device, backend)
        with guard.enter():
            return self._new_store(guard, backend, contents["priorities"], *import_payload(contents))
