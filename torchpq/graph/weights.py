"""Checked weights, in the order of the kernels."""

from collections.abc import Callable

import torch

from torchpq_kernels.dtypes import largest_value

_N_SAMPLES = 2**16
_LARGEST_STEP = 1e30


class Weights:
    """`values` has a row of weights for each search, or one for all.

    Attributes:
        largest: the largest finite weight.
        least_positive: of a sample.
    """

    def __init__(self, values: torch.Tensor, describe: Callable[[int, int], str]) -> None:
        """`describe` names the weight at a row and a column, for the error if it is negative or NaN."""
        self.values = values
        self._converted = dict[torch.dtype, torch.Tensor]()
        least, self.largest, least_positive = _survey(values) if values.numel() else [0.0, 0.0, 1.0]
        if not least >= 0:
            row, column = (~(values >= 0)).nonzero()[0].tolist()
            value = values[row, column].item()
            raise ValueError(f"{describe(row, column)} is {'NaN' if value != value else f'negative ({value})'}")
        self.least_positive = min(float(least_positive), _LARGEST_STEP)
        self._has_inf = self.largest == torch.inf
        if self._has_inf:
            self.largest = values.nan_to_num(posinf=0).max().item()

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


def _survey(values: torch.Tensor) -> list[float]:
    """The least and the largest value, and the least positive one of a sample. This waits once for a GPU."""
    sample = values.view(-1)[:: values.numel() // _N_SAMPLES + 1]
    if values.is_cpu and values.numel() < _N_SAMPLES and values.dtype != torch.bfloat16:  # NumPy's calls are cheaper
        array = sample.numpy()
        least = array.min().item()
        positive = array[array > 0]
        return [least, array.max().item(), positive.min(initial=largest_value(values.dtype)).item()]
    return torch.stack([*values.aminmax(), sample.where(sample > 0, largest_value(values.dtype)).min()]).tolist()
