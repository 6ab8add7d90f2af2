"""A Triton driver that compiles for an A100 as usual, and runs the PTX in the engine."""

import ctypes as C
import itertools
import os
import re
import struct
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from triton import knobs
from triton.backends.compiler import GPUTarget
from triton.backends.driver import DriverBase

from . import counts, timing
from .engine import Mode, Report, engine
from .ledger import DeviceError, Touch, kernel_ran
from .program import Program
from .ptx import LAUNCH_CONSTANTS

RESIDENT = 16  # programs that run at once in a launch that is not timed
PATIENCE = 300_000_000
CHECK_RACES = os.environ.get("GPUSIM_RACES", "1") != "0"
SEEDS = itertools.count(int(os.environ.get("GPUSIM_SEED", "0")) << 20)


@dataclass
class Region:
    """A storage that a launch may touch, and the arguments that point into it."""

    names: list[str]
    storage: torch.UntypedStorage
    element_size: int

    @property
    def name(self) -> str:
        return "/".join(self.names)

    @property
    def lo(self) -> int:
        return self.storage.data_ptr()

    @property
    def hi(self) -> int:
        return self.lo + self.storage.nbytes()


def leaves(name: str, kind: Any, value: Any) -> Iterator[tuple[str, str, Any]]:
    """Flattens one argument into the parameters that the compiled kernel takes."""
    if isinstance(kind, tuple):
        for i, pair in enumerate(zip(kind, value, strict=True)):
            yield from leaves(f"{name}[{i}]", *pair)
    elif kind != "constexpr":
        yield name, kind, value


def scalar_bits(kind: str, value: Any) -> int:
    if kind in ("fp32", "f32", "fp64"):
        return int.from_bytes(struct.pack("d" if kind == "fp64" else "f", value), "little")
    return int(value or 0) % 2**64


def flatten(signature: dict[str, Any], arguments: tuple[Any, ...]) -> tuple[list[int], list[Region]]:
    """The bits of each parameter, and the storages behind the pointers."""
    values, regions = [], {}
    for (argument, kinds), given in zip(signature.items(), arguments, strict=True):
        for name, kind, value in leaves(argument, kinds, given):
            if not hasattr(value, "data_ptr"):
                values.append(scalar_bits(kind, value))
                continue
            values.append(value.data_ptr())
            tensor = value if isinstance(value, torch.Tensor) else value.base
            if (storage := tensor.untyped_storage()).nbytes():
                region = regions.setdefault(storage.data_ptr(), Region([], storage, 8))
                region.names.append(name)
                region.element_size = min(region.element_size, tensor.element_size())
    return values, list(regions.values())


def touched(regions: list[Region]) -> Iterator[Touch]:
    """What the latest launch read and wrote."""
    pointer = C.POINTER(C.c_int64)()
    if count := engine().touched_ranges(C.byref(pointer)):
        ranges = np.ctypeslib.as_array(pointer, (count, 3))
        for region in regions:
            inside = (ranges[:, 0] >= region.lo) & (ranges[:, 0] < region.hi)
            for written in (False, True):
                if len(mine := ranges[inside & (ranges[:, 2] == written), :2]):
                    yield Touch(region.storage, mine - region.lo, written, region.name)


def explain(kernel: str, report: Report, program: Program, regions: list[Region]) -> Exception:
    """The engine's fault, in terms of arguments and source lines."""
    where = program.ops[report.pc].where
    if report.error == b"unsupported":
        return NotImplementedError(f"{kernel}: the simulator lacks this instruction\n  {where}")

    def nearest(match: re.Match[str]) -> str:
        at = int(match[1])
        if not regions:
            return hex(at)
        region = min(regions, key=lambda region: max(region.lo - at, at - region.hi, 0))
        element, n_elements = ((place - region.lo) // region.element_size for place in (at, region.hi))
        return f"element {element} of the {n_elements} behind {region.name}"

    text = re.sub(r"\{region (\d+)\}", lambda match: regions[int(match[1])].name, report.error.decode())
    text = re.sub(r"\{address (\d+)\}", nearest, text) + f"\n  at {where}"
    if report.other_pc >= 0:
        text += f"\n  and {program.ops[report.other_pc].where}"
    return DeviceError(f"{kernel}: {text}")


def words(values: Sequence[int]) -> C.Array[C.c_uint64]:
    return (C.c_uint64 * len(values))(*values)


def count_registers(cubin: bytes) -> int:
    """How many registers ptxas gave each thread. The PTX has virtual ones only."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        usage = subprocess.check_output([knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    return int(re.findall(r"REG:(\d+)", usage)[0])


class Launcher:
    """Triton makes one per compiled kernel and calls it for each launch."""

    def __init__(self, src: Any, metadata: Any) -> None:
        self.signature, self.metadata = src.signature, metadata

    def __call__(self, x: int, y: int, z: int, _stream: int, program: Program, *rest: Any) -> None:
        if x * y * z == 0 or counts.dry:
            return
        name, n_warps = self.metadata.name, self.metadata.num_warps
        if max(y, z) > 65535:
            raise DeviceError(f"{name}: grid {(x, y, z)} is past CUDA's limit")
        values, regions = flatten(self.signature, rest[4:])  # metadata and hooks come first
        values += [0] * (len(program.params) - len(values)) + [x, y, z, 32 * n_warps]
        values += program.constants[len(program.params) + len(LAUNCH_CONSTANTS) :]
        bounds = [word for r in regions for word in (r.lo, r.hi, r.element_size.bit_length() - 1)]
        report, timed = Report(), any(watched.timed for watched in counts.watching)
        code = program.code, program.n_regs, words(values), len(values)
        shape = (C.c_uint32 * 3)(x, y, z), n_warps, self.metadata.shared, words(bounds), len(regions)
        resident = timing.resident_programs(n_warps, program.n_machine_registers) if timed else RESIDENT
        mode = Mode(PATIENCE, resident, next(SEEDS), CHECK_RACES and not timed, timed)
        profile = np.zeros(len(program.ops), np.uint64)
        if engine().launch(*code, *shape, mode, C.byref(report), C.c_void_p(profile.ctypes.data)):
            raise explain(name, report, program, regions)
        kernel_ran(name, report, touched(regions))
        for watched in counts.watching:
            if watched.timed:
                watched.add_profile(name, program, profile, timing.model_us(report) - timing.LAUNCH_US)


class Driver(DriverBase):
    launcher_cls = Launcher

    def __init__(self) -> None:
        self.utils = self
        self.ptx_of: dict[bytes, str] = {}

    def load_binary(self, name: str, cubin: bytes, shared: int, device: int) -> tuple[Any, Program, int, int, int]:
        return name, Program(self.ptx_of.pop(cubin), count_registers(cubin)), 0, 0, 1024

    def unload_module(self, module: Any) -> None:
        pass

    def get_device_properties(self, device: int) -> dict[str, int]:
        # 64 KiB is what the smallest supported card (sm_75) offers.
        return {
            "max_shared_mem": 65536,
            "multiprocessor_count": timing.MULTIPROCESSORS,
            "max_num_regs": 65536,
            "warpSize": 32,
        }

    @classmethod
    def is_active(cls) -> bool:
        return True

    def map_python_to_cpp_type(self, ty: str) -> str:
        raise NotImplementedError

    def get_benchmarker(self) -> Any:
        raise NotImplementedError("the simulator has no clock to autotune against")

    def get_current_target(self) -> GPUTarget:
        return GPUTarget("cuda", 80, 32)

    def get_active_torch_device(self) -> torch.device:
        return torch.device("cpu")

    def get_current_device(self) -> int:
        return 0

    def get_current_stream(self, device: int) -> int:
        return 0
