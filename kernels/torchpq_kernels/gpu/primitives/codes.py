"""Codes: signed integers that sort like the priorities. -0.0 gets the code of 0.0, and NaN gets the largest."""

import numpy as np
import triton
import triton.language as tl


def float_bits(x: float) -> int:
    """The bit pattern of a float64. Kernels take that, because Triton would round a float argument to float32."""
    return int(np.float64(x).view(np.int64))


@triton.jit
def largest(DTYPE: tl.constexpr) -> tl.tensor:
    return tl.full((), (1 << (DTYPE.primitive_bitwidth - 1)) - 1, DTYPE)


@triton.jit
def smallest(DTYPE: tl.constexpr) -> tl.tensor:
    return -largest(DTYPE) - 1


@triton.jit
def to_unsigned(x: tl.tensor) -> tl.tensor:
    return x.to(tl.uint32 if x.dtype.primitive_bitwidth == 32 else tl.uint64, bitcast=True)


@triton.jit
def to_bits(x: tl.tensor) -> tl.tensor:
    return x.to(tl.int32 if x.dtype.primitive_bitwidth == 32 else tl.int64, bitcast=True)


@triton.jit
def encode(x: tl.tensor) -> tl.tensor:
    code = to_bits(x)
    if x.dtype.is_floating():
        code = tl.where(x != x, largest(code.dtype), tl.where(code < 0, smallest(code.dtype) - code, code))
    return code


@triton.jit
def decode(code: tl.tensor, DTYPE: tl.constexpr) -> tl.tensor:
    if DTYPE.is_floating():
        code = tl.where(code < 0, -code | smallest(code.dtype), code)
    return code.to(DTYPE, bitcast=True)


@triton.jit
def reverse_order(x: tl.tensor, largest_first: tl.tensor) -> tl.tensor:
    """Maps priorities so that their order is reversed, if `largest_first`. The map is its own inverse."""
    return tl.where(largest_first != 0, 0 - x if x.dtype.is_floating() else ~x, x)


@triton.jit
def padding(DTYPE: tl.constexpr) -> tl.tensor:
    """The priority of a row that holds no entry."""
    return tl.full((), float("inf"), DTYPE) if DTYPE.is_floating() else largest(DTYPE)


@triton.jit
def to_code(priority: tl.tensor, largest_first: tl.tensor) -> tl.tensor:
    """The code under which the best priority comes first."""
    return encode(reverse_order(priority, largest_first))


@triton.jit
def as_priority(code: tl.tensor, present: tl.tensor, largest_first: tl.tensor, DTYPE: tl.constexpr) -> tl.tensor:
    """The inverse of `to_code` where `present`, and elsewhere the worst priority."""
    return reverse_order(tl.where(present, decode(code, DTYPE), padding(DTYPE)), largest_first)


@triton.jit
def bound_code(bound: tl.tensor, bounded: tl.tensor, largest_first: tl.tensor) -> tl.tensor:
    """The largest code within the priority that `bound` points to. Unless `bounded`, it is not read, and all are."""
    code = to_code(tl.load(bound, mask=bounded != 0, other=0), largest_first)
    return tl.where(bounded != 0, code, largest(code.dtype))
