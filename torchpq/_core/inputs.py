"""Converts what callers pass into checked, contiguous, detached tensors. Inputs are never written to."""

import math
import operator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch

from .backend import MAX_ITEMS, check_size
from .compiling import is_tracing
from .functorch import under_transforms
from .masks import refuse_mask, split_mask, unmask
from .reporting import warn
from .streams import refuse_to_validate, refuse_to_wait

PRIORITY_DTYPES = (torch.float32, torch.float64, torch.int32, torch.int64)
_ROUNDED_BY = {torch.float32: (torch.float64, torch.int32, torch.int64), torch.float64: (torch.int64,)}
# A number of a smaller magnitude needs no check for overflow or rounding when it is converted to the dtype.
EXACT_BELOW = {torch.float32: 2**23, torch.float64: 2**53, torch.int32: 2**31, torch.int64: 2**63}
_CPU = torch.device("cpu")
_FEW_VALUES = 32  # up to this many, Python sums a list faster than NumPy scans an array
TensorLike: TypeAlias = Any  # what a caller may pass for a tensor: a tensor, an array, a sequence or a number


class Batch(NamedTuple):
    """The checked arguments of a write to a heap."""

    keys: torch.Tensor
    priorities: torch.Tensor
    mask: torch.Tensor | None


def check_dtype(dtype: torch.dtype, name: str) -> None:
    if dtype not in PRIORITY_DTYPES:
        raise TypeError(f"{name} must be float32, float64, int32 or int64, not {dtype}")


def as_count(value: Any, name: str, minimum: int = 0) -> int:
    try:
        count = value if type(value) is int else operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {count}")
    return count


def as_flag(value: Any, name: str, advice: str = "") -> bool:
    """Any value but a truth value, 0, 1 or None gets a warning, because it was probably meant to say more."""
    if type(value) is not bool and value not in (0, 1, None):
        warn(f"{name} is a flag, so {value!r} counts as {bool(value)}: pass `{name}=True` or `{name}=False`{advice}")
    return bool(value)


def as_optional_flag(value: Any, name: str) -> bool | None:
    return None if value is None else as_flag(value, name)


def as_limit(k: Any) -> int:
    """The most entries to return, where None stands for all."""
    return MAX_ITEMS if k is None else as_count(k, "k")


def is_plain(value: TensorLike, n_dims: int, device: torch.device) -> bool:
    """Whether this is the usual argument: a tensor that kernels can take as it is."""
    return (
        type(value) is torch.Tensor
        and value.ndim == n_dims
        and value.device == device
        and value.is_contiguous()
        and not value.requires_grad
    )


def is_addressable(value: TensorLike, dtype: torch.dtype) -> bool:
    """Whether this is a tensor of this dtype whose values a CPU kernel can read at its `data_ptr()`."""
    return (
        type(value) is torch.Tensor
        and value.dtype is dtype
        and value.is_cpu
        and value.layout is torch.strided
        and value.is_contiguous()
        and not value.is_neg()
        and value.data_ptr() != 0
    )


def _from_host(tensor: torch.Tensor, name: str, device: torch.device) -> torch.Tensor:
    """Copies to the device. A scalar goes as a kernel argument, so the host does not wait and a CUDA graph keeps it."""
    if not tensor.dim() and not tensor.requires_grad and not under_transforms():
        return torch.full((), tensor.item(), dtype=tensor.dtype, device=device)
    refuse_to_wait(device, f"{name} must be copied from the host", f"pass a tensor that is on '{device}'")
    return tensor.to(device)


def _holds_python_numbers(value: TensorLike) -> bool:
    if isinstance(value, (list, tuple)):
        return len(value) > 0 and all(_holds_python_numbers(item) for item in value)
    return isinstance(value, (bool, int, float))


def _as_traced(value: TensorLike, device: torch.device | None) -> torch.Tensor:
    """What `as_tensor` gives, in a form that `torch.compile` can trace without specialising on Python numbers."""
    device = device or _CPU
    if isinstance(value, bool):
        return torch.full((), value, dtype=torch.bool, device=device)
    if isinstance(value, int):
        return torch.full((), value, dtype=torch.int64, device=device)
    if isinstance(value, float):  # `full` would compile a graph for each value, but a product takes it as an input
        return torch.ones((), dtype=torch.float64, device=device) * value
    if _holds_python_numbers(value):
        return torch.stack([_as_traced(item, device) for item in value])
    tensor = value if isinstance(value, torch.Tensor) else torch.from_numpy(np.asarray(value))
    return tensor.to(device)


def without_subclass(value: TensorLike) -> TensorLike:
    """A plain view of a tensor that only carries metadata, as MONAI's do. Their operators differ from a tensor's."""
    if type(value) is torch.Tensor or not isinstance(value, torch.Tensor) or isinstance(value, torch.nn.Parameter):
        return value
    is_wrapper = is_tracing() or type(value).__torch_dispatch__ is not torch.Tensor.__torch_dispatch__
    return value if is_wrapper else value.as_subclass(torch.Tensor)


def as_tensor(value: TensorLike, name: str, device: torch.device | None = None) -> torch.Tensor:
    """Converts to a tensor on `device`. A tensor must be there already, unless it is a CPU scalar.

    A masked array is refused, so a caller that gives masks a meaning must apply them first.
    """
    if type(value) is not torch.Tensor:
        value = without_subclass(refuse_mask(value, name))
    if isinstance(value, torch.Tensor):
        if device is None or value.device == device:
            return value
        if value.dim() or not value.is_cpu:
            raise ValueError(f"{name} is on the device '{value.device}', but must be on '{device}'")
        return _as_traced(value, device) if is_tracing() else _from_host(value, name, device)
    if is_tracing():
        return _as_traced(value, device)
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} is not a regular array of numbers: {error}") from None
    if array.size == 0 and not isinstance(value, np.ndarray):
        array = array.astype(np.int64)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be real numbers, and fit in 64 bits; got {array.dtype} values")
    if array.dtype.kind == "u" and array.dtype.itemsize > 1:
        if array.size and array.max() > np.iinfo(np.int64).max:
            raise OverflowError(f"{name} holds {array.max()}, which does not fit in int64")
        array = array.astype(np.int64)
    if not (array.flags.carray and array.dtype.isnative):  # contiguous, aligned and writable
        array = np.array(array, array.dtype.newbyteorder("="), order="C")
    tensor = torch.from_numpy(array)
    return tensor if device is None or device == _CPU else _from_host(tensor, name, device)


def as_vector(value: TensorLike, name: str, device: torch.device | None = None) -> torch.Tensor:
    tensor = value if device is None and type(value) is torch.Tensor else as_tensor(value, name, device)
    if tensor.dim() != 1:
        if tensor.dim():
            raise ValueError(f"{name} must be a scalar or have one dimension, not the shape {list(tensor.shape)}")
        tensor = tensor.reshape(1)
    check_size(tensor.numel(), name)
    return (tensor.detach() if tensor.requires_grad else tensor).contiguous()


def to_int64(tensor: torch.Tensor, name: str) -> torch.Tensor:
    if tensor.dtype == torch.int64:
        return tensor
    if tensor.numel() and (tensor.is_floating_point() or tensor.is_complex() or tensor.dtype == torch.bool):
        raise TypeError(f"{name} must be integers, not {tensor.dtype}")
    converted = tensor.to(torch.int64)
    if tensor.dtype == torch.uint64:
        refuse_to_wait(tensor.device, f"uint64 {name} must be checked on the host", "pass int64")
        if (converted < 0).any():
            raise OverflowError(f"{name} holds a value that does not fit in int64")
    return converted


def as_keys(value: TensorLike, device: torch.device) -> torch.Tensor:
    return to_int64(as_vector(value, "keys", device), "keys")


def check_key_range(keys: torch.Tensor, mask: torch.Tensor | None, num_keys: int) -> None:
    """Checks that the keys are in `range(num_keys)`, except where `mask` is false."""
    if keys.is_cpu and mask is None and (not len(keys) or keys.numpy().view(np.uint64).max() < num_keys):
        return
    refuse_to_validate(keys)
    outside = (keys < 0) | (keys >= num_keys)
    if len(strays := (outside if mask is None else outside & mask).nonzero()):
        at = int(strays[0])
        raise ValueError(f"keys[{at}] is {int(keys[at])}, which is out of range for num_keys={num_keys}")


def as_mask(value: TensorLike, device: torch.device, **length: int) -> torch.Tensor | None:
    """`length` names the argument that the mask must be as long as."""
    if value is None:
        return None
    mask = as_vector(unmask(value, 0, "mask"), "mask", device)
    if mask.dtype != torch.bool and len(mask):
        raise TypeError(f"mask must be boolean, not {mask.dtype}")
    check_lengths(**length, mask=len(mask))
    return mask.bool()


def _warn_of_rounding(given: torch.Tensor, converted: torch.Tensor, mask: torch.Tensor | None) -> None:
    if (
        given.is_cpu
        and given.numel() <= _FEW_VALUES
        and all(abs(value) < EXACT_BELOW[converted.dtype] for value in given.flatten().tolist())
    ):
        return
    refuse_to_validate(given)
    back = converted.to(given.dtype)
    moved = (back - given).abs() >= 0.5 if given.is_floating_point() else back != given
    if (moved := moved if mask is None else moved & mask).any():
        before = given[moved][0].item()
        after = converted[moved][0].item()
        wider = "torch.float64" if given.is_floating_point() else "torch.int64"
        warn(
            f"the priority {before} becomes {after} in {converted.dtype}, so the order may be wrong: use dtype={wider}"
        )


def to_priorities(given: torch.Tensor, dtype: torch.dtype, mask: torch.Tensor | None, validate: bool) -> torch.Tensor:
    """Converts to `dtype`. With `validate`, it checks for NaN, overflow and rounding, except where `mask` is false."""
    priorities = given
    if given.dtype != dtype:
        if given.is_complex() or (given.is_floating_point() and not dtype.is_floating_point and given.numel()):
            raise TypeError(f"priorities are {given.dtype}, which {dtype} cannot hold")
        if given.dtype == torch.uint64:
            given = to_int64(given, "priorities")
        priorities = given.to(dtype)
        if validate and dtype == torch.int32:
            refuse_to_validate(given)
            lost = priorities.long() != given.long()
            if (lost if mask is None else lost & mask).any():
                raise OverflowError("priorities hold a value that does not fit in int32")
        if validate and dtype.is_floating_point and given.dtype in _ROUNDED_BY[dtype]:
            _warn_of_rounding(given, priorities, mask)
    if validate and dtype.is_floating_point:
        check_not_nan(priorities if mask is None else priorities.where(mask, 0), "priorities")
    return priorities


def exclude_absent(mask: torch.Tensor | None, absent: TensorLike, like: torch.Tensor) -> torch.Tensor | None:
    """Combines the caller's `mask` with the `absent` rows that `split_mask` found. The result is shaped as `like`."""
    if absent is None:
        return mask
    present = ~as_tensor(absent, "a mask", like.device).expand(like.shape)
    return present.contiguous() if mask is None else mask & present


def as_masked_keys(
    keys: TensorLike, mask: TensorLike, device: torch.device
) -> tuple[torch.Tensor, torch.Tensor | None]:
    keys, absent = split_mask(keys)
    keys = as_keys(keys, device)
    return keys, exclude_absent(as_mask(mask, device, keys=keys.shape[0]), absent, keys)


def as_batch(keys: TensorLike, priorities: TensorLike, mask: TensorLike, device: torch.device) -> Batch:
    """Checks the shapes without reading any data. A scalar priority is broadcast to all keys."""
    keys, mask = as_masked_keys(keys, mask, device)
    priorities, absent = split_mask(priorities)
    priorities = as_tensor(priorities, "priorities", device)
    n = keys.shape[0]
    priorities = as_vector(priorities if priorities.dim() else priorities.expand(n), "priorities")
    if n != priorities.shape[0]:
        check_lengths(keys=n, priorities=len(priorities))
    return Batch(keys, priorities, exclude_absent(mask, absent, keys))


def _has_nan(values: torch.Tensor) -> bool:
    if not values.is_cpu:
        refuse_to_validate(values)
        return math.isnan(values.min())
    if values.ndim == 1 and values.numel() <= _FEW_VALUES and not math.isnan(sum(values.tolist())):
        return False
    array = values.numpy()
    return math.isnan(array.item(array.argmin()))  # NaN counts as the minimum


def check_not_nan(values: torch.Tensor, name: str) -> None:
    if values.is_floating_point() and values.numel() and _has_nan(values):
        raise ValueError(f"{name}{values.isnan().nonzero()[0].tolist()} is NaN, which has no place in an order")


def check_lengths(**lengths: int) -> None:
    first, *others = lengths.values()
    if any(n != first for n in others):  # a set would fix sizes that `torch.compile` keeps symbolic
        raise ValueError("lengths differ: " + ", ".join(f"{name} has {n}" for name, n in lengths.items()))
