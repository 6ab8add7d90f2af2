"""A capturable heap's operations as `torch.library` operators, which `torch.compile` can trace.

Each takes the heap's buffers, the ticket of `Guard.take_turn`, and the fields of its `Shape`.
"""

from typing import Any

import torch

from .._core.backend import launching_on
from .._core.inputs import Batch, check_key_range, to_priorities
from .._core.operators import register, register_checking, returns_nothing
from .engine import Shape, engine_on

_Pair = tuple[torch.Tensor, torch.Tensor]
_Triple = tuple[torch.Tensor, torch.Tensor, torch.Tensor]


def check_keys(keys: torch.Tensor, mask: torch.Tensor | None, num_keys: int, backend: str, validate: bool) -> None:
    """The cpu backend indexes a table with them, and has no device to wait for, so it always checks."""
    if validate or backend == "cpu":
        check_key_range(keys, mask, num_keys)


def _write(
    buffers: list[torch.Tensor],
    ticket: torch.Tensor | None,
    backend: str,
    batch_size: int,
    dtype: torch.dtype,
    num_keys: int,
    keys: torch.Tensor,
    priorities: torch.Tensor | None,
    mask: torch.Tensor | None,
    replace: bool,
    validate: bool,
) -> None:
    """Without priorities, it deletes the keys."""
    keys = keys.contiguous()
    mask = None if mask is None else mask.contiguous()
    with launching_on(keys.device):
        if priorities is not None:
            priorities = to_priorities(priorities, dtype, mask, validate).contiguous()
        check_keys(keys, mask, num_keys, backend, validate)
        engine = engine_on(buffers, Shape(backend, batch_size, dtype, num_keys))
        if len(keys) and priorities is None:
            engine.delete(keys, mask)
        elif len(keys) and priorities is not None:
            engine.write(Batch(keys, priorities, mask), replace)


def _extract(
    buffers: list[torch.Tensor],
    ticket: torch.Tensor | None,
    backend: str,
    batch_size: int,
    dtype: torch.dtype,
    num_keys: int,
    k: int,
) -> _Triple:
    with launching_on(buffers[0].device):
        return engine_on(buffers, Shape(backend, batch_size, dtype, num_keys)).extract_padded(k)


def _get(
    buffers: list[torch.Tensor],
    ticket: torch.Tensor | None,
    backend: str,
    batch_size: int,
    dtype: torch.dtype,
    num_keys: int,
    keys: torch.Tensor,
) -> _Pair:
    with launching_on(keys.device):
        return engine_on(buffers, Shape(backend, batch_size, dtype, num_keys)).get(keys.contiguous())


def _clear(
    buffers: list[torch.Tensor],
    ticket: torch.Tensor | None,
    backend: str,
    batch_size: int,
    dtype: torch.dtype,
    num_keys: int,
) -> None:
    with launching_on(buffers[0].device):
        engine_on(buffers, Shape(backend, batch_size, dtype, num_keys)).clear()


def _fake_extract(buffers: list[torch.Tensor], ticket: object, *rest: Any) -> _Triple:
    *shape, k = rest
    keys = buffers[0].new_empty(k, dtype=torch.int64)
    return keys, keys.new_empty(k, dtype=Shape(*shape).dtype), keys.new_empty(k, dtype=torch.bool)


def _fake_get(buffers: list[torch.Tensor], ticket: object, *rest: Any) -> _Pair:
    *shape, keys = rest
    return keys.new_empty(keys.shape, dtype=Shape(*shape).dtype), keys.new_empty(keys.shape, dtype=torch.bool)


register_checking("heap_write", _write, returns_nothing, mutates=("buffers",))
register("heap_extract", _extract, _fake_extract, mutates=("buffers",))
register("heap_get", _get, _fake_get)
register("heap_clear", _clear, returns_nothing, mutates=("buffers",))
