"""Converts what callers pass into checked, contiguous, detached tensors. Inputs are never written to."""

import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch.compiler import is_dynamo_compiling

from .backend import CPU, MAX_ITEMS, check_size
from .compiling import is_tracing
from .functorch import under_transforms
from .masks import refuse_mask, split_mask, unmask
from .reporting import warn
from .streams import refuse_to_validate, refuse_to_wait

Batch: TypeAlias = tuple[torch.Tensor, torch.Tensor, torch.Tensor | None]  # a write's keys, priorities and mask
# What a caller may pass for a tensor, as public signatures say it.
ArrayLike: TypeAlias = torch.Tensor | np.ndarray | np.generic | Sequence[Any] | float
TensorLike: TypeAlias = Any  # the same before it has been checked, when it may be anything


def as_count(value: Any, name: str, minimum: int = 0) -> int:
    try:
        count = value if type(value) is int else operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {count}")
    return count


def as_flag(value: Any, name: str, advice: str = "") -> bool:
    """Converts an option to a bool.

    Any value but a truth value, 0, 1 or None gets a warning, because it was probably meant to say more.
    """
    if type(value) is not bool and value not in (0, 1, None):
        warn(f"{name} is a flag, so {value!r} counts as {bool(value)}: pass `{name}=True` or `{name}=False`{advice}")
    return bool(value)


def as_optional_flag(value: Any, name: str) -> bool | None:
    return None if value is None else as_flag(value, name)


def as_limit(k: Any) -> int:
    """The most entries to return, where None stands for all."""
    return MAX_ITEMS if k is None else as_count(k, "k")


def is_plain(value: TensorLike, device: torch.device | None) -> bool:
    """Whether this is the usual argument: a tensor that kernels can take as it is, at its own strides."""
    return (
        type(value) is torch.Tensor
        and (value.is_cpu if device is CPU else value.device == device)
        and value.layout is torch.strided
        and not value.requires_grad
        and (is_dynamo_compiling() or not (value.is_neg() or value.is_conj() or value.is_nested))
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
    device = device or CPU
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


def _as_array(value: TensorLike, name: str) -> np.ndarray:
    """The values as an array that `torch.from_numpy` takes."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        advice = ": pad its rows to one length" if "inhomogeneous" in str(error) else f": {error}"
        raise ValueError(f"{name} is not a regular array of numbers{advice}") from None
    if array.size == 0 and not isinstance(value, np.ndarray):
        array = array.astype(np.int64)
    if array.dtype.kind in "mM":
        raise TypeError(
            f'{name} must be numbers, not {array.dtype}: convert them with .astype("int64"), '
            "and give a heap or a queue of such priorities dtype=torch.int64"
        )
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be real numbers, and fit in 64 bits; got {array.dtype} values")
    has_odd_strides = any(stride < 0 or stride % array.itemsize for stride in array.strides)  # on axes of length 1
    if has_odd_strides or not (array.flags.carray and array.dtype.isnative):  # contiguous, aligned and writable
        array = np.array(array, array.dtype.newbyteorder("="), order="C")
    return array


def _as_real(array: np.ndarray, name: str) -> np.ndarray:
    """The same values in a dtype that PyTorch can compute with."""
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real numbers, and fit in 64 bits; got {array.dtype} values")
    if array.dtype.kind != "u" or array.dtype.itemsize == 1:
        return array
    if array.size and array.max() > np.iinfo(np.int64).max:
        raise OverflowError(f"{name} holds {array.max()}, which does not fit in int64")
    return array.astype(np.int64)


def as_tensor(
    value: TensorLike, name: str, device: torch.device | None = None, *, keep_dtype: bool = False
) -> torch.Tensor:
    """Converts to a tensor on `device`. A tensor must be there already, unless it is a CPU scalar.

    A masked array is refused, so a caller that gives masks a meaning must apply them first. Unless `keep_dtype`, an
    array of wide unsigned integers becomes int64, and a complex one is refused.
    """
    if type(value) is not torch.Tensor:
        value = without_subclass(refuse_mask(value, name))
    if isinstance(value, torch.Tensor):
        if not is_dynamo_compiling() and (value.is_neg() or value.is_conj()):
            value = value.resolve_conj().resolve_neg()
        if device is None or value.device == device:
            return value
        if value.dim() or not value.is_cpu:
            raise ValueError(f"{name} is on the device '{value.device}', but must be on '{device}'")
        return _as_traced(value, device) if is_tracing() else _from_host(value, name, device)
    if is_tracing():
        return _as_traced(value, device)
    array = _as_array(value, name)
    tensor = torch.from_numpy(array if keep_dtype else _as_real(array, name))
    return tensor if device is None or device == CPU else _from_host(tensor, name, device)


def as_dense(
    value: TensorLike, name: str, device: torch.device | None = None, *, keep_dtype: bool = False
) -> torch.Tensor:
    """Converts to a detached tensor. One whose values do not lie at strides in its storage is refused."""
    if is_plain(value, device):
        return value
    tensor = as_tensor(value, name, device, keep_dtype=keep_dtype)
    if tensor.layout is not torch.strided or tensor.is_nested or tensor.is_quantized:
        advice = "to_padded_tensor(0)" if tensor.is_nested else "dequantize()" if tensor.is_quantized else "to_dense()"
        raise TypeError(f"{name} must be a dense tensor: convert it with .{advice}")
    return tensor.detach() if tensor.requires_grad else tensor


def _stack_tensors(value: TensorLike) -> TensorLike:
    """Joins a list of tensors that NumPy cannot read, such as those of bfloat16. Any other value stays as it is."""
    if not isinstance(value, (list, tuple)) or not value or not isinstance(value[0], (list, tuple, torch.Tensor)):
        return value
    items = [_stack_tensors(item) for item in value]
    are_alike = all(isinstance(item, torch.Tensor) and item.shape == items[0].shape for item in items)
    return torch.stack(items) if are_alike else value


def as_priorities(value: TensorLike, device: torch.device) -> tuple[torch.Tensor, TensorLike]:
    """The priorities in their own shape and dtype; and which are masked, as `split_mask` gives that."""
    if is_plain(value, device):
        return value, None
    value, absent = split_mask(value)
    return as_dense(_stack_tensors(value), "priorities", device), absent


def to_vector(tensor: torch.Tensor, name: str) -> torch.Tensor:
    """A dense tensor as a vector with a stride of 1."""
    if tensor.ndim != 1:
        if tensor.ndim:
            raise ValueError(f"{name} must be a scalar or have one dimension, not the shape {list(tensor.shape)}")
        tensor = tensor.reshape(1)
    if tensor.numel() > MAX_ITEMS:
        check_size(tensor.numel(), name)
    return tensor if tensor.stride() == (1,) else tensor.clone(memory_format=torch.contiguous_format)


def as_vector(value: TensorLike, name: str, device: torch.device | None = None) -> torch.Tensor:
    return to_vector(as_dense(value, name, device), name)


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


def check_range(values: torch.Tensor, name: str, mask: torch.Tensor | None, **limit: int) -> None:
    """Checks that int64 values are from 0 to below the named `limit`, except where `mask` is false."""
    ((limit_name, n),) = limit.items()
    if values.is_cpu and mask is None and (not len(values) or values.numpy().view(np.uint64).max() < n):
        return
    refuse_to_validate(values)
    outside = (values < 0) | (values >= n)
    if len(strays := (outside if mask is None else outside & mask).nonzero()):
        at = int(strays[0])
        raise ValueError(f"{name}[{at}] is {int(values[at])}, which is out of range for {limit_name}={n}")


def as_flags(value: TensorLike, device: torch.device) -> torch.Tensor:
    """Converts a mask of any shape to a tensor."""
    mask = as_dense(unmask(value, 0, "mask"), "mask", device)
    if mask.dtype != torch.bool and mask.numel():
        raise TypeError(f"mask must be boolean, not {mask.dtype}")
    return mask.bool()


def as_mask(value: TensorLike, device: torch.device, **length: int) -> torch.Tensor | None:
    """Converts a mask to a vector. `length` names the argument that the mask must be as long as."""
    if value is None:
        return None
    mask = to_vector(as_flags(value, device), "mask")
    check_lengths(**length, mask=len(mask))
    return mask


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
    if mask is None and is_plain(keys, device) and is_plain(priorities, device) and keys.dtype is torch.int64:
        are_vectors = keys.stride() == priorities.stride() == (1,)
        if are_vectors and keys.numel() == priorities.numel() <= MAX_ITEMS:
            return keys, priorities, None
    keys, mask = as_masked_keys(keys, mask, device)
    priorities, absent = as_priorities(priorities, device)
    n = keys.numel()
    priorities = to_vector(priorities if priorities.ndim else priorities.expand(n), "priorities")
    if n != priorities.numel():
        check_lengths(keys=n, priorities=len(priorities))
    return keys, priorities, exclude_absent(mask, absent, keys)


def check_lengths(**lengths: int) -> None:
    first, *others = lengths.values()
    if any(n != first for n in others):  # a set would fix sizes that `torch.compile` keeps symbolic
        raise ValueError("lengths differ: " + ", ".join(f"{name} has {n}" for name, n in lengths.items()))
