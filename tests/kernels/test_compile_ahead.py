import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import synchronisation


@pytest.mark.parametrize(
    "args",
    [
        "cuda 80 float32",
        *(
            pytest.param(args, marks=pytest.mark.slow)
            for args in (
                "cuda 80 float32 --neighbours 4 6 26",
                "cuda 80 float64 int32 int64 --neighbours 4 8 6 26",
                "cuda 75 float32 int64",
                "cuda 90 int32 float32",
                "cuda 120 float64",
                "hip gfx942 float32 int64",
            )
        ),
    ],
)
def test_every_kernel_compiles_once_and_spills_nothing(args, kernel_names):
    if pytest.importorskip("triton").__version__.startswith("3.5") and "hip" in args:
        pytest.skip("Triton 3.5 cannot compile the search's compare-and-swap for AMD")
    command = [sys.executable, Path(__file__).with_name("compile_kernels.py"), *args.split()]
    run = subprocess.run(command, env=os.environ | {"TRITON_INTERPRET": "0"}, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]
    kernels = [json.loads(line) for line in run.stdout.splitlines()]
    assert {kernel["name"] for kernel in kernels if kernel["bytes"]} == kernel_names
    assert max(kernel["shared"] for kernel in kernels) <= 48 * 2**10  # what every card offers
    assert [kernel for kernel in kernels if kernel["spilled"]] == []
    # With more threads than a tile has lanes, the copies of a racy load could disagree.
    assert max(kernel["threads"] for kernel in kernels) <= 512
    assert {kernel["name"]: kernel["lost"] for kernel in kernels if kernel["lost"]} == {}
    assert {name for kernel in kernels for name in kernel["functions"]} == synchronisation.LISTED.keys()


GROWING_ON_AMD = """
import dry_driver, torch
from triton.backends.compiler import GPUTarget
from torchpq_kernels import gpu
from torchpq_kernels.queue_layout import new_rings

has_short_offsets = lambda kernel: ["tt.pointer_range", 32] in kernel.src.attrs[0, 0]
dry_driver.install(GPUTarget("hip", "gfx942", 64), lambda kernel: print(has_short_offsets(kernel)))
small = new_rings(1, 4, torch.float32, torch.device("cpu"))
large = small._replace(codes=torch.empty(1, 2**29, dtype=torch.int32))  # never touched, so it takes no memory
for rings in small, small, large, large, small:
    gpu.pop_rows(rings, 1, None, None, remove=True, largest=False)
"""


@pytest.mark.slow
def test_on_amd_a_buffer_that_grows_past_2_gib_gets_long_offsets():
    if pytest.importorskip("triton").__version__.startswith("3.5"):
        pytest.skip("Triton 3.5 keeps long offsets")
    environment = os.environ | {"TRITON_INTERPRET": "0"}
    command = [sys.executable, "-c", GROWING_ON_AMD]
    output = subprocess.check_output(command, cwd=Path(__file__).parent, env=environment, text=True)
    assert output.split() == ["True", "True", "False", "False", "True"]
