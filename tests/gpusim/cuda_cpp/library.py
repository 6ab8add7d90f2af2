"""Builds a CUDA C++ file for the simulator, and runs its launches in the time model, with no checks for races."""

import ctypes as C
import hashlib
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from triton import knobs

from .. import timing
from ..driver import PATIENCE, words
from ..engine import Mode, Report, engine
from ..ledger import DeviceError, enqueue, kernel_ran
from .entry import Entry, load_entry

_RUNTIME = Path(__file__).with_name("runtime.cpp")
_ALL_MEMORY = 4096, 2**47, 0  # one region of bytes, because pointers hide in the parameters' structs
_SHARED_BYTES = 164 * 1024  # of a multiprocessor
_SHARED_BYTES_PER_BLOCK = 1024  # that CUDA reserves
_FAILED = 1

_OnLaunch = C.CFUNCTYPE(C.c_int, C.c_char_p, C.c_uint, C.c_uint, C.c_uint, C.c_size_t, C.POINTER(C.c_void_p))
_OnOccupancy = C.CFUNCTYPE(C.c_int, C.c_char_p, C.c_int, C.c_size_t)
_OnTraffic = C.CFUNCTYPE(None, C.c_size_t)


def _build(source: Path, include: Path) -> Path:
    """Returns the folder of the results, which is kept for later runs."""
    digest = hashlib.sha256(source.read_bytes() + _RUNTIME.read_bytes() + bytes(include)).hexdigest()[:16]
    folder = Path(tempfile.gettempdir(), f"gpusim-{source.stem}-{digest}")
    if not (folder / "library.so").exists():
        folder.mkdir(exist_ok=True)
        shutil.copy(source, folder / "library.cu")
        flags = ["-std=c++17", "-O2", "-arch=sm_80", f"-I{include}", "-Xcompiler", "-fPIC", "-cudart", "none"]
        subprocess.run(["nvcc", *flags, "-keep", "-c", "library.cu"], cwd=folder, check=True)
        subprocess.run(["nvcc", *flags, "-shared", _RUNTIME, "library.o", "-o", "library.so"], cwd=folder, check=True)
    return folder


def _charge_traffic(n_bytes: int) -> None:
    enqueue("memset or memcpy", timing.LAUNCH_US + n_bytes / timing.DRAM_BYTES_PER_US, n_bytes, [])


class Library:
    """Its work counts in a timed `watch()`, as that of Triton's kernels does."""

    def __init__(self, source: Path, include: Path) -> None:
        folder = _build(source, include)
        self._ptx = re.sub(r"//[^\n]*", "", (folder / "library.ptx").read_text())
        command = [knobs.nvidia.cuobjdump.path, "-res-usage", folder / "library.sm_80.cubin"]
        usage = re.findall(r"Function (\S+):\s+REG:(\d+)", subprocess.check_output(command, text=True))
        self._registers = {name.encode(): int(n) for name, n in usage}
        self._entries: dict[bytes, Entry] = {}
        self._error: Exception | None = None
        self._callbacks = _OnLaunch(self._try_launch), _OnOccupancy(self._count_blocks), _OnTraffic(_charge_traffic)
        self._library = C.CDLL(str(folder / "library.so"))
        self._library.set_callbacks(*self._callbacks)

    def call(self, name: str, *arguments: Any) -> None:
        """Calls a function that returns a `cudaError_t`. A tensor is passed as its address."""
        values = (C.c_void_p(value.data_ptr()) if torch.is_tensor(value) else value for value in arguments)
        if status := getattr(self._library, name)(*values):
            raise DeviceError(f"{name} returned the error {status}") from self._error

    def _entry(self, kernel: bytes) -> Entry:
        if kernel not in self._entries:
            self._entries[kernel] = load_entry(self._ptx, kernel.decode(), self._registers[kernel])
        return self._entries[kernel]

    def _count_blocks(self, kernel: bytes, n_threads: int, dynamic_bytes: int) -> int:
        """Those that are resident on one multiprocessor."""
        by_registers = timing.resident_programs(-(-n_threads // 32), self._registers[kernel]) // timing.MULTIPROCESSORS
        shared_bytes = self._entry(kernel).static_shared_bytes + dynamic_bytes + _SHARED_BYTES_PER_BLOCK
        return min(by_registers, _SHARED_BYTES // shared_bytes)

    def _try_launch(self, *launch: Any) -> int:
        """An exception cannot pass through C++, so it is kept for `call`."""
        try:
            self._launch(*launch)
        except Exception as error:
            self._error = error
            return _FAILED
        return 0

    def _launch(self, kernel: bytes, x: int, y: int, n_threads: int, dynamic_bytes: int, args: Any) -> None:
        program, fields, static_bytes = self._entry(kernel)
        values = [int.from_bytes(C.string_at(args[i] + offset, size), "little") for i, offset, size in fields]
        values += [x, y, 1, n_threads]
        values += program.constants[len(values) :]
        code = program.code, program.n_regs, words(values), len(values)
        shape = (C.c_uint32 * 3)(x, y, 1), -(-n_threads // 32), static_bytes + dynamic_bytes, words(_ALL_MEMORY), 1
        resident = timing.MULTIPROCESSORS * self._count_blocks(kernel, n_threads, dynamic_bytes)
        mode = Mode(PATIENCE, resident, timed=True, in_order=True)  # CUB's look-back relies on the order of blocks
        report = Report()
        profile = np.zeros(len(program.ops), np.uint64)
        if engine().launch(*code, *shape, mode, C.byref(report), C.c_void_p(profile.ctypes.data)):
            raise DeviceError(f"{kernel.decode()}: {report.error.decode()} at {program.ops[report.pc].where}")
        kernel_ran(kernel.decode(), report, [])
