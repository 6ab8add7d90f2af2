"""A heap's store, and the operations on it that a capturable heap offers to `torch.compile`."""

from dataclasses import dataclass
from typing import Self, cast

import torch

from .._core.guard import Guard
from .._core.inputs import check_range
from .._core.priorities import Converter
from .._core.store import Store, StoreOperator
from .engine import CapturableEngine, Engine, HeapSettings, new_capturable

_Pair = tuple[torch.Tensor, torch.Tensor]
_Triple = tuple[torch.Tensor, torch.Tensor, torch.Tensor]


@dataclass(eq=False)
class HeapStore(Store):
    settings_type = HeapSettings
    engine: Engine
    guard: Guard
    settings: HeapSettings

    @classmethod
    def from_buffers(cls, buffers: list[torch.Tensor], settings: HeapSettings) -> Self:
        device = buffers[0].device
        store = cls(new_capturable(settings, device, buffers), Guard(device), settings)
        store.converter = Converter(settings.dtype)
        return store


def _check_keys(settings: HeapSettings, keys: torch.Tensor, mask: torch.Tensor | None, validate: bool) -> None:
    """Checks that the keys are in range.

    The cpu backend indexes a table with the keys, and has no device to wait for, so it always checks them.
    """
    if settings.num_keys and (validate or settings.backend == "cpu"):
        check_range(keys, "keys", mask, num_keys=settings.num_keys)


def _write(
    store: HeapStore,
    keys: torch.Tensor,
    priorities: torch.Tensor,
    mask: torch.Tensor | None,
    replace: bool,
    is_decimal: bool,
    validate: bool,
) -> None:
    priorities = store.converter.convert_ordered(priorities, mask, is_decimal=is_decimal, validate=validate)
    _check_keys(store.settings, keys, mask, validate)
    if keys.numel():
        store.engine.write(keys, priorities, mask, replace)


def _delete(store: HeapStore, keys: torch.Tensor, mask: torch.Tensor | None, validate: bool) -> None:
    _check_keys(store.settings, keys, mask, validate)
    if keys.numel():
        store.engine.delete(keys, mask)


def _extract(store: HeapStore, k: int, bound: torch.Tensor | None, validate: bool) -> _Triple:
    return store.engine.extract_padded(k, None if bound is None else store.round_bound(bound, validate=validate))


def _get(store: HeapStore, keys: torch.Tensor) -> _Pair:
    return store.engine.get(keys)


def _clear(store: HeapStore) -> None:
    engine = cast(CapturableEngine, store.engine)
    store.guard.complete(engine.clear, engine.clear)


def _fake_extract(buffers: list[torch.Tensor], settings: HeapSettings, k: int, *_: object) -> _Triple:
    keys = buffers[0].new_empty(k, dtype=torch.int64)
    return keys, keys.new_empty(k, dtype=settings.dtype), keys.new_empty(k, dtype=torch.bool)


def _fake_get(buffers: list[torch.Tensor], settings: HeapSettings, keys: torch.Tensor) -> _Pair:
    return keys.new_empty(keys.shape, dtype=settings.dtype), keys.new_empty(keys.shape, dtype=torch.bool)


write = StoreOperator("heap_write", HeapStore, _write)
delete = StoreOperator("heap_delete", HeapStore, _delete)
extract = StoreOperator("heap_extract", HeapStore, _extract, _fake_extract)
get = StoreOperator("heap_get", HeapStore, _get, _fake_get, mutates=False)
clear = StoreOperator("heap_clear", HeapStore, _clear)
