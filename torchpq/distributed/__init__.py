"""Shortest paths and a heap across the ranks of `torch.distributed`, on gloo or NCCL.

Every rank makes the same calls in the same order. Ranks agree that their input is good before anything changes, so
bad input on one raises on all. When a rank dies, the others raise under gloo; under NCCL, its watchdog ends them.
"""

from __future__ import annotations

import contextlib
import threading
from typing import Any

import torch
import torch.distributed as dist

from torchpq_kernels.tensors import worst_value

from .. import shortest_paths
from .._core.bounds import as_bound
from .._core.guard import Guard
from .._core.inputs import (
    ArrayLike,
    TensorLike,
    as_batch,
    as_count,
    as_keys,
    as_limit,
    as_masked_keys,
    as_tensor,
    as_vector,
)
from .._core.priorities import DECIMALS
from ..graph import as_graph, device_of
from ..graph.graph import GraphLike
from ..heap import BucketHeap
from ..shortest_paths.problem import check_not_labels
from ..shortest_paths.result import Paths
from .collectives import Collectives

_Pair = tuple[torch.Tensor, torch.Tensor]


def sssp(
    graph: GraphLike,
    source: ArrayLike,
    *,
    edge_weight: ArrayLike | str | None = None,
    num_nodes: int | None = None,
    group: dist.ProcessGroup | None = None,
    **options: Any,
) -> Paths:
    """Runs `torchpq.sssp` with the sources shared among the ranks. Each rank passes the same arguments.

    Args:
        graph: the whole graph, in any form that `torchpq.sssp` takes.
        source: a vertex, a sequence of S vertices, or a bool mask `[N]` or `[S, N]`.
        edge_weight: `[E]` weights, or the name of an attribute. A batch of weights is refused.
        num_nodes: by default the largest vertex plus one.
        group: the process group. By default that of all ranks.
        **options: `unweighted`, `targets`, `cutoff`, `dtype`, `backend` and `progress`, as in `torchpq.sssp`.

    Returns:
        `Paths` with all distances, on every rank. They carry no gradient.

    Raises:
        ValueError: on every rank, if the input of one is bad, or if `nearest` or `predecessors` is asked for.

    Example:
        >>> sssp([[0, 1], [1, 2]], [0, 0], targets=[2]).distances.tolist()
        [[2], [2]]
    """
    collectives = Collectives(group, device_of(graph, edge_weight))
    call = list[object](["sssp"])
    rank = collectives.rank
    n_ranks = collectives.n_ranks
    with collectives.all_or_none(call), torch.no_grad():
        if options.get("nearest") or options.get("predecessors"):
            raise ValueError("distributed.sssp shares out distances only: use torchpq.sssp for nearest or predecessors")
        unweighted = options.pop("unweighted", False)
        graph = as_graph(graph, edge_weight, num_nodes, unweighted)
        check_not_labels(source, "source", graph)
        given = as_tensor(source, "source")
        is_mask = given.dtype == torch.bool and given.dim() > 0
        sources = torch.atleast_2d(given) if is_mask else as_vector(given, "source")
        if graph.batch_size is not None:
            raise ValueError("distributed.sssp takes one weight for each edge: edge_weight must have the shape [E]")
        mine = shortest_paths.sssp(graph, sources[rank::n_ranks], **options).distances
        targets = None if options.get("targets") is None else as_vector(options["targets"], "targets").tolist()
        call += [graph, mine.dtype, options.get("cutoff"), sources.tolist(), targets]
        padded = mine.new_zeros(-(-len(sources) // n_ranks), mine.shape[1])
        padded[: len(mine)] = mine
    distances = collectives.gather(padded).transpose(0, 1).flatten(0, 1)[: len(sources)]
    one_row = given.dim() == int(is_mask)
    return Paths(distances, tree=None, targets=None, one_row=one_row, predecessors=False, nearest=False)


class _KeyRouter:
    """Sends rows to the ranks that own their keys, and returns answers in the original order."""

    def __init__(self, keys: torch.Tensor, collectives: Collectives) -> None:
        owners = ((keys ^ (keys >> 32)) * 0x2545F4914F6CDD1D >> 32) % collectives.n_ranks
        self._collectives = collectives
        self._order = owners.argsort(stable=True)
        self._sizes = owners.bincount(minlength=collectives.n_ranks)

    def send(self, *columns: torch.Tensor) -> list[torch.Tensor]:
        ones = [1] * self._collectives.n_ranks
        self._n_sent = self._sizes.tolist()
        self._n_received = self._collectives.exchange(self._sizes, ones, ones).tolist()
        return [self._collectives.exchange(column[self._order], self._n_sent, self._n_received) for column in columns]

    def reply(self, answers: torch.Tensor) -> torch.Tensor:
        returned = self._collectives.exchange(answers, self._n_received, self._n_sent)
        return torch.empty_like(returned).index_copy_(0, self._order, returned)


def _gather_candidates(
    collectives: Collectives, keys: torch.Tensor, priorities: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """The keys and priorities of all ranks, and the rank that each came from."""
    sizes = collectives.gather(torch.tensor(len(keys), device=keys.device))
    valid = torch.arange(max(int(sizes.max()), 1), device=sizes.device) < sizes[:, None]
    padding = 0, valid.shape[1] - len(keys)
    keys, priorities = (
        collectives.gather(torch.nn.functional.pad(column, padding))[valid] for column in (keys, priorities)
    )
    return keys, priorities, valid.nonzero()[:, 0]


def _argsort_best_first(priorities: torch.Tensor, largest: bool) -> torch.Tensor:
    """A stable sort that leaves NaN last in either direction."""
    if largest:
        priorities = -priorities if priorities.is_floating_point() else ~priorities
    return priorities.argsort(stable=True)


class ShardedBucketHeap(torch.nn.Module):
    """A `BucketHeap` whose keys are spread over the ranks by hash. It answers as a single heap would.

    The ranks' batches count as one batch, in order of rank. An extraction gathers up to `k` candidates from each rank,
    and every call waits for the device. A rank's `state_dict` holds its own shard, and loads at the same rank and world
    size. To change the size, save `items()` and pass them to `update`. The examples need a process group, and show a
    group of one rank.

    Args:
        batch_size: the usual number of entries in a call, which tunes the triton backend. Any other number works too.
        dtype: of the priorities, as in `BucketHeap`.
        device: that of this rank's shard.
        largest: whether the largest priority is the best, and not the smallest.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.
        validate: False skips the checks that read the data.
        group: the process group. By default that of all ranks.
        persistent: False keeps the entries out of `state_dict`, as for a buffer.

    Raises:
        TypeError: for another dtype.
        ValueError: for a size below 1, or a device that the backend cannot use.

    Example:
        >>> heap = ShardedBucketHeap()
        >>> heap.update([7, 8], [3.0, 2.0])
        >>> heap.extract_min()
        (tensor([8]), tensor([2.]))
    """

    def __init__(
        self,
        batch_size: int = 1024,
        dtype: torch.dtype | None = None,
        device: torch.device | str | int | None = None,
        *,
        largest: bool = False,
        backend: str | None = None,
        validate: bool = True,
        group: dist.ProcessGroup | None = None,
        persistent: bool = True,
    ) -> None:
        super().__init__()
        self.group = group
        self._lock = threading.RLock()
        self._guard = Guard(torch.device("cpu"))
        self.shard = BucketHeap(
            batch_size, dtype, device, largest=largest, backend=backend, validate=validate, persistent=persistent
        )

    def update(self, keys: ArrayLike, priorities: ArrayLike, mask: ArrayLike | None = None) -> None:
        """Inserts keys, or decreases their priorities. With `largest=True`, it increases them.

        Args:
            keys: this rank's `[N]` integers, which may be none.
            priorities: `[N]`, or one number for all keys. They are detached, and converted to the heap's dtype.
            mask: `[N]` booleans. Rows that are False are skipped, as are the masked elements of a masked array.

        Raises:
            ValueError: on every rank, if the input of one is bad or the calls differ. Nothing has changed then.

        Example:
            >>> heap = ShardedBucketHeap()
            >>> heap.update([7, 7], [3.0, 1.0])
            >>> heap.peek()
            (tensor([7]), tensor([1.]))
        """
        self._route("update", keys, priorities, mask)

    def assign(self, keys: ArrayLike, priorities: ArrayLike, mask: ArrayLike | None = None) -> None:
        """Inserts keys, or replaces their priorities. A key that is repeated gets its last priority.

        Args:
            keys: this rank's `[N]` integers, which may be none.
            priorities: `[N]`, or one number for all keys. They are detached, and converted to the heap's dtype.
            mask: `[N]` booleans. Rows that are False are skipped, as are the masked elements of a masked array.

        Raises:
            ValueError: on every rank, if the input of one is bad or the calls differ. Nothing has changed then.

        Example:
            >>> heap = ShardedBucketHeap()
            >>> heap.assign([7, 7], [1.0, 3.0])
            >>> heap.peek()
            (tensor([7]), tensor([3.]))
        """
        self._route("assign", keys, priorities, mask)

    def delete(self, keys: ArrayLike, mask: ArrayLike | None = None) -> None:
        """Removes keys. An absent key is no error.

        Args:
            keys: this rank's `[N]` integers, which may be none.
            mask: `[N]` booleans. Rows that are False are skipped, as are the masked elements of a masked array.

        Raises:
            ValueError: on every rank, if the input of one is bad or the calls differ. Nothing has changed then.

        Example:
            >>> heap = ShardedBucketHeap()
            >>> heap.update([7, 8, 9], [3.0, 2.0, 1.0])
            >>> heap.delete([9, 100])
            >>> len(heap)
            2
        """
        self._route("delete", keys, None, mask)

    def extract_min(self, k: int | None = 1, *, bound: ArrayLike | None = None) -> _Pair:
        """Removes the `k` smallest entries, or all if there are fewer.

        Args:
            k: the most entries to return. None sets no limit. All ranks give the same.
            bound: a number or a tensor of one element. Entries that are worse than it stay, and those that equal it
                leave. All ranks give the same.

        Returns:
            The int64 keys and the priorities, each `[n]` with n <= k, in order. Every rank gets all of them.

        Raises:
            ValueError: on every rank, if the input of one is bad or the calls differ. Nothing has changed then.

        Example:
            >>> heap = ShardedBucketHeap()
            >>> heap.update([7, 8, 9], [3.0, 2.0, 1.0])
            >>> heap.extract_min(None, bound=2)
            (tensor([9, 8]), tensor([1., 2.]))
        """
        return self._best("extract_min", k, bound)

    def extract_max(self, k: int | None = 1, *, bound: ArrayLike | None = None) -> _Pair:
        """Removes the `k` largest entries of a heap with `largest=True`, or all if there are fewer.

        Args:
            k: the most entries to return. None sets no limit. All ranks give the same.
            bound: a number or a tensor of one element. Entries that are worse than it stay, and those that equal it
                leave. All ranks give the same.

        Returns:
            The int64 keys and the priorities, each `[n]` with n <= k, in order. Every rank gets all of them.

        Raises:
            ValueError: on every rank, if the input of one is bad or the calls differ. Nothing has changed then.

        Example:
            >>> heap = ShardedBucketHeap(largest=True)
            >>> heap.update([7, 8, 9], [3.0, 2.0, 1.0])
            >>> heap.extract_max(2)
            (tensor([7, 8]), tensor([3., 2.]))
        """
        return self._best("extract_max", k, bound)

    def extract_padded(
        self, k: int, *, bound: ArrayLike | None = None
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Removes up to `k` best entries, and returns exactly `k` rows.

        Unlike `BucketHeap.extract_padded`, it waits for the device.

        Args:
            k: the number of rows.
            bound: a number or a tensor of one element. Entries that are worse than it stay, and those that equal it
                leave. All ranks give the same.

        Returns:
            The keys, the priorities, and which rows are valid, each `[k]`. The others come last, with key 0 and the
            worst priority of the dtype.

        Raises:
            ValueError: on every rank, if the input of one is bad or the calls differ. Nothing has changed then.

        Example:
            >>> heap = ShardedBucketHeap()
            >>> heap.update(7, 3.0)
            >>> heap.extract_padded(2)
            (tensor([7, 0]), tensor([3., inf]), tensor([ True, False]))
        """
        keys, priorities = self._best("extract_padded", k, bound)
        pad = torch.nn.functional.pad
        padding = 0, k - len(keys)
        padded = priorities.new_full((k,), worst_value(priorities.dtype, largest=self.shard.largest))
        padded[: len(keys)] = priorities
        return pad(keys, padding), padded, pad(torch.ones_like(keys, dtype=torch.bool), padding)

    def peek(self, k: int | None = 1, *, bound: ArrayLike | None = None) -> _Pair:
        """Returns the `k` best entries, and leaves them in the heap.

        Args:
            k: the most entries to return. None sets no limit. All ranks give the same.
            bound: a number or a tensor of one element. Entries that are worse than it are left out.

        Returns:
            The int64 keys and the priorities, each `[n]` with n <= k, in order. Every rank gets all of them.

        Raises:
            ValueError: on every rank, if the input of one is bad or the calls differ. Nothing has changed then.

        Example:
            >>> heap = ShardedBucketHeap()
            >>> heap.update([7, 8, 9], [3.0, 2.0, 1.0])
            >>> heap.peek(), len(heap)
            ((tensor([9]), tensor([1.])), 3)
        """
        return self._best("peek", k, bound)

    def get(self, keys: ArrayLike) -> _Pair:
        """Looks keys up. Each rank asks about its own.

        Args:
            keys: this rank's `[N]` integers, which may be none.

        Returns:
            The priorities, and whether each key is present, each `[N]`. An absent key gets the worst priority of the
            dtype.

        Raises:
            ValueError: on every rank, if the input of one is bad or the calls differ. Nothing has changed then.

        Example:
            >>> heap = ShardedBucketHeap()
            >>> heap.update(7, 3.0)
            >>> heap.get([7, 8])
            (tensor([3., inf]), tensor([ True, False]))
        """
        with self._lock, self._guard.enter():
            with self._all_or_none(["get"]):
                route = _KeyRouter(keys := as_keys(keys, self.shard.device), self._collectives)
            priorities, present = self.shard.get(*route.send(keys))
            return route.reply(priorities), route.reply(present.to(torch.uint8)).bool()

    def __contains__(self, key: ArrayLike) -> bool:
        return bool(self.get(key)[1])

    def items(self) -> _Pair:
        """Lists all entries, and leaves them in the heap.

        Returns:
            The keys and the priorities, each `[len(heap)]`, in order.

        Example:
            >>> heap = ShardedBucketHeap()
            >>> heap.update([7, 8, 9], [3.0, 2.0, 1.0])
            >>> heap.items()
            (tensor([9, 8, 7]), tensor([1., 2., 3.]))
        """
        with self._lock:
            return self.peek(len(self))

    def clear(self) -> None:
        """Removes all entries.

        Example:
            >>> heap = ShardedBucketHeap()
            >>> heap.update([7, 8, 9], [3.0, 2.0, 1.0])
            >>> heap.clear()
            >>> len(heap)
            0
        """
        with self._lock:
            with self._all_or_none(["clear"]):
                pass
            with self._guard.overwriting():
                self.shard.clear()

    def __len__(self) -> int:
        with self._lock:
            with self._all_or_none(["len"]), self._guard.enter():
                size = torch.tensor(len(self.shard), device=self.shard.device)
            return int(self._collectives.gather(size).sum())

    def get_extra_state(self) -> torch.Tensor:
        """Returns this rank and the world size, which a checkpoint records."""
        return torch.tensor([dist.get_rank(self.group), dist.get_world_size(self.group)])

    def set_extra_state(self, state: torch.Tensor) -> None:
        if state.tolist() != self.get_extra_state().tolist():
            raise RuntimeError("the checkpoint is the shard of rank {} of {}, not this rank's".format(*state.tolist()))

    def _save_to_state_dict(self, *args: Any) -> None:
        if self.shard.persistent:
            super()._save_to_state_dict(*args)

    def _load_from_state_dict(self, *args: Any) -> None:
        if self.shard.persistent:
            super()._load_from_state_dict(*args)

    @property
    def _collectives(self) -> Collectives:
        return Collectives(self.group, self.shard.device)

    def _all_or_none(self, call: list[object]) -> contextlib.AbstractContextManager[None]:
        call += [self.shard.dtype, f"largest={self.shard.largest}"]
        return self._collectives.all_or_none(call)

    def _list_columns(
        self, name: str, keys: TensorLike, priorities: TensorLike, mask: TensorLike
    ) -> list[torch.Tensor]:
        """The checked arguments of the shard's method `name`, without the rows that the mask leaves out."""
        shard = self.shard
        if name == "delete":
            keys, mask = as_masked_keys(keys, mask, shard.device)
            columns = [keys]
        else:
            options = {"is_decimal": isinstance(priorities, DECIMALS), "validate": shard.validate}
            keys, priorities, mask = as_batch(keys, priorities, mask, shard.device)
            columns = [keys, shard._converter.convert_ordered(priorities, mask, **options)]
        return columns if mask is None else [column[mask] for column in columns]

    def _route(self, name: str, keys: TensorLike, priorities: TensorLike, mask: TensorLike) -> None:
        with self._lock, self._guard.enter():
            with self._all_or_none([name]):
                columns = self._list_columns(name, keys, priorities, mask)
                route = _KeyRouter(columns[0], self._collectives)
            with self._guard.mutation:
                received = route.send(*columns)
                with self._all_or_none([f"{name} on its shard"]):
                    getattr(self.shard, name)(*received)

    def _best(self, name: str, k: int | None, bound: TensorLike) -> _Pair:
        """Serves the method `name`, which extracts or peeks."""
        call: list[object] = [name]
        shard = self.shard
        with self._lock, self._guard.enter():
            with self._all_or_none(call):
                if name in ("extract_min", "extract_max"):
                    getattr(shard, name)(0)  # raises if it is the wrong one for this heap
                k = as_count(k, "k") if name == "extract_padded" else as_limit(k)
                call += [k, None if bound is None else as_bound(bound, shard.device).item()]
                candidates = shard.peek(k, bound=bound)
            keys, priorities, owners = _gather_candidates(self._collectives, *candidates)
            order = keys.argsort()
            order = order[_argsort_best_first(priorities[order], shard.largest)][:k]
            if name != "peek":
                n_own = int((owners[order] == self._collectives.rank).sum())
                with self._guard.mutation:
                    self.shard.extract_padded(n_own)
            return keys[order], priorities[order]
