"""The containers as plain tensors on the CPU, for reference. Priorities are small whole numbers in float32."""

import torch

_Pair = tuple[torch.Tensor, torch.Tensor]
_Triple = tuple[torch.Tensor, torch.Tensor, torch.Tensor]


class FlatHeap:
    """A priority for each key, which is inf if the key is absent."""

    def __init__(self, n_keys: int) -> None:
        self._priorities = torch.full((n_keys,), torch.inf)

    def update(self, keys: torch.Tensor, priorities: torch.Tensor, mask: torch.Tensor) -> None:
        self._priorities.scatter_reduce_(0, keys[mask], priorities[mask], "amin")

    def assign(self, keys: torch.Tensor, priorities: torch.Tensor, mask: torch.Tensor) -> None:
        rows = mask.nonzero()[:, 0]
        last_rows = torch.full(self._priorities.shape, -1).scatter_reduce(0, keys[rows], rows, "amax")
        self._priorities = priorities[last_rows].where(last_rows >= 0, self._priorities)

    def delete(self, keys: torch.Tensor, mask: torch.Tensor) -> None:
        self._priorities[keys[mask]] = torch.inf

    def peek(self, k: int, bound: float = torch.inf) -> _Pair:
        n_keys = len(self._priorities)
        ranks = self._priorities.double() * n_keys + torch.arange(n_keys)
        keys = ranks.topk(min(k, len(self)), largest=False).indices
        keys = keys[self._priorities[keys] <= bound]
        return keys, self._priorities[keys]

    def extract_min(self, k: int, bound: float = torch.inf) -> _Pair:
        keys, priorities = self.peek(k, bound)
        self._priorities[keys] = torch.inf
        return keys, priorities

    def extract_padded(self, k: int) -> _Triple:
        keys, priorities = self.extract_min(k)
        padding = 0, k - len(keys)
        pad = torch.nn.functional.pad
        return pad(keys, padding), pad(priorities, padding, value=torch.inf), torch.arange(k) < len(keys)

    def get(self, keys: torch.Tensor) -> _Pair:
        return self._priorities[keys], self._priorities[keys].isfinite()

    def items(self) -> _Pair:
        return self.peek(len(self))

    def clear(self) -> None:
        self._priorities.fill_(torch.inf)

    def __contains__(self, key: int) -> bool:
        return bool(self._priorities[key].isfinite())

    def __len__(self) -> int:
        return int(self._priorities.isfinite().sum())


class FlatQueues:
    """A sorted row for each queue, padded with inf and a payload of 0."""

    def __init__(self, n_queues: int, capacity: int) -> None:
        self._priorities = torch.full((n_queues, capacity), torch.inf)
        self._payload = torch.zeros(n_queues, capacity, dtype=torch.int64)
        self.dropped = torch.zeros(n_queues, dtype=torch.int64)

    @property
    def sizes(self) -> torch.Tensor:
        return self._priorities.isfinite().sum(1)

    @property
    def threshold(self) -> torch.Tensor:
        return self._priorities[:, -1]

    def _keep_best(self, priorities: torch.Tensor, payload: torch.Tensor, is_kept: torch.Tensor) -> None:
        priorities = priorities.where(is_kept, torch.inf)
        order = priorities.argsort(stable=True)[:, : self._priorities.shape[1]]
        self._priorities = priorities.gather(1, order)
        self._payload = payload.gather(1, order) * self._priorities.isfinite()

    def push(self, priorities: torch.Tensor, payload: torch.Tensor, mask: torch.Tensor) -> None:
        is_entry = torch.cat([self._priorities.isfinite(), mask], 1)
        self._keep_best(torch.cat([self._priorities, priorities], 1), torch.cat([self._payload, payload], 1), is_entry)
        self.dropped = self.dropped + is_entry.sum(1) - self.sizes

    def peek(self, k: int, bound: float = torch.inf) -> _Triple:
        priorities = self._priorities[:, :k]
        valid = priorities.isfinite() & (priorities <= bound)
        return priorities.where(valid, torch.inf), self._payload[:, :k] * valid, valid

    def pop(self, k: int, bound: float = torch.inf) -> _Triple:
        priorities, payload, valid = self.peek(k, bound)
        stays = torch.arange(self._priorities.shape[1]) >= valid.sum(1, keepdim=True)
        self._keep_best(self._priorities, self._payload, stays)
        return priorities, payload, valid

    def prune(self, bound: float) -> None:
        self._keep_best(self._priorities, self._payload, self._priorities <= bound)

    def clear(self) -> None:
        self.prune(-torch.inf)
        self.dropped = torch.zeros_like(self.dropped)


class FlatQueue:
    """One sorted tensor of priorities, and one of payloads."""

    _priorities: torch.Tensor
    _payload: torch.Tensor

    def __init__(self) -> None:
        self.clear()

    def _keep(self, rows: torch.Tensor | slice) -> None:
        self._priorities = self._priorities[rows]
        self._payload = self._payload[rows]

    def push(self, priorities: torch.Tensor, payload: torch.Tensor, mask: torch.Tensor) -> None:
        self._priorities = torch.cat([self._priorities, priorities[mask]])
        self._payload = torch.cat([self._payload, payload[mask]])
        self._keep(self._priorities.argsort(stable=True))

    def peek(self, k: int, bound: float = torch.inf) -> _Pair:
        k = min(k, int((self._priorities <= bound).sum()))
        return self._priorities[:k], self._payload[:k]

    def pop(self, k: int, bound: float = torch.inf) -> _Pair:
        priorities, payload = self.peek(k, bound)
        self._keep(slice(len(priorities), None))
        return priorities, payload

    def prune(self, bound: float) -> None:
        self._keep(self._priorities <= bound)

    def truncate(self, k: int) -> None:
        self._keep(slice(k))

    def clear(self) -> None:
        self._priorities = torch.empty(0)
        self._payload = torch.empty(0, dtype=torch.int64)

    def __len__(self) -> int:
        return len(self._priorities)
