"""The extremes of many floats, in one pass of vector operations on their bits."""

import numpy as np
import torch

from ... import tensors
from ...tensors import MinMax
from .native import Array, Number, data_ptr, jit

_FEW_VALUES = 2**18  # these do not repay compiling a kernel
_N_SAMPLES = 2**12


@jit
def _find_extremes(bits: Array, of_inf: Number) -> tuple[Number, Number, Number]:
    """The least, the greatest, and the greatest that is under `of_inf`."""
    word = data_ptr(bits)
    zero = bits.dtype.type(0)
    least = of_inf
    greatest = greatest_finite = zero
    for i in range(len(bits)):
        least = min(least, word[i])
        greatest = max(greatest, word[i])
        greatest_finite = max(greatest_finite, word[i] if word[i] < of_inf else zero)
    return least, greatest, greatest_finite


def minmax(values: torch.Tensor) -> MinMax:
    """Floats that are not negative or NaN order as their bits do. Any others go to PyTorch."""
    if values.numel() < _FEW_VALUES:
        return tensors.minmax(values)
    floats = values.numpy().reshape(-1)
    bits = floats.view(f"i{floats.itemsize}")
    [of_inf] = np.array([np.inf], floats.dtype).view(bits.dtype)
    extremes = np.array(_find_extremes(bits, of_inf), bits.dtype)
    if extremes[0] < 0 or extremes[1] > of_inf:
        return tensors.minmax(values)
    least, greatest, greatest_finite = extremes.view(floats.dtype).tolist()
    sample = floats[:: len(floats) // _N_SAMPLES + 1]
    return MinMax(least, greatest_finite, sample[sample > 0].min(initial=np.inf).item(), greatest == np.inf)
