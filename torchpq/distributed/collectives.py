"""The collective operations of `torchpq.distributed`, run on a device that the process group supports."""

import contextlib
import zlib
from collections.abc import Iterator

import torch
import torch.distributed as dist

from .._core.streams import refuse_capture


class Collectives:
    """Moves tensors on `device` between the ranks, staging them on another device if the group needs that."""

    def __init__(self, group: dist.ProcessGroup | None, device: torch.device) -> None:
        self.rank = dist.get_rank(group)
        self.n_ranks = dist.get_world_size(group)
        self._group = group
        self._device = device
        served = dict(pair.split(":") for pair in dist.get_backend_config(group).split(","))
        if "cpu" in served:
            self._status_device = torch.device("cpu")
        elif "cuda" in served:
            self._status_device = device if device.type == "cuda" else torch.device("cuda", torch.cuda.current_device())
        else:
            raise ValueError(f"the process group serves neither 'cpu' nor 'cuda', but {', '.join(served)}")
        direct = device.type == "cuda" and served.get("cuda", "gloo") != "gloo"  # gloo has no all-to-all on a GPU
        self._data_device = device if direct else self._status_device

    def _gather(self, tensor: torch.Tensor) -> torch.Tensor:
        parts = [torch.empty_like(tensor) for _ in range(self.n_ranks)]
        dist.all_gather(parts, tensor.contiguous(), self._group)
        return torch.stack(parts)

    def gather(self, tensor: torch.Tensor) -> torch.Tensor:
        """Returns every rank's tensor, stacked."""
        return self._gather(tensor.to(self._data_device)).to(tensor.device)

    def exchange(self, rows: torch.Tensor, n_sent: list[int], n_received: list[int]) -> torch.Tensor:
        """Sends each rank its consecutive part of `rows`, and returns the parts that they send here."""
        sent = rows.to(self._data_device)
        received = sent.new_empty(sum(n_received))
        dist.all_to_all_single(received, sent, n_received, n_sent, self._group)
        return received.to(rows.device)

    @contextlib.contextmanager
    def all_or_none(self, call: list[object]) -> Iterator[None]:
        """Raises on every rank if the block raised on any, or if `call`, which the block may extend, differs."""
        refuse_capture(self._device)
        error = None
        try:
            yield
        except Exception as caught:
            error = caught
        signature = zlib.crc32(repr([*call, self._data_device.type]).encode())
        statuses = self._gather(torch.tensor([error is not None, signature], device=self._status_device)).cpu()
        if error is not None:
            raise error
        if failed := statuses[:, 0].nonzero()[:, 0].tolist():
            raise RuntimeError(f"{call[0]} failed on rank {failed[0]}, which reports the cause")
        if len(statuses[:, 1].unique()) > 1:
            raise RuntimeError(
                f"the ranks made different calls; this one's is {call[0]}, with {call[1:]!r:.200} on {self._device}"
            )
