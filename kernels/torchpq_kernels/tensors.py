"""Helpers on tensors and dtypes that both backends share: order-preserving codes, allocation and extreme values."""

import functools
import math
import mmap
from typing import NamedTuple

import numpy as np
import torch

IN_NUMPY = {
    getattr(torch, name): np.dtype(name)
    for name in ("bool", "uint8", "int8", "int16", "int32", "int64", "float32", "float64", "complex128")
}
NO_BOUND = {dtype: np.empty(0, in_numpy) for dtype, in_numpy in IN_NUMPY.items()}  # as the Numba kernels take it

WORDS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}  # for each size in bytes

_N_SAMPLES = 2**16


def code_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype of codes: signed integers that sort in the same order as priorities of this dtype."""
    return torch.int32 if dtype.itemsize == 4 else torch.int64


@functools.cache
def largest_value(dtype: torch.dtype) -> float:
    """The distance of an unreached vertex."""
    return torch.inf if dtype.is_floating_point else torch.iinfo(dtype).max


def worst_value(dtype: torch.dtype, *, largest: bool) -> float:
    """The priority that pads a batch, if the largest or the smallest priority is the best."""
    if not largest:
        return largest_value(dtype)
    return -torch.inf if dtype.is_floating_point else torch.iinfo(dtype).min


class Bound(NamedTuple):
    """The worst priority that an operation accepts: one for all rows, or one for each."""

    worst: torch.Tensor  # in the dtype of the priorities
    is_attainable: torch.Tensor | None = None  # false where the bound is better than every value of an integer dtype


def empty(like: torch.Tensor, *shape: int, dtype: torch.dtype | None = None) -> torch.Tensor:
    """Does `like.new_empty`. On the CPU it uses NumPy, whose call is cheaper and whose huge pages save page faults."""
    dtype = dtype or like.dtype
    if like.is_cpu and dtype in IN_NUMPY and all(shape):
        return torch.from_numpy(np.empty(shape, IN_NUMPY[dtype]))
    return like.new_empty(shape, dtype=dtype)


def as_words(tensor: torch.Tensor) -> torch.Tensor:
    """A view of the same bytes in a dtype that NumPy has, and that every operator of PyTorch can move."""
    return tensor if tensor.dtype in IN_NUMPY else tensor.view(WORDS[tensor.itemsize])


def sparse_zeros(shape: tuple[int, ...], dtype: torch.dtype) -> torch.Tensor:
    """Allocates CPU zeros in freshly mapped pages, which cost nothing until touched.

    `calloc` might clear reused ones.
    """
    pages = mmap.mmap(-1, math.prod(shape) * dtype.itemsize, access=mmap.ACCESS_COPY)
    return torch.frombuffer(pages, dtype=dtype).view(shape)


class MinMax(NamedTuple):
    minimum: float  # NaN or -inf if any value is NaN
    maximum: float  # of the finite values, with inf counted as 0
    min_positive: float  # the smallest positive value, possibly of a sample only
    has_inf: bool


def minmax(values: torch.Tensor) -> MinMax:
    """Finds the extremes of at least one contiguous value, on any device.

    It waits for a GPU once, or twice if a value is inf.
    """
    sample = values.view(-1)[:: values.numel() // _N_SAMPLES + 1]
    top = largest_value(values.dtype)
    if values.is_cpu and values.numel() < _N_SAMPLES and values.dtype != torch.bfloat16:  # NumPy's calls are cheaper
        array = sample.numpy()
        figures = [array.min().item(), array.max().item(), array[array > 0].min(initial=top).item()]
    else:
        figures = torch.stack([*values.aminmax(), sample.where(sample > 0, top).min()]).tolist()
    minimum, maximum, min_positive = figures
    has_inf = maximum == torch.inf
    return MinMax(minimum, values.nan_to_num(posinf=0).max().item() if has_inf else maximum, min_positive, has_inf)
