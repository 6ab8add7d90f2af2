"""Allocation of large buffers."""

import math

import numpy as np
import torch

_IN_NUMPY = {torch.bool, torch.int8, torch.int16, torch.int32, torch.int64, torch.float32, torch.float64}
_LARGE = 2**16  # items; a smaller buffer gains nothing


def empty(like: torch.Tensor, *shape: int, dtype: torch.dtype | None = None) -> torch.Tensor:
    """`like.new_empty`, on the CPU through NumPy: it asks for huge pages, which saves page faults and TLB misses."""
    dtype = dtype or like.dtype
    if like.is_cpu and dtype in _IN_NUMPY and math.prod(shape) >= _LARGE:
        return torch.from_numpy(np.empty(shape, str(dtype).removeprefix("torch.")))
    return like.new_empty(shape, dtype=dtype)
