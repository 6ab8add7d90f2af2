"""The minimum and maximum of many floats, in one vectorised pass over their bit patterns.

PyTorch needs a copy to leave out inf, which on a large map with walls takes longer than the search for a short path.
"""

import numpy as np
import torch

from ... import cpu_policy, tensors
from ...tensors import MinMax
from .native import Array, Number, data_ptr, jit

_N_SAMPLES = 2**12


@jit
def _find_extremes(bits: Array, inf_bits: Number) -> tuple[Number, Number, Number]:
    """The minimum, the maximum, and the maximum below `inf_bits`, which is the bit pattern of inf."""
    word = data_ptr(bits)
    zero = bits.dtype.type(0)
    minimum = inf_bits
    maximum = max_finite = zero
    for i in range(len(bits)):
        minimum = min(minimum, word[i])
        maximum = max(maximum, word[i])
        max_finite = max(max_finite, word[i] if word[i] < inf_bits else zero)
    return minimum, maximum, max_finite


def minmax(values: torch.Tensor) -> MinMax:
    """Finds the extreme values.

    Non-negative floats sort like their bit patterns. An input with a negative value or NaN goes to PyTorch.
    """
    if values.numel() < cpu_policy.MIN_KERNEL_MINMAX:
        return tensors.minmax(values)
    floats = values.numpy().reshape(-1)
    bits = floats.view(f"i{floats.itemsize}")
    [inf_bits] = np.array([np.inf], floats.dtype).view(bits.dtype)
    extremes = np.array(_find_extremes(bits, inf_bits), bits.dtype)
    if extremes[0] < 0 or extremes[1] > inf_bits:
        return tensors.minmax(values)
    minimum, maximum, max_finite = extremes.view(floats.dtype).tolist()
    sample = floats[:: len(floats) // _N_SAMPLES + 1]
    return MinMax(minimum, max_finite, sample[sample > 0].min(initial=np.inf).item(), maximum == np.inf)
