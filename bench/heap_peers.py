"""What people use in place of `BucketHeap`, behind its `update` and `extract_min`."""

import heapq
from typing import Any

import numba
import numpy as np
import torch

Pair = tuple[torch.Tensor, torch.Tensor]


def _push(heap: Any, best: Any, keys: Any, priorities: Any) -> None:
    for i in range(len(keys)):
        key, priority = keys[i], priorities[i]
        if priority < best.get(key, np.inf):
            best[key] = priority
            heapq.heappush(heap, (priority, key))


def _pop(heap: Any, best: Any, keys: Any, priorities: Any) -> int:
    n = 0
    while n < len(keys) and len(heap):
        priority, key = heapq.heappop(heap)
        if best.get(key, np.inf) == priority:
            del best[key]
            keys[n], priorities[n] = key, priority
            n += 1
    return n


class Heapq:
    """CPython's heapq with a dict of current priorities."""

    def __init__(self) -> None:
        self.state: tuple[Any, Any] = [], {}

    def update(self, keys: torch.Tensor, priorities: torch.Tensor) -> None:
        _push(*self.state, keys.tolist(), priorities.tolist())

    def extract_min(self, k: int) -> Pair:
        keys, priorities = [0] * k, [0.0] * k
        n = _pop(*self.state, keys, priorities)
        return torch.tensor(keys[:n]), torch.tensor(priorities[:n])


class NumbaHeap:
    """The same binary heap and dict, compiled."""

    push, pop = staticmethod(numba.njit(_push)), staticmethod(numba.njit(_pop))

    def __init__(self) -> None:
        entry = numba.types.Tuple((numba.float32, numba.int64))
        self.state = numba.typed.List.empty_list(entry), numba.typed.Dict.empty(numba.int64, numba.float32)

    def update(self, keys: torch.Tensor, priorities: torch.Tensor) -> None:
        self.push(*self.state, keys.cpu().numpy(), priorities.cpu().numpy())

    def extract_min(self, k: int) -> Pair:
        keys, priorities = np.empty(k, np.int64), np.empty(k, np.float32)
        n = self.pop(*self.state, keys, priorities)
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
        kept = torch.ones_like(keys, dtype=torch.bool).index_fill_(0, places, False)
        self.parts = [(keys[kept], priorities[kept])]
        return keys[places], least
