"""When each level is resolved, on which stream, and after which other work.

The host decides all of it from the sizes of the batches; it never needs the heap's contents.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch

GROWTH = 4


class Schedule:
    """Level i takes operations on `widths[i]` entries between its Resolves; the last level is never resolved.

    With full batches that is the paper's schedule: Resolve(i) after every fourth Resolve(i - 1).
    """

    def __init__(self, top_width: int, n_levels: int, device: torch.device) -> None:
        self.widths = [top_width * GROWTH**i for i in range(n_levels - 1)]
        self._written = [0] * len(self.widths)
        self._removed = [0] * len(self.widths)
        self._module = torch.get_device_module(device)
        self._device = device
        self._streams = {i: self._module.Stream(device) for i in range(1, n_levels - 1)}
        self._latest: list[tuple[Any, Any] | None] = [None] * n_levels  # each level's last user: stream and event

    def level_for(self, n: int) -> int:
        """The first level wide enough for an operation on `n` entries."""
        return next((i for i, width in enumerate(self.widths) if n <= width), len(self.widths))

    def due(self, level: int, n_written: int, n_removed: int) -> range:
        """The levels to resolve, in order, before such an operation at `level`."""
        for i in reversed(range(level, len(self.widths))):
            if max(self._written[i] + n_written, self._removed[i] + n_removed) > self.widths[i]:
                return range(i + 1)
        return range(0)

    def charge(self, level: int, n_written: int, n_removed: int) -> None:
        for i in range(level, len(self.widths)):
            self._written[i] += n_written
            self._removed[i] += n_removed

    @contextlib.contextmanager
    def resolving(self, i: int) -> Iterator[None]:
        """Runs Resolve(i) on its level's stream. Level 0 uses the caller's, as the operations do."""
        with self._module.stream(self._streams.get(i)), self.using(i, i + 1):
            yield
        self._written[i] = self._removed[i] = 0

    @contextlib.contextmanager
    def using(self, *levels: int) -> Iterator[None]:
        """Orders the current stream's work inside after all earlier work on `levels`, and before all later."""
        stream = self._module.current_stream(self._device)
        self.wait_for(stream, *levels)
        try:
            yield
        finally:
            event = self._module.Event()
            event.record(stream)
            for i in levels:
                self._latest[i] = stream, event

    def wait_for(self, stream: Any, *levels: int) -> None:
        for i in levels:
            if (latest := self._latest[i]) is not None and latest[0] != stream:
                stream.wait_event(latest[1])
