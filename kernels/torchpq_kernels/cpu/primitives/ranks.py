"""Ranks of a few items, by comparing all pairs. That has no branch to mispredict."""

from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic

from .vectors import MOST_WORDS, WORD, count_words, load_vector, repeat, store_vector

_BLOCK = 4  # the vectors that are ranked at a time
MOST_LANES = 2 * _BLOCK * MOST_WORDS  # of a block of 32-bit codes


def _count_block(builder: Any, columns: list[Any], n: Any, own: list[Any]) -> Any:
    """For each lane of the vectors `own`, how many of the `n` items are less."""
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
    """Writes to `counts`, for each of `n` items, how many are less. `columns` has their codes, and maybe keys for ties.

    All are pointers to integers of one width, and are read or written in whole blocks.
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
