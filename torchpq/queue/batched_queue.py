"""`BatchedQueue`: a queue for each row of a batch, with all state on the device and every shape fixed."""

import torch

from torchpq_kernels.queue_layout import DROPPED, SIZE, Indices

from .._core.backend import check_size, kernels
from .._core.bounds import as_bound
from .._core.compiling import eager, is_tracing
from .._core.container import Container, Contents, exclusive, traceable
from .._core.guard import Guard
from .._core.inputs import (
    TensorLike,
    as_count,
    as_flag,
    as_tensor,
    check_dtype,
    exclude_absent,
    is_plain,
    to_priorities,
)
from .._core.masks import split_mask, unmask
from .._core.streams import refuse_to_wait
from . import operators
from .operators import RingStore, Settings
from .payload_buffer import PayloadBuffer
from .payloads import Payload, check_direction, export_payload, import_payload, split_payload

_Popped = tuple[torch.Tensor, Payload, torch.Tensor]


def _write(payload_buffers: list[PayloadBuffer], payload_indices: Indices, tensors: list[torch.Tensor]) -> None:
    for buffer, rows in zip(payload_buffers, tensors, strict=True):
        buffer.scatter(payload_indices, rows)


class BatchedQueue(Container[RingStore]):
    """`num_queues` independent priority queues with payloads. Each keeps its best `capacity` entries.

    Ties leave first-in first-out. After a first push has fixed the payload's form, calls compile under
    `torch.compile(fullgraph=True)`, and with `validate=False` they can be captured in a CUDA graph.

    Args:
        largest: whether the largest priority is the best.
        validate: False skips the checks that make the host wait for the device. NaN then sorts last.
        persistent: False keeps the entries out of `state_dict`, as for a buffer.

    >>> queues = BatchedQueue(2, capacity=2)
    >>> mask = [[True, True, True], [True, False, False]]
    >>> queues.push([[3.0, 1.0, 2.0], [5.0, 4.0, 6.0]], [[30, 10, 20], [50, 40, 60]], mask)
    >>> priorities, payload, valid = queues.pop(2)
    >>> payload.tolist(), valid.tolist(), queues.dropped.tolist()
    ([[10, 20], [50, 0]], [[True, True], [True, False]], [1, 0])
    """

    def __init__(
        self,
        num_queues: int,
        capacity: int,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str | int | None = None,
        *,
        largest: bool = False,
        backend: str | None = None,
        validate: bool = True,
        persistent: bool = True,
    ) -> None:
        check_dtype(dtype, "dtype")
        super().__init__(dtype, device, backend, persistent)
        self.num_queues = as_count(num_queues, "num_queues", 1)
        self.capacity = as_count(capacity, "capacity", 1)
        check_size(self.num_queues * self.capacity, "entries")
        self.largest = as_flag(largest, "largest")
        self.validate = as_flag(validate, "validate")
        self._store = self._new_store(self.device, self.backend)

    def push(self, priorities: TensorLike, payload: Payload = None, mask: TensorLike = None) -> None:
        """Adds a row of `priorities[B, K]` to each queue, with payload tensors `[B, K, ...]`, where `mask` is true."""
        self._push(priorities, payload, mask)

    def pop(self, k: int = 1, mask: TensorLike = None, *, bound: TensorLike = None) -> _Popped:
        """Removes and returns each queue's best `k`: priorities `[B, k]`, the payload, and which of them are `valid`.

        Rows that are not valid come last, with the worst priority of the dtype and a payload of zeros. A queue that
        a `[B]` mask leaves out keeps its entries, and has no valid row. Entries that are worse than a scalar or `[B]`
        `bound` stay.
        """
        return self._pop(k, mask, bound, remove=True)

    def peek(self, k: int = 1, mask: TensorLike = None, *, bound: TensorLike = None) -> _Popped:
        """What `pop` would return. Nothing is removed."""
        return self._pop(k, mask, bound, remove=False)

    def prune(self, bound: TensorLike) -> None:
        """Removes the entries that are worse than a scalar or `[B]` bound. They do not count as `dropped`."""
        self._prune(bound)

    @property
    def sizes(self) -> torch.Tensor:
        """`[B]`: the entries that each queue holds."""
        return self._count(SIZE)

    @property
    def dropped(self) -> torch.Tensor:
        """`[B]`: the entries that each queue has evicted because it was full, since it was last cleared."""
        return self._count(DROPPED)

    def clear(self, mask: TensorLike = None) -> None:
        """Empties all queues, or those of a `[B]` mask. The payload keeps its form."""
        if mask is None and not is_tracing():
            self._reset()
        else:
            self._clear(mask)

    def _new_store(self, device: torch.device, backend: str) -> RingStore:
        guard = Guard(device, on_streams=backend == "triton", ordered=True, capturable=True)
        with torch.inference_mode(mode=False), guard.enter():
            rings = kernels(backend).new_rings(self.num_queues, self.capacity, self.dtype, device)
        for buffer in rings:
            guard.protect(buffer)
        store = RingStore(rings, guard, Settings(backend, self.dtype, self.largest))
        store.expose(list(rings))
        return store

    def _as_mask(self, value: TensorLike, shape: tuple[int, ...]) -> torch.Tensor:
        mask = as_tensor(unmask(value, 0, "mask"), "mask", self.device)
        if mask.dtype != torch.bool and mask.numel():
            raise TypeError(f"mask must be boolean, not {mask.dtype}")
        if mask.shape != shape:
            raise ValueError(f"mask must have the shape {list(shape)}, not {list(mask.shape)}")
        return mask.contiguous()

    @traceable
    def _push(self, priorities: TensorLike, payload: Payload, mask: TensorLike) -> None:
        store = self._store
        is_traced = is_tracing()
        if mask is None and not is_traced and store.cpu_calls and store.cpu_calls.try_push(priorities, payload):
            return
        absent = None
        if not is_plain(priorities, 2, self.device):
            priorities, absent = split_mask(priorities)
            priorities = as_tensor(priorities, "priorities", self.device).detach().contiguous()
        shape = priorities.shape
        if len(shape) != 2 or shape[0] != self.num_queues:
            raise ValueError(f"priorities must have the shape [{self.num_queues}, K], not {list(shape)}")
        check_size(shape[0] * shape[1], "priorities")
        mask = exclude_absent(None if mask is None else self._as_mask(mask, shape), absent, priorities)
        if is_traced:
            self._trace_push(priorities, payload, mask)
            return
        form, tensors = split_payload(payload, shape, self.device, store.form, store.payload_buffers)
        payload_buffers = store.payload_buffers
        if form is not store.form:
            form.is_provisional = shape[1] == 0
            payload_buffers = self._new_buffers(tensors)
        priorities = to_priorities(priorities, self.dtype, mask, self.validate)
        with store.guard.mutation:
            if shape[1]:
                _write(payload_buffers, operators.push.function(store, priorities, mask, validate=False), tensors)
            if form is not store.form:
                store.set_payload(form, payload_buffers)

    def _new_buffers(self, tensors: list[torch.Tensor]) -> list[PayloadBuffer]:
        if tensors:
            advice = "make it before the capture"
            refuse_to_wait(self.device, "the first push makes the storage for the payload", advice)
        return [self._store.new_buffer(tensor) for tensor in tensors]

    def _trace_push(self, priorities: torch.Tensor, payload: Payload, mask: torch.Tensor | None) -> None:
        """Compiled code cannot allocate payload buffers, so it makes a provisional form final."""
        store = self._store
        if priorities.shape[1] == 0:
            return
        if store.form is None:
            raise RuntimeError("make a first push outside torch.compile, to fix the payload's form")
        if store.form.is_provisional:
            store.form.is_provisional = False
        _, tensors = split_payload(payload, priorities.shape, self.device, store.form, store.payload_buffers)
        _write(store.payload_buffers, operators.push.trace(store, priorities, mask, validate=self.validate), tensors)

    @traceable
    def _pop(self, k: int, mask: TensorLike, bound: TensorLike, remove: bool) -> _Popped:
        store = self._store
        k = as_count(k, "k")
        check_size(self.num_queues * k, "entries")
        if mask is None and bound is None and not is_tracing() and store.cpu_calls:
            return store.cpu_calls.pop(k, remove)
        mask = None if mask is None else self._as_mask(mask, (self.num_queues,))
        bound = None if bound is None else as_bound(bound, self.device, self.num_queues)
        validate = self.validate and bound is not None
        priorities, payload_indices, valid = self._dispatch(operators.pop)(
            store, k, mask, bound, remove, validate=validate
        )
        tensors = [buffer.gather(payload_indices) for buffer in store.payload_buffers]
        return priorities, store.form and store.form.fill(tensors), valid

    @traceable
    def _prune(self, bound: TensorLike) -> None:
        bound = as_bound(bound, self.device, self.num_queues)
        self._dispatch(operators.prune)(self._store, bound, validate=self.validate)

    @traceable
    def _count(self, column: int) -> torch.Tensor:
        return self._dispatch(operators.count)(self._store, column)

    @traceable
    def _clear(self, mask: TensorLike) -> None:
        mask = None if mask is None else self._as_mask(mask, (self.num_queues,))
        self._dispatch(operators.clear)(self._store, mask)

    @eager
    def _reset(self) -> None:
        with self._lock:
            self._store.guard.reset()
            self._clear(None)

    @exclusive
    def _export(self) -> Contents:
        store = self._store
        sizes = operators.count.function(store, SIZE)
        dropped = operators.count.function(store, DROPPED)
        priorities, payload_indices, _ = operators.pop.function(
            store, int(sizes.max()), mask=None, bound=None, remove=False, validate=False
        )
        payload = export_payload(store.form, [buffer.gather(payload_indices) for buffer in store.payload_buffers])
        return payload | {
            "sizes": sizes,
            "dropped": dropped,
            "largest": torch.tensor(self.largest),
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
        store = self._new_store(device, backend)
        form, tensors = import_payload(contents)
        with store.guard.enter():
            store.set_payload(form, [store.new_buffer(tensor) for tensor in tensors])
            if width:
                mask = torch.arange(width, device=device) < contents["sizes"][:, None]
                priorities = contents["priorities"].contiguous()
                _write(store.payload_buffers, operators.push.function(store, priorities, mask, validate=False), tensors)
            store.rings.counts[:, DROPPED] = contents["dropped"]
        return store

    def extra_repr(self) -> str:
        return f"num_queues={self.num_queues}, capacity={self.capacity}, {super().extra_repr()}"
