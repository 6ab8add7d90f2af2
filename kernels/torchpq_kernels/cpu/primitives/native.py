"""The decorators that compile kernels, and the LLVM intrinsics that Numba does not offer."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.extending import intrinsic, overload, register_jitable

from .compile_notice import CompileNotice
from .disk_cache import version_cache_files

Array: TypeAlias = np.ndarray[Any, Any]
# Numba's types, which mypy cannot follow.
Pointer: TypeAlias = Any
Number: TypeAlias = Any
F = TypeVar("F", bound=Callable[..., object])
R = TypeVar("R")

_UNSIGNED = {np.dtype(np.int32): np.dtype(np.uint32), np.dtype(np.int64): np.dtype(np.uint64)}
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

event.register("numba:compile", CompileNotice())


def jit(function: F) -> F:
    """Compiles without reference counting, and caches on disk wherever there is a place to write."""
    try:
        compiled = numba.njit(function, cache=True, nogil=True, **_OPTIONS)
    except RuntimeError:
        return numba.njit(function, nogil=True, **_OPTIONS)
    version_cache_files(compiled)
    return compiled


def inline(function: F) -> F:
    """Compiles a helper that only kernels call."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


@intrinsic
def noinline(_: Any) -> Any:
    """Keeps the calling `jit` function from being inlined.

    Otherwise LLVM hoists its vector constants into scalar callers, where they lower some CPUs' clock by a quarter.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.function.attributes.discard("alwaysinline")  # Numba passes that on from a caller
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.void(), generate


def jitable(function: F) -> F:
    """A helper that both kernels and Python call."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def dispatch_on_type(choices: dict[type, Callable[..., R]]) -> Callable[..., R]:
    """An overloaded helper: at compile time, the class of its first argument, a named tuple, selects the function."""

    def chosen(first: object, *rest: object) -> R:
        raise TypeError("only kernels can call this")

    @overload(chosen, jit_options={"forceinline": True, **_OPTIONS}, strict=False)
    def choose(first: Any, *rest: object) -> Callable[..., object]:
        function = choices[first.instance_class]
        return lambda first, *rest: function(first, *rest)

    return chosen


def as_unsigned(tensor: torch.Tensor) -> Array:
    """The tensor as an array. Integers are viewed as unsigned, so that a sum past int64 compares as too large."""
    array = tensor.numpy()
    return array.view(_UNSIGNED[array.dtype]) if array.dtype in _UNSIGNED else array


@intrinsic
def data_ptr(_: Any, array: Any) -> Any:
    """A pointer to a contiguous array's data. Indexing it skips the test for negative indices."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def pointer_at(_: Any, array: Any, index: Any) -> Any:
    """Returns `data_ptr(array)`, advanced by `index` elements. That is cheaper than a slice."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])

    return types.CPointer(array.dtype)(array, types.int64), generate


@inline
def row_ptr(matrix: Array, row: int) -> Pointer:
    return pointer_at(matrix, row * matrix.shape[1])


@intrinsic
def prefetch(_: Any, pointer: Any, index: Any) -> Any:
    """Starts loading `pointer[index]` into the cache. Any address is allowed."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(builder.gep(args[0], [args[1]]), cgutils.voidptr_t)
        builder.call(function, [address, int32(0), int32(3), int32(1)])
        return context.get_dummy_value()

    return types.void(pointer, types.int64), generate


@intrinsic
def memmove(_: Any, pointer: Any, to: Any, start: Any, n: Any) -> Any:
    """Does `pointer[to : to + n] = pointer[start : start + n]`, where the two may overlap."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target, source = (builder.gep(args[0], [index]) for index in args[1:3])
        cgutils.raw_memmove(builder, target, source, args[3], pointer.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.void(pointer, types.int64, types.int64, types.int64), generate


@intrinsic
def memcpy(_: Any, target: Any, to: Any, source: Any, start: Any, n: Any) -> Any:
    """Does `target[to : to + n] = source[start : start + n]`, where the two are apart."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = builder.gep(args[0], [args[1]]), builder.gep(args[2], [args[3]])
        cgutils.raw_memcpy(builder, *pointers, args[4], target.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.void(target, types.int64, source, types.int64, types.int64), generate


@intrinsic
def memcpy_bytes(_: Any, target: Any, source: Any, n: Any) -> Any:
    """Copies `n` bytes from one address to another."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = (builder.inttoptr(address, cgutils.voidptr_t) for address in args[:2])
        cgutils.raw_memcpy(builder, *pointers, args[2], 1)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), generate


@intrinsic(prefer_literal=True)
def stack_alloc(_: Any, n: Any) -> Any:
    """A pointer to a constant number of words on the stack."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once(builder, ir.IntType(64), size=n.literal_value, zfill=False)

    return types.CPointer(types.int64)(n), generate


@intrinsic
def atomic_min(_: Any, pointer: Any, index: Any, value: Any) -> Any:
    """Atomically lowers `pointer[index]` to `value`, and returns whether it changed. Neither may be negative."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(pointer.dtype.bitwidth)
        bits = builder.bitcast(args[2], word)
        address = builder.bitcast(builder.gep(args[0], [args[1]]), word.as_pointer())
        return builder.icmp_unsigned("<", bits, builder.atomic_rmw("umin", address, bits, "monotonic"))

    return types.boolean(pointer, types.int64, pointer.dtype), generate


def _opaque(builder: Any, value: Any) -> Any:
    """The same integer, in a form that the optimiser cannot see through."""
    return builder.asm(ir.FunctionType(value.type, [value.type]), "", "=r,0", [value], side_effect=False)


@intrinsic
def cmov(_: Any, condition: Any, yes: Any, no: Any) -> Any:
    """Computes `yes if condition else no` as a conditional move.

    x86 has none for floats, so those are moved as integers.
    """
    kind = types.unliteral(yes)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        choices = args[1:]
        if isinstance(kind, types.Float):
            choices = [_opaque(builder, builder.bitcast(value, ir.IntType(kind.bitwidth))) for value in choices]
        chosen = builder.select(args[0], *choices)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return builder.bitcast(chosen, args[1].type)

    return kind(types.boolean, kind, kind), generate


@intrinsic
def count_trailing_zeros(_: Any, bits: Any) -> Any:
    """The position of the lowest set bit."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.int64(types.int64), generate


@inline
def mix64(x: Number) -> Number:
    """A 64-bit hash: the finaliser of SplitMix64 (Steele, Lea and Flood), without its last shift."""
    h = np.uint64(x)
    h = (h ^ (h >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    return (h ^ (h >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)


@inline
def fast_range(hashed: Number, n: int) -> Number:
    """Maps a hash to `[0, n)` by a multiplication of its upper 32 bits, which is cheaper than a modulo."""
    return np.int64(((np.uint64(hashed) >> np.uint64(32)) * np.uint64(n)) >> np.uint64(32))
