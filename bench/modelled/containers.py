"""The heap, a queue, and a batch of queues."""

import functools
import time
from pathlib import Path
from unittest import mock

import torch

from torchpq import BatchedQueue, BucketHeap, PriorityQueue

from .harness import modelled, report, report_host_time

N_ENTRIES = 2**20
QUEUE_BATCH = 1024
N_QUEUE_STEPS = 256
HOST_BATCH = 8
N_HOST_ENTRIES = 2**15  # so many that the timed steps cause no compaction


def _pop_and_push(heap: BucketHeap, keys: torch.Tensor, priorities: torch.Tensor) -> torch.Tensor:
    popped, _, _ = heap.extract_padded(len(keys))
    heap.update(keys, priorities)
    return popped


def make_entries(n_held: int, n_pushed: int) -> tuple[torch.Tensor, torch.Tensor]:
    priorities = torch.rand(n_held + n_pushed)
    priorities[n_held:] += torch.arange(1, n_pushed + 1) / n_held  # pushes keep pace with pops
    return torch.randperm(n_held + n_pushed), priorities


def run_steadily(heap: BucketHeap, keys: torch.Tensor, priorities: torch.Tensor) -> list[torch.Tensor]:
    batches = zip(keys.split(heap.batch_size), priorities.split(heap.batch_size), strict=True)
    return [_pop_and_push(heap, *rows) for rows in batches]


def steady_heap(batch: int, n_steps: int) -> None:
    keys, priorities = make_entries(N_ENTRIES, n_steps * batch)
    first = keys[:N_ENTRIES], priorities[:N_ENTRIES]
    later = keys[N_ENTRIES:], priorities[N_ENTRIES:]
    twin = BucketHeap(batch, backend="cpu", validate=False)
    twin.update(*first)
    least, _ = twin.peek(99)
    start = time.perf_counter()
    expected = torch.cat(run_steadily(twin, *later))
    work = f"a pop or a push on 1M entries, batch {batch:,}"
    print(f"{work}: the cpu backend takes {1e6 * (time.perf_counter() - start) / (2 * n_steps):.0f} us")

    for capturable in False, True:
        kind = ", capturable" if capturable else ""
        new_heap = functools.partial(BucketHeap, batch, backend="triton", validate=False, capturable=capturable)
        heap = new_heap(num_keys=len(keys) if capturable else None)
        with modelled() as counts:
            heap.update(*first)
            heap.extract_padded(0)  # it refills its upper levels only now
        report(f"one update of 1M entries, batch {batch:,}{kind}", counts, heap.peek(99)[0], least)
        with modelled() as counts:
            popped = run_steadily(heap, *later)
        report(work + kind, counts, torch.cat(popped), expected, n_units=2 * n_steps)
        _report_host_time(work + kind, new_heap(num_keys=len(keys)))


def _report_host_time(work: str, heap: BucketHeap) -> None:
    """With `num_keys`, the heap never reads a size back."""
    rows = torch.arange(heap.batch_size), torch.rand(heap.batch_size)
    _pop_and_push(heap, *rows)
    report_host_time(work, lambda: _pop_and_push(heap, *rows), n_units=2)


def fill_heap() -> None:
    """With `num_keys`, keys are sorted as 32 bits."""
    keys, priorities = make_entries(N_ENTRIES, 0)
    heap = BucketHeap(backend="triton", validate=False, num_keys=N_ENTRIES)
    with modelled() as counts:
        heap.update(keys, priorities)
        heap.extract_padded(0)
    report("one update of 1M entries, with num_keys", counts, heap.peek(99)[1], priorities.sort().values[:99])


def measure_heap(data: Path | None) -> None:
    fill_heap()
    steady_heap(batch=128, n_steps=1024)
    steady_heap(batch=1024, n_steps=256)
    steady_heap(batch=16_384, n_steps=64)


def _step_queue(queue: PriorityQueue, ids: torch.Tensor, priorities: torch.Tensor) -> torch.Tensor:
    _, popped = queue.pop(len(ids))
    queue.push(priorities, ids)
    return popped


def _report_queue_host_time(work: str) -> None:
    """With a few rows, because the host copies them here. No kernel writes their indices, so those are replaced."""
    queue = PriorityQueue(batch_size=HOST_BATCH, backend="triton", validate=False)
    ids, priorities = make_entries(N_HOST_ENTRIES, 0)
    queue.push(priorities, ids)
    few = ids[:HOST_BATCH], priorities[:HOST_BATCH]
    _step_queue(queue, *few)
    with mock.patch("torchpq.queue.payload_store.as_index_tensor", lambda garbage: few[0]):
        report_host_time(work, lambda: _step_queue(queue, *few), n_units=1)


def steady_queue() -> None:
    ids, priorities = make_entries(N_ENTRIES, N_QUEUE_STEPS * QUEUE_BATCH)
    batches = list(zip(ids[N_ENTRIES:].split(QUEUE_BATCH), priorities[N_ENTRIES:].split(QUEUE_BATCH), strict=True))
    queue, twin = (PriorityQueue(backend=backend, validate=False) for backend in ("triton", "cpu"))
    for each in queue, twin:
        with modelled():
            each.push(priorities[:N_ENTRIES], ids[:N_ENTRIES])
            each.peek()
    expected = torch.cat([_step_queue(twin, *batch) for batch in batches])
    with modelled() as counts:
        popped = [_step_queue(queue, *batch) for batch in batches]
    work = f"PriorityQueue of 1M entries: a pop and a push of {QUEUE_BATCH:,}"
    report(work, counts, torch.cat(popped), expected, n_units=N_QUEUE_STEPS)
    _report_queue_host_time(work)


def measure_queue(data: Path | None) -> None:
    steady_queue()
    n_queues = 256
    n_held = 2000
    n_pushed = 32
    n_popped = 8
    priorities = torch.rand(n_queues, n_held + n_pushed)
    ids = torch.arange(priorities.shape[1]).repeat(n_queues, 1)
    queues = BatchedQueue(n_queues, 4096, backend="triton", validate=False)
    queues.push(priorities[:, :n_held], ids[:, :n_held])
    rows = priorities[:, n_held:].contiguous(), ids[:, n_held:].contiguous()
    expected = priorities.argsort(dim=1, stable=True)
    with modelled() as counts:
        queues.push(*rows)
    report("256 queues of 2,000: push 32 to each", counts, queues.peek(expected.shape[1])[1], expected)
    with modelled() as counts:
        _, popped, _ = queues.pop(n_popped)
    report("256 queues of 2,000: pop 8 from each", counts, popped, expected[:, :n_popped])
