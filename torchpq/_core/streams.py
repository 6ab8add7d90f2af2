"""Orders work between CUDA streams, and refuses calls that would invalidate the capture of a CUDA graph.

On a CPU, `torch.cpu` stands in for `torch.cuda`, and does nothing.
"""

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
    """A device and its current stream, cached for the duration of a `CallingStream`."""

    current: tuple[torch.device, torch.Stream] | None = None


_cached = _CachedStream()


def _current_stream(module: ModuleType, device: torch.device) -> torch.Stream:
    cached = _cached.current
    return cached[1] if cached is not None and cached[0] == device else module.current_stream(device)


@functools.cache
def _side_stream(module: ModuleType, device: torch.device, level: int) -> torch.Stream:
    """Returns the stream of a level's Resolves.

    All heaps of a device share these, because PyTorch's pool has only 32 streams.
    """
    return module.Stream(device)


def _switch_to(module: ModuleType, stream: torch.Stream) -> None:
    if hasattr(module, "set_stream"):  # `torch.cpu` has none
        module.set_stream(stream)


class CallingStream:
    """Surrounds a call, so that the current stream is queried only once. On CUDA, each query takes microseconds.

    Only `SideStream` may change the stream inside. Each call queries it anew, so a value that an interrupt left behind
    is never used. With an `order`, the whole call is inside that.
    """

    def __init__(self, device: torch.device, order: "StreamOrder | None" = None) -> None:
        self._module = torch.get_device_module(device)
        self._device = device
        self._order = order

    def __enter__(self) -> None:
        self._stream = self._module.current_stream(self._device)
        _cached.current = self._device, self._stream
        if self._order is not None:
            self._order.__enter__()

    def __exit__(self, error_type: object, *error: object) -> None:
        _cached.current = None
        if error_type is not None:  # it may have cut a `SideStream` short
            _switch_to(self._module, self._stream)
        if self._order is not None:
            self._order.__exit__()


class SideStream:
    """Makes the stream of Resolve(`level`) the current one. Its device must be the current one already."""

    def __init__(self, device: torch.device, level: int) -> None:
        self._module = torch.get_device_module(device)
        self._device = device
        self._stream = _side_stream(self._module, device, level)
        self._caller = _current_stream(self._module, device)
        self._cached_before = _cached.current

    def __enter__(self) -> None:
        _cached.current = self._device, self._stream
        _switch_to(self._module, self._stream)

    def __exit__(self, *exception: object) -> None:
        _switch_to(self._module, self._caller)
        _cached.current = self._cached_before


class StreamOrder:
    """A mutex for streams: it serialises all work on one resource, such as a level, whichever streams that comes from.

    Work inside `with order:` runs after all earlier such work, and before all later.
    """

    def __init__(self, device: torch.device) -> None:
        self._module = torch.get_device_module(device)
        self._device = device
        self._event = self._module.Event()
        self._latest: torch.Stream | None = None  # the stream of the latest work
        self._has_ended = True  # whether the event marks the end of that work

    def wait_for_previous(self) -> None:
        """Enters without an exit, which saves an event. The next stream then waits for all work queued on this one."""
        stream = _current_stream(self._module, self._device)
        if self._latest is not None and self._latest != stream:
            if self._has_ended:
                stream.wait_event(self._event)
            else:
                stream.wait_stream(self._latest)
        self._has_ended = False
        self._latest = stream

    __enter__ = wait_for_previous

    def __exit__(self, *exception: object) -> None:
        self._event.record(self._latest)
        self._has_ended = True

    def protect(self, owner: object) -> None:
        """Makes it safe to free `owner`, whose buffers were allocated on the current stream, at any time.

        The caching allocator reuses freed memory on its original stream at once, so that stream must first wait for the
        latest work.
        """
        weakref.finalize(owner, self._wait_before_reuse, _current_stream(self._module, self._device)).atexit = False

    def _wait_before_reuse(self, stream: torch.Stream) -> None:
        if self._latest is not None and self._latest != stream:
            stream.wait_stream(self._latest)
