"""SIMD building blocks, chosen for the CPU that compiles the kernel. Numba keeps a cache for each kind of CPU.

They only compare and move values, so no result depends on the instruction set.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

WORD = ir.IntType(64)
MAX_WORDS = 8
_HALF = ir.IntType(32)
_PERMUTATIONS = {8: "llvm.x86.avx512.permvar.si.512", 4: "llvm.x86.avx2.permd"}

_BLOCK = 4  # the vectors that are ranked at a time
MAX_LANES = 2 * _BLOCK * MAX_WORDS  # the 32-bit codes in one such block of vectors


def count_words(context: Any) -> int:
    """The 64-bit words in a vector: 8 with AVX-512, 4 with AVX2, and 0 where the kernels stay scalar."""
    _, _, features = context.codegen().magic_tuple()
    offered = features.split(",")
    return MAX_WORDS if "+avx512f" in offered else 4 if "+avx2" in offered else 0


@intrinsic
def vector_words(_: Any) -> Any:
    """Returns `count_words` as a compile-time constant of a kernel, so that the code for other CPUs is dropped."""
    return types.int64(), lambda context, builder, signature, args: WORD(count_words(context))


def _at(builder: Any, pointer: Any, index: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), kind.as_pointer())


def load_vector(builder: Any, pointer: Any, index: Any, element: Any, n_lanes: int) -> Any:
    kind = ir.VectorType(element, n_lanes)
    return builder.load(_at(builder, pointer, index, kind), align=1)


def store_vector(builder: Any, pointer: Any, index: Any, vector: Any) -> None:
    builder.store(vector, _at(builder, pointer, index, vector.type), align=1)


def shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_HALF, len(lanes))(lanes))


def repeat(builder: Any, values: list[Any], n_lanes: int) -> Any:
    """A vector of `n_lanes` that cycles through these values."""
    vector = ir.VectorType(values[0].type, len(values))(None)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _HALF(lane))
    return shuffle(builder, vector, [lane % len(values) for lane in range(n_lanes)])


def as_bits(builder: Any, flags: Any) -> Any:
    """A word with a bit for each lane of a comparison."""
    return builder.zext(builder.bitcast(flags, ir.IntType(flags.type.count)), WORD)


def _list_permutations(n_words: int) -> bytes:
    """The lookup table of `move_last`: for each bit mask of words, a permutation of 32-bit halves."""
    is_chosen = np.arange(2**n_words)[:, None] >> np.arange(n_words) & 1
    return is_chosen.repeat(2, 1).argsort(1, kind="stable").astype(np.uint8).tobytes()


def move_last(context: Any, builder: Any, vector: Any, bits: Any) -> Any:
    """A stable partition of one vector: the words whose bit is set move behind the others."""
    n_words = vector.type.count
    halves = ir.VectorType(_HALF, 2 * n_words)
    table = context.insert_const_bytes(builder.module, _list_permutations(n_words), f"permutations_{n_words}")
    order = load_vector(builder, table, builder.mul(bits, WORD(halves.count)), ir.IntType(8), halves.count)
    permute = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(halves, [halves, halves]), _PERMUTATIONS[n_words]
    )
    moved = builder.call(permute, [builder.bitcast(vector, halves), builder.zext(order, halves)])
    return builder.bitcast(moved, vector.type)


def _count_block(builder: Any, columns: list[Any], n: Any, own: list[Any]) -> Any:
    """Counts, for each lane of the vectors `own`, how many of the `n` items are less."""
    kind = own[0].type
    total = cgutils.alloca_once_value(builder, kind(None))
    with cgutils.for_range(builder, n) as loop:
        item = [repeat(builder, [builder.load(builder.gep(column, [loop.index]))], kind.count) for column in columns]
        is_less = builder.icmp_signed("<", item[0], own[0])
        if len(columns) > 1:
            is_tied = builder.icmp_signed("==", item[0], own[0])
            is_less = builder.or_(is_less, builder.and_(is_tied, builder.icmp_signed("<", item[1], own[1])))
        builder.store(builder.sub(builder.load(total), builder.sext(is_less, kind)), total)
    return builder.load(total)


@intrinsic
def count_lesser(_: Any, columns: Any, n: Any, counts: Any) -> Any:
    """Ranks a few items by comparing all pairs, without a branch: `counts[i]` gets the number that are less than i.

    `columns` points to their codes, and optionally to keys that break ties. All arrays have integers of one width, and
    are read or written in whole blocks, so they need padding.
    """
    element = WORD if counts.dtype.bitwidth == WORD.width else cgutils.int32_t

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = cgutils.unpack_tuple(builder, args[0])
        n_lanes = _BLOCK * max(count_words(context), 1) * WORD.width // element.width
        with cgutils.for_range_slice(builder, WORD(0), args[1], WORD(n_lanes)) as (first, _):
            own = [load_vector(builder, pointer, first, element, n_lanes) for pointer in pointers]
            store_vector(builder, args[2], first, _count_block(builder, pointers, args[1], own))
        return context.get_dummy_value()

    return types.void(columns, types.int64, counts), generate
