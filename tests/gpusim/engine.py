"""Builds and loads the C++ engine in `cpp/`, and mirrors the structures that it shares with Python."""

import ctypes as C
import functools
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

PLAIN, COLLECTIVE, BRANCH, BARRIER, EXIT = range(5)  # an instruction's flow
SHARED, SIGNED, ATOMIC, ACQUIRE, RELEASE, TRANS, AGGREGATED, WIDE, FENCE, BLOCK_SCOPE = (
    1 << i for i in range(10)
)  # flags
NO_REG = 2**31 - 1
SHARED_WINDOW = 1 << 60  # where shared memory lies among generic addresses


class Ins(C.Structure):
    _fields_ = [
        ("run", C.c_void_p),
        ("offset", C.c_int64),
        *((name, C.c_int32) for name in ("flow", "guard", "negate", "nd", "ns")),
        ("d", C.c_int32 * 8),
        ("s", C.c_int32 * 10),
        *((name, C.c_int32) for name in ("aux", "flags", "target", "latency")),
    ]


class Mode(C.Structure):
    """How a launch runs."""

    _fields_ = [
        ("patience", C.c_uint64),  # warp instructions without a change to memory that count as a hang
        ("resident", C.c_int32),  # programs that run at once
        ("seed", C.c_uint32),
        ("check_races", C.c_bool),
        ("timed", C.c_bool),
        ("in_order", C.c_bool),  # whether programs start in order of their numbers, and not shuffled
    ]


class Report(C.Structure):
    _fields_ = [
        *((name, C.c_uint64) for name in ("instructions", "sectors_read", "sectors_written", "atomics", "barriers")),
        *((name, C.c_uint64) for name in ("cycles", "busiest_word", "l2_sectors", "dram_sectors", "atomic_sectors")),
        ("pc", C.c_int64),
        ("other_pc", C.c_int64),
        ("error", C.c_char * 400),
    ]


@functools.cache
def engine() -> C.CDLL:
    """Builds the engine once per machine and loads it."""
    source = Path(__file__).with_name("cpp") / "engine.cpp"
    text = b"".join(path.read_bytes() for path in sorted(source.parent.iterdir()))
    name = f"gpusim-{os.getuid()}-{hashlib.sha256(text).hexdigest()[:16]}.so"
    built = Path(tempfile.gettempdir(), name)
    if not built.exists():
        partial = f"{built}.{os.getpid()}"
        flags = ["-O3", "-march=native", "-std=c++17", "-ffp-contract=off", "-fno-strict-aliasing"]
        flags.append("-ftls-model=initial-exec")  # every instruction reads a thread-local
        subprocess.run(["g++", *flags, "-shared", "-fPIC", source, "-o", partial], check=True)
        os.replace(partial, built)
    library = C.CDLL(str(built))
    library.find_handler.restype = C.c_void_p
    library.touched_ranges.restype = C.c_uint64
    return library


def empty_l2() -> None:
    """The model's L2 cache otherwise keeps what earlier timed launches touched."""
    engine().empty_l2()


@functools.cache
def handler(name: str) -> int | None:
    return engine().find_handler(name.encode())
