"""`native.jit` reaches into Numba's cache. These tests run on a copy of the kernels, with a cache of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchpq_kernels

pytestmark = pytest.mark.slow

KERNEL = """
from .helper import helper
from .primitives.native import jit

@jit
def kernel(x):
    return helper(x)
"""
HELPER = """
from .primitives.native import inline

@inline
def helper(x):
    return x + {}
"""


@pytest.fixture
def kernels(tmp_path):
    copy = tmp_path / "torchpq_kernels"
    shutil.copytree(Path(torchpq_kernels.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "cpu/kernel.py").write_text(KERNEL)
    (copy / "cpu/helper.py").write_text(HELPER.format(1))
    return copy


def environment(kernels):
    return os.environ | {"PYTHONPATH": str(kernels.parent), "NUMBA_CACHE_DIR": str(kernels.parent / "cache")}


def run(kernels, argument):
    """The kernel's answer in a new process, and whether it came from the cache."""
    script = f"from torchpq_kernels.cpu.kernel import kernel; print(kernel({argument}), len(kernel.stats.cache_hits))"
    return subprocess.check_output([sys.executable, "-c", script], text=True, env=environment(kernels)).strip()


def test_editing_a_helper_compiles_anew(kernels):
    assert [run(kernels, 1), run(kernels, 1)] == ["2 0", "2 1"]
    (kernels / "cpu/helper.py").write_text(HELPER.format(100))
    assert run(kernels, 1) == "101 0"


def test_processes_that_fill_a_cold_cache_at_once_do_not_mix_up_their_files(kernels):
    """Each sees no index, and the first one's index is written last."""
    run(kernels, 1)
    (index,) = kernels.parent.glob("cache/**/*.nbi")
    first = index.read_bytes()
    index.unlink()
    run(kernels, 1.5)
    index.write_bytes(first)
    assert run(kernels, 2**60) == f"{2**60 + 1} 1"


def test_the_files_of_an_older_version_are_removed(kernels):
    def list_files():
        return {path.name for path in kernels.parent.glob("cache/**/*.nb?")}

    run(kernels, 1)
    first = list_files()
    (kernels / "cpu/kernel.py").touch()
    assert run(kernels, 1) == "2 1" and list_files() == first
    (kernels / "cpu/kernel.py").write_text("\n" + KERNEL.replace("helper(x)", "helper(2 * x)"))
    assert run(kernels, 1) == "3 0"
    assert len(list_files()) == len(first) == 2 and not list_files() & first


def test_a_terminal_is_told_of_a_compilation_and_a_pipe_is_not(kernels):
    def read_stderr(argument, is_terminal):
        script = f"import sys; sys.stderr.isatty = lambda: {is_terminal}\n"
        script += f"from torchpq_kernels.cpu.kernel import kernel; kernel({argument})"
        return subprocess.run([sys.executable, "-c", script], env=environment(kernels), capture_output=True).stderr

    _, notice, blank, rest = read_stderr(1, is_terminal=True).split(b"\r")
    assert b"compiling" in notice and blank == b" " * len(notice) and not rest
    assert read_stderr(1, is_terminal=True) == read_stderr(1.5, is_terminal=False) == b""


def test_a_cache_that_is_made_ahead_serves_fresh_copies_of_the_sources(kernels):
    """An image's layers need not keep the times of files."""
    run(kernels, 1)
    for path in kernels.rglob("*.py"):
        os.utime(path, (0, 0))
    assert run(kernels, 1) == "2 1"
