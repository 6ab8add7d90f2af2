"""How kernels are declared and launched."""

import copy
import functools
import inspect
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import torch
import triton
import triton.language as tl

from ... import gpu_policy

# A member of a tuple argument: a tensor on the host, and a pointer to its data in the kernel.
Buffer: TypeAlias = tl.tensor

Grid: TypeAlias = int | tuple[int, ...]

LANES = tl.constexpr(256)  # the threads of a program, unless its kernel asks for another number
_MAX_ROWS = 2**15  # along one axis of a grid
# Without a limit, ptxas spills registers to raise occupancy, and with a higher limit it takes more than it needs. This
# one lets a multiprocessor hold 512 threads.
_MAX_REGISTERS = 128
ALL_REGISTERS = 255  # the hardware's limit for one thread
_INTERPRETED_MULTIPROCESSORS = 108  # the interpreter has no device, and takes an A100's
_MAX_SMALL_BYTES = 2**31 - 1
_NO_HOOKS = None, None, None  # what they are told of a launch, and the hooks before and after it


def _current_target() -> Any:
    return triton.runtime.driver.active.get_current_target()


@functools.cache
def _multiprocessors_of(device: int) -> int:
    return triton.runtime.driver.active.utils.get_device_properties(device)["multiprocessor_count"]


def count_multiprocessors() -> int:
    """Counts the multiprocessors of the current device, which is where kernels are launched.

    On AMD, these are compute units.
    """
    if triton.knobs.runtime.interpret:
        return _INTERPRETED_MULTIPROCESSORS
    return _multiprocessors_of(triton.runtime.driver.active.get_current_device())


class Kernel:
    """An entry point, launched as `kernel[n_programs](*args)`. No length, offset or alignment makes it compile anew.

    Triton does specialise on the members of a tuple. So tuples hold whole tensors, and never integers or slices.
    """

    def __init__(self, function: Callable[..., None], n_threads: int, max_registers: int) -> None:
        parameters = inspect.signature(function).parameters.values()
        names = [p.name for p in parameters if p.annotation is not tl.constexpr]
        self.function = triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)
        self._n_threads = n_threads
        self._max_registers = max_registers

    @functools.cached_property
    def _options(self) -> dict[str, int]:
        """Returns the compiler's options.

        A program has the same number of threads whatever the width of a warp, which is 64 on most of AMD's GPUs.

        That matters because a tile with fewer lanes than threads is loaded more than once, and the copies of a value
        that others are changing may disagree.
        """
        if triton.knobs.runtime.interpret:
            return {}
        target = _current_target()
        # A fused multiply-add rounds once where the CPU rounds twice.
        options = {"num_warps": max(1, self._n_threads // target.warp_size), "enable_fp_fusion": False}
        if target.backend == "cuda":
            options["maxnreg"] = self._max_registers
        return options

    def with_registers(self, max_registers: int) -> "Kernel":
        """The same entry point with another register limit, for the specialisations that would otherwise spill."""
        other = copy.copy(self)
        other._max_registers = max_registers
        return other

    def __getitem__(self, grid: Grid) -> Callable[..., Any]:
        return functools.partial(self.function[grid if isinstance(grid, tuple) else (grid,)], **self._options)


def kernel(
    n_threads: int = LANES.value, max_registers: int = _MAX_REGISTERS
) -> Callable[[Callable[..., None]], Kernel]:
    return lambda function: Kernel(function, n_threads, max_registers)


def _list_large(values: Iterable[object]) -> tuple[object, ...]:
    """Tells for each tensor, those in tuples too, whether its storage is beyond 32-bit offsets."""
    return tuple(
        _list_large(value) if isinstance(value, tuple) else value.untyped_storage().size() > _MAX_SMALL_BYTES
        for value in values
        if isinstance(value, (tuple, torch.Tensor))
    )


def _has_hooks() -> bool:
    """Whether a profiler watches launches. Triton keeps its hooks in chains, unless one was assigned outright."""
    enter = triton.knobs.runtime.launch_enter_hook
    leave = triton.knobs.runtime.launch_exit_hook
    return bool(getattr(enter, "calls", enter) or getattr(leave, "calls", leave))


class CachedLauncher:
    """Launches a compiled kernel directly. That skips Triton's dispatch, which is most of a launch's cost on the host.

    The first launch compiles it, so every later one must be on the same device and have the same types. Triton's AMD
    backend also specialises on which tensors are under 2 GiB, so there it keeps a kernel for each such combination.
    """

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._in_order = operator.itemgetter(*kernel.function.arg_names)
        self._forms: dict[tuple[object, ...], Any] = {}  # None under the interpreter
        self._is_on_amd = not triton.knobs.runtime.interpret and _current_target().backend == "hip"

    def __call__(self, grid: int | tuple[int, int, int], **arguments: object) -> None:
        values = self._in_order(arguments)
        large = _list_large(values) if self._is_on_amd else ()
        sizes = grid if isinstance(grid, tuple) else (grid, 1, 1)
        if (compiled := self._forms.get(large)) is None:
            self._forms[large] = self._kernel[grid](**arguments)
        elif _has_hooks():
            compiled[sizes](*values)
        else:
            driver = triton.runtime.driver.active
            stream = driver.get_current_stream(driver.get_current_device())
            compiled.run(*sizes, stream, compiled.function, compiled.packed_metadata, *_NO_HOOKS, *values)


@functools.cache
def cached_launcher(kernel: Kernel, device: torch.device, *form: torch.dtype | bool) -> CachedLauncher:
    """A launcher that all callers share. `form` must determine the types of all arguments, and the constants."""
    return CachedLauncher(kernel)


def work_budget(n_programs: int) -> int:
    """The items that each program may process in one launch, for kernels whose running time has no other bound."""
    return gpu_policy.ITEMS_PER_LAUNCH // -(-n_programs // count_multiprocessors())


def rows_grid(n_workers: int, n_rows: int) -> tuple[int, int, int]:
    """A launch grid with `n_workers` programs for each row. It may have extra rows, so kernels check `row_number`."""
    return n_workers, min(n_rows, _MAX_ROWS), -(-n_rows // _MAX_ROWS)


@triton.jit
def row_number() -> tl.tensor:
    return tl.program_id(2).to(tl.int64) * tl.num_programs(1) + tl.program_id(1)
