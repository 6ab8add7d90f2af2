"""`PriorityQueue`: payloads in a log, and a `BucketHeap` of their places in it.

A place is also an arrival number, so ties leave first-in first-out. When the log is mostly spent it is compacted,
which keeps memory in proportion to what is held.
"""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch

from .._core.container import Container, Contents, Guard, R
from .._core.eager import eager
from .._core.inputs import as_count, as_tensor, as_vector, check_dtype, check_lengths, to_priorities
from .._core.streams import StreamOrder
from ..heap import BucketHeap

_LEAST_ROOM = 1024


def _outline(payload: Any, path: str = "payload") -> Any:
    """The payload's dicts and tuples, with a name in place of each tensor."""
    if isinstance(payload, dict):
        if not all(type(key) in (str, int) for key in payload):
            raise TypeError(f"the keys of {path} must be strings or integers")
        return {key: _outline(value, f"{path}[{key!r}]") for key, value in payload.items()}
    if isinstance(payload, tuple):
        return tuple(_outline(value, f"{path}[{i}]") for i, value in enumerate(payload))
    return None if payload is None else path


def _leaves(outline: Any, payload: Any) -> list[tuple[str, Any]]:
    if isinstance(outline, dict | tuple):
        keys = outline if isinstance(outline, dict) else range(len(outline))
        return [leaf for key in keys for leaf in _leaves(outline[key], payload[key])]
    return [] if outline is None else [(outline, payload)]


def _fill(outline: Any, tensors: dict[str, torch.Tensor]) -> Any:
    if isinstance(outline, dict):
        return {key: _fill(value, tensors) for key, value in outline.items()}
    if isinstance(outline, tuple):
        return tuple(_fill(value, tensors) for value in outline)
    return None if outline is None else tensors[outline]


@dataclass
class _Store:
    heap: BucketHeap
    guard: Guard
    order: StreamOrder  # of all work on the logs
    outline: Any = None
    logs: dict[str, torch.Tensor] = field(default_factory=dict)
    shaped: bool = False  # whether a push has fixed the payload's form
    room: int = 0
    n_used: int = 0
    n_held: int = 0

    def call(self, function: Callable[..., R], *args: Any) -> R:
        def ordered() -> R:
            with self.order:
                return function(*args)

        return self.guard.call(ordered)

    def new_log(self, rows: torch.Tensor, room: int) -> torch.Tensor:
        with torch.inference_mode(False):  # the log is written to in any mode
            log = torch.empty((room, *rows.shape[1:]), dtype=rows.dtype, device=rows.device)
        self.order.protect(log)
        log[: len(rows)] = rows
        return log


class PriorityQueue(Container[_Store]):
    """A priority queue of payloads. Repeats are allowed, and ties leave first-in first-out.

    A payload is a tensor with a row for each priority, or a dict or tuple of such. The first push fixes its form.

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
    ) -> None:
        check_dtype(dtype, "dtype")
        super().__init__(dtype, device, backend)
        self.largest, self.batch_size = largest, as_count(batch_size, "batch_size", 1)
        self.clear()

    @eager
    def push(self, priorities: Any, payload: Any = None) -> None:
        """Adds a row of the payload under each priority. Under a scalar priority, the payload is that one row."""
        self._store.call(self._push, priorities, payload)

    @eager
    def pop(self, k: int = 1) -> tuple[torch.Tensor, Any]:
        """Removes and returns the priorities and the payload of the best `k`, or of all if there are fewer."""
        return self._store.call(self._pop, as_count(k, "k"))

    @eager
    def peek(self, k: int = 1) -> tuple[torch.Tensor, Any]:
        """What `pop(k)` would return. Nothing is removed."""
        return self._store.call(lambda: self._look_up(*self._store.heap.peek(k)))

    @eager
    def clear(self) -> None:
        """Removes everything, and forgets the payload's form."""
        self._store = self._new_store(self.device, self.backend)

    @eager
    def __len__(self) -> int:
        return self._store.guard.call(lambda: self._store.n_held)

    def _new_store(self, device: torch.device, backend: str) -> _Store:
        heap = BucketHeap(self.batch_size, self.dtype, device, backend=backend, validate=False)
        return _Store(heap, Guard(device), StreamOrder(device))

    def _turned(self, priorities: torch.Tensor) -> torch.Tensor:
        if not self.largest:
            return priorities
        return 0 - priorities if priorities.is_floating_point() else ~priorities

    def _push(self, priorities: Any, payload: Any) -> None:
        given = as_tensor(priorities, "priorities", self.device)
        priorities, one_row = to_priorities(as_vector(given, "priorities"), self.dtype, None, True), given.dim() == 0
        store, outline, n, rows = self._store, _outline(payload), len(priorities), {}
        if store.shaped and outline != store.outline:
            raise ValueError(f"the payload has the form {outline}, but earlier ones had {store.outline}")
        for name, value in _leaves(outline, payload):
            row = as_tensor(value, name, self.device).detach()
            row = rows[name] = row[None] if one_row or row.dim() == 0 else row
            check_lengths(**{"priorities": n, name: len(row)})
            log = store.logs.get(name, row)
            if n and (row.dtype, row.shape[1:]) != (log.dtype, log.shape[1:]):
                raise ValueError(
                    f"{name} has {row.dtype} rows of shape {list(row.shape[1:])}, "
                    f"but earlier ones were {log.dtype} of shape {list(log.shape[1:])}"
                )
        if n == 0:
            return
        end = store.n_used + n
        logs, room = store.logs, store.room
        if end > room:
            room = max(end, 3 * room // 2, _LEAST_ROOM)
            logs = {name: store.new_log(logs.get(name, row)[: store.n_used], room) for name, row in rows.items()}
        for name, row in rows.items():
            logs[name][store.n_used : end] = row

        def commit(places: torch.Tensor, turned: torch.Tensor) -> None:
            store.heap.update(places, turned)
            store.outline, store.logs, store.shaped = outline, logs, True
            store.room, store.n_used, store.n_held = room, end, store.n_held + n

        store.guard.change(commit, torch.arange(store.n_used, end, device=self.device), self._turned(priorities))

    def _pop(self, k: int) -> tuple[torch.Tensor, Any]:
        def commit(n: int) -> tuple[torch.Tensor, Any]:
            self._store.n_held -= n
            popped = self._look_up(*self._store.heap.extract_padded(n)[:2])
            if self._store.n_used > 4 * self._store.n_held + _LEAST_ROOM:
                compact = self._import(self._contents(), self.device, self.backend)
                vars(self._store).update(vars(compact), guard=self._store.guard)
            return popped

        return self._store.guard.change(commit, min(k, self._store.n_held))

    def _look_up(self, places: torch.Tensor, priorities: torch.Tensor) -> tuple[torch.Tensor, Any]:
        rows = {name: log.index_select(0, places) for name, log in self._store.logs.items()}
        return self._turned(priorities), _fill(self._store.outline, rows)

    def _contents(self) -> Contents:
        store = self._store
        places, priorities = store.heap.peek(store.n_held)
        form = repr(store.outline) if store.shaped else ""
        contents = {f"payload_{i}": store.logs[name][places] for i, name in enumerate(sorted(store.logs))}
        return contents | {
            "priorities": self._turned(priorities),
            "largest": torch.tensor(self.largest),
            "form": torch.tensor(list(form.encode()), dtype=torch.uint8),
        }

    def _export(self) -> Contents:
        return self._store.call(self._contents)

    def _import(self, contents: Contents, device: torch.device, backend: str) -> _Store:
        if "form" not in contents:
            raise ValueError("it is not a PriorityQueue's")
        if bool(contents["largest"]) != self.largest:
            raise ValueError(f"it is of a queue with largest={not self.largest}")
        store, n = self._new_store(device, backend), len(contents["priorities"])
        if form := bytes(contents["form"].tolist()).decode():
            store.outline, store.shaped = ast.literal_eval(form), True
            names = sorted(name for name, _ in _leaves(store.outline, store.outline))
            with store.order:
                store.logs = {name: store.new_log(contents[f"payload_{i}"], n) for i, name in enumerate(names)}
        store.room = store.n_used = store.n_held = n
        store.heap.update(torch.arange(n, device=device), self._turned(contents["priorities"]))
        return store
