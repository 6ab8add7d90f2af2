"""A container's state, and the functions on it that compiled code calls as `torch.library` operators.

An operator can take only tensors and scalars. So compiled code passes a store's buffers, the token of
`Guard.enter_traced` and the store's settings, and the operator looks the store up by those.
"""

import inspect
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ClassVar, Self

import torch

from torchpq_kernels.tensors import Bound

from .backend import NO_CONTEXT, launching_on
from .bounds import round_bound
from .compiling import call_checking, register, register_checking, returns_nothing
from .guard import Guard
from .priorities import Converter
from .recomputation import refuse_recomputation, saved_for_backward

_stores: "weakref.WeakValueDictionary[tuple[object, ...], Store]" = weakref.WeakValueDictionary()


def _store_key(buffers: list[torch.Tensor], settings: tuple[object, ...]) -> tuple[object, ...]:
    return settings, *(buffer.data_ptr() for buffer in buffers)


class Store:
    """The contents of a container. A reset or a move to another device may replace the whole store."""

    settings_type: ClassVar[type]  # a named tuple, whose annotations become a part of each operator's schema
    guard: Guard
    converter: Converter
    lock: AbstractContextManager[object] = NO_CONTEXT  # its container's
    settings: Any
    buffers: list[torch.Tensor]  # all mutable state of a traceable store; they are changed in place, never replaced

    def expose(self, buffers: list[torch.Tensor]) -> None:
        """Makes the store traceable."""
        self.buffers = buffers
        _stores[_store_key(buffers, self.settings)] = self

    def round_bound(self, given: torch.Tensor, *, validate: bool) -> Bound:
        settings = self.settings
        return round_bound(given, settings.dtype, self.guard.device, largest=settings.largest, validate=validate)

    @classmethod
    def from_buffers(cls, buffers: list[torch.Tensor], settings: Any) -> Self:
        """A temporary store on copies of the buffers, which a compiler makes if it does not mutate in place."""
        raise NotImplementedError


def _leading_parameters(buffers: list[torch.Tensor], token: torch.Tensor | None) -> None:
    """Returns the leading arguments of every custom operator's schema."""


class StoreOperator:
    """Registers `function(store, ...)` as an operator. Eager code calls the same function directly.

    `fake` takes the buffers and the settings for the store, and its annotation declares the result. An operator that
    mutates cannot return a list, so it may fill a parameter that is called `out`.
    """

    def __init__(
        self,
        name: str,
        store_type: type[Store],
        function: Callable[..., Any],
        fake: Callable[..., Any] = returns_nothing,
        *,
        mutates: bool = True,
        takes_strides: bool = False,
    ) -> None:
        self.function = function
        self._name = name
        signature = inspect.signature(function)
        settings_parameters = inspect.signature(store_type.settings_type).parameters.values()
        n_settings = len(settings_parameters)
        self._validates = "validate" in signature.parameters

        def run(buffers: list[torch.Tensor], token: object, *rest: Any, **options: Any) -> Any:
            if fake is not returns_nothing:
                refuse_recomputation()
            settings = store_type.settings_type(*rest[:n_settings])
            store = _stores.get(_store_key(buffers, settings)) or store_type.from_buffers(buffers, settings)
            args = rest[n_settings:]
            if not takes_strides:
                args = tuple(arg.contiguous() if isinstance(arg, torch.Tensor) else arg for arg in args)
            with store.lock, launching_on(buffers[0].device):
                return function(store, *args, **options)

        def run_fake(buffers: list[torch.Tensor], token: object, *rest: Any) -> Any:
            return fake(buffers, store_type.settings_type(*rest[:n_settings]), *rest[n_settings:])

        leading = inspect.signature(_leading_parameters).parameters.values()
        _, *own = signature.parameters.values()
        returns = inspect.signature(fake).return_annotation
        vars(run)["__signature__"] = inspect.Signature(
            [*leading, *settings_parameters, *own], return_annotation=returns
        )
        mutated = ("buffers",) * mutates + ("out",) * ("out" in signature.parameters)
        define = register_checking if self._validates else register
        define(name, run, run_fake, mutates=mutated)

    def trace(self, store: Store, *args: Any, **options: Any) -> Any:
        """Records a call of the operator in the graph that is being traced."""
        leading = store.buffers, store.guard.enter_traced(), *store.settings
        if self._validates:
            return saved_for_backward(call_checking(self._name, *leading, *args, **options))
        return saved_for_backward(getattr(torch.ops.torchpq, self._name)(*leading, *args, **options))
