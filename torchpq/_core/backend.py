"""Chooses the backend and loads its kernels. Neither Numba nor Triton is imported before it is needed."""

import contextlib
import functools
import os
import shutil
import subprocess

import torch

from torchpq_kernels.interface import Kernels

BACKENDS = ("cpu", "triton")
CPU = torch.device("cpu")
NO_CONTEXT = contextlib.nullcontext()
MAX_ITEMS = 2**30  # kernels index with int32, and add two offsets at times


def choose_backend(device: torch.device, backend: str | None) -> str:
    """The argument if it is given, else `TORCHPQ_BACKEND`, else the default for the device."""
    kind = device.type
    if kind not in ("cpu", "cuda"):
        raise ValueError(f"torchpq has no backend for the device '{device}': move the data to 'cpu' or 'cuda'")
    origin = "backend"
    if backend is None:
        origin = "TORCHPQ_BACKEND"
        backend = os.environ.get(origin) or ("cpu" if kind == "cpu" else "triton")
    if backend not in BACKENDS:
        raise ValueError(f"{origin} must be 'cpu' or 'triton', not {backend!r}")
    if backend == "cpu" and kind != "cpu":
        raise ValueError(f"{origin} is 'cpu', which cannot work on the device '{device}'")
    if backend == "triton":
        _check_triton(kind)
    return backend


@functools.cache
def _check_triton(device_type: str) -> None:
    try:
        import triton
    except ImportError as error:
        raise RuntimeError(
            "the triton backend needs the triton package, which GPU builds of torch for Linux bring along: "
            "install one of those, or `pip install triton`, or use CPU tensors and the cpu backend"
        ) from error
    if device_type == "cuda" and not triton.knobs.runtime.interpret:
        _check_c_compiler()
    if device_type == "cpu" and not triton.knobs.runtime.interpret:
        try:
            launches_on = triton.runtime.driver.active.get_active_torch_device().type
        except RuntimeError:
            launches_on = None
        if launches_on != "cpu":
            raise RuntimeError(
                "the triton backend runs on CPU tensors only under Triton's interpreter: "
                "set TRITON_INTERPRET=1, move the data to a GPU, or use the cpu backend"
            )


def _check_c_compiler() -> None:
    """Raises if there is no C compiler.

    Triton builds its driver with a C compiler on first use. That must not fail in the middle of an update.
    """
    import triton

    advice = (
        "Triton needs a C compiler and Python's headers to launch kernels on a GPU. Install them (on Debian or Ubuntu, "
        "`apt install gcc python3-dev`), or name your compiler in the environment variable CC. "
        'Shortest paths can also work through the host, with backend="cpu"'
    )
    names = [os.environ["CC"]] if "CC" in os.environ else ["gcc", "clang"]
    if triton.knobs.build.impl is None and not any(map(shutil.which, names)):
        raise RuntimeError(f"found no C compiler called {' or '.join(names)}. {advice}")
    try:
        triton.runtime.driver.active.get_current_target()
    except (subprocess.CalledProcessError, OSError) as error:
        raise RuntimeError(f"Triton could not build its driver. {advice}") from error


@functools.cache
def kernels(backend: str) -> Kernels:
    if backend == "triton":
        from torchpq_kernels import gpu

        return gpu
    from torchpq_kernels import cpu

    return cpu


def launching_on(device: torch.device) -> contextlib.AbstractContextManager[None]:
    """Makes `device` the current one, because Triton launches there and not on its arguments' device."""
    return torch.cuda.device(device) if device.type == "cuda" else NO_CONTEXT


def resolve_device(device: torch.device | str | int | None) -> torch.device:
    """The device with its index, as its tensors will report it, so that the two compare equal."""
    if device is None:
        default = torch.get_default_device()
        device = "cpu" if default.type == "meta" else default  # `from_pretrained` builds models under meta
    device = torch.device(device)
    if device.type == "cuda":
        if not torch.cuda.is_available():
            raise RuntimeError(f"the device '{device}' was asked for, but PyTorch finds no GPU")
        return torch.device("cuda", torch.cuda.current_device() if device.index is None else device.index)
    return CPU if device.type == "cpu" else device


def check_size(n: int, what: str, advice: str = "") -> None:
    if n > MAX_ITEMS:
        raise ValueError(f"{n:,} {what} are more than the limit of {MAX_ITEMS:,}{advice}")
