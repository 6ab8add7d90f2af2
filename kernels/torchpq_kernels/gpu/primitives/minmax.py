"""The minimum and maximum of a tensor of floats, in one launch and one wait."""

import numpy as np
import torch
import triton.language as tl

from ...tensors import MinMax
from .launch import kernel
from .phases import TILE, count_workers

_TILE = tl.constexpr(4 * TILE.value)
_N_FIGURES = tl.constexpr(4)  # per program: the minimum, the maximum, the finite maximum and the positive minimum


@kernel()
def minmax_kernel(values: tl.tensor, n: tl.int64, figures: tl.tensor) -> None:
    """Finds each program's extreme values. NaN is treated as -inf, so that it shows in the minimum."""
    INF: tl.constexpr = float("inf")
    minimum = tl.full((_TILE,), INF, values.dtype.element_ty)
    min_positive = minimum
    maximum = -minimum
    max_finite = -minimum
    for start in range(tl.program_id(0) * _TILE, n, tl.num_programs(0) * _TILE):
        value = tl.load(values + tl.minimum(start + tl.arange(0, _TILE), n - 1))
        value = tl.where(value == value, value, -INF)
        minimum = tl.minimum(minimum, value)
        maximum = tl.maximum(maximum, value)
        max_finite = tl.maximum(max_finite, tl.where(value < INF, value, 0))
        min_positive = tl.minimum(min_positive, tl.where(value > 0, value, INF))
    row = figures + tl.program_id(0) * _N_FIGURES
    tl.store(row, tl.min(minimum))
    tl.store(row + 1, tl.max(maximum))
    tl.store(row + 2, tl.max(max_finite))
    tl.store(row + 3, tl.min(min_positive))


def minmax(values: torch.Tensor) -> MinMax:
    n_workers = count_workers(values.numel(), _TILE.value)
    figures = values.new_empty(n_workers, _N_FIGURES.value)
    minmax_kernel[n_workers](values, values.numel(), figures)
    minimum, maximum, max_finite, min_positive = figures.numpy(force=True).T.astype(float)
    return MinMax(float(minimum.min()), float(max_finite.max()), float(min_positive.min()), np.inf in maximum)
