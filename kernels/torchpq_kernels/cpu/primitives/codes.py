"""Codes: int64 values that sort in the same order as the priorities. -0.0 gets the code of 0.0, and NaN the largest."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from .native import Array, Number, inline

MAX_CODE = 2**63 - 1


@intrinsic
def encode(_: Any, priority: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        code = args[0]
        if isinstance(priority, types.Float):
            word = ir.IntType(priority.bitwidth)
            top = word(2 ** (priority.bitwidth - 1) - 1)
            bits = builder.bitcast(code, word)
            sign = builder.ashr(bits, word(priority.bitwidth - 1))
            signed = builder.sub(builder.xor(builder.and_(bits, top), sign), sign)
            code = builder.select(builder.fcmp_unordered("uno", code, code), top, signed)
        return builder.sext(code, ir.IntType(64))

    return types.int64(priority), generate


@intrinsic
def decode(_: Any, code: Any, like: Any) -> Any:
    """The priority with this code, in the dtype of the array `like`."""
    dtype = like.dtype

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(dtype.bitwidth)
        bits = builder.trunc(args[0], word)
        if isinstance(dtype, types.Float):
            negative = builder.or_(builder.neg(bits), word(-(2 ** (dtype.bitwidth - 1))))
            bits = builder.select(builder.icmp_signed("<", bits, word(0)), negative, bits)
        return builder.bitcast(bits, context.get_value_type(dtype))

    return dtype(types.int64, like), generate


@intrinsic
def reverse_order(_: Any, priority: Any, largest_first: Any) -> Any:
    """Maps priorities so that their order is reversed, if `largest_first`. The map is its own inverse."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x = args[0]
        reversed_value = builder.fsub(x.type(0), x) if isinstance(priority, types.Float) else builder.not_(x)
        return builder.select(args[1], reversed_value, x)

    return priority(priority, types.boolean), generate


@intrinsic
def padding(_: Any, like: Any) -> Any:
    """The largest priority in the dtype of the array `like`, which marks a row that holds no entry."""
    dtype = like.dtype
    value = math.inf if isinstance(dtype, types.Float) else dtype.maxval
    return dtype(like), lambda context, builder, signature, args: context.get_constant(dtype, value)


@inline
def to_code(priority: Number, largest_first: bool) -> int:
    """The code under which the best priority comes first."""
    return encode(reverse_order(priority, largest_first))


@inline
def from_code(code: int, like: Array, largest_first: bool) -> Number:
    """The inverse of `to_code`, in the dtype of the array `like`."""
    return reverse_order(decode(np.int64(code), like), largest_first)


@inline
def bound_code(bounds: Array, row: int, largest_first: bool) -> int:
    """The largest code within a row's bound. There is a bound for each row, one for all rows, or none."""
    return to_code(bounds[min(row, len(bounds) - 1)], largest_first) if len(bounds) else MAX_CODE
