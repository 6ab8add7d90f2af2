"""`torchpq check`: verifies every kernel on a device, times a few, and prints a report in Markdown."""

import importlib.metadata
import platform
import sys
from collections.abc import Callable

import torch

from .._core.backend import choose_backend, launching_on
from .answers import CHECKS, check_capture
from .timings import COMPARISONS, Comparison, measure_us

_PACKAGES = ("torch-bucketheap", "triton", "numba", "numpy")
_N_ITEMS = 2**17  # the size of each timed comparison


def _describe_device(device: torch.device) -> str:
    if device.type != "cuda":
        return f"the CPU ({platform.machine()}, {torch.get_num_threads()} threads)"
    properties = torch.cuda.get_device_properties(device)
    architecture = properties.gcnArchName if torch.version.hip else f"sm_{properties.major}{properties.minor}"
    return f"{properties.name} ({architecture}, {properties.total_memory / 2**30:.0f} GiB)"


def _list_versions() -> list[str]:
    versions: dict[str, str | None] = {"torch": torch.__version__, "CUDA": torch.version.cuda, "HIP": torch.version.hip}
    for package in _PACKAGES:
        try:
            versions[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            versions[package] = getattr(sys.modules.get(package), "__version__", None)  # ROCm renames Triton
    versions["Python"] = platform.python_version()
    return [*(f"{name} {version}" for name, version in versions.items() if version), platform.platform()]


def _describe_failure(error: Exception) -> str:
    return f"FAILED: {type(error).__name__}: {' '.join(str(error).split())}"


def _report_check(check: Callable[[torch.device], bool], device: torch.device) -> bool:
    try:
        verdict = "ok" if check(device) else "WRONG ANSWER"
    except Exception as error:
        verdict = _describe_failure(error)
    print(f"| {check.__name__.removeprefix('check_').replace('_', ' ')} | {verdict} |", flush=True)
    return verdict == "ok"


def _report_comparison(prepare: Callable[[torch.device, int], Comparison], device: torch.device) -> bool:
    try:
        comparison = prepare(device, _N_ITEMS)
        if not torch.equal(comparison.ours(), comparison.theirs()):
            print(f"| {comparison.work} | WRONG ANSWER |")
            return False
        ours, theirs = (measure_us(run, device) for run in (comparison.ours, comparison.theirs))
    except Exception as error:
        print(f"| {prepare.__name__.removeprefix('compare_')} | {_describe_failure(error)} |")
        return False
    print(f"| {comparison.work} | {ours:,.0f} | {theirs:,.0f} | {comparison.peer} |", flush=True)
    return True


def run_checks(device: torch.device) -> bool:
    """Returns whether every answer was right. The inputs are the same at each run."""
    print(f"Checking the {choose_backend(device, None)} backend on {_describe_device(device)}")
    checks = [*CHECKS, check_capture] if device.type == "cuda" else CHECKS
    with torch.random.fork_rng(devices=[]), launching_on(device):
        torch.default_generator.manual_seed(0)
        print("\n| Check | Result |\n|---|---|")
        verdicts = [_report_check(check, device) for check in checks]
        print("\n| Warm time, the host's included | torchpq (us) | Plain torch (us) | By |\n|---|--:|--:|---|")
        verdicts += [_report_comparison(prepare, device) for prepare in COMPARISONS]
    print(f"\n{', '.join(_list_versions())}")
    return all(verdicts)
