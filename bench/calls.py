"""Small calls, whose cost is mostly Python's, and the sizes from which each container beats a flat tensor."""

import functools
import heapq
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchpq import BatchedQueue, BucketHeap, PriorityQueue

from .harness import Run

Pair = tuple[torch.Tensor, torch.Tensor]
Step = Callable[[torch.Tensor, torch.Tensor], Pair]  # pops a batch, pushes the given one, and returns the first
FLAT = "a flat tensor"
SIZES = 250, 1000, 2000, 4000, 8000, 32_000


def _heap_step(priorities: torch.Tensor, ids: torch.Tensor, batch: int) -> Step:
    heap = BucketHeap(batch, device=ids.device)
    heap.update(ids, priorities)

    def step(priorities: torch.Tensor, ids: torch.Tensor) -> Pair:
        keys, popped = heap.extract_min(batch)
        heap.update(ids, priorities)
        return popped, keys

    return step


def _queue_step(priorities: torch.Tensor, ids: torch.Tensor, batch: int) -> Step:
    queue: PriorityQueue | BatchedQueue = PriorityQueue(device=ids.device, batch_size=batch)
    if ids.dim() == 2:
        queue = BatchedQueue(len(ids), ids.shape[1], device=ids.device)
    queue.push(priorities, ids)

    def step(priorities: torch.Tensor, ids: torch.Tensor) -> Pair:
        popped = queue.pop(batch)
        queue.push(priorities, ids)
        return popped[0], popped[1]

    return step


def _flat_step(priorities: torch.Tensor, ids: torch.Tensor, batch: int) -> Step:
    """New entries take the rows of the popped ones."""
    held = priorities.clone()
    held_ids = ids.clone()

    def step(priorities: torch.Tensor, ids: torch.Tensor) -> Pair:
        popped, rows = held.min(-1, keepdim=True) if batch == 1 else held.topk(batch, largest=False)
        popped_ids = held_ids.gather(-1, rows)
        held.scatter_(-1, rows, priorities)
        held_ids.scatter_(-1, rows, ids)
        return popped, popped_ids

    return step


class _Steady:
    """A container of the given shape whose pushes keep pace with its pops. Priorities are distinct."""

    def __init__(self, run: Run, shape: tuple[int, ...], batch: int) -> None:
        self.n_steps = run.size(2000, 3)
        self._batch = batch
        *n_queues, n_held = shape
        n_all = n_held + self.n_steps * batch
        drift = (torch.arange(n_all) - n_held).clamp(min=0) / n_held
        priorities = (torch.rand(*n_queues, n_all) + drift).argsort().argsort().float().to(run.device)
        ids = torch.arange(n_all, device=run.device).expand_as(priorities)
        sizes = [n_held] + [batch] * self.n_steps
        columns = ([part.contiguous() for part in column.split(sizes, -1)] for column in (priorities, ids))
        batches: list[Pair] = list(zip(*columns, strict=True))
        self._first, *self._pushes = batches

    def on(self, new_step: Callable[[torch.Tensor, torch.Tensor, int], Step]) -> Callable[[], Callable[[], Pair]]:
        def prepare() -> Callable[[], Pair]:
            step = new_step(*self._first, self._batch)

            def run_steps() -> Pair:
                for rows in self._pushes:
                    popped = step(*rows)
                return popped

            return run_steps

        return prepare


def _in_additions(run: Run) -> None:
    """An addition of two small tensors is a unit that carries over to other machines."""
    small = torch.rand(8, device=run.device)

    def add() -> None:
        for _ in range(steady.n_steps):
            small + small

    cases = ("BucketHeap", _heap_step, ()), ("PriorityQueue", _queue_step, ()), ("BatchedQueue of 4", _queue_step, (4,))
    for name, new_step, n_queues in cases:
        steady = _Steady(run, (*n_queues, 1000), batch=8)
        steady.on(new_step)()()
        timed = run.time_in_turn([steady.on(new_step), lambda: add], prepare=True)
        microseconds = (1e6 * seconds / steady.n_steps for seconds, _ in timed)
        run.record(f"{name}, a pop and a push of 8", "one addition", "us", *microseconds)


def _compiled(run: Run) -> None:
    steady = _Steady(run, (4, 1000), batch=8)
    compiled = steady.on(lambda *first: torch.compile(_queue_step(*first), fullgraph=True))
    peers = {"the same, eager": steady.on(_queue_step)}
    run.compare("BatchedQueue of 4, a compiled step", compiled, peers, steady.n_steps, prepare=True)


def _against_flat(run: Run, name: str, new_step: Any, shape: tuple[int, ...], batch: int) -> None:
    steady = _Steady(run, shape, batch)
    work = f"{name} of {shape[-1]:,}, a pop and a push of {batch}"
    run.compare(work, steady.on(new_step), {FLAT: steady.on(_flat_step)}, steady.n_steps, prepare=True)


def _single_rows(run: Run) -> None:
    """Both are given Python numbers, and both give those back."""
    n_held = run.size(10**5, 50)
    n = run.size(10**4, 5)
    entries = list(zip(torch.randperm(n_held + n).float().tolist(), range(n_held + n), strict=True))

    def ours() -> Callable[[], list[tuple[float, float]]]:
        queue = PriorityQueue(device=run.device)
        queue.push(*map(list, zip(*entries[:n_held], strict=True)))

        def step(entry: tuple[float, int]) -> tuple[float, float]:
            queue.push(*entry)
            priority, row = queue.pop()
            return priority.item(), row.item()

        return lambda: list(map(step, entries[n_held:]))

    def with_heapq() -> Callable[[], list[tuple[float, int]]]:
        heap = sorted(entries[:n_held])

        def step(entry: tuple[float, int]) -> tuple[float, int]:
            heapq.heappush(heap, entry)
            return heapq.heappop(heap)

        return lambda: list(map(step, entries[n_held:]))

    run.compare("PriorityQueue, a push and a pop of one row", ours, {"heapq": with_heapq}, n, prepare=True)


def _scalars(run: Run) -> None:
    keys = np.arange(run.size(10**4, 5))
    priorities = np.random.default_rng(0).random(len(keys), np.float32)

    def update_each(entries: list[Any]) -> Pair:
        heap = BucketHeap(device=run.device)
        for key, priority in entries:
            heap.update(key, priority)
        return heap.peek(5)

    ours = functools.partial(update_each, list(zip(keys, priorities, strict=True)))
    numbers = functools.partial(update_each, list(zip(keys.tolist(), priorities.tolist(), strict=True)))
    run.compare("update with NumPy scalars", ours, {"with Python numbers": numbers}, len(keys))


def measure(run: Run) -> None:
    _in_additions(run)
    if not run.trial:
        _compiled(run)
    _scalars(run)
    _single_rows(run)
    _against_flat(run, "32 queues", _queue_step, (32, 256), batch=1)
    for size in SIZES[:1] if run.trial else SIZES:
        _against_flat(run, "BucketHeap", _heap_step, (size,), batch=8)
        _against_flat(run, "PriorityQueue", _queue_step, (size,), batch=8)
        _against_flat(run, "32 queues", _queue_step, (32, size // 8), batch=8)
