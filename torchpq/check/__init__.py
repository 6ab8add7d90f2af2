"""`torchpq check`: verifies every operation on a device, times a few, and prints a report in Markdown."""

import contextlib
import functools
import importlib.metadata
import os
import platform
import sys
import threading
import time
from collections.abc import Callable, Iterator

import torch

from .._core.backend import choose_backend, launching_on
from . import containers, graphs, grids, kernels, searches
from .compare import Check, WrongAnswerError, expect
from .timings import COMPARISONS, Comparison, measure_us

TIMEOUT_SECONDS = 300  # for one row of the report, which may have to compile its kernels
CHECKS = kernels.CHECKS | containers.CHECKS | graphs.CHECKS | grids.CHECKS | searches.CHECKS
_PACKAGES = ("torch-bucketheap", "triton", "numba", "numpy")
_ITEMS_PER_MULTIPROCESSOR = 2**12  # enough for each kernel to launch as many programs as it ever does
_N_ITEMS = 2**17  # the size of each timed comparison, and of the checks on a CPU


def _describe_device(device: torch.device) -> str:
    if device.type != "cuda":
        return f"the CPU ({platform.machine()}, {torch.get_num_threads()} threads)"
    properties = torch.cuda.get_device_properties(device)
    architecture = properties.gcnArchName if torch.version.hip else f"sm_{properties.major}{properties.minor}"
    memory = f"{properties.total_memory / 2**30:.0f} GiB"
    return f"{properties.name} ({architecture}, {properties.multi_processor_count} multiprocessors, {memory})"


def _count_items(device: torch.device) -> int:
    if device.type != "cuda":
        return _N_ITEMS
    return _ITEMS_PER_MULTIPROCESSOR * torch.cuda.get_device_properties(device).multi_processor_count


def _list_versions() -> list[str]:
    versions: dict[str, str | None] = {"torch": torch.__version__, "CUDA": torch.version.cuda, "HIP": torch.version.hip}
    for package in _PACKAGES:
        try:
            versions[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            versions[package] = getattr(sys.modules.get(package), "__version__", None)  # ROCm renames Triton
    versions["Python"] = platform.python_version()
    return [*(f"{name} {version}" for name, version in versions.items() if version), platform.platform()]


@contextlib.contextmanager
def _ending_if_it_hangs(name: str, timeout: float) -> Iterator[None]:
    """Ends the process after `timeout` seconds. Nothing else can stop a kernel that spins."""

    def give_up() -> None:
        print(f"HANGS |\n\n{name} gave no answer in {timeout:g} seconds, so the later checks were not run.", flush=True)
        os._exit(1)

    timer = threading.Timer(timeout, give_up)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _report_row(name: str, run: Callable[[], str], timeout: float) -> bool:
    """Prints the name first, so that it shows even after a crash. Returns whether `run` gave its cells."""
    print(f"| {name} | ", end="", flush=True)
    torch.default_generator.manual_seed(0)
    try:
        with _ending_if_it_hangs(name, timeout):
            print(f"{run()} |", flush=True)
    except Exception as error:
        kind = "WRONG ANSWER" if isinstance(error, WrongAnswerError) else f"FAILED: {type(error).__name__}"
        print(f"{kind}: {' '.join(str(error).split())} |", flush=True)
        return False
    return True


def _run_check(check: Check, device: torch.device) -> str:
    start = time.perf_counter()
    check(device, _count_items(device))
    return f"ok | {time.perf_counter() - start:.2f}"


def _run_comparison(prepare: Callable[[torch.device, int], Comparison], device: torch.device) -> str:
    comparison = prepare(device, _N_ITEMS)
    expect(comparison.ours(), comparison.theirs(), f"it differs from {comparison.peer}")
    ours, theirs = (measure_us(run, device) for run in (comparison.ours, comparison.theirs))
    return f"{comparison.work} | {ours:,.0f} | {theirs:,.0f} | {comparison.peer}"


def run_checks(device: torch.device, timeout: float = TIMEOUT_SECONDS) -> bool:
    """Returns whether every answer was right. The inputs are the same at each run.

    If a row of the report takes more than `timeout` seconds, it says so and ends the process with the exit code 1.
    """
    backend = choose_backend(device, None)
    print(f"Checking the {backend} backend on {_describe_device(device)}, with {_count_items(device):,} items")
    print(f"\n{', '.join(_list_versions())}")
    checks = CHECKS | ({"A CUDA graph": containers.check_capture} if device.type == "cuda" else {})
    verdicts = []
    with torch.random.fork_rng(devices=[]), launching_on(device):
        print("\n| Check | Result | Seconds, with compiling and the reference |\n|---|---|--:|")
        for name, check in checks.items():
            verdicts.append(_report_row(name, functools.partial(_run_check, check, device), timeout))
        print("\n| Warm time | Work | torchpq (us) | Plain torch (us) | By |\n|---|---|--:|--:|---|")
        for name, prepare in COMPARISONS.items():
            verdicts.append(_report_row(name, functools.partial(_run_comparison, prepare, device), timeout))
    print(f"\n{sum(verdicts)} of {len(verdicts)} rows are right.")
    return all(verdicts)
