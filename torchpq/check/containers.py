"""Checks of each method of the heap and the queues, beside plain tensors that get the same calls."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from ..heap import BucketHeap
from ..queue import BatchedQueue, PriorityQueue
from .compare import Check, expect, moved
from .flat import FlatHeap, FlatQueue, FlatQueues

_BATCH = 256
_TINY = 8  # a capacity
_N_PRIORITIES = 1000  # so few that many entries tie
_BOUND = 300.0
_MASKED_SHARE = 0.1
_N_STEPS = 24  # of a history


class _Arguments(NamedTuple):
    ids: torch.Tensor  # a heap's keys, or a queue's payload
    priorities: torch.Tensor
    mask: torch.Tensor
    k: int


_Call = Callable[[Any, _Arguments], object]
_HEAP_CALLS: dict[str, _Call] = {
    "update": lambda heap, x: heap.update(x.ids, x.priorities, x.mask),
    "assign": lambda heap, x: heap.assign(x.ids, x.priorities, x.mask),
    "delete": lambda heap, x: heap.delete(x.ids, x.mask),
    "extract_min": lambda heap, x: (heap.extract_min(x.k, bound=_BOUND), heap.extract_min(x.k // 2)),
    "extract_padded": lambda heap, x: heap.extract_padded(x.k),
    "peek": lambda heap, x: heap.peek(x.k),
    "get": lambda heap, x: (heap.get(x.ids), [key in heap for key in range(4)]),
    "items": lambda heap, x: (heap.items(), len(heap), bool(heap)),
    "clear": lambda heap, x: heap.clear(),
}
_QUEUE_CALLS: dict[str, _Call] = {
    "push": lambda queue, x: queue.push(x.priorities, x.ids, x.mask),
    "pop": lambda queue, x: (queue.pop(x.k, bound=_BOUND), queue.pop(x.k // 2)),
    "peek": lambda queue, x: queue.peek(x.k),
    "prune": lambda queue, x: queue.prune(_BOUND),
    "clear": lambda queue, x: queue.clear(),
}


def _draw(n_ids: int, *shape: int) -> _Arguments:
    priorities = torch.randint(_N_PRIORITIES, shape).float()
    return _Arguments(torch.randint(n_ids, shape), priorities, torch.rand(shape) > _MASKED_SHARE, shape[-1])


def _compare(container: Any, flat: object, steps: Sequence[tuple[_Call, _Arguments]]) -> None:
    for number, (call, arguments) in enumerate(steps, 1):
        found = call(container, moved(arguments, container.device))
        expect(found, call(flat, arguments), f"call {number} of {len(steps)} differs from a flat tensor's")


def _check_heap_call(call: _Call, device: torch.device, n: int) -> None:
    """Fills a heap, makes a small and a large call, and lists what is left."""
    steps = [(_HEAP_CALLS["update"], _draw(n, n)), (call, _draw(n, _BATCH)), (call, _draw(n, n // 4))]
    _compare(BucketHeap(_BATCH, device=device), FlatHeap(n), [*steps, (_HEAP_CALLS["items"], _draw(n, 0))])


def _check_history(device: torch.device, n: int, *, capturable: bool) -> None:
    """Makes enough small calls for the Resolves of several levels to fall due."""
    heap = BucketHeap(_BATCH // 2, device=device, num_keys=n, capturable=capturable)
    names = [*("update", "assign", "delete", "extract_padded") * (_N_STEPS // 4), "get", "items"]
    steps = [(_HEAP_CALLS[name], _draw(n, _BATCH)) for name in names]
    _compare(heap, FlatHeap(n), [(_HEAP_CALLS["update"], _draw(n, n)), *steps])


def _check_max_heap(device: torch.device, n: int) -> None:
    keys, priorities, mask, _ = _draw(n, n)
    flat = FlatHeap(n)
    flat.update(keys, priorities, mask)
    heap = BucketHeap(_BATCH, device=device, largest=True)
    heap.update(*moved((keys, -priorities, mask), device))
    found_keys, found = heap.extract_max(None, bound=-_BOUND)
    expect((found_keys, -found, len(heap)), (*flat.extract_min(n, _BOUND), len(flat)), "the entries within a bound")


def _check_queue_call(call: _Call, device: torch.device, n: int) -> None:
    push = _QUEUE_CALLS["push"]
    steps = [(push, _draw(n, n)), (call, _draw(n, n // 4)), (call, _draw(n, _BATCH)), (push, _draw(n, _BATCH))]
    steps.append((lambda queue, x: (len(queue), queue.peek(n)), _draw(n, 0)))
    _compare(PriorityQueue(device=device, batch_size=_BATCH), FlatQueue(), steps)


def _read_queues(queues: BatchedQueue | FlatQueues, arguments: _Arguments) -> object:
    return queues.sizes, queues.dropped, queues.threshold, queues.peek(arguments.k)


def _check_batched_call(call: _Call, device: torch.device, n: int) -> None:
    """Checks a call on very many tiny queues, on many short ones, and on one long one. Each overflows first."""
    push = _QUEUE_CALLS["push"]
    for n_queues, capacity in (n // _TINY, _TINY), (max(n // (4 * _BATCH), 2), _BATCH), (1, n // 8):
        steps = [(push, _draw(n, n_queues, 2 * capacity)), (call, _draw(n, n_queues, capacity // 4))]
        steps.append((push, _draw(n, n_queues, capacity // 8)))
        steps.append((_read_queues, _draw(n, capacity)))
        _compare(BatchedQueue(n_queues, capacity, device=device), FlatQueues(n_queues, capacity), steps)


def _check_stream(device: torch.device, n: int) -> None:
    """Pushes transposed chunks in half precision with a shared payload, and then an indexed push."""
    n_queues = max(n // (4 * _BATCH), 2)
    queues = BatchedQueue(n_queues, _TINY, device=device)
    flat = FlatQueues(n_queues, _TINY)
    for _ in range(3):
        ids, priorities, mask, _ = _draw(n, 4 * _BATCH, n_queues)
        queues.push(*moved((priorities.half().T, ids[:, 0], mask.T), device))
        flat.push(priorities.T, ids[:, 0].expand(n_queues, -1), mask.T)
    index, priorities, mask, _ = _draw(n_queues, _BATCH)
    ids = torch.arange(_BATCH)
    improved = priorities - _BOUND
    queues.push(*moved((improved, ids, mask), device), index=index.to(device))
    is_chosen = mask & (index == torch.arange(n_queues)[:, None])
    flat.push(improved.expand(n_queues, -1), ids.expand(n_queues, -1), is_chosen)
    _compare(queues, flat, [(_read_queues, _draw(n, _TINY))])


def check_capture(device: torch.device, n: int) -> None:
    """Captures a step that pushes to a heap, and passes its smallest entries through a queue.

    Eager steps come between the replays.
    """
    heap = BucketHeap(_BATCH, device=device, validate=False, num_keys=n, capturable=True)
    queues = BatchedQueue(1, _BATCH, device=device, validate=False)
    flat = FlatHeap(n)
    batch = moved(_draw(n, _BATCH)[:3], device)
    k = _BATCH // 4

    def step() -> torch.Tensor:
        heap.update(*batch)
        keys, priorities, _ = heap.extract_padded(k)
        queues.push(priorities[None], keys[None])
        return queues.pop(k)[1][0]

    def expect_step(keys: torch.Tensor, what: str) -> None:
        flat.update(*moved(batch, "cpu"))
        expect(keys, flat.extract_min(k)[0], what)

    expect_step(step(), "the step before the capture")
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph, stream=torch.cuda.Stream()):
        replayed = step()
    for number in range(_N_STEPS):
        for static, part in zip(batch, _draw(n, _BATCH)[:3], strict=True):
            static.copy_(part)
        if number % 4 == 3:
            expect_step(step(), "an eager step between replays")
        else:
            graph.replay()
            expect_step(replayed, "a replay")


CHECKS: dict[str, Check] = {
    **{f"BucketHeap.{name}": functools.partial(_check_heap_call, call) for name, call in _HEAP_CALLS.items()},
    "BucketHeap.extract_max": _check_max_heap,
    "BucketHeap, a history": functools.partial(_check_history, capturable=False),
    "BucketHeap, a capturable history": functools.partial(_check_history, capturable=True),
    **{f"PriorityQueue.{name}": functools.partial(_check_queue_call, call) for name, call in _QUEUE_CALLS.items()},
    "PriorityQueue.truncate": functools.partial(_check_queue_call, lambda queue, x: queue.truncate(x.k)),
    **{f"BatchedQueue.{name}": functools.partial(_check_batched_call, call) for name, call in _QUEUE_CALLS.items()},
    "BatchedQueue, a stream": _check_stream,
}
