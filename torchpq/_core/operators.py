"""Registers `torch.ops.torchpq`. `torch.library.custom_op` would do too, but its first call imports the compiler."""

from collections.abc import Callable

import torch

from .eager import eager

_library = torch.library.Library("torchpq", "DEF")


def register(
    name: str, real: Callable[..., object], fake: Callable[..., object], mutates: tuple[str, ...] = ()
) -> None:
    _library.define(name + torch.library.infer_schema(real, mutates_args=mutates))
    _library.impl(name, eager(real), "CompositeExplicitAutograd")
    torch.library.register_fake(f"torchpq::{name}", fake, lib=_library)
