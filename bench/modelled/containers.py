"""The heap on its own and inside a search, and a batch of queues."""

import functools
import time
from pathlib import Path
from unittest import mock

import torch

from puzzle import Puzzle
from torchpq import BatchedQueue, BucketHeap, best_first_search
from torchpq.heap.cpu_index_heap import CpuIndexHeap
from torchpq.heap.index_heap import IndexHeap
from torchpq.search.loop import Settings, _new_open_lists
from torchpq_kernels.search_layout import Entries, Segments

from ..search import START
from .harness import modelled, report, report_host_time

N_ENTRIES = 2**20
SEARCH_BATCH = 8192
SEARCH_NODES = 1_000_000  # about 70 steps
WARM_STEPS = 24  # by when the search takes full batches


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


def measure_heap(data: Path | None) -> None:
    steady_heap(batch=128, n_steps=1024)
    steady_heap(batch=1024, n_steps=256)
    steady_heap(batch=16_384, n_steps=64)


def _record_search() -> list[tuple[Entries, Entries]]:
    """What each step of A* on a 15-puzzle pushes to its open list, and then takes from it, on the cpu backend."""
    pushed: list[Entries] = []
    taken: list[Entries] = []

    class Recorded(CpuIndexHeap):
        def push(self, keys: torch.Tensor | int, priorities: torch.Tensor, segments: Segments | None = None) -> None:
            pushed.append(Entries(torch.as_tensor(keys), priorities))
            super().push(keys, priorities, segments)

        def take(self, k: int, segments: Segments | None = None, *, remove: bool) -> Entries:
            keys, priorities = super().take(k, segments, remove=remove)
            taken.append(Entries(torch.as_tensor(keys), priorities))
            return taken[-1]

    puzzle = Puzzle()
    start = torch.tensor(START, dtype=torch.uint8)
    callbacks = puzzle.expand, puzzle.is_goal, puzzle.manhattan
    with mock.patch("torchpq.heap.cpu_index_heap.CpuIndexHeap", Recorded):
        best_first_search(start, *callbacks, batch_size=SEARCH_BATCH, max_nodes=SEARCH_NODES, backend="cpu")
    return list(zip(pushed, taken, strict=True))[:-1]  # the last take only looks for a bound


def _replay(heap: IndexHeap, pushed: Entries, taken: Entries) -> torch.Tensor:
    heap.push(*pushed)
    return torch.as_tensor(heap.take(len(taken.keys), remove=True)[0])


def measure_search(data: Path | None) -> None:
    steps = _record_search()
    settings = Settings(SEARCH_BATCH, weight=1, chunk_size=1, max_nodes=None, time_limit=None)
    heap = _new_open_lists("triton", torch.device("cpu"), 1, settings)
    with modelled():
        for step in steps[:WARM_STEPS]:
            _replay(heap, *step)
    with modelled() as counts:
        keys = [_replay(heap, *step) for step in steps[WARM_STEPS:]]
    expected = torch.cat([taken.keys for _, taken in steps[WARM_STEPS:]])
    work = f"the heap's share of an A* step, batch {SEARCH_BATCH:,}"
    report(work, counts, torch.cat(keys), expected, n_units=len(keys))
    print(f"{work}: with no overlap of streams, {counts.model_us / len(keys):.1f} us modelled")


def measure_queue(data: Path | None) -> None:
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
