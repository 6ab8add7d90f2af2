"""CUB's own compiled kernels, as peers in the same time model. Building them needs nvcc."""

import ctypes
import functools
import shutil
import sys
from pathlib import Path

import torch

from gpusim.cuda_cpp.library import Library

_INCLUDE = Path(sys.prefix, "cccl/nvidia/cu13/include/cccl")  # where the Makefile installs a CUB that has top-k

Pair = tuple[torch.Tensor, torch.Tensor]


def is_available() -> bool:
    """Says what is missing, if anything is."""
    if shutil.which("nvcc") is None:
        print("Skipped: running CUB needs nvcc, from CUDA 13 or later, on the PATH.")
    elif not _INCLUDE.exists():
        print(f"Skipped: CUB's headers are not in {_INCLUDE}. `make bench-modelled` installs them.")
    else:
        return True
    return False


@functools.cache
def _library() -> Library:
    return Library(Path(__file__).with_suffix(".cu"), _INCLUDE)


def call(name: str, *arguments: torch.Tensor | int) -> None:
    """Allocates the scratch, and calls a function of `cub.cu`."""
    n_bytes = ctypes.c_size_t()
    _library().call(name, None, ctypes.byref(n_bytes), *arguments)
    _library().call(name, torch.empty(n_bytes.value, dtype=torch.uint8), ctypes.byref(n_bytes), *arguments)


def merge(a: torch.Tensor, a_values: torch.Tensor, b: torch.Tensor, b_values: torch.Tensor) -> Pair:
    merged = a.new_empty(len(a) + len(b)), a_values.new_empty(len(a) + len(b))
    call("merge_bytes" if a.dtype == torch.int8 else "merge", a, a_values, len(a), b, b_values, len(b), *merged)
    return merged


def sort(keys: torch.Tensor, values: torch.Tensor) -> Pair:
    ordered = torch.empty_like(keys), torch.empty_like(values)
    call("sort_floats" if keys.is_floating_point() else "sort_integers", keys, values, len(keys), *ordered)
    return ordered


def reduce_by_key(keys: torch.Tensor, values: torch.Tensor) -> Pair:
    unique, minima = torch.empty_like(keys), torch.empty_like(values)
    size = torch.empty(1, dtype=torch.int32)
    call("reduce_by_key", keys, values, len(keys), unique, minima, size)
    n_runs = int(size)  # both sides pay for this one read
    return unique[:n_runs], minima[:n_runs]


def top_k(keys: torch.Tensor, values: torch.Tensor, k: int) -> Pair:
    least = keys.new_empty(k), values.new_empty(k)
    call("top_k", keys, values, len(keys), k, *least)
    return least
