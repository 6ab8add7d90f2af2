"""What both backends derive from the dtype of priorities."""

import functools

import torch


def code_dtype(dtype: torch.dtype) -> torch.dtype:
    """The integers that order as such priorities do."""
    return torch.int32 if dtype.itemsize == 4 else torch.int64


@functools.cache
def largest_value(dtype: torch.dtype) -> float:
    """What pads a batch of priorities, and stands for a vertex that is not reached."""
    return torch.inf if dtype.is_floating_point else torch.iinfo(dtype).max
