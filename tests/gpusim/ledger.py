"""Finds missing waits between streams, from the recent accesses to each storage."""

from __future__ import annotations

import weakref
from collections import defaultdict, deque
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from . import streams, timing
from .counts import watching
from .engine import Report
from .streams import TIME, Stream

HISTORY = 256  # accesses remembered per storage and stream
late_errors: list[str] = []  # found while a tensor was freed, where nothing can be raised


class DeviceError(RuntimeError):
    """Something that would be wrong, or wrong at times, on a GPU."""


class Touch(NamedTuple):
    storage: torch.UntypedStorage
    ranges: np.ndarray  # sorted [lo, hi) byte offsets
    written: bool
    name: str


class Ledger:
    """The recent accesses to one storage, by stream."""

    of: ClassVar[dict[int, Ledger]] = {}

    def __init__(self, storage: torch.UntypedStorage, owner: Stream | None) -> None:
        self.owner, self.recorded = owner, set()
        self.accesses: dict[int, deque[Any]] = defaultdict(lambda: deque(maxlen=HISTORY))
        weakref.finalize(storage, self.freed, storage._cdata).atexit = False

    @classmethod
    def get(cls, storage: torch.UntypedStorage, owner: Stream | None = None) -> Ledger:
        if storage._cdata not in cls.of:
            cls.of[storage._cdata] = cls(storage, owner)
        return cls.of[storage._cdata]

    def freed(self, key: int) -> None:
        """CUDA's allocator hands a freed block straight back to the stream that allocated it."""
        del self.of[key]
        for stream, accesses in self.accesses.items() if self.owner and watching else ():
            tick, _, _, what = accesses[-1]
            if stream not in self.recorded and tick > max(self.owner.clock[stream], streams.host[stream]):
                late_errors.append(
                    f"a tensor from stream {self.owner.id} was freed while {what} on stream {stream} may "
                    "still use it: wait for that stream first, or call record_stream"
                )

    def add(self, touch: Touch, what: str) -> None:
        for stream, accesses in self.accesses.items():
            for tick, ranges, written, other in reversed(accesses):
                if tick <= streams.current.clock[stream]:
                    break
                if (written or touch.written) and overlap(ranges, touch.ranges):
                    raise DeviceError(
                        f"stream race: {what} on stream {streams.current.id} "
                        f"{'writes' if touch.written else 'reads'} what "
                        f"{other} on stream {stream} {'writes' if written else 'reads'}, with no wait between"
                    )
        self.accesses[streams.current.id].append(
            (streams.current.clock[streams.current.id], touch.ranges, touch.written, what)
        )


def overlap(a: np.ndarray, b: np.ndarray) -> bool:
    after = np.searchsorted(a[:, 1], b[:, 0], side="right")
    valid = after < len(a)
    return bool((a[after[valid], 0] < b[valid, 1]).any())


def enqueue(name: str, us: float, moved: int, touches: Iterable[Touch]) -> None:
    """Puts a kernel on the current stream: counts it, and checks what it touches."""
    streams.current.clock |= streams.host
    streams.current.clock[streams.current.id] += 1
    streams.current.clock[TIME] += us
    for counts in watching:
        counts.bytes_moved += moved
        counts.model_us += us * counts.timed
        counts.longest_us = max(counts.longest_us, us * counts.timed)
        counts.span_us = max(counts.span_us, streams.current.clock[TIME] - counts.began_us) * counts.timed
        counts.streams.add(streams.current.id)
        counts.kernel_launches[name] += 1
        counts.kernel_us[name] += us
    for touch in touches:
        Ledger.get(touch.storage).add(touch, f"{name}({touch.name})")


def kernel_ran(name: str, report: Report, touches: Iterable[Touch]) -> None:
    if watching:
        for counts in watching:
            counts.launches += 1
            counts.instructions += report.instructions
            counts.atomics += report.atomics
        enqueue(name, timing.model_us(report), timing.bytes_moved(report), touches)
