"""`PriorityQueue`: payloads in logs, and a ranking of their places there.

A place is also an arrival number, so ties leave first-in first-out. When the logs are mostly spent they are compacted,
which keeps memory in proportion to what is held.
"""

from dataclasses import dataclass, field

import torch

from .._core.container import Container, Contents
from .._core.eager import eager
from .._core.guard import Guard
from .._core.inputs import TensorLike, as_count, as_tensor, as_vector, check_dtype, leave_out, to_priorities
from .._core.masks import split_mask
from .log import Log
from .payloads import Form, Payload, as_rows, check_direction, export_payload, import_payload
from .ranking import Ranking, new_ranking

_LEAST_ROOM = 1024
_GROWTH = 2
_MOST_SPENT = 4  # places for each entry held, before the logs are compacted
_MOST_PLACES = 2**31  # and in all, so that a place fits 32 bits until the next pop


@dataclass
class _Store:
    ranking: Ranking
    guard: Guard
    on_host: bool
    form: Form | None = None
    logs: list[Log] = field(default_factory=list)
    room: int = 0
    n_used: int = 0
    n_held: int = 0

    def add(self, priorities: torch.Tensor, form: Form | None, tensors: list[torch.Tensor]) -> None:
        """All that can fail comes before the change."""
        logs = self.logs
        room = self.room
        start = self.n_used
        n = priorities.shape[0]
        if start + n > room or len(logs) != len(tensors):
            room = max(start + n, _GROWTH * room, _LEAST_ROOM)
            kept = [log.tensor for log in logs] or tensors
            logs = [Log(rows, room, self.guard, self.on_host) for rows in kept]
            for log, rows in zip(logs, kept, strict=True):
                log.write(0, start, rows[:start])
        for i, rows in enumerate(tensors):
            logs[i].write(start, start + n, rows)
        self.ranking.reserve(n)
        self.guard.change(self._commit, priorities, n, form, logs, room)

    def _commit(self, priorities: torch.Tensor, n: int, form: Form | None, logs: list[Log], room: int) -> None:
        if n:
            self.ranking.append(self.n_used, priorities)
        self.form = form
        self.logs = logs
        self.room = room
        self.n_used += n
        self.n_held += n

    def gather(self, places: torch.Tensor) -> list[torch.Tensor]:
        return [log.gather(places) for log in self.logs]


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
        self.largest = largest
        self.batch_size = as_count(batch_size, "batch_size", 1)
        self.clear()

    @eager
    def push(self, priorities: TensorLike, payload: Payload = None) -> None:
        """Adds a row of the payload under each priority. Under a scalar priority, the payload is that one row."""
        self._store.guard.call(self._push, priorities, payload)

    @eager
    def pop(self, k: int = 1) -> tuple[torch.Tensor, Payload]:
        """Removes and returns the priorities and the payload of the best `k`, or of all if there are fewer."""
        guard = self._store.guard
        return guard.call(guard.change, self._take, as_count(k, "k"), remove=True)

    @eager
    def peek(self, k: int = 1) -> tuple[torch.Tensor, Payload]:
        """What `pop(k)` would return. Nothing is removed."""
        guard = self._store.guard
        return guard.call(guard.change, self._take, as_count(k, "k"), remove=False)

    @eager
    def truncate(self, k: int) -> None:
        """Keeps the best `k`, and gives back the memory of the others."""
        self._store.guard.call(self._truncate, as_count(k, "k"))

    @eager
    def clear(self) -> None:
        """Removes everything, and forgets the payload's form."""
        self._store = self._new_store(self.device, self.backend)

    @eager
    def __len__(self) -> int:
        return self._store.guard.call(lambda: self._store.n_held)

    def _new_store(self, device: torch.device, backend: str) -> _Store:
        guard = Guard(device, on_streams=backend == "triton", ordered=True)
        return guard.call(self._empty_store, device, backend, guard)

    def _empty_store(self, device: torch.device, backend: str, guard: Guard) -> _Store:
        return _Store(new_ranking(backend, self.batch_size, self.dtype, device, self.largest), guard, backend == "cpu")

    def _push(self, priorities: TensorLike, payload: Payload) -> None:
        store = self._store
        priorities, absent = split_mask(priorities)
        given = as_tensor(priorities, "priorities", self.device)
        priorities = to_priorities(as_vector(given, "priorities"), self.dtype, mask=None, validate=True)
        form = store.form or Form.of(payload)
        tensors = [
            as_rows(name, value, given.shape, self.device, store.logs[i].tensor if store.logs else None)
            for i, (name, value) in enumerate(zip(form.names, form.flatten(payload), strict=True))
        ]
        if absent is not None:
            present = leave_out(None, absent, priorities)
            priorities = priorities[present]
            tensors = [rows[present] for rows in tensors]
        if priorities.shape[0]:
            store.add(priorities, form, tensors)

    def _take(self, k: int, remove: bool) -> tuple[torch.Tensor, Payload]:
        store = self._store
        k = min(k, store.n_held)
        places, priorities = store.ranking.take(k, remove)
        payload = store.form and store.form.fill(store.gather(places))
        if remove:
            store.n_held -= k
            if store.n_used > min(_MOST_SPENT * store.n_held + _LEAST_ROOM, _MOST_PLACES):
                self._keep_only(*store.ranking.entries(store.n_held, store.n_used))
        return priorities, payload

    def _truncate(self, k: int) -> None:
        store = self._store
        if k < store.n_held:
            self._keep_only(*store.guard.change(store.ranking.take, k, remove=False))

    def _keep_only(self, places: torch.Tensor, priorities: torch.Tensor) -> None:
        """Starts new logs with just these entries. The guard stays, because other threads may be waiting at it."""
        old = self._store
        new = self._empty_store(self.device, self.backend, old.guard)
        new.add(priorities, old.form, old.gather(places))
        self._store = new

    def _export(self) -> Contents:
        def contents() -> Contents:
            store = self._store
            places, priorities = store.guard.change(store.ranking.take, store.n_held, remove=False)
            payload = export_payload(store.form, store.gather(places))
            return payload | {"priorities": priorities, "largest": torch.tensor(bool(self.largest))}

        return self._store.guard.call(contents)

    def _import(self, contents: Contents, device: torch.device, backend: str) -> _Store:
        if "form" not in contents or "sizes" in contents:
            raise ValueError("it is not a PriorityQueue's")
        check_direction(contents, self.largest)
        store = self._new_store(device, backend)
        store.guard.call(store.add, contents["priorities"].to(self.dtype).contiguous(), *import_payload(contents))
        return store
