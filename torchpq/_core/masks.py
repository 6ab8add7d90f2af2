"""Masked arrays of NumPy or of torch. A masked value counts as absent, and the data under the mask is never used."""

import math
import sys
from typing import Any

import numpy as np
import torch

from .compiling import is_tracing

_EXACT_IN_FLOAT64 = 2**53
_NEVER_MASKED = (torch.Tensor, np.ndarray, int, float, bool, str, range)


def _holds_a_mask(items: list[Any] | tuple[Any, ...]) -> bool:
    kinds = set(map(type, items))
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        return True
    is_nested = list in kinds or tuple in kinds
    return is_nested and any(_holds_a_mask(item) for item in items if isinstance(item, (list, tuple)))


def _split_items(items: list[Any] | tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
    parts = [split_mask(item) for item in items]
    masks = [np.zeros(np.shape(data), bool) if absent is None else absent for data, absent in parts]
    return np.array([data for data, _ in parts]), np.array(masks)


def split_mask(value: Any) -> tuple[Any, Any]:
    """The value with zeros where it is masked; and a bool array or tensor that says where, or None if nothing is."""
    if type(value) in _NEVER_MASKED or value is None:
        return value, None
    if isinstance(value, torch.masked.MaskedTensor):
        absent = ~value.get_mask()
        return value.to_tensor(value.get_data().new_zeros(())), absent if absent.any() else None
    if isinstance(value, torch.Tensor) or is_tracing() or "numpy.ma" not in sys.modules:
        return value, None
    if isinstance(value, (list, tuple)):
        data, absent = _split_items(value) if _holds_a_mask(value) else (value, np.False_)
        return data, absent if absent.any() else None
    if value is np.ma.masked:
        return np.False_, np.True_  # bool, because it is promoted to any other dtype
    array = np.asanyarray(value) if hasattr(value, "__array__") else value  # a netCDF variable gives a masked one
    return (np.ma.filled(array, 0), np.ma.getmaskarray(array)) if np.ma.is_masked(array) else (array, None)


def fill_absent(data: Any, absent: Any, fill: float, name: str) -> Any:
    """Puts `fill` where `absent` is true. If that is inf, integers become float64."""
    if isinstance(data, torch.Tensor):
        wide = data.double() if math.isinf(fill) and not data.is_floating_point() else data
        return wide.masked_fill(absent, fill)
    data = np.asarray(data)
    if math.isinf(fill) and data.dtype.kind in "biu":
        if data.max() > _EXACT_IN_FLOAT64:
            raise OverflowError(f"{name} is masked, and so becomes float64, which cannot hold {data.max()} exactly")
        data = data.astype(np.float64)
    return np.where(absent, data.dtype.type(fill), data)


def unmask(value: Any, fill: float, name: str) -> Any:
    """The value with `fill` where it is masked."""
    data, absent = split_mask(value)
    return data if absent is None else fill_absent(data, absent, fill, name)


def refuse_mask(value: Any, name: str) -> Any:
    """The plain value of an argument for which masked entries have no meaning. It raises if there are any."""
    data, absent = split_mask(value)
    if absent is not None:
        method = "to_tensor" if isinstance(absent, torch.Tensor) else "filled"
        raise ValueError(f"{name} has masked values, which mean nothing here: replace them, as with .{method}(value)")
    return data
