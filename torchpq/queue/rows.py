"""Checks one tensor of a payload, or a mask, against the shape of the priorities and the rows of earlier pushes."""

from typing import NamedTuple, TypeAlias

import numpy as np
import torch

from .._core.compiling import is_tracing
from .._core.inputs import TensorLike, as_dense, check_lengths
from .._core.reporting import warn

Shape: TypeAlias = tuple[int, ...]  # of a push's priorities: (), (N,) or (B, K)
_LIST_ADVICE = "A list is taken for the rows of one tensor, as by torch.stack: for several tensors, pass a tuple"


class RowType(NamedTuple):
    dtype: torch.dtype
    shape: tuple[int, ...]


def _from_list(
    name: str, items: list[TensorLike], shape: Shape, device: torch.device, keep_dtype: bool
) -> torch.Tensor:
    """The rows that a list holds. It warns if the items could as well be the several tensors of one payload."""
    holds_tensors = bool(items) and isinstance(items[0], (torch.Tensor, np.ndarray, dict))
    try:
        rows = _with_leading(name, as_dense(items, name, device, keep_dtype=keep_dtype and holds_tensors), shape)
    except (ValueError, TypeError) as error:
        if not any(isinstance(item, (torch.Tensor, np.ndarray, dict)) for item in items):
            raise
        raise type(error)(f"{error}. {_LIST_ADVICE}") from None
    if items and hasattr(items[0], "_fields"):
        warn(f"{name} is a list of named tuples, whose names are lost. {_LIST_ADVICE} that has a tensor in each field")
    elif holds_tensors and len(items) > 1 and shape and np.shape(items[0])[: len(shape)] == shape:
        warn(f"{name} is a list of {len(items)} tensors, each of which has a row for each priority. {_LIST_ADVICE}")
    return rows


def without_repeats(tensor: torch.Tensor) -> torch.Tensor:
    """Undoes an `expand` of the first two dimensions."""
    strides = tensor.stride()
    tensor = tensor if strides[0] else tensor[:1]
    return tensor if strides[1] else tensor[:, :1]


def broadcast_to_batch(tensor: torch.Tensor, shape: Shape) -> torch.Tensor | None:
    """A view of the tensor as `[B or 1, K or 1, ...]`, or None if its shape does not fit."""
    tensor = tensor[None] if tensor.ndim == 1 else tensor
    sizes = tensor.shape
    if len(sizes) < 2 or (sizes[0] != shape[0] and sizes[0] != 1) or (sizes[1] != shape[1] and sizes[1] != 1):
        return None
    return without_repeats(tensor)


def _with_leading(name: str, tensor: torch.Tensor, shape: Shape) -> torch.Tensor:
    """The tensor with the dimensions of the priorities in front. Under a scalar priority, it is one row."""
    if len(shape) < 2:
        rows = tensor if shape and tensor.ndim else tensor[None]
        if shape and rows.shape[0] != shape[0]:
            check_lengths(**{"priorities": shape[0], name: len(rows)})
        return rows
    is_other_vector = tensor.ndim == 1 and tensor.shape[0] != shape[1]
    if is_other_vector or (broadcast := broadcast_to_batch(tensor, shape)) is None:
        raise ValueError(
            f"{name} has the shape {list(tensor.shape)}, but must begin with the priorities' {list(shape)}, "
            f"where either size may be 1; or be a vector of {shape[1]}"
        )
    return broadcast


def as_rows(name: str, value: TensorLike, shape: Shape, device: torch.device, earlier: RowType | None) -> torch.Tensor:
    """Checks and converts one tensor of a payload. `earlier` describes the rows that the queue holds."""
    keep_dtype = earlier is None or earlier.dtype is not torch.int64  # which takes NumPy's unsigned integers too
    if isinstance(value, list) and not is_tracing():
        rows = _from_list(name, value, shape, device, keep_dtype)
    else:
        rows = _with_leading(name, as_dense(value, name, device, keep_dtype=keep_dtype), shape)
    row_shape = rows.shape[len(shape) or 1 :]
    if earlier is None or 0 in shape or (rows.dtype is earlier.dtype and row_shape == earlier.shape):
        return rows
    advice = "pad them all to one shape" if rows.dtype is earlier.dtype else f"convert them to {earlier.dtype}"
    raise ValueError(
        f"{name} has {rows.dtype} rows of shape {list(row_shape)}, "
        f"but earlier ones were {earlier.dtype} of shape {list(earlier.shape)}: {advice}"
    )
