"""`BatchedQueue`: a queue for each row of a batch, with all state on the device and every shape fixed."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import torch

from torchpq_kernels.rings import DROPPED, SIZE, Rings

from .._core.backend import check_size, kernels
from .._core.capture import refuse_to_wait
from .._core.container import Container, Contents
from .._core.guard import Guard
from .._core.inputs import TensorLike, as_count, as_tensor, check_dtype, leave_out, to_priorities
from .._core.masks import split_mask, unmask
from .._core.operators import call_checking
from .log import Log
from .operators import clear_rows, count_rows, prune_rows
from .payloads import Form, Payload, as_rows, check_direction, export_payload, import_payload

R = TypeVar("R")
_Popped = tuple[torch.Tensor, Payload, torch.Tensor]


@dataclass
class _Store:
    rings: Rings
    guard: Guard
    backend: str
    form: Form | None = None
    logs: list[Log] = field(default_factory=list)

    def call(self, function: Callable[..., R], *args: object, **options: object) -> R:
        """Compiled code cannot take the guard's lock."""
        if torch.compiler.is_compiling():
            return function(*args, **options)
        return self.guard.call(function, *args, **options)

    def operands(self) -> tuple[list[torch.Tensor], torch.Tensor | None]:
        """What each operator takes first."""
        return list(self.rings), self.guard.take_turn() if torch.compiler.is_compiling() else None

    def new_log(self, rows: torch.Tensor) -> Log:
        log = Log(rows.flatten(0, 1), self.rings.count_places(), self.guard, on_host=self.backend == "cpu")
        log.tensor.zero_()
        return log


def _write(logs: list[Log], places: torch.Tensor, tensors: list[torch.Tensor]) -> None:
    for log, rows in zip(logs, tensors, strict=True):
        log.scatter(places, rows)


class BatchedQueue(Container[_Store]):
    """`num_queues` independent priority queues with payloads. Each keeps its best `capacity` entries.

    Ties leave first-in first-out. After a first push has fixed the payload's form, calls compile under
    `torch.compile(fullgraph=True)`, and with `validate=False` they can be captured in a CUDA graph.

    Args:
        largest: whether the largest priority is the best.
        validate: False skips the checks that make the host wait for the device. NaN then sorts last.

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
    ) -> None:
        check_dtype(dtype, "dtype")
        super().__init__(dtype, device, backend)
        self.num_queues = as_count(num_queues, "num_queues", 1)
        self.capacity = as_count(capacity, "capacity", 1)
        check_size(self.num_queues * self.capacity, "entries")
        self.largest = bool(largest)
        self.validate = bool(validate)
        self._store = self._new_store(self.device, self.backend)

    def push(self, priorities: TensorLike, payload: Payload = None, mask: TensorLike = None) -> None:
        """Adds a row of `priorities[B, K]` to each queue, with payload tensors `[B, K, ...]`, where `mask` is true."""
        self._store.call(self._push, priorities, payload, mask)

    def pop(self, k: int = 1, mask: TensorLike = None) -> _Popped:
        """Removes and returns each queue's best `k`: priorities `[B, k]`, the payload, and which of them are `valid`.

        Rows that are not valid come last, with the worst priority of the dtype and a payload of zeros. A queue that
        a `[B]` mask leaves out keeps its entries, and has no valid row.
        """
        return self._store.call(self._pop, k, mask, remove=True)

    def peek(self, k: int = 1, mask: TensorLike = None) -> _Popped:
        """What `pop(k, mask)` would return. Nothing is removed."""
        return self._store.call(self._pop, k, mask, remove=False)

    def prune(self, bound: TensorLike) -> None:
        """Removes the entries that are worse than a scalar or `[B]` bound. They do not count as `dropped`."""
        self._store.call(self._prune, bound)

    @property
    def sizes(self) -> torch.Tensor:
        """`[B]`: the entries that each queue holds."""
        return self._store.call(self._count, SIZE)

    @property
    def dropped(self) -> torch.Tensor:
        """`[B]`: the entries that each queue has let go for lack of room, since it was last cleared."""
        return self._store.call(self._count, DROPPED)

    def clear(self, mask: TensorLike = None) -> None:
        """Empties all queues, or those of a `[B]` mask. The payload keeps its form."""
        if mask is None and not torch.compiler.is_compiling():
            self._store.guard.mend()
        self._store.call(self._clear, mask)

    def _new_store(self, device: torch.device, backend: str) -> _Store:
        guard = Guard(device, on_streams=backend == "triton", ordered=True, capturable=True)
        with torch.inference_mode(mode=False):
            rings = guard.call(kernels(backend).new_rings, self.num_queues, self.capacity, self.dtype, device)
        for buffer in rings:
            guard.protect(buffer)
        return _Store(rings, guard, backend)

    def _as_mask(self, value: TensorLike, shape: tuple[int, ...]) -> torch.Tensor:
        mask = as_tensor(unmask(value, 0, "mask"), "mask", self.device)
        if mask.dtype != torch.bool and mask.numel():
            raise TypeError(f"mask must be boolean, not {mask.dtype}")
        if mask.shape != shape:
            raise ValueError(f"mask must have the shape {list(shape)}, not {list(mask.shape)}")
        return mask

    def _push(self, priorities: TensorLike, payload: Payload, mask: TensorLike) -> None:
        store = self._store
        priorities, absent = split_mask(priorities)
        priorities = as_tensor(priorities, "priorities", self.device)
        priorities = priorities.detach() if priorities.requires_grad else priorities
        if priorities.dim() != 2 or priorities.shape[0] != self.num_queues:
            raise ValueError(f"priorities must have the shape [{self.num_queues}, K], not {list(priorities.shape)}")
        check_size(priorities.numel(), "priorities")
        mask = leave_out(None if mask is None else self._as_mask(mask, priorities.shape), absent, priorities)
        form = store.form or Form.of(payload)
        tensors = [
            as_rows(name, value, priorities.shape, self.device, store.logs[i].tensor if store.logs else None)
            for i, (name, value) in enumerate(zip(form.names, form.flatten(payload), strict=True))
        ]
        if priorities.shape[1]:
            self._add(priorities, mask, form, tensors)

    def _add(
        self, priorities: torch.Tensor, mask: torch.Tensor | None, form: Form, tensors: list[torch.Tensor]
    ) -> None:
        store = self._store
        if torch.compiler.is_compiling():
            if store.form is None:
                raise RuntimeError("make a first push outside torch.compile, to fix the payload's form")
            options = self.dtype, self.largest, store.backend
            places = call_checking("push_rows", *store.operands(), priorities, mask, *options, validate=self.validate)
            return _write(store.logs, places, tensors)
        priorities = to_priorities(priorities, self.dtype, mask, self.validate)
        if store.form is None and tensors:
            advice = "make it before the capture"
            refuse_to_wait(self.device, "the first push makes the storage for the payload", advice)
        logs = store.logs or [store.new_log(tensor) for tensor in tensors]

        def commit() -> None:
            places = self._push_checked(store, priorities, mask)
            _write(logs, places, tensors)
            store.form = form
            store.logs = logs

        store.guard.change(commit)

    def _push_checked(self, store: _Store, priorities: torch.Tensor, mask: torch.Tensor | None) -> torch.Tensor:
        mask = None if mask is None else mask.contiguous()
        return kernels(store.backend).push_rows(store.rings, priorities.contiguous(), mask, largest=self.largest)

    def _take(
        self, k: int, mask: torch.Tensor | None, remove: bool
    ) -> tuple[torch.Tensor, list[torch.Tensor], torch.Tensor]:
        store = self._store
        if torch.compiler.is_compiling():
            options = remove, self.dtype, self.largest, store.backend
            priorities, places, valid = torch.ops.torchpq.pop_rows(*store.operands(), k, mask, *options)
        else:
            mask = None if mask is None else mask.contiguous()
            pop = kernels(store.backend).pop_rows
            priorities, places, valid = pop(store.rings, k, mask, self.dtype, remove=remove, largest=self.largest)
        return priorities, [log.gather(places) for log in store.logs], valid

    def _pop(self, k: int, mask: TensorLike, remove: bool) -> _Popped:
        k = as_count(k, "k")
        form = self._store.form
        check_size(self.num_queues * k, "entries")
        mask = None if mask is None else self._as_mask(mask, (self.num_queues,))
        priorities, tensors, valid = self._take(k, mask, remove)
        return priorities, None if form is None else form.fill(tensors), valid

    def _prune(self, bound: TensorLike) -> None:
        bounds = as_tensor(bound, "bound", self.device).detach()
        if bounds.is_complex() or bounds.dtype == torch.bool:
            raise TypeError(f"bound must be real numbers, not {bounds.dtype}")
        if bounds.dim() and bounds.shape != (self.num_queues,):
            raise ValueError(f"bound must be a scalar or have the shape [{self.num_queues}], not {list(bounds.shape)}")
        arguments = *self._store.operands(), bounds.reshape(-1), self.dtype, self.largest, self.backend
        if torch.compiler.is_compiling():
            call_checking("prune_rows", *arguments, validate=self.validate)
        else:
            prune_rows(*arguments, validate=self.validate)

    def _count(self, column: int) -> torch.Tensor:
        count = torch.ops.torchpq.count_rows if torch.compiler.is_compiling() else count_rows
        return count(*self._store.operands(), column)

    def _clear(self, mask: TensorLike) -> None:
        mask = None if mask is None else self._as_mask(mask, (self.num_queues,))
        clear = torch.ops.torchpq.clear_rows if torch.compiler.is_compiling() else clear_rows
        clear(*self._store.operands(), mask)

    def _export(self) -> Contents:
        def contents() -> Contents:
            sizes = self._count(SIZE)
            dropped = self._count(DROPPED)
            priorities, tensors, _ = self._take(int(sizes.max()), mask=None, remove=False)
            counts = {"sizes": sizes, "dropped": dropped, "largest": torch.tensor(self.largest)}
            return export_payload(self._store.form, tensors) | counts | {"priorities": priorities}

        return self._store.call(contents)

    def _import(self, contents: Contents, device: torch.device, backend: str) -> _Store:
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

        def fill() -> None:
            store.form = form
            store.logs = [store.new_log(tensor) for tensor in tensors]
            if width:
                mask = torch.arange(width, device=device) < contents["sizes"][:, None]
                priorities = contents["priorities"].to(self.dtype)
                places = self._push_checked(store, priorities, mask)
                _write(store.logs, places, tensors)
            store.rings.counts[:, DROPPED] = contents["dropped"]

        store.call(fill)
        return store

    def extra_repr(self) -> str:
        return f"num_queues={self.num_queues}, capacity={self.capacity}, {super().extra_repr()}"
