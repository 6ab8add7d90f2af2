"""Bounds on priorities: the worst priority that a pop may return, or that a prune keeps."""

import math
import sys

import torch

from torchpq_kernels.tensors import Bound

from .compiling import is_tracing
from .inputs import TensorLike, as_dense, as_tensor, to_int64
from .priorities import check_not_nan


def _within_int64(value: TensorLike) -> TensorLike:
    """Replaces each Python integer beyond int64 by a float that lies beyond it too."""
    if isinstance(value, (list, tuple)):
        return [_within_int64(item) for item in value]
    if type(value) is not int or -(2**63) <= value < 2**63:
        return value
    if abs(value) > sys.float_info.max:
        return math.inf if value > 0 else -math.inf
    return float(value) if value > 0 else min(float(value), math.nextafter(-(2.0**63), -math.inf))


def as_bound(value: TensorLike, device: torch.device, n_queues: int = 1) -> torch.Tensor:
    """Checks the type and the shape. A number stays on the host, where reading it does not wait for the device."""
    value = _within_int64(value)
    bound = as_dense(value, "bound", device if is_tracing() else None)
    if bound.device != device and (bound.dim() or not bound.is_cpu):
        bound = as_dense(value, "bound", device)
    if bound.is_complex() or bound.dtype == torch.bool:
        raise TypeError(f"bound must be real numbers, not {bound.dtype}")
    if bound.shape == (n_queues, 1):
        return bound[:, 0]
    if bound.dim() and bound.shape != (n_queues,):
        raise ValueError(f"bound must be a scalar or have the shape [{n_queues}], not {list(bound.shape)}")
    return bound


def _round_to_integers(given: torch.Tensor, dtype: torch.dtype, largest: bool) -> tuple[torch.Tensor, torch.Tensor]:
    limits = torch.iinfo(dtype)
    if given.is_floating_point():
        loosest = -torch.inf if largest else torch.inf
        given = given.double().nan_to_num(loosest, torch.inf, -torch.inf)
        given = given.ceil() if largest else given.floor()
        is_above = given >= float(limits.max + 1)
    else:
        given = to_int64(given, "bound")
        is_above = given > limits.max
    is_below = given < limits.min
    worst = given.to(dtype).masked_fill(is_above, limits.max).masked_fill(is_below, limits.min)
    return worst, ~(is_above if largest else is_below)


def _as_vector_on(device: torch.device, tensor: torch.Tensor) -> torch.Tensor:
    return tensor.contiguous() if tensor.dim() else as_tensor(tensor, "bound", device).view(1)


def round_bound(
    given: torch.Tensor, dtype: torch.dtype, device: torch.device, *, largest: bool, validate: bool
) -> Bound:
    """Converts the result of `as_bound` to the dtype of the priorities. An unchecked NaN excludes nothing."""
    if validate:
        check_not_nan(given, "bound")
    if given.dtype == dtype:
        return Bound(_as_vector_on(device, given))
    if dtype.is_floating_point:
        return Bound(_as_vector_on(device, given.to(dtype)))
    return Bound(*(_as_vector_on(device, part) for part in _round_to_integers(given, dtype, largest)))
