"""The interface of the unchecked heap behind `BucketHeap`, and the choice of its implementation."""

from typing import NamedTuple, Protocol

import torch

from torchpq_kernels.tensors import Bound


class Engine(Protocol):
    """Callers check their input, and make the engine's device the current one.

    A call that fails or is interrupted has made its whole change, or none. It allocates before it changes anything.
    """

    def write(self, keys: torch.Tensor, priorities: torch.Tensor, mask: torch.Tensor | None, replace: bool) -> None:
        """Inserts absent keys, and improves or replaces the priorities of the others."""

    def write_one(self, key: int, priority: float, replace: bool) -> None: ...

    def delete(self, keys: torch.Tensor, mask: torch.Tensor | None) -> None: ...

    def extract(self, k: int, remove: bool, bound: Bound | None = None) -> tuple[torch.Tensor, torch.Tensor]:
        """The keys and priorities of the `k` best entries within the bound, or of all those if there are fewer."""

    def extract_padded(self, k: int, bound: Bound | None = None) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Removes the same entries, and does not wait for the device. The third tensor flags the valid rows."""

    def get(self, keys: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Each key's priority, or the padding value if it is absent; and whether it is present."""

    def size(self) -> int: ...

    def is_empty(self) -> bool: ...


class HeapSettings(NamedTuple):
    """What determines the layout and the meaning of a heap's buffers. `num_keys` is 0 if any key is allowed."""

    backend: str
    batch_size: int
    dtype: torch.dtype
    num_keys: int
    largest: bool


class CapturableEngine(Engine, Protocol):
    """An engine whose whole state is in `buffers`, which it changes in place and never replaces."""

    buffers: list[torch.Tensor]

    def clear(self) -> None:
        """Removes all entries, in several steps."""


def new_capturable(
    settings: HeapSettings, device: torch.device, buffers: list[torch.Tensor] | None = None
) -> CapturableEngine:
    """An empty heap, or one that works on these buffers."""
    backend, batch_size, dtype, num_keys, largest = settings
    with torch.inference_mode(mode=False):  # the buffers are written to in any mode
        if backend == "triton":
            from .triton_engine import CapturableTritonHeap

            return CapturableTritonHeap(batch_size, dtype, device, num_keys, buffers, largest=largest)
        from .cpu_engine import CapturableCpuHeap

        return CapturableCpuHeap(dtype, num_keys, buffers, largest=largest)


def new_engine(
    backend: str,
    batch_size: int,
    dtype: torch.dtype,
    device: torch.device,
    num_keys: int | None = None,
    *,
    largest: bool = False,
) -> Engine:
    if backend == "triton":
        from .triton_engine import TritonHeap

        return TritonHeap(batch_size, dtype, device, num_keys, largest=largest)
    from .cpu_engine import CpuHeap

    return CpuHeap(dtype, num_keys, largest=largest)
