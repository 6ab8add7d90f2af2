"""Keeps a container whole under threads, streams, graph captures and interrupts."""

import contextlib
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

from .backend import launching_on, refuse_capture
from .streams import CallingStream, StreamOrder

P = ParamSpec("P")
R = TypeVar("R")
_UNORDERED = contextlib.nullcontext()


class Guard:
    """Serialises calls, makes their GPU the current one, and remembers a change that was cut short.

    Args:
        on_streams: whether the calls launch kernels on streams.
        ordered: whether to order those streams too.
        capturable: whether calls may be captured in a CUDA graph. Ordering a replay is then up to the caller.
    """

    def __init__(
        self, device: torch.device, *, on_streams: bool = False, ordered: bool = False, capturable: bool = False
    ) -> None:
        self._device = device
        self._on_gpu = device.type == "cuda"
        self._on_streams = on_streams
        self._capturable = capturable
        self._calling_stream = CallingStream(device)
        self._order = StreamOrder(device) if on_streams and ordered else None
        self._lock = threading.RLock()
        self._broken = False

    def call(self, function: Callable[P, R], /, *args: P.args, **options: P.kwargs) -> R:
        with self._lock:
            if self._broken:
                raise RuntimeError(
                    "the heap is unusable: an earlier call was interrupted, or failed, while changing it. "
                    "Call clear() or load_state_dict() to use it again"
                )
            if not self._on_streams:
                return function(*args, **options)
            with launching_on(self._device), self._calling_stream, self._ordering():
                return function(*args, **options)

    def _ordering(self) -> contextlib.AbstractContextManager[None]:
        if self._on_gpu and not self._capturable:
            refuse_capture()
        elif self._on_gpu and torch.cuda.is_current_stream_capturing():
            return _UNORDERED
        return self._order or _UNORDERED

    def change(self, function: Callable[P, R], /, *args: P.args, **options: P.kwargs) -> R:
        """For use inside `call`, around what would leave the contents half changed if it were cut short."""
        was_broken = self._broken
        self._broken = True
        result = function(*args, **options)
        self._broken = was_broken
        return result

    def mend(self) -> None:
        """For a caller that is about to empty the container."""
        with self._lock:
            self._broken = False

    def protect(self, buffer: torch.Tensor) -> None:
        """Makes it safe to free a buffer that was just allocated, whichever streams the calls come from."""
        if self._order is not None:
            self._order.protect(buffer)
