"""Keeps a container's contents consistent across CUDA streams, graph captures and interrupts."""

import contextlib
import weakref
from collections.abc import Callable, Iterator

import torch

from .backend import NO_CONTEXT, launching_on
from .compiling import register
from .streams import CallingStream, StreamOrder, is_capturing, refuse_capture

_UNUSABLE = (
    "the heap or queue is unusable: an earlier call was cut short while changing it, and could not be completed. "
    "Call clear() or load_state_dict() to use it again"
)
# Compiled code can pass only tensors to an operator, so a stream order is looked up by the address of a handle tensor.
_orders_by_handle: "weakref.WeakValueDictionary[int, StreamOrder]" = weakref.WeakValueDictionary()


class _Mutation:
    """Surrounds code that would leave the contents half changed if it raised, and counts the times that it did."""

    n_unfinished = 0

    def __enter__(self) -> None:
        self.n_unfinished += 1

    def __exit__(self, error_type: object, error: object, traceback: object) -> None:
        if error_type is None:
            self.n_unfinished -= 1


class Guard:
    """Makes a call's GPU the current one, orders the call after earlier ones, and refuses half-changed contents.

    It is not thread-safe: eager callers hold their container's lock.

    Args:
        on_streams: whether the calls launch kernels on streams.
        ordered: whether a call waits for earlier calls that came from other streams.
        capturable: whether calls may be captured in a CUDA graph. Ordering a replay is then up to the caller.
    """

    def __init__(
        self, device: torch.device, *, on_streams: bool = False, ordered: bool = False, capturable: bool = False
    ) -> None:
        self.mutation = _Mutation()
        self.device = device
        self.on_streams = on_streams
        self._capturable = capturable
        self._is_cuda = device.type == "cuda"
        self._calling_stream = CallingStream(device) if on_streams else NO_CONTEXT
        self._order = StreamOrder(device) if on_streams and ordered else None
        self._ordered_call = self._calling_stream if self._order is None else CallingStream(device, self._order)
        self._handle: torch.Tensor | None = None
        if capturable and self._order is not None:
            self._handle = torch.empty(1, device=device)
            _orders_by_handle[self._handle.data_ptr()] = self._order

    def enter(self) -> contextlib.AbstractContextManager[None]:
        """Checks that an eager call may proceed, and returns its context."""
        if self.mutation.n_unfinished:
            raise RuntimeError(_UNUSABLE)
        return self._enter_device()

    def _enter_device(self) -> contextlib.AbstractContextManager[None]:
        if self._is_cuda:
            if torch.cuda.current_device() != self.device.index:
                return self._enter_from_other_device()
            if not self._capturable:
                refuse_capture(self.device)
            elif is_capturing(self.device):
                return self._calling_stream
        return self._ordered_call

    @contextlib.contextmanager
    def _enter_from_other_device(self) -> Iterator[None]:
        with launching_on(self.device), self._enter_device():
            yield

    def complete(self, change: Callable[[], object], finish: Callable[[], object]) -> None:
        """Makes a change of several steps. If it is cut short, `finish` takes the remaining steps, if there are any."""
        try:
            change()
        except BaseException:
            if not is_capturing(self.device):  # there, nothing has run
                with self.mutation:
                    finish()
            raise

    def enter_traced(self) -> torch.Tensor | None:
        """Replaces `enter` in compiled code. It orders the streams, and returns an empty tensor as a token.

        Each operator on the contents takes the token, so that the compiler cannot move it ahead of the stream wait.
        """
        if self.mutation.n_unfinished:
            raise RuntimeError(_UNUSABLE)
        return None if self._handle is None else torch.ops.torchpq.order_stream(self._handle)

    @contextlib.contextmanager
    def overwriting(self) -> Iterator[None]:
        """Replaces `enter` for a call that overwrites all of the contents, which makes them usable again."""
        with self._enter_device():
            yield
        self.mutation.n_unfinished = 0

    def protect(self, buffer: object) -> None:
        """Makes it safe to free a new buffer, or its owner, whichever streams the calls come from."""
        if self._order is not None:
            self._order.protect(buffer)


def _new_token(handle: torch.Tensor) -> torch.Tensor:
    return handle.new_empty(0)


def _order_stream(handle: torch.Tensor) -> torch.Tensor:
    if (order := _orders_by_handle.get(handle.data_ptr())) is not None:
        with launching_on(handle.device), CallingStream(handle.device):
            if not is_capturing(handle.device):
                order.wait_for_previous()
    return _new_token(handle)


register("order_stream", _order_stream, _new_token)
