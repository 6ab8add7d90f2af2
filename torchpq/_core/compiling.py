"""Controls what `torch.compile` sees: code that it must run eagerly, and the operators in `torch.ops.torchpq`.

Nothing here imports the compiler, which takes over a second. That rules out `torch.library.custom_op`, and a plain
`torch.compiler.disable`.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch._C._dynamo.eval_frame import get_eval_frame_callback

P = ParamSpec("P")
R = TypeVar("R")

_disabled: dict[Callable[..., Any], Callable[..., Any]] = {}

_library = torch.library.Library("torchpq", "DEF")
_UNCHECKED = "_unchecked"


def is_tracing() -> bool:
    """Whether `torch.compile` or `torch.export` is tracing the current thread.

    `torch.compiler.is_compiling()` alone will not do: it is true in every thread while any of them compiles.
    """
    if not torch.compiler.is_compiling():
        return False
    if torch.compiler.is_dynamo_compiling():
        return True
    from torch.fx.experimental.proxy_tensor import get_proxy_mode

    return get_proxy_mode() is not None  # non-strict export traces with this thread-local mode, and without Dynamo


def may_be_traced() -> bool:
    """A cheap test that rules out tracing: no thread is compiling, and this one is not in a compiled function."""
    return torch.compiler.is_compiling() or get_eval_frame_callback() is not None


def without_compiler(function: Callable[P, R]) -> Callable[P, R]:
    """Returns `torch.compiler.disable(function)` if Dynamo has been imported, and otherwise `function` itself."""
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


def _define(name: str, schema: str, real: Callable[..., object], fake: Callable[..., object], *, waits: bool) -> None:
    tags = [torch.Tag.pt2_compliant_tag, *([torch.Tag.cudagraph_unsafe] if waits else [])]
    _library.define(name + schema, tags=tags)
    _library.impl(name, eager(real), "CompositeExplicitAutograd")
    torch.library.register_fake(f"torchpq::{name}", fake, lib=_library)


def register(
    name: str,
    real: Callable[..., object],
    fake: Callable[..., object],
    *,
    mutates: tuple[str, ...] = (),
    waits: bool = False,
) -> None:
    """Registers an operator. One that `waits` for the device is tagged, so that it is left out of CUDA graphs."""
    _define(name, torch.library.infer_schema(real, mutates_args=mutates), real, fake, waits=waits)


def register_checking(
    name: str, real: Callable[..., object], fake: Callable[..., object], *, mutates: tuple[str, ...] = ()
) -> None:
    """Registers an operator that waits for the device only if its last argument, `validate`, is true.

    A tag cannot depend on an argument. So it also gets a second form, which lacks that argument and never waits.
    """
    schema = torch.library.infer_schema(real, mutates_args=mutates)
    _define(name, schema, real, fake, waits=True)
    unchecked = functools.partial(real, validate=False)
    _define(name + _UNCHECKED, schema.replace(", bool validate)", ")"), unchecked, fake, waits=False)


def call_checking(name: str, *args: object, validate: bool, **options: object) -> Any:
    """Calls the form that suits `validate`."""
    if validate:
        return getattr(torch.ops.torchpq, name)(*args, validate=validate, **options)
    return getattr(torch.ops.torchpq, name + _UNCHECKED)(*args, **options)


def returns_nothing(*args: object) -> None:
    """Serves as the fake implementation of an operator that only mutates its arguments."""
