"""What people use in place of `BucketHeap`, behind its `update` and `extract_min`."""

import heapq
from typing import Any

import numba
import numpy as np
import torch

Pair = tuple[torch.Tensor, torch.Tensor]


class Heapq:
    """CPython's heapq with a dict of current priorities."""

    def __init__(self) -> None:
        self.heap: list[tuple[float, int]] = []
        self.best: dict[int, float] = {}

    def update(self, keys: torch.Tensor, priorities: torch.Tensor) -> None:
        heap = self.heap
        best = self.best
        for key, priority in zip(keys.tolist(), priorities.tolist(), strict=True):
            if priority < best.get(key, np.inf):
                best[key] = priority
                heapq.heappush(heap, (priority, key))

    def extract_min(self, k: int) -> Pair:
        heap = self.heap
        best = self.best
        keys = list[int]()
        priorities = list[float]()
        while heap and len(keys) < k:
            priority, key = heapq.heappop(heap)
            if best.get(key) == priority:
                del best[key]
                keys.append(key)
                priorities.append(priority)
        return torch.tensor(keys), torch.tensor(priorities)


@numba.njit
def _push(heap_keys: Any, heap: Any, n: int, best: Any, keys: Any, priorities: Any) -> int:
    for i in range(len(keys)):
        key = keys[i]
        priority = priorities[i]
        if priority < best.get(key, np.float32(np.inf)):
            best[key] = priority
            at = n
            n = n + 1
            while at > 0 and (priority, key) < (heap[(at - 1) >> 1], heap_keys[(at - 1) >> 1]):
                heap[at] = heap[(at - 1) >> 1]
                heap_keys[at] = heap_keys[(at - 1) >> 1]
                at = (at - 1) >> 1
            heap[at] = priority
            heap_keys[at] = key
    return n


@numba.njit
def _pop(heap_keys: Any, heap: Any, size: int, best: Any, keys: Any, priorities: Any) -> tuple[int, int]:
    n = size
    n_popped = 0
    while n_popped < len(keys) and n > 0:
        if best.get(heap_keys[0], np.float32(np.inf)) == heap[0]:
            del best[heap_keys[0]]
            keys[n_popped] = heap_keys[0]
            priorities[n_popped] = heap[0]
            n_popped += 1
        n = n - 1
        at = 0
        while 2 * at + 1 < n:
            child = 2 * at + 1
            if child + 1 < n and (heap[child + 1], heap_keys[child + 1]) < (heap[child], heap_keys[child]):
                child += 1
            if (heap[n], heap_keys[n]) <= (heap[child], heap_keys[child]):
                break
            heap[at] = heap[child]
            heap_keys[at] = heap_keys[child]
            at = child
        heap[at] = heap[n]
        heap_keys[at] = heap_keys[n]
    return n, n_popped


class NumbaHeap:
    """A binary heap in preallocated arrays with a dict of current priorities, compiled."""

    def __init__(self) -> None:
        self.arrays = np.empty(2**25, np.int64), np.empty(2**25, np.float32)
        self.n = 0
        self.best = numba.typed.Dict.empty(numba.int64, numba.float32)

    def update(self, keys: torch.Tensor, priorities: torch.Tensor) -> None:
        self.n = _push(*self.arrays, self.n, self.best, keys.cpu().numpy(), priorities.cpu().numpy())

    def extract_min(self, k: int) -> Pair:
        keys = np.empty(k, np.int64)
        priorities = np.empty(k, np.float32)
        self.n, n = _pop(*self.arrays, self.n, self.best, keys, priorities)
        return torch.from_numpy(keys[:n]), torch.from_numpy(priorities[:n])


class FlatTopk:
    """One flat tensor, and `topk` at each pop. It has no decrease-key, and breaks ties as it likes."""

    def __init__(self) -> None:
        self.parts: list[Pair] = []

    def update(self, keys: torch.Tensor, priorities: torch.Tensor) -> None:
        self.parts.append((keys, priorities))

    def extract_min(self, k: int) -> Pair:
        keys, priorities = self.parts[0] if len(self.parts) == 1 else map(torch.cat, zip(*self.parts, strict=True))
        least, places = priorities.topk(min(k, len(keys)), largest=False)
        kept = torch.ones_like(keys, dtype=torch.bool).index_fill_(0, places, value=False)
        self.parts = [(keys[kept], priorities[kept])]
        return keys[places], least
