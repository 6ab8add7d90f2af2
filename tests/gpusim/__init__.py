"""Runs compiled Triton kernels on CPU tensors as a GPU would. See README.md."""

import os

os.environ["TRITON_INTERPRET"] = "0"  # before Triton is imported

import triton
from triton.compiler import CompiledKernel

from .counts import Counts, host_us
from .driver import Driver
from .engine import empty_l2
from .ledger import DeviceError
from .watching import install, watch

__all__ = ["Counts", "DeviceError", "empty_l2", "host_us", "watch"]

_driver = Driver()
_load = CompiledKernel._init_handles


def _load_ptx(kernel: CompiledKernel) -> None:
    """Triton hands its driver the cubin only; this passes the PTX along."""
    if kernel.module is None:
        _driver.ptx_of[kernel.kernel] = kernel.asm["ptx"]
    _load(kernel)


CompiledKernel._init_handles = _load_ptx
triton.runtime.driver.set_active(_driver)
install()
