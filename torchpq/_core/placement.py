"""Where shortest paths are computed: on their tensors' own device, or on the host if that device has no kernels."""

import functools
import importlib
import os
from typing import NamedTuple

import torch

from .backend import choose_backend
from .inputs import TensorLike, as_tensor
from .masks import unmask

_HOST = torch.device("cpu")
_WITHOUT_FLOAT64 = ("mps",)


class Placement(NamedTuple):
    device: torch.device  # of the inputs and the results
    compute_device: torch.device  # of the kernels' buffers

    def to_compute_device(
        self, value: TensorLike, name: str, absent: float | None = None, *, keep_dtype: bool = False
    ) -> torch.Tensor:
        """Converts an input, differentiably. Masked values become `absent`, or are refused if that is None."""
        if absent is not None:
            value = unmask(value, absent, name)
        is_on_device = isinstance(value, torch.Tensor) and (value.dim() > 0 or not value.is_cpu)
        if self.device == self.compute_device or not is_on_device:
            return as_tensor(value, name, self.compute_device, keep_dtype=keep_dtype)
        return as_tensor(value, name, self.device).to(self.compute_device)

    def to_result_device(self, result: torch.Tensor) -> torch.Tensor:
        return result if self.device == self.compute_device else result.to(self.device)

    def result_dtype(self, asked: torch.dtype | None, of_inputs: torch.dtype) -> torch.dtype | None:
        """The dtype that was asked for; or float32, if the default would be float64 on a device that lacks it."""
        if self.device == self.compute_device or self.device.type not in _WITHOUT_FLOAT64:
            return asked
        if asked == torch.float64:
            raise TypeError(f"the device '{self.device}' has no float64: ask for float32, or move the data to 'cpu'")
        return torch.float32 if asked is None and of_inputs == torch.float64 else asked


_ON_HOST = Placement(_HOST, _HOST)


@functools.cache
def _has_triton() -> bool:
    try:
        importlib.import_module("triton")
    except ImportError:
        return False
    return True


def compute_device_of(device: torch.device) -> torch.device:
    """The device itself if there are kernels for it, else the host."""
    if device.type == "meta":
        raise ValueError(f"torchpq has no backend for the device '{device}', whose tensors hold no data")
    return device if device == _HOST or (device.type == "cuda" and _has_triton()) else _HOST


def choose_placement(device: torch.device, asked: str | None) -> Placement:
    """Chooses the device that computes.

    A backend that was asked for is never replaced. If it cannot work on the device, the error says why.
    """
    if device == _HOST:
        return _ON_HOST
    usual = compute_device_of(device)
    backend = asked or os.environ.get("TORCHPQ_BACKEND")
    if backend and backend != "cpu":
        choose_backend(device, asked)
    return Placement(device, _HOST if backend == "cpu" else usual)
