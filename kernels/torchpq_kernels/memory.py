"""Allocation of buffers."""

import math
import mmap

import numpy as np
import torch

IN_NUMPY = {
    getattr(torch, name): np.dtype(name)
    for name in ("bool", "uint8", "int8", "int16", "int32", "int64", "float32", "float64")
}


def empty(like: torch.Tensor, *shape: int, dtype: torch.dtype | None = None) -> torch.Tensor:
    """`like.new_empty`, on the CPU through NumPy: its call is cheaper, and its huge pages save page faults."""
    dtype = dtype or like.dtype
    if like.is_cpu and dtype in IN_NUMPY and all(shape):
        return torch.from_numpy(np.empty(shape, IN_NUMPY[dtype]))
    return like.new_empty(shape, dtype=dtype)


def sparse_zeros(shape: tuple[int, ...], dtype: torch.dtype) -> torch.Tensor:
    """Many zeros on the CPU, in fresh pages that take no time until they are touched. `calloc` may clear old ones."""
    pages = mmap.mmap(-1, math.prod(shape) * dtype.itemsize, access=mmap.ACCESS_COPY)
    return torch.frombuffer(pages, dtype=dtype).view(shape)
