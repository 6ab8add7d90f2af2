"""Allocation of buffers."""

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
