"""The extremes of a tensor of floats, in one launch and one wait."""

import numpy as np
import torch
import triton.language as tl

from ...tensors import MinMax
from .launch import kernel
from .phases import TILE, count_workers

_TILE = tl.constexpr(4 * TILE.value)
_N_FIGURES = tl.constexpr(4)  # that a program reports: its least, its largest, its largest finite, its least positive


@kernel()
def minmax_kernel(values: tl.tensor, n: tl.int64, figures: tl.tensor) -> None:
    """NaN counts as the least of all, and so as -inf."""
    INF: tl.constexpr = float("inf")
    least = tl.full((_TILE,), INF, values.dtype.element_ty)
    least_positive = least
    largest = -least
    largest_finite = -least
    for start in range(tl.program_id(0) * _TILE, n, tl.num_programs(0) * _TILE):
        value = tl.load(values + tl.minimum(start + tl.arange(0, _TILE), n - 1))
        value = tl.where(value == value, value, -INF)
        least = tl.minimum(least, value)
        largest = tl.maximum(largest, value)
        largest_finite = tl.maximum(largest_finite, tl.where(value < INF, value, 0))
        least_positive = tl.minimum(least_positive, tl.where(value > 0, value, INF))
    row = figures + tl.program_id(0) * _N_FIGURES
    tl.store(row, tl.min(least))
    tl.store(row + 1, tl.max(largest))
    tl.store(row + 2, tl.max(largest_finite))
    tl.store(row + 3, tl.min(least_positive))


def minmax(values: torch.Tensor) -> MinMax:
    n_workers = count_workers(values.numel(), _TILE.value)
    figures = values.new_empty(n_workers, _N_FIGURES.value)
    minmax_kernel[n_workers](values, values.numel(), figures)
    least, largest, largest_finite, least_positive = figures.numpy(force=True).T.astype(float)
    return MinMax(float(least.min()), float(largest_finite.max()), float(least_positive.min()), np.inf in largest)
