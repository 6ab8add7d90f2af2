"""When each level is resolved, on which stream, and after which other work.

The host decides all of it from the sizes of the batches; it never needs the heap's contents.
"""

import functools
import weakref
from types import ModuleType

import torch

GROWTH = 4


@functools.cache
def _side_stream(module: ModuleType, device: torch.device, level: int) -> torch.Stream:
    """All heaps of a device share these, because PyTorch has only 32 streams to hand out."""
    return module.Stream(device)


class Schedule:
    """Level i takes operations on `widths[i]` entries between its Resolves; the last level is never resolved.

    With full batches that is the paper's schedule: Resolve(i) after every fourth Resolve(i - 1).
    """

    def __init__(self, top_width: int, n_levels: int) -> None:
        self.widths = [top_width * GROWTH**i for i in range(n_levels - 1)]
        self._written = [0] * len(self.widths)
        self._removed = [0] * len(self.widths)

    def level_for(self, n: int) -> int:
        """The first level wide enough for an operation on `n` entries."""
        for i, width in enumerate(self.widths):
            if n <= width:
                return i
        return len(self.widths)

    def due(self, level: int, n_written: int, n_removed: int) -> range:
        """The levels to resolve, in order, before such an operation at `level`."""
        for i in range(len(self.widths) - 1, level - 1, -1):
            if self._written[i] + n_written > self.widths[i] or self._removed[i] + n_removed > self.widths[i]:
                return range(i + 1)
        return range(0)

    def charge(self, level: int, n_written: int, n_removed: int) -> None:
        for i in range(level, len(self.widths)):
            self._written[i] += n_written
            self._removed[i] += n_removed

    def reset(self, level: int) -> None:
        self._written[level] = self._removed[level] = 0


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
