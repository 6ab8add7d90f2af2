"""`PriorityQueue`: payloads in append-only buffers, and an `IndexHeap` whose keys are their rows.

Rows are assigned in order of arrival, so ties leave first-in first-out. Once most rows belong to popped entries, the
buffers are compacted, which keeps memory proportional to the queue's size.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import torch

from torchpq_kernels.queue_layout import Indices, Rows
from torchpq_kernels.tensors import Bound, as_words

from .._core.bounds import as_bound, round_bound
from .._core.container import Container, Contents, as_entry, exclusive, resetting
from .._core.guard import Guard
from .._core.inputs import (
    ArrayLike,
    TensorLike,
    as_count,
    as_flag,
    as_limit,
    as_mask,
    as_priorities,
    exclude_absent,
    to_vector,
)
from .._core.priorities import DECIMALS
from .._core.store import Store
from ..heap.index_heap import SingleIndexHeap, new_index_heap
from .payload_store import PayloadStore
from .payloads import Form, Payload, PayloadLike, check_direction, export_payload, import_payload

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
    """A priority queue of payloads. Entries may repeat, and ties leave first-in first-out.

    A payload is a dense tensor of any dtype with a row for each priority, or any nesting of dicts and tuples of such.
    It is copied and detached. The first push fixes its form: the nesting, the dtypes and the shape of a row. An empty
    push sets a form that the next push may replace, and before any push the payload is None.

    Named tuples come back with their type, and a mapping that is no dict comes back as a dict. A list is the rows of
    one tensor, as for `torch.stack`; one that could also be read as several tensors gives a warning.

    Memory stays proportional to the size. On a GPU, `len(queue)` never waits, and only validation, a mask, a bound and
    `prune` do.

    Args:
        dtype: of the priorities: float32, float64, int32 or int64. None is float32, with one warning if a priority
            loses digits in it. A dtype that is given warns only if it moves a value by 0.5 or more.
        device: a CPU or a CUDA device. By default PyTorch's default device, or the CPU if that is `meta`.
        largest: whether the largest priority is the best, and not the smallest.
        batch_size: the usual number of entries in a call, which tunes the triton backend. Any other number works too.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.
        validate: False skips the checks that read the data, and so make the host wait for a GPU. A NaN then comes last,
            int32 priorities can wrap, and rounding gives no warning.
        persistent: False keeps the entries out of `state_dict`, as for a buffer.

    Raises:
        TypeError: for another dtype.
        ValueError: for a size below 1, or a device that the backend cannot use.

    Example:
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
    def push(self, priorities: ArrayLike, payload: PayloadLike = None, mask: ArrayLike | None = None) -> None:
        """Adds a row of the payload under each priority.

        Args:
            priorities: `[N]`, or one number. They are detached, and converted to the queue's dtype.
            payload: a tensor `[N, ...]`, or a dict or tuple of such. Under one number, it is that one row.
            mask: `[N]` booleans. Rows that are False are skipped, as are the masked elements of a masked array.

        Raises:
            ValueError: for a NaN, lengths that differ, or another form than earlier pushes had. Nothing has changed
                then.
            TypeError: for a sparse payload, or float priorities in a queue of integers.

        Example:
            >>> queue = PriorityQueue(largest=True)
            >>> queue.push([0.25, 0.5], {"token": torch.tensor([4, 5])})
            >>> queue.pop()
            (tensor([0.5000]), {'token': tensor([5])})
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
    def pop(self, k: int | None = 1, *, bound: ArrayLike | None = None) -> tuple[torch.Tensor, Payload]:
        """Removes the `k` best entries, or all if there are fewer.

        Args:
            k: the most entries to return. None sets no limit.
            bound: a number or a tensor of one element. Entries that are worse than it stay, and those that equal it
                leave.

        Returns:
            The `[n]` priorities in order, with n <= k; and the payload, whose tensors are `[n, ...]`.

        Raises:
            ValueError: for a negative `k`, or a bound that is NaN.

        Example:
            >>> queue = PriorityQueue()
            >>> queue.push([3.0, 1.0, 2.0], [30, 10, 20])
            >>> queue.pop(None, bound=2)
            (tensor([1., 2.]), tensor([10, 20]))
        """
        return self._take(k, bound, remove=True)

    @exclusive
    def peek(self, k: int | None = 1, *, bound: ArrayLike | None = None) -> tuple[torch.Tensor, Payload]:
        """Returns what `pop` would, and removes nothing.

        Args:
            k: the most entries to return. None sets no limit.
            bound: a number or a tensor of one element. Entries that are worse than it are left out.

        Returns:
            The `[n]` priorities in order, with n <= k; and the payload, whose tensors are `[n, ...]`.

        Raises:
            ValueError: for a negative `k`, or a bound that is NaN.

        Example:
            >>> queue = PriorityQueue()
            >>> queue.push([3.0, 1.0, 2.0], [30, 10, 20])
            >>> queue.peek(), len(queue)
            ((tensor([1.]), tensor([10])), 3)
        """
        return self._take(k, bound, remove=False)

    @exclusive
    def prune(self, bound: ArrayLike) -> None:
        """Removes the entries that are worse than a bound, and frees their memory. It takes a pass over the queue.

        Args:
            bound: a number or a tensor of one element. Entries that equal it stay.

        Raises:
            ValueError: for a bound that is NaN.

        Example:
            >>> queue = PriorityQueue()
            >>> queue.push([3.0, 1.0, 2.0], [30, 10, 20])
            >>> queue.prune(2)
            >>> len(queue)
            2
        """
        store = self._store
        worst, is_attainable = self._round_bound(bound)
        payload_indices, priorities = store.heap.list_entries(store.n_used)
        is_kept = priorities >= worst if self.largest else priorities <= worst
        kept = (is_kept if is_attainable is None else is_kept & is_attainable).nonzero()[:, 0]
        if len(kept) < len(priorities):
            self._keep_only(payload_indices[kept], priorities[kept])

    @exclusive
    def truncate(self, k: int) -> None:
        """Keeps the best entries, and frees the memory of the others.

        Args:
            k: how many to keep.

        Raises:
            ValueError: for a negative `k`.

        Example:
            >>> queue = PriorityQueue()
            >>> queue.push([3.0, 1.0, 2.0], [30, 10, 20])
            >>> queue.truncate(1)
            >>> queue.pop(None)
            (tensor([1.]), tensor([10]))
        """
        heap = self._store.heap
        if (k := as_count(k, "k")) < heap.size():
            self._keep_only(*heap.take(k, remove=False))

    @resetting
    def clear(self) -> None:
        """Removes all entries, and forgets the payload's form.

        Example:
            >>> queue = PriorityQueue()
            >>> queue.push([3.0, 1.0, 2.0], [30, 10, 20])
            >>> queue.clear()
            >>> queue.pop()
            (tensor([]), None)
        """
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
        """Replaces the store. The guard stays the same, because the current call is inside it."""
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
