"""CUDA's streams and events for CPU tensors. Work runs at once, and vector clocks record what it waited for."""

from __future__ import annotations

import itertools
import weakref
from collections import Counter
from typing import Any

import torch

from .counts import watching

# A clock counts the launches seen of each stream. Under the key TIME it holds the modelled time, in microseconds.
TIME = -1
host: Counter[int] = Counter()  # what the host has waited for
all_streams: weakref.WeakSet[Stream] = weakref.WeakSet()


class Stream:
    ids = itertools.count()

    def __init__(self, device: Any = None, priority: int = 0) -> None:
        self.id, self.device = next(self.ids), torch.device("cpu")
        self.clock: Counter[int] = Counter()
        self.outer: list[Stream] = []
        all_streams.add(self)

    def wait_event(self, event: Event) -> None:
        self.clock |= event.clock

    def wait_stream(self, stream: Stream) -> None:
        self.clock |= stream.clock

    def record_event(self, event: Event | None = None) -> Event:
        event = event or Event()
        event.record(self)
        return event

    def synchronize(self) -> None:
        host_waits(self.clock)

    def __enter__(self) -> Stream:
        self.outer.append(current_stream())
        set_stream(self)
        return self

    def __exit__(self, *exception: Any) -> None:
        set_stream(self.outer.pop())


class Event:
    def __init__(self, *args: Any, **options: Any) -> None:
        self.clock: Counter[int] = Counter()
        self.asked = False

    def record(self, stream: Stream | None = None) -> None:
        self.clock, self.asked = (stream or current).clock.copy(), False

    def wait(self, stream: Stream | None = None) -> None:
        (stream or current).wait_event(self)

    def synchronize(self) -> None:
        host_waits(self.clock)

    def query(self) -> bool:
        """Answers "not yet" the first time, so that both outcomes get exercised."""
        global host
        done, self.asked = self.asked or self.clock <= host, True
        if done:
            host |= self.clock
        return done


current = Stream()


def current_stream(device: Any = None) -> Stream:
    for counts in watching:
        counts.stream_queries += 1
    return current


def set_stream(stream: Stream) -> None:
    global current
    current = stream


def host_waits(clock: Counter[int]) -> None:
    global host
    host |= clock
    for counts in watching:
        counts.host_syncs += 1


def synchronize(device: Any = None) -> None:
    everything: Counter[int] = Counter()
    for stream in list(all_streams):
        everything |= stream.clock
    host_waits(everything)
