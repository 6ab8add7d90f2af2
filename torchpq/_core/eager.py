"""Decides what `torch.compile` sees, without importing the compiler, which takes over a second."""

import functools
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")

_disabled: dict[Callable[..., Any], Callable[..., Any]] = {}


def is_tracing() -> bool:
    """Whether `torch.compile` or `torch.export` is tracing the current thread.

    `torch.compiler.is_compiling()` alone will not do: it is true in every thread while any of them compiles.
    """
    if torch.compiler.is_dynamo_compiling():
        return True
    if not torch.compiler.is_compiling():
        return False
    from torch.fx.experimental.proxy_tensor import get_proxy_mode

    return get_proxy_mode() is not None  # non-strict export traces with this thread-local mode, and without Dynamo


def without_compiler(function: Callable[P, R]) -> Callable[P, R]:
    """`torch.compiler.disable(function)` if Dynamo has been imported, and otherwise `function` itself."""
    if "torch._dynamo" not in sys.modules:
        return function
    if function not in _disabled:
        _disabled[function] = torch.compiler.disable(function)
    return _disabled[function]


def eager(function: Callable[P, R]) -> Callable[P, R]:
    """A lazy `torch.compiler.disable`: a compiled caller breaks its graph here, and runs `function` eagerly."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        return without_compiler(function)(*args, **kwargs)

    return call
