"""Keeps a container whole under threads, streams, graph captures and interrupts."""

import contextlib
import threading
import weakref
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

from .backend import launching_on
from .capture import is_capturing, refuse_capture
from .operators import register
from .streams import CallingStream, StreamOrder

P = ParamSpec("P")
R = TypeVar("R")
_UNORDERED = contextlib.nullcontext()
_UNUSABLE = (
    "the heap is unusable: an earlier call was interrupted, or failed, while changing it. "
    "Call clear() or load_state_dict() to use it again"
)
_guards: "weakref.WeakValueDictionary[int, Guard]" = weakref.WeakValueDictionary()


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
        self._on_streams = on_streams
        self._capturable = capturable
        self._calling_stream = CallingStream(device)
        self._order = StreamOrder(device) if on_streams and ordered else None
        self._lock = threading.RLock()
        self._broken = False
        self._token: torch.Tensor | None = None  # its address leads from compiled code back to this guard
        if capturable and self._order is not None:
            self._token = torch.empty(1, device=device)
            _guards[self._token.data_ptr()] = self

    def call(self, function: Callable[P, R], /, *args: P.args, **options: P.kwargs) -> R:
        with self._lock:
            if self._broken:
                raise RuntimeError(_UNUSABLE)
            if not self._on_streams:
                return function(*args, **options)
            with launching_on(self._device), self._calling_stream, self._ordering():
                return function(*args, **options)

    def _ordering(self) -> contextlib.AbstractContextManager[None]:
        if not self._capturable:
            refuse_capture(self._device)
        elif is_capturing(self._device):
            return _UNORDERED
        return self._order or _UNORDERED

    def take_turn(self) -> torch.Tensor | None:
        """Stands for `call` in compiled code, which can take no lock. It orders the streams, and returns a ticket.

        Each operator on the contents is given the ticket, so that no compiler moves it ahead.
        """
        if self._broken:
            raise RuntimeError(_UNUSABLE)
        return None if self._token is None else torch.ops.torchpq.take_turn(self._token)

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

    def protect(self, buffer: object) -> None:
        """Makes it safe to free a new buffer, or its owner, whichever streams the calls come from."""
        if self._order is not None:
            self._order.protect(buffer)


def _new_ticket(token: torch.Tensor) -> torch.Tensor:
    return token.new_empty(0)


def _take_turn(token: torch.Tensor) -> torch.Tensor:
    guard = _guards.get(token.data_ptr())
    if guard is not None and guard._order is not None:
        with guard._lock, launching_on(token.device):
            if not is_capturing(token.device):
                guard._order.take_over()
    return _new_ticket(token)


register("take_turn", _take_turn, _new_ticket)
