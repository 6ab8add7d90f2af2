"""The extremes of a tensor, by plain torch operators on any device."""

from typing import NamedTuple

import torch

from .dtypes import largest_value

_N_SAMPLES = 2**16


class Survey(NamedTuple):
    least: float  # NaN or -inf if any value is NaN
    largest: float  # with 0 in place of inf
    least_positive: float  # perhaps only of a sample
    has_inf: bool


def survey(values: torch.Tensor) -> Survey:
    """The values must be contiguous, and at least one. This waits for a GPU once, or twice if one of them is inf."""
    sample = values.view(-1)[:: values.numel() // _N_SAMPLES + 1]
    top = largest_value(values.dtype)
    if values.is_cpu and values.numel() < _N_SAMPLES and values.dtype != torch.bfloat16:  # NumPy's calls are cheaper
        array = sample.numpy()
        figures = [array.min().item(), array.max().item(), array[array > 0].min(initial=top).item()]
    else:
        figures = torch.stack([*values.aminmax(), sample.where(sample > 0, top).min()]).tolist()
    least, largest, least_positive = figures
    has_inf = largest == torch.inf
    return Survey(least, values.nan_to_num(posinf=0).max().item() if has_inf else largest, least_positive, has_inf)
