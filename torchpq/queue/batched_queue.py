"""`BatchedQueue`: a queue for each row of a batch, with all state on the device and every shape fixed."""

from __future__ import annotations

import torch

from torchpq_kernels.queue_layout import DROPPED, Rings
from torchpq_kernels.tensors import as_words

from .._core.backend import check_size, kernels
from .._core.bounds import as_bound
from .._core.compiling import is_tracing
from .._core.container import Container, Contents, as_entry, exclusive, resetting, traceable
from .._core.guard import Guard
from .._core.inputs import (
    ArrayLike,
    TensorLike,
    as_count,
    as_flag,
    as_flags,
    as_mask,
    as_priorities,
    as_vector,
    check_lengths,
    exclude_absent,
    to_int64,
    to_vector,
)
from .._core.priorities import DECIMALS
from .._core.recomputation import saved_for_backward
from .._core.streams import refuse_to_wait
from . import operators
from .operators import QueueSettings, RingStore
from .payload_store import PayloadStore
from .payloads import Form, Payload, PayloadLike, check_direction, export_payload, import_payload
from .rows import broadcast_to_batch

_Popped = tuple[torch.Tensor, Payload, torch.Tensor]
_Offers = tuple[torch.Tensor, torch.Tensor | None, torch.Tensor | None]


class BatchedQueue(Container[RingStore]):
    """Independent priority queues with payloads, one for each row of a batch. Each keeps its best entries.

    Ties leave first-in first-out, and of tied entries a full queue keeps the earliest. Payloads are as in
    `PriorityQueue`. Like other modules it is always true, so loop on `queues.sizes.any()`.

    All state is on the device, and all shapes are fixed. After a first eager push has made the payload's storage, every
    call compiles under `torch.compile(fullgraph=True)`, and with `validate=False` it can be captured in a CUDA graph.

    Args:
        num_queues: the number of queues, B.
        capacity: the most entries that each holds. A large one costs little: on a CPU, a small push to a full queue
            grows with its square root, and on a GPU the whole device shares the merge.
        dtype: of the priorities: float32, float64, int32 or int64. None is float32, with one warning if a priority
            loses digits in it. A dtype that is given warns only if it moves a value by 0.5 or more.
        device: a CPU or a CUDA device. By default PyTorch's default device, or the CPU if that is `meta`.
        largest: whether the largest priority is the best, and not the smallest.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.
        validate: False skips the checks that read the data, and so make the host wait for a GPU. A NaN then comes last,
            int32 priorities can wrap, and rounding gives no warning.
        persistent: False keeps the entries out of `state_dict`, as for a buffer.

    Raises:
        TypeError: for another dtype.
        ValueError: for a size below 1, or a device that the backend cannot use.

    Example:
        >>> queues = BatchedQueue(2, capacity=2)
        >>> queues.push([[3.0, 1.0, 2.0], [5.0, 4.0, 6.0]], [[30, 10, 20], [50, 40, 60]])
        >>> priorities, payload, valid = queues.pop(2)
        >>> payload.tolist()
        [[10, 20], [40, 50]]
    """

    def __init__(
        self,
        num_queues: int,
        capacity: int,
        dtype: torch.dtype | None = None,
        device: torch.device | str | int | None = None,
        *,
        largest: bool = False,
        backend: str | None = None,
        validate: bool = True,
        persistent: bool = True,
    ) -> None:
        super().__init__(dtype, device, backend, persistent)
        self.num_queues = as_count(num_queues, "num_queues", 1)
        self.capacity = as_count(capacity, "capacity", 1)
        check_size(self.num_queues * self.capacity, "entries")
        self.largest = as_flag(largest, "largest")
        self.validate = as_flag(validate, "validate")
        self._renew()

    def push(
        self,
        priorities: ArrayLike,
        payload: PayloadLike = None,
        mask: ArrayLike | None = None,
        *,
        index: ArrayLike | None = None,
    ) -> None:
        """Adds entries. A full queue keeps its best `capacity`, and only the payloads of those are copied.

        Args:
            priorities: `[B, K]`, a row for each queue, where K may exceed the capacity. Half-precision and transposed
                tensors are read where they lie.
            payload: a tensor `[B, K, ...]`, or a dict or tuple of such. Each may also be `[1, K, ...]`, `[B, 1, ...]`
                or a vector `[K]`, and is then broadcast.
            mask: booleans in one of those shapes. Entries that are False are skipped.
            index: `[N]` integers, in any order. All other arguments are then `[N, ...]`, and entry i goes to the queue
                `index[i]`. With `validate=False`, an entry whose index is out of range is skipped.

        Raises:
            ValueError: for a NaN, an index that is out of range, a wrong shape, or another form than earlier pushes
                had. Nothing has changed then.

        Example:
            >>> queues = BatchedQueue(3, capacity=1)
            >>> queues.push([5.0, 2.0, 4.0], [7, 8, 9], index=[2, 0, 2])
            >>> queues.peek()[1].tolist()
            [[8], [0], [9]]
        """
        self._push(priorities, payload, mask, index)

    def pop(self, k: int | None = 1, mask: ArrayLike | None = None, *, bound: ArrayLike | None = None) -> _Popped:
        """Removes the `k` best entries of each queue.

        Args:
            k: the number of columns. None is the capacity.
            mask: `[B]` or `[B, 1]` booleans. A queue that is False keeps its entries, and returns only padding.
            bound: a number, `[B]` or `[B, 1]`. Entries that are worse than it stay.

        Returns:
            The `[B, k]` priorities with the best first; the payload, whose tensors are `[B, k, ...]`; and which entries
            are valid. The others come last, with the worst priority of the dtype and a payload of zeros.

        Raises:
            ValueError: for a negative `k`, a bound that is NaN, or a wrong shape.

        Example:
            >>> queues = BatchedQueue(2, capacity=2)
            >>> queues.push([[3.0, 1.0, 2.0], [5.0, 4.0, 6.0]], [7, 8, 9])
            >>> priorities, payload, valid = queues.pop(2, bound=4)
            >>> payload.tolist(), valid.tolist()
            ([[8, 9], [8, 0]], [[True, True], [True, False]])
        """
        return self._pop(k, mask, bound, remove=True)

    def peek(self, k: int | None = 1, mask: ArrayLike | None = None, *, bound: ArrayLike | None = None) -> _Popped:
        """Returns what `pop` would, and removes nothing.

        Args:
            k: the number of columns. None is the capacity.
            mask: `[B]` or `[B, 1]` booleans. A queue that is False returns only padding.
            bound: a number, `[B]` or `[B, 1]`. Entries that are worse than it are left out.

        Returns:
            The `[B, k]` priorities with the best first; the payload, whose tensors are `[B, k, ...]`; and which entries
            are valid. The others come last, with the worst priority of the dtype and a payload of zeros.

        Raises:
            ValueError: for a negative `k`, a bound that is NaN, or a wrong shape.

        Example:
            >>> queues = BatchedQueue(2, capacity=2)
            >>> queues.push([[3.0, 1.0, 2.0], [5.0, 4.0, 6.0]], [7, 8, 9])
            >>> queues.peek()[0].tolist(), queues.sizes.tolist()
            ([[1.0], [4.0]], [2, 2])
        """
        return self._pop(k, mask, bound, remove=False)

    def prune(self, bound: ArrayLike) -> None:
        """Removes the entries that are worse than a bound. They do not count as `dropped`.

        Args:
            bound: a number, `[B]` or `[B, 1]`. Entries that equal it stay.

        Raises:
            ValueError: for a bound that is NaN, or a wrong shape.

        Example:
            >>> queues = BatchedQueue(2, capacity=2)
            >>> queues.push([[3.0, 1.0, 2.0], [5.0, 4.0, 6.0]], [7, 8, 9])
            >>> queues.prune([1, 9])
            >>> queues.sizes
            tensor([1, 2])
        """
        self._prune(bound)

    @property
    def sizes(self) -> torch.Tensor:
        """The `[B]` int64 numbers of entries that the queues hold.

        Example:
            >>> queues = BatchedQueue(2, capacity=2)
            >>> queues.push([[3.0, 1.0, 2.0], [5.0, 4.0, 6.0]], [7, 8, 9])
            >>> queues.sizes
            tensor([2, 2])
        """
        return self._count(dropped=False)

    @property
    def dropped(self) -> torch.Tensor:
        """The `[B]` int64 numbers of entries that full queues have evicted or rejected since they were cleared.

        Example:
            >>> queues = BatchedQueue(2, capacity=2)
            >>> queues.push([[3.0, 1.0, 2.0], [5.0, 4.0, 6.0]], [7, 8, 9])
            >>> queues.dropped
            tensor([1, 1])
        """
        return self._count(dropped=True)

    @property
    def threshold(self) -> torch.Tensor:
        """The `[B]` priorities that new entries must beat. It never waits for a GPU.

        That is a full queue's worst priority, and the worst value of the dtype in a queue that has room.

        Example:
            >>> queues = BatchedQueue(2, capacity=2)
            >>> queues.push([[3.0, 1.0, 2.0], [5.0, 4.0, 6.0]], [7, 8, 9])
            >>> queues.threshold
            tensor([2., 5.])
        """
        return self._threshold()

    def clear(self, mask: ArrayLike | None = None) -> None:
        """Empties queues, and resets their `dropped`. The payload keeps its form.

        Args:
            mask: `[B]` or `[B, 1]` booleans that choose the queues. By default all.

        Raises:
            ValueError: for a wrong shape.

        Example:
            >>> queues = BatchedQueue(2, capacity=2)
            >>> queues.push([[3.0, 1.0, 2.0], [5.0, 4.0, 6.0]], [7, 8, 9])
            >>> queues.clear([True, False])
            >>> queues.sizes
            tensor([0, 2])
        """
        if mask is None and not is_tracing():
            self._clear_all()
        else:
            self._clear(mask)

    @resetting
    def _renew(self) -> None:
        self._adopt(self._new_store(self.device, self.backend, None, []))

    def _new_store(self, device: torch.device, backend: str, form: Form | None, like: list[torch.Tensor]) -> RingStore:
        """Allocates empty queues, for payloads such as the `[B, K, ...]` tensors of `like`."""
        guard = Guard(device, on_streams=backend == "triton", ordered=True, capturable=True)
        with torch.inference_mode(mode=False), guard.enter():
            rings = kernels(backend).new_rings(self.num_queues, self.capacity, self.dtype, device)
            for buffer in rings:
                guard.protect(buffer)
            return self._store_on(rings, guard, backend, form, like)

    def _store_on(
        self, rings: Rings, guard: Guard, backend: str, form: Form | None, like: list[torch.Tensor]
    ) -> RingStore:
        """A store with these rings, and new storage for the payload."""
        if like:
            refuse_to_wait(
                guard.device, "the first push makes the storage for the payload", "make it before the capture"
            )
        payloads = PayloadStore.allocate(form, like, 2, rings.count_payload_rows(), backend, guard)
        for storage in payloads.tensors:
            as_words(storage)[-1].zero_()
        store = RingStore(rings, payloads, guard, QueueSettings(backend, self.dtype, self.largest))
        store.converter = self._converter
        store.expose([*rings, *payloads.tensors])
        return store

    def _as_queue_mask(self, value: TensorLike) -> torch.Tensor | None:
        if value is None:
            return None
        mask = as_flags(value, self.device)
        if mask.shape not in ((self.num_queues,), (self.num_queues, 1)):
            raise ValueError(f"mask must have the shape [{self.num_queues}], not {list(mask.shape)}")
        return to_vector(mask.flatten(), "mask")

    def _as_rows(self, priorities: torch.Tensor, absent: TensorLike, mask: TensorLike) -> _Offers:
        """The priorities and the mask of a push of a row to each queue."""
        shape = priorities.shape
        if len(shape) != 2 or shape[0] != self.num_queues:
            raise ValueError(f"priorities must have the shape [{self.num_queues}, K], not {list(shape)}, or an index")
        check_size(shape[0] * shape[1], "priorities")
        if mask is not None:
            given = as_flags(mask, self.device)
            if given.ndim > 2 or (mask := broadcast_to_batch(given, shape)) is None:
                raise ValueError(
                    f"mask must have the shape {list(shape)}, where either size may be 1, or [{shape[1]}]; "
                    f"not {list(given.shape)}"
                )
        return priorities, mask if absent is None else exclude_absent(mask, absent, priorities), None

    def _as_indexed(self, priorities: torch.Tensor, absent: TensorLike, mask: TensorLike, index: TensorLike) -> _Offers:
        """The priorities and the mask of an indexed push, each as one row, and its index."""
        priorities = to_vector(priorities, "priorities, with an index,")
        index = to_int64(as_vector(index, "index", self.device), "index")
        n = priorities.shape[0]
        check_lengths(priorities=n, index=index.shape[0])
        mask = exclude_absent(as_mask(mask, self.device, priorities=n), absent, priorities)
        return priorities[None], None if mask is None else mask[None], index

    @traceable
    def _push(self, priorities: TensorLike, payload: Payload, mask: TensorLike, index: TensorLike) -> None:
        store = self._store
        is_decimal = isinstance(priorities, DECIMALS)
        given, absent = as_priorities(priorities, self.device)
        offers = self._as_rows(given, absent, mask) if index is None else self._as_indexed(given, absent, mask, index)
        if not store.payloads.is_fixed and is_tracing():
            if given.numel() == 0:
                return
            self._fix_form()
        form, rows = store.payloads.split(payload, given.shape, self.device)
        rows = rows if index is None else [tensor[None] for tensor in rows]
        if form is store.payloads.form:
            return self._dispatch(operators.push)(store, *offers, rows, is_decimal, validate=self.validate)
        form.is_provisional = given.numel() == 0
        first = self._store_on(store.rings, store.guard, self.backend, form, rows)

        def push_first() -> None:
            operators.push.function(first, *offers, rows, is_decimal, self.validate)
            self._adopt(first)

        store.guard.complete(push_first, lambda: self._store is first or operators.clear.function(store, None))

    def _fix_form(self) -> None:
        """Makes a provisional form final, because compiled code cannot allocate the payload's storage."""
        form = self._store.payloads.form
        if form is None:
            raise RuntimeError("make a first push outside torch.compile, to fix the payload's form")
        form.is_provisional = False

    @traceable
    def _pop(self, k: int | None, mask: TensorLike, bound: TensorLike, remove: bool) -> _Popped:
        store = self._store
        k = self.capacity if k is None else as_count(k, "k")
        check_size(self.num_queues * k, "entries")
        bound = None if bound is None else as_bound(bound, self.device, self.num_queues)
        validate = self.validate and bound is not None
        mask = self._as_queue_mask(mask)
        is_traced = self._is_traced()
        rows = store.payloads.new_rows(self.num_queues, k, is_traced=is_traced)
        priorities, valid = self._dispatch(operators.pop)(store, k, mask, bound, remove, rows, validate=validate)
        return priorities, store.payloads.join(saved_for_backward(rows) if is_traced else rows), valid

    @traceable
    def _prune(self, bound: TensorLike) -> None:
        bound = as_bound(bound, self.device, self.num_queues)
        self._dispatch(operators.prune)(self._store, bound, validate=self.validate)

    @traceable
    def _count(self, *, dropped: bool) -> torch.Tensor:
        return self._dispatch(operators.count)(self._store, dropped)

    @traceable
    def _threshold(self) -> torch.Tensor:
        return self._dispatch(operators.threshold)(self._store)

    @traceable
    def _clear(self, mask: TensorLike) -> None:
        self._dispatch(operators.clear)(self._store, self._as_queue_mask(mask))

    @resetting
    def _clear_all(self) -> None:
        with self._store.guard.overwriting():
            operators.clear.function(self._store, None)

    @exclusive
    def _export(self) -> Contents:
        store = self._store
        sizes = operators.count.function(store, dropped=False)
        width = int(sizes.max())
        rows = store.payloads.new_rows(self.num_queues, width)
        priorities, _ = operators.pop.function(store, width, None, None, remove=False, out=rows, validate=False)
        return export_payload(store.payloads.form, store.payloads.as_tensors(rows)) | {
            "sizes": sizes,
            "dropped": operators.count.function(store, dropped=True),
            "largest": as_entry(self.largest),
            "priorities": priorities,
        }

    def _import(self, contents: Contents, device: torch.device, backend: str) -> RingStore:
        if "sizes" not in contents:
            raise ValueError("it is not a BatchedQueue's")
        check_direction(contents, self.largest)
        n_queues, width = contents["priorities"].shape
        if n_queues != self.num_queues or width > self.capacity:
            raise ValueError(
                f"it has {n_queues} queues of up to {width} entries, which do not fit ({self.extra_repr()})"
            )
        form, rows = import_payload(contents)
        store = self._new_store(device, backend, form, rows)
        with store.guard.enter():
            mask = torch.arange(width, device=device) < contents["sizes"][:, None]
            operators.push.function(store, contents["priorities"], mask, None, rows, is_decimal=False, validate=False)
            store.rings.counts[:, DROPPED] = contents["dropped"]
        return store

    def extra_repr(self) -> str:
        return f"num_queues={self.num_queues}, capacity={self.capacity}, {super().extra_repr()}"
