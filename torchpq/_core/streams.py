"""Orders work between CUDA streams. On a CPU, `torch.cpu` stands in and does nothing."""

import functools
import weakref
from types import ModuleType

import torch


@functools.cache
def _side_stream(module: ModuleType, device: torch.device, level: int) -> torch.Stream:
    """All heaps of a device share these, because PyTorch has only 32 streams to hand out."""
    return module.Stream(device)


class StreamOrder:
    """Orders all work on one thing, such as a level, whichever streams it comes from.

    `with order:` puts the current stream's work inside after all earlier such work, and before all later.
    """

    def __init__(self, device: torch.device) -> None:
        self._module, self._device = torch.get_device_module(device), device
        self._event = self._module.Event()
        self._latest: torch.Stream | None = None  # the stream that recorded the event

    def __enter__(self) -> None:
        stream = self._module.current_stream(self._device)
        if self._latest is not None and self._latest != stream:
            stream.wait_event(self._event)
        self._latest = stream

    def __exit__(self, *exception: object) -> None:
        self._event.record(self._latest)

    def protect(self, owner: object) -> None:
        """Makes it safe to free `owner`, which holds buffers from the current stream, at any time.

        The allocator hands freed buffers straight back to the stream that they came from, so that one must wait.
        """
        weakref.finalize(owner, self._hold_back, self._module.current_stream(self._device)).atexit = False

    def _hold_back(self, stream: torch.Stream) -> None:
        if self._latest is not None and self._latest != stream:
            stream.wait_stream(self._latest)


def on_side_stream(device: torch.device, level: int) -> torch.cuda.StreamContext:
    """Makes the stream of Resolve(`level`) the current one."""
    module = torch.get_device_module(device)
    return module.stream(_side_stream(module, device, level))
