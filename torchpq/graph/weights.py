"""Weights that have been checked, in the order that the kernels take them."""

import math
from collections.abc import Callable

import torch

from torchpq_kernels import tensors
from torchpq_kernels.tensors import MinMax

MAX_DELTA = 1e30  # replaces `least_positive` if no weight is positive


class Weights:
    """Checked weights in CSR order. `values` has a row of weights for each search, or one for all.

    Attributes:
        least: the smallest weight.
        largest: the largest finite weight.
        least_positive: the smallest positive weight of a sample.
    """

    def __init__(
        self,
        values: torch.Tensor,
        describe: Callable[[int, int], str],
        minmax: Callable[[torch.Tensor], MinMax] = tensors.minmax,
        absence: str = "no edge",
        if_negative: str | None = None,
    ) -> None:
        """Checks the values. `describe` names the weight at a row and a column, for the error if it is negative or NaN.

        `absence` says what inf means, for the advice in that error, which `if_negative` replaces for a finite value.
        """
        self.values = values
        self._converted = dict[torch.dtype, torch.Tensor]()
        found = minmax(values) if values.numel() else MinMax(0.0, 0.0, 1.0, has_inf=False)
        if not found.minimum >= 0:
            row, column = (~(values >= 0)).nonzero()[0].tolist()
            value = values[row, column].item()
            fault = "NaN" if value != value else f"negative ({value})"
            advice = if_negative if if_negative and math.isfinite(value) else f"for {absence}, use inf"
            raise ValueError(f"{describe(row, column)} is {fault}: {advice}")
        self.least = found.minimum
        self.largest = found.maximum
        self.least_positive = min(float(found.min_positive), MAX_DELTA)
        self._has_inf = found.has_inf

    def for_sums_in(self, dtype: torch.dtype) -> torch.Tensor:
        """The weights as the kernels take them, for sums in float32, float64 or int64."""
        if dtype not in self._converted:
            values = self.values
            if not dtype.is_floating_point and values.is_floating_point():
                if self._has_inf or self.largest >= 2**63 or (values != values.floor()).any():
                    raise ValueError("dtype is an integer type, but some weights are no whole numbers within int64")
                values = values.long()
            self._converted[dtype] = values.to(torch.int32 if dtype == torch.int64 and self.largest < 2**31 else dtype)
        return self._converted[dtype]
