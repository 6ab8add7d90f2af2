"""Models a piece of work, and prints its figures once its answer is verified."""

import contextlib
import re
from collections.abc import Callable, Iterator

import torch
import triton
import triton.language as tl

import gpusim

_PROFILED_KERNELS = 3
_N_HOST_RUNS = 15
_N_HOST_REPEATS = 48
_FOLDERS = r"[^ ]*/"
n_profiled_lines = 0  # of each kernel; set by --profile


@triton.jit
def _empty_kernel(unused: tl.tensor) -> None:
    pass


@contextlib.contextmanager
def modelled(*, cold: bool = True) -> Iterator[gpusim.Counts]:
    """A `cold` one starts from an empty L2 cache, so that its figures do not depend on the work before it."""
    if cold:
        gpusim.empty_l2()
    with gpusim.watch(timed=True) as counts:
        yield counts


def verify(work: str, answer: torch.Tensor, expected: torch.Tensor) -> None:
    if not torch.equal(answer, expected):
        raise SystemExit(f"{work}: wrong answer")


def print_profile(counts: gpusim.Counts, n_units: int = 1) -> None:
    for kernel, us in counts.kernel_us.most_common(_PROFILED_KERNELS if n_profiled_lines else 0):
        n_launches = counts.kernel_launches[kernel]
        print(f"  {us / n_units:10,.1f} us  {kernel}: {n_launches} launches of {us / n_launches:,.1f} us")
        for line, line_us in counts.line_us(kernel).most_common(n_profiled_lines):
            print(f"    {line_us / n_units:10,.2f} us  {re.sub(_FOLDERS, '', line)}")


def report(work: str, counts: gpusim.Counts, answer: torch.Tensor, expected: torch.Tensor, n_units: int = 1) -> None:
    verify(work, answer, expected)
    launches = (counts.launches + counts.torch_ops) / n_units
    waits = counts.host_syncs / n_units
    figures = f"{launches:7.2f} launches{waits:7.2f} waits{counts.span_us / n_units:11,.1f} us modelled"
    on_one_stream = f", or {counts.model_us / n_units:,.1f} on one stream" if len(counts.streams) > 1 else ""
    print(f"{work:66}{figures}{on_one_stream}", flush=True)
    print_profile(counts, n_units)


def print_host_time(work: str, measure_us: Callable[[], float]) -> None:
    """The least of several measurements, which alternate with those of an empty launch."""
    argument = torch.zeros(1)
    _empty_kernel[(1,)](argument)
    pairs = [(measure_us(), gpusim.host_us(lambda: _empty_kernel[(1,)](argument))) for _ in range(_N_HOST_RUNS)]
    us, empty_us = map(min, zip(*pairs, strict=True))
    print(f"{work}: the host takes {us:.0f} us, which is {us / empty_us:.1f} empty Triton launches", flush=True)


def report_host_time(work: str, step: Callable[[], object], n_units: int) -> None:
    print_host_time(work, lambda: gpusim.host_us(step, _N_HOST_REPEATS) / n_units)
