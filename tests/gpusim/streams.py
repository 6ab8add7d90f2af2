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
        self.graph: Any = None  # while it is being captured
        all_streams.add(self)

    def wait_event(self, event: Event) -> None:
        if self.graph is not None or event.graph is not None:
            raise RuntimeError("a wait between streams is not permitted in a capture, or on its events")
        self.clock |= event.clock

    def wait_stream(self, stream: Stream) -> None:
        self.wait_event(stream.record_event())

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
        self.graph: Any = None  # if it was recorded in a capture

    def record(self, stream: Stream | None = None) -> None:
        self.clock, self.asked = (stream or current).clock.copy(), False
        self.graph = (stream or current).graph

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


def refuse_in_capture(what: str) -> None:
    if current.graph is not None:
        raise RuntimeError(f"CUDA error: {what} is not permitted when stream is capturing")


def host_waits(clock: Counter[int]) -> None:
    global host
    refuse_in_capture("a wait for the device")
    host |= clock
    for counts in watching:
        counts.host_syncs += 1


def synchronize(device: Any = None) -> None:
    everything: Counter[int] = Counter()
    for stream in list(all_streams):
        everything |= stream.clock
    host_waits(everything)
