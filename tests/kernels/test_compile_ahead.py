import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchpq_kernels


@pytest.mark.parametrize(
    "args",
    [
        "cuda 80 float32",
        *(
            pytest.param(args, marks=pytest.mark.slow)
            for args in (
                "cuda 80 float32 --neighbours 4 6 26",
                "cuda 80 float64 int32 int64 --neighbours 4 8 6 26",
                "cuda 90 int32 float32",
                "cuda 120 float64",
                "hip gfx942 float32",
            )
        ),
    ],
)
def test_every_kernel_compiles_once_and_spills_nothing(args):
    if pytest.importorskip("triton").__version__.startswith("3.5") and "hip" in args:
        pytest.skip("Triton 3.5 cannot compile the search's compare-and-swap for AMD")
    command = [sys.executable, Path(__file__).with_name("compile_kernels.py"), *args.split()]
    run = subprocess.run(command, env=os.environ | {"TRITON_INTERPRET": "0"}, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]
    kernels = [json.loads(line) for line in run.stdout.splitlines()]
    sources = "".join(path.read_text() for path in Path(torchpq_kernels.__file__).parent.glob("gpu/**/*.py"))
    assert {kernel["name"] for kernel in kernels if kernel["bytes"]} == set(
        re.findall(r"@kernel.*\ndef (\w+)", sources)
    )
    assert [kernel for kernel in kernels if kernel["spilled"]] == []
    # With more threads than a tile has lanes, the copies of a racy load could disagree.
    assert max(kernel["threads"] for kernel in kernels) <= 512
