"""Shortest paths and a heap across the ranks of `torch.distributed`, on gloo or NCCL.

Every rank makes the same calls in the same order. Ranks agree that their input is good before anything changes, so
bad input on one raises on all. A rank that dies makes the collectives raise, at the latest at the group's timeout.
"""

import contextlib
import zlib
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist

from . import shortest_paths
from ._container import Guard
from ._inputs import as_count, as_keys, as_mask, as_tensor, as_vector, check_lengths, to_priorities
from .graph import as_graph
from .heap import BucketHeap
from .paths import Paths, unreached_value

_Pair = tuple[torch.Tensor, torch.Tensor]


def _gather(tensor: torch.Tensor, group: Any) -> torch.Tensor:
    parts = [torch.empty_like(tensor) for _ in range(dist.get_world_size(group))]
    dist.all_gather(parts, tensor.contiguous(), group)
    return torch.stack(parts)


@contextlib.contextmanager
def _agreed(call: list[Any], device: torch.device, group: Any) -> Iterator[None]:
    """Raises on every rank if the block raised on any, or if `call`, which the block may extend, differs."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    verdicts = _gather(torch.tensor([error is not None, zlib.crc32(repr(call).encode())], device=device), group).cpu()
    if error is not None:
        raise error
    if failed := verdicts[:, 0].nonzero()[:, 0].tolist():
        raise RuntimeError(f"{call[0]} failed on rank {failed[0]}, which reports the cause")
    if len(verdicts[:, 1].unique()) > 1:
        raise RuntimeError(f"the ranks made different calls; this one's is {call[0]}, with {call[1:]!r:.200}")


def sssp(
    graph: Any, source: Any, *, edge_weight: Any = None, num_nodes: int | None = None, group: Any = None, **options: Any
) -> Paths:
    """`torchpq.sssp` with the sources shared among the ranks. Each passes the same arguments and gets all distances.

    `options` are `targets`, `cutoff`, `dtype`, `backend` and `progress`. The result carries no gradient.
    """
    on_gpu = dist.get_backend(group) == "nccl"
    device = torch.device("cuda", torch.cuda.current_device()) if on_gpu else torch.device("cpu")
    rank, n_ranks, call = dist.get_rank(group), dist.get_world_size(group), list[Any](["sssp"])
    with _agreed(call, device, group), torch.no_grad():
        if options.get("nearest") or options.get("predecessors"):
            raise ValueError("distributed.sssp shares out distances only: use torchpq.sssp for nearest or predecessors")
        graph, sources = as_graph(graph, edge_weight, num_nodes), as_vector(source, "source")
        mine = shortest_paths.sssp(graph, sources[rank::n_ranks], **options).distances
        targets = None if options.get("targets") is None else as_vector(options["targets"], "targets").tolist()
        call += [graph, mine.dtype, options.get("cutoff"), sources.tolist(), targets]
        padded = mine.new_zeros(-(-len(sources) // n_ranks), mine.shape[1])
        padded[: len(mine)] = mine
    distances = _gather(padded, group).transpose(0, 1).flatten(0, 1)[: len(sources)]
    return Paths(distances, None, None, as_tensor(source, "source").dim() == 0, False, False)


class ShardedBucketHeap(torch.nn.Module):
    """A `BucketHeap` whose keys are spread over the ranks by hash. It answers as a single heap would.

    Ranks pass their own batches, which may be empty, and count as one batch in order of rank. Every rank gets the
    whole of each answer. A rank's `state_dict` holds its own shard, and loads at the same rank and world size.
    """

    def __init__(
        self,
        batch_size: int = 1024,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str | int | None = None,
        *,
        backend: str | None = None,
        validate: bool = True,
        group: Any = None,
    ) -> None:
        super().__init__()
        self.group, self._guard = group, Guard()
        self.shard = BucketHeap(batch_size, dtype, device, backend=backend, validate=validate)

    def update(self, keys: Any, priorities: Any, mask: Any = None) -> None:
        self._guard.call(self._route, "update", keys, priorities, mask)

    def assign(self, keys: Any, priorities: Any, mask: Any = None) -> None:
        self._guard.call(self._route, "assign", keys, priorities, mask)

    def delete(self, keys: Any, mask: Any = None) -> None:
        self._guard.call(self._route, "delete", keys, None, mask)

    def extract_min(self, k: int = 1) -> _Pair:
        return self._guard.call(self._least, k, True)

    def extract_padded(self, k: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Unlike a single heap's, this waits for the device."""
        keys, priorities = self.extract_min(k)
        pad, padding = torch.nn.functional.pad, (0, k - len(keys))
        padded = priorities.new_full((k,), unreached_value(priorities.dtype))
        padded[: len(keys)] = priorities
        return pad(keys, padding), padded, pad(torch.ones_like(keys, dtype=torch.bool), padding)

    def peek(self, k: int = 1) -> _Pair:
        return self._guard.call(self._least, k, False)

    def items(self) -> _Pair:
        return self.peek(len(self))

    def clear(self) -> None:
        with self._agreed(["clear"]):
            pass
        self.shard.clear()
        self._guard = Guard()

    def __len__(self) -> int:
        with self._agreed(["len"]):
            size = torch.tensor(self._guard.call(len, self.shard), device=self.shard.device)
        return int(_gather(size, self.group).sum())

    def get_extra_state(self) -> torch.Tensor:
        return torch.tensor([dist.get_rank(self.group), dist.get_world_size(self.group)])

    def set_extra_state(self, state: torch.Tensor) -> None:
        if state.tolist() != self.get_extra_state().tolist():
            raise RuntimeError("the checkpoint is the shard of rank {} of {}, not this rank's".format(*state.tolist()))

    def _agreed(self, call: list[Any]) -> contextlib.AbstractContextManager[None]:
        call.append(self.shard.dtype)
        return _agreed(call, self.shard.device, self.group)

    def _route(self, name: str, keys: Any, priorities: Any, mask: Any) -> None:
        shard, n_ranks = self.shard, dist.get_world_size(self.group)
        with self._agreed([name]):
            columns = [as_keys(keys, shard.device)]
            mask = as_mask(mask, len(columns[0]), shard.device)
            if name != "delete":
                priorities = as_vector(priorities, "priorities", shard.device)
                check_lengths(keys=len(columns[0]), priorities=len(priorities))
                columns.append(to_priorities(priorities, shard.dtype, mask, shard.validate))
            columns = columns if mask is None else [column[mask] for column in columns]
            owners = ((columns[0] ^ (columns[0] >> 32)) * 0x2545F4914F6CDD1D >> 32) % n_ranks
            order, n_sent = owners.argsort(stable=True), owners.bincount(minlength=n_ranks)

        def exchange() -> None:
            n_received = torch.empty_like(n_sent)
            dist.all_to_all_single(n_received, n_sent, group=self.group)
            received = [column.new_empty(int(n_received.sum())) for column in columns]
            for into, column in zip(received, columns, strict=True):
                dist.all_to_all_single(into, column[order], n_received.tolist(), n_sent.tolist(), self.group)
            with self._agreed([f"{name} on its shard"]):
                getattr(shard, name)(*received)

        self._guard.change(exchange)

    def _least(self, k: int, remove: bool) -> _Pair:
        call: list[Any] = ["extract_min" if remove else "peek"]
        with self._agreed(call):
            call.append(k := as_count(k, "k"))
            mine = self.shard.peek(k)
        sizes = _gather(torch.tensor(len(mine[0]), device=self.shard.device), self.group)
        real = torch.arange(max(int(sizes.max()), 1), device=sizes.device) < sizes[:, None]
        padding = (0, real.shape[1] - len(mine[0]))
        keys, priorities = (_gather(torch.nn.functional.pad(column, padding), self.group)[real] for column in mine)
        order = keys.argsort()
        order = order[priorities[order].argsort(stable=True)][:k]
        if remove:
            n_mine = int((real.nonzero()[order, 0] == dist.get_rank(self.group)).sum())
            self._guard.change(self.shard.extract_padded, n_mine)
        return keys[order], priorities[order]
