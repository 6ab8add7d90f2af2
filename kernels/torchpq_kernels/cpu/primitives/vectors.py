"""Vector code, chosen for the machine that a kernel is compiled on. Numba keeps a cache for each kind of machine.

No result depends on the choice: vectors only compare and move.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

WORD = ir.IntType(64)
MOST_WORDS = 8
_HALF = ir.IntType(32)
_PERMUTATIONS = {8: "llvm.x86.avx512.permvar.si.512", 4: "llvm.x86.avx2.permd"}


def count_words(context: Any) -> int:
    """Of a vector: 8 with AVX-512, 4 with AVX2, and 0 where the kernels stay scalar."""
    _, _, features = context.codegen().magic_tuple()
    offered = features.split(",")
    return MOST_WORDS if "+avx512f" in offered else 4 if "+avx2" in offered else 0


@intrinsic
def vector_words(_: Any) -> Any:
    """`count_words` in a kernel. It is a constant there, so the code for other machines is dropped."""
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
    """A vector of these values, over and over."""
    vector = ir.VectorType(values[0].type, len(values))(None)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _HALF(lane))
    return shuffle(builder, vector, [lane % len(values) for lane in range(n_lanes)])


def as_bits(builder: Any, flags: Any) -> Any:
    """A word with a bit for each lane of a comparison."""
    return builder.zext(builder.bitcast(flags, ir.IntType(flags.type.count)), WORD)


def _list_permutations(n_words: int) -> bytes:
    """For each set of words, the order of their halves that puts those words last."""
    is_chosen = np.arange(2**n_words)[:, None] >> np.arange(n_words) & 1
    return is_chosen.repeat(2, 1).argsort(1, kind="stable").astype(np.uint8).tobytes()


def move_last(context: Any, builder: Any, vector: Any, bits: Any) -> Any:
    """The vector of words, with those that have their bit set after the others."""
    n_words = vector.type.count
    halves = ir.VectorType(_HALF, 2 * n_words)
    table = context.insert_const_bytes(builder.module, _list_permutations(n_words), f"permutations_{n_words}")
    order = load_vector(builder, table, builder.mul(bits, WORD(halves.count)), ir.IntType(8), halves.count)
    permute = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(halves, [halves, halves]), _PERMUTATIONS[n_words]
    )
    moved = builder.call(permute, [builder.bitcast(vector, halves), builder.zext(order, halves)])
    return builder.bitcast(moved, vector.type)
