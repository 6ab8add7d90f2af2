"""A Triton driver that compiles for any target, and launches nothing."""

from types import SimpleNamespace

import triton
from triton.compiler import CompiledKernel


def install(target, on_launch):
    """`on_launch` is given the compiled kernel of each launch."""
    CompiledKernel.run = property(lambda kernel: lambda *args: on_launch(kernel))
    CompiledKernel._init_handles = lambda kernel: None
    driver = SimpleNamespace(
        get_current_target=lambda: target,
        get_current_device=lambda: 0,
        get_current_stream=lambda _: 0,
        utils=SimpleNamespace(get_device_properties=lambda _: {"multiprocessor_count": 108}),
    )
    triton.runtime.driver.set_active(driver)
