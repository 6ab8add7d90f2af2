"""The heap under five workloads. Times are per entry pushed and popped."""

import functools
from collections.abc import Callable
from typing import Any

import torch

from torchpq import BucketHeap

from .harness import Run
from .heap_peers import FlatTopk, Heapq, NumbaHeap, Pair

WORKLOADS = ["fill then drain", "steady", "half lower a key", "all equal", "descending"]


def _entries(workload: str, n: int, device: torch.device) -> Pair:
    total = n + _count_timed(workload, n, 2**14) if workload == "steady" else n
    keys = torch.randint(-(2**63), 2**63 - 1, (total,))
    priorities = torch.rand(total)
    if workload == "half lower a key":
        earlier = 2 * (torch.rand(n // 2, dtype=torch.float64) * torch.arange(1, n // 2 + 1)).long()
        keys[1::2] = keys[earlier]
        priorities[1::2] = priorities[earlier] * priorities[1::2]
    elif workload == "all equal":
        priorities.fill_(1)
    elif workload == "descending":
        priorities = torch.arange(n, 0, -1).float()
    elif workload == "steady":
        priorities[n:] += torch.arange(total - n) / n  # pushes keep pace with pops, and land throughout the heap
    return keys.to(device), priorities.to(device)


def _count_timed(workload: str, n: int, batch: int) -> int:
    return min(n, 2**16 * batch) if workload == "steady" else n


def _prepare(make: Callable[[], Any], workload: str, entries: Pair, n: int, batch: int) -> Callable[[], list[Pair]]:
    heap = make()
    n_timed = _count_timed(workload, n, batch)
    first = n if workload == "steady" else 0
    batches = list(zip(*(column[first : first + n_timed].split(batch) for column in entries), strict=True))
    if workload == "steady":
        heap.update(entries[0][:n], entries[1][:n])

    def timed() -> list[Pair]:
        popped = []
        for keys, priorities in batches:
            if workload == "steady":
                popped.append(heap.extract_min(batch))
            heap.update(keys, priorities)
        return popped or [heap.extract_min(batch) for _ in batches]

    return timed


def _compare(run: Run, workload: str, n: int, batch: int, peers: dict[str, Callable[[], Any]]) -> None:
    def read(popped: list[Pair]) -> Pair:
        keys, priorities = (
            torch.cat([part.cpu() for part in column if len(part)]) for column in zip(*popped, strict=True)
        )
        return keys.sort().values if FlatTopk in peers.values() else keys, priorities

    prepare = functools.partial(
        _prepare, workload=workload, entries=_entries(workload, n, run.device), n=n, batch=batch
    )
    ours = functools.partial(prepare, lambda: BucketHeap(batch, device=run.device))
    theirs = {name: functools.partial(prepare, make) for name, make in peers.items()}
    work = f"{workload}, {n:,} in batches of {batch:,}"
    run.compare(work, ours, dict(theirs), _count_timed(workload, n, batch), read, prepare=True)


def measure(run: Run) -> None:
    _prepare(NumbaHeap, WORKLOADS[0], _entries(WORKLOADS[0], 8, run.device), 8, 8)()  # compiles the peer
    compiled: dict[str, Callable[[], Any]] = {"Numba heap and dict": NumbaHeap}
    _compare(
        run,
        WORKLOADS[0],
        run.size(2**22, 2**10),
        run.size(4096, 128),
        compiled | {"heapq and dict": Heapq, "flat topk": FlatTopk},
    )
    cases = [(workload, 2**22, 4096) for workload in WORKLOADS[1:]]
    cases += [(WORKLOADS[0], n, 4096) for n in (2**16, 419_430)] + [("steady", 2**20, batch) for batch in (1, 64)]
    if run.full:
        sizes = 2**16, 2**20, 2**22, 2**24
        batches = 1, 64, 1024, 4096, 16384
        cases = [(w, n, b) for w in WORKLOADS for n in sizes for b in batches if n <= 2**18 * b or w == "steady"]
    if run.trial:
        cases = [(workload, 2**10, 128) for workload in WORKLOADS[1:]]
    for case in cases:
        _compare(run, *case, compiled)
