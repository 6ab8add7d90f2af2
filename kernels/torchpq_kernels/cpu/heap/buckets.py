"""Partitions and sorts a bucket, which is a range of an array of entries. The smallest entries end up last.

An entry is a code and a key, side by side in a flat array. In an array of the shape `[n, 1]`, an entry is one word,
which is treated as a code with the key 0, and all are distinct. Numba compiles each kernel for either layout.
"""

from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic

from ... import cpu_policy
from ..primitives.native import (
    Array,
    Pointer,
    cmov,
    count_trailing_zeros,
    data_ptr,
    inline,
    jit,
    memcpy,
    noinline,
    stack_alloc,
)
from ..primitives.vectors import (
    MAX_WORDS,
    WORD,
    as_bits,
    count_lesser,
    count_words,
    load_vector,
    move_last,
    repeat,
    store_vector,
    vector_words,
)

_PACKED = 2  # the number of dimensions of an array of one-word entries
_BLOCK = 4  # the vectors that are read at a time
_BUFFERED_WORDS = 3 * _BLOCK * MAX_WORDS
_EVEN_BITS = 0x55  # a bit mask of the words in a vector that hold codes
_MAX_RANK_SORT = 64  # the most entries that are sorted by comparing all pairs


@inline
def words_of(entries: Array) -> int:
    return 1 if entries.ndim == _PACKED else 2


@inline
def load(entries: Array, i: int) -> tuple[int, int]:
    if entries.ndim == _PACKED:
        return data_ptr(entries)[i], 0
    return data_ptr(entries)[2 * i], data_ptr(entries)[2 * i + 1]


@inline
def store(entries: Array, i: int, entry: tuple[int, int]) -> None:
    if entries.ndim == _PACKED:
        data_ptr(entries)[i] = entry[0]
    else:
        data_ptr(entries)[2 * i], data_ptr(entries)[2 * i + 1] = entry


@inline
def less(entry: tuple[int, int], other: tuple[int, int]) -> bool:
    return (entry[0] < other[0]) | ((entry[0] == other[0]) & (entry[1] < other[1]))


def _flag_lesser(builder: Any, vector: Any, pivots: Any, has_keys: bool) -> Any:
    """A bit mask of the words that belong to entries less than the pivot."""
    under = as_bits(builder, builder.icmp_signed("<", vector, pivots))
    if not has_keys:
        return under
    tied = as_bits(builder, builder.icmp_signed("==", vector, pivots))
    at_codes = builder.or_(under, builder.and_(tied, builder.lshr(under, WORD(1))))
    return builder.mul(builder.and_(at_codes, WORD(_EVEN_BITS)), WORD(0b11))


@intrinsic(prefer_literal=True)
def _distribute(_: Any, source: Any, start: Any, n_vectors: Any, entries: Any, gap: Any, pivot: Any) -> Any:
    """Partitions vectors into a gap: lesser entries go to its high end, and the others to its low end.

    Returns the gap that remains. Offsets count words. A whole vector is stored at each end, so the gap must have room
    for that.
    """
    has_keys = entries.ndim != _PACKED

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not (n_words := count_words(context)):
            return args[4]
        words = context.make_array(entries)(context, builder, args[3]).data
        low, high = cgutils.unpack_tuple(builder, args[4])
        pivots = repeat(builder, cgutils.unpack_tuple(builder, args[5])[: 1 + has_keys], n_words)
        offsets = [builder.add(args[1], WORD(i * n_words)) for i in range(n_vectors.literal_value)]
        for vector in [load_vector(builder, args[0], offset, WORD, n_words) for offset in offsets]:
            lesser = _flag_lesser(builder, vector, pivots, has_keys)
            moved = move_last(context, builder, vector, lesser)
            store_vector(builder, words, low, moved)
            store_vector(builder, words, builder.sub(high, WORD(n_words)), moved)
            low = builder.add(low, builder.sub(WORD(n_words), builder.ctpop(lesser)))
            high = builder.sub(high, builder.ctpop(lesser))
        return context.make_tuple(builder, signature.return_type, [low, high])

    pair = types.UniTuple(types.int64, 2)
    return pair(source, types.int64, n_vectors, entries, pair, pair), generate


@inline
def _distribute_buffered(
    buffered: Pointer, n_buffered: int, entries: Array, gap: tuple[int, int], pivot: tuple[int, int]
) -> int:
    """Fills the last gap from the buffer. Single entries go first, so that vector stores never partly overlap."""
    width = words_of(entries)
    low, high = gap
    n_whole = n_buffered & -vector_words()
    for at in range(n_whole, n_buffered, width):
        entry = buffered[at], buffered[at + 1] if width > 1 else 0
        is_lesser = less(entry, pivot)
        store(entries, cmov(is_lesser, high - width, low) // width, entry)
        low += width - width * is_lesser
        high -= width * is_lesser
    at = 0
    while at < n_whole:
        low, high = _distribute(buffered, at, 1, entries, (low, high), pivot)
        at += vector_words()
    return low // width


@jit
def _partition_by_vectors(entries: Array, lo: int, hi: int, pivot: tuple[int, int]) -> int:
    """Partitions in place, with SIMD.

    A block from each end is buffered, which opens two gaps. Each further block is read beside the smaller gap.
    """
    noinline()
    words = data_ptr(entries)
    block = _BLOCK * vector_words()
    buffered = stack_alloc(_BUFFERED_WORDS)
    n_buffered = 0
    low = first = lo * words_of(entries)
    high = end = hi * words_of(entries)
    if end - first >= 3 * block:
        memcpy(buffered, 0, words, first, block)
        memcpy(buffered, block, words, end - block, block)
        n_buffered = 2 * block
        first += block
        end -= block
        while end - first >= block:
            from_front = first - low <= high - end
            start = cmov(from_front, first, end - block)
            first += block * from_front
            end -= block - block * from_front
            low, high = _distribute(words, start, _BLOCK, entries, (low, high), pivot)
    memcpy(buffered, n_buffered, words, first, end - first)
    return _distribute_buffered(buffered, n_buffered + end - first, entries, (low, high), pivot)


@inline
def partition(entries: Array, lo: int, hi: int, pivot: tuple[int, int], by_vectors: bool) -> int:
    """Moves the entries that are less than `pivot` to the end of the range, and returns where they begin."""
    if by_vectors and vector_words():
        return _partition_by_vectors(entries, lo, hi, pivot)
    cut = lo
    for i in range(lo, hi):
        entry = load(entries, i)
        store(entries, i, load(entries, cut))
        store(entries, cut, entry)
        cut += 1 - less(entry, pivot)
    return cut


@jit
def _sort_by_ranks(entries: Array, lo: int, hi: int) -> None:
    noinline()
    codes = stack_alloc(_MAX_RANK_SORT)
    keys = stack_alloc(_MAX_RANK_SORT)
    n_lesser = stack_alloc(_MAX_RANK_SORT)
    n = hi - lo
    for i in range(n):
        codes[i], keys[i] = load(entries, lo + i)
    if entries.ndim == _PACKED:
        count_lesser((codes,), n, n_lesser)
    else:
        count_lesser((codes, keys), n, n_lesser)
    free = -1  # a bit mask of the ranks that are not yet taken
    for i in range(n):
        rank = n_lesser[i]
        if entries.ndim != _PACKED:  # equal entries take consecutive ranks
            rank = count_trailing_zeros(free >> rank << rank)
            free ^= 1 << rank
        store(entries, hi - 1 - rank, (codes[i], keys[i]))


@inline
def _sort_by_insertion(entries: Array, lo: int, hi: int) -> None:
    for i in range(lo + 1, hi):
        entry = load(entries, i)
        at = i
        while at > lo and less(load(entries, at - 1), entry):
            store(entries, at, load(entries, at - 1))
            at -= 1
        store(entries, at, entry)


@inline
def max_sorted(entries: Array, by_vectors: bool) -> int:
    """The largest bucket that `sort` takes. A larger one is partitioned first."""
    max_ranked = by_vectors * _MAX_RANK_SORT * vector_words() // MAX_WORDS // words_of(entries)
    return max(cpu_policy.MAX_INSERTION_SORT, max_ranked)


@inline
def sort(entries: Array, lo: int, hi: int, by_vectors: bool) -> None:
    """Sorts at most `max_sorted` entries in descending order."""
    if by_vectors and vector_words():
        _sort_by_ranks(entries, lo, hi)
    else:
        _sort_by_insertion(entries, lo, hi)
