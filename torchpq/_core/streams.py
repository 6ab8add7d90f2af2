"""Orders work between CUDA streams. On a CPU, `torch.cpu` stands in and does nothing."""

import functools
import threading
import weakref
from types import ModuleType

import torch


def is_capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def refuse_capture(device: torch.device) -> None:
    if is_capturing(device):
        raise RuntimeError(
            "this heap or queue cannot be used while a CUDA graph is being captured: the host schedules its work anew "
            "for each call, which a replay would not do. Nothing has changed; make the call outside the capture, or "
            "use a BucketHeap(capturable=True) or a BatchedQueue"
        )


def refuse_to_wait(device: torch.device, why: str, advice: str = "make the call outside the capture") -> None:
    if is_capturing(device):
        raise RuntimeError(f"{why}, which cannot be done while a CUDA graph is being captured: {advice}")


def refuse_to_validate(tensor: torch.Tensor) -> None:
    if tensor.is_cuda:
        refuse_to_wait(tensor.device, "validation waits for the device", "pass validate=False")


class _CachedStream(threading.local):
    """The current stream of a device, inside `CallingStream`."""

    current: tuple[torch.device, torch.Stream] | None = None


_cached = _CachedStream()


def _current_stream(module: ModuleType, device: torch.device) -> torch.Stream:
    cached = _cached.current
    return cached[1] if cached is not None and cached[0] == device else module.current_stream(device)


@functools.cache
def _side_stream(module: ModuleType, device: torch.device, level: int) -> torch.Stream:
    """All heaps of a device share these, because PyTorch has only 32 streams to hand out."""
    return module.Stream(device)


class CallingStream:
    """Around a call, so that it asks for the current stream once: on CUDA that takes the host microseconds.

    Only `SideStream` may change the stream inside. Each call asks anew, so what an interrupt leaves behind is not used.
    """

    def __init__(self, device: torch.device) -> None:
        self._module = torch.get_device_module(device)
        self._device = device

    def __enter__(self) -> None:
        _cached.current = self._device, self._module.current_stream(self._device)

    def __exit__(self, *exception: object) -> None:
        _cached.current = None


class SideStream:
    """Makes the stream of Resolve(`level`) the current one. Its device must be the current one already."""

    def __init__(self, device: torch.device, level: int) -> None:
        self._module = torch.get_device_module(device)
        self._device = device
        self._stream = _side_stream(self._module, device, level)
        self._caller = _current_stream(self._module, device)
        self._cached_before = _cached.current

    def _switch_to(self, stream: torch.Stream) -> None:
        if hasattr(self._module, "set_stream"):  # `torch.cpu` has none
            self._module.set_stream(stream)

    def __enter__(self) -> None:
        _cached.current = self._device, self._stream
        self._switch_to(self._stream)

    def __exit__(self, *exception: object) -> None:
        self._switch_to(self._caller)
        _cached.current = self._cached_before


class StreamOrder:
    """Orders all work on one thing, such as a level, whichever streams it comes from.

    `with order:` puts the current stream's work inside after all earlier such work, and before all later.
    """

    def __init__(self, device: torch.device) -> None:
        self._module = torch.get_device_module(device)
        self._device = device
        self._event = self._module.Event()
        self._latest: torch.Stream | None = None  # the stream of the latest work
        self._has_ended = True  # whether the event marks the end of that work

    def _wait(self, stream: torch.Stream) -> None:
        if self._latest is not None and self._latest != stream:
            if self._has_ended:
                stream.wait_event(self._event)
            else:
                stream.wait_stream(self._latest)
        self._latest = stream

    def __enter__(self) -> None:
        self._wait(_current_stream(self._module, self._device))

    def __exit__(self, *exception: object) -> None:
        self._event.record(self._latest)
        self._has_ended = True

    def wait_for_previous(self) -> None:
        """For work whose end is not known. The next stream to come then waits for all that this one has been given."""
        self._wait(self._module.current_stream(self._device))
        self._has_ended = False

    def protect(self, owner: object) -> None:
        """Makes it safe to free `owner`, which holds buffers from the current stream, at any time.

        The allocator hands freed buffers straight back to the stream that they came from, so that one must wait.
        """
        weakref.finalize(owner, self._wait_before_reuse, _current_stream(self._module, self._device)).atexit = False

    def _wait_before_reuse(self, stream: torch.Stream) -> None:
        if self._latest is not None and self._latest != stream:
            stream.wait_stream(self._latest)
