"""The first pass of a push, which changes nothing: it finds the entries that may enter their queues, its survivors.

A vector compares each block of priorities with the threshold, in their own dtype and at their own strides. If a queue
has many more survivors than it can hold, a selection cuts them back to its capacity, and gives a tighter threshold.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from ...queue_layout import SIZE
from ..primitives.codes import MAX_CODE, from_code, to_code
from ..primitives.native import (
    Array,
    Number,
    Pointer,
    cmov,
    count_trailing_zeros,
    data_ptr,
    inline,
    jit,
    pointer_at,
    prefetch,
    row_ptr,
)
from ..primitives.vectors import WORD, as_bits, count_words, load_vector, repeat
from .queues import RingArrays

BLOCK = 64  # the priorities that are compared at a time
_MIN_WORDS = 4  # of a vector; LLVM splits it where the CPU's are shorter
_AHEAD = 512  # the prefetch distance along a row
_COLUMNS_AHEAD = 2  # and in transposed priorities
_PREFETCH_STEP = 16  # a cache line of float32

# The columns of `groups`, which has a row for each queue that a push reaches.
QUEUE = 0
START = 1  # of its survivors
N_SURVIVORS = 2
N_OFFERED = 3  # its entries under the mask; the insertion sets this to 0
LIMIT = 4  # the largest code that may enter
N_COLUMNS = 5

# Each survivor's code and its column in the push, and `groups`.
SurvivorArrays = tuple[Array, Array, Array]
TileArrays = tuple[Array, Array, Array]  # the codes and columns of a tile of transposed queues, and their thresholds


class _Strided(NamedTuple):
    """A matrix whose rows are contiguous."""

    first: Pointer
    stride: int
    extent: int  # the elements from its first to its last


class _Found(NamedTuple):
    """Room for one queue's survivors, which stay in order of arrival."""

    codes: Array
    columns: Array
    start: int


def count_room(n_offered: int, capacity: int) -> int:
    """The survivors of one queue that are gathered before a cut, with those of one more block."""
    return min(n_offered, max(2 * capacity, BLOCK)) + BLOCK


def _load(context: Any, builder: Any, pointer: Any, index: Any, stored: Any, dtype: Any, n_lanes: int) -> Any:
    """A vector of priorities as `dtype`. Numba lacks half floats: int16 stands for bfloat16, and uint16 for float16."""
    vector = load_vector(builder, pointer, index, context.get_value_type(stored), n_lanes)
    if stored == dtype:
        return vector
    floats = ir.VectorType(ir.FloatType(), n_lanes)
    if stored == types.uint16:
        vector = builder.fpext(builder.bitcast(vector, ir.VectorType(ir.HalfType(), n_lanes)), floats)
    else:
        words = ir.VectorType(ir.IntType(32), n_lanes)
        vector = builder.bitcast(builder.shl(builder.zext(vector, words), words([16] * n_lanes)), floats)
    return vector if dtype == types.float32 else builder.fpext(vector, ir.VectorType(ir.DoubleType(), n_lanes))


@intrinsic
def _load_priority(_: Any, priorities: Any, index: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _load(context, builder, args[0], args[1], priorities.dtype, like.dtype, n_lanes=1)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return like.dtype(priorities, types.int64, like), generate


@intrinsic(prefer_literal=True)
def _compare_block(_: Any, priorities: Any, index: Any, threshold: Any, largest: Any) -> Any:
    """A bit mask of the priorities that may beat a threshold: a number, or a pointer to one for each lane.

    A float passes if it is better, or if either is NaN. An integer passes if it is no worse.
    """
    dtype = getattr(threshold, "dtype", threshold)

    def compare_vector(context: Any, builder: Any, args: Any, first: int, n_lanes: int) -> Any:
        vector = _load(context, builder, args[0], builder.add(args[1], WORD(first)), priorities.dtype, dtype, n_lanes)
        if dtype == threshold:
            thresholds = repeat(builder, [args[2]], n_lanes)
        else:
            thresholds = load_vector(builder, args[2], WORD(first), vector.type.element, n_lanes)
        best, other = (thresholds, vector) if largest.literal_value else (vector, thresholds)
        if isinstance(dtype, types.Float):
            return as_bits(builder, builder.fcmp_unordered("<", best, other))
        return as_bits(builder, builder.icmp_signed("<=", best, other))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        n_lanes = max(count_words(context), _MIN_WORDS) * WORD.width // dtype.bitwidth
        bits = WORD(0)
        for first in range(0, BLOCK, n_lanes):
            bits = builder.or_(bits, builder.shl(compare_vector(context, builder, args, first, n_lanes), WORD(first)))
        return bits

    return types.int64(priorities, types.int64, threshold, largest), generate


@inline
def _as_strided(priorities: Array) -> _Strided:
    n_rows, n_columns = priorities.shape
    stride = priorities.strides[0] // priorities.itemsize
    return _Strided(data_ptr(priorities), stride, (n_rows - 1) * stride + n_columns)


@inline
def _find_candidates(priorities: _Strided, index: int, n: int, threshold: Number, largest: bool, ahead: int) -> int:
    """Does `_compare_block` for the first `n` priorities from `index`. Near the end of the array, all of them pass."""
    for lane in range(0, BLOCK, _PREFETCH_STEP):
        prefetch(priorities.first, index + ahead + lane)
    bits = -1
    if index + BLOCK <= priorities.extent and largest:
        bits = _compare_block(priorities.first, index, threshold, largest=True)
    elif index + BLOCK <= priorities.extent:
        bits = _compare_block(priorities.first, index, threshold, largest=False)
    return bits if n >= BLOCK else bits & (1 << n) - 1


@inline
def _limit_before(code: int) -> int:
    """The largest code that beats this one. At the least of all codes it lets ties through, for a merge to drop."""
    return max(code, -MAX_CODE) - 1


@inline
def _find_limit(rings: RingArrays, queue: int, largest: bool) -> int:
    codes, _, counts, worst, _, _ = rings
    has_room = row_ptr(counts, queue)[SIZE] < codes.shape[1]
    return MAX_CODE if has_room else _limit_before(to_code(data_ptr(worst)[queue], largest))


@inline
def _as_threshold(limit: int, like: Array, largest: bool) -> Number:
    """What `_compare_block` needs in order to pass every code up to `limit`. The largest code is that of NaN."""
    top = MAX_CODE >> (8 - like.itemsize) * 8
    is_float = like.dtype.type(0.5) != 0
    return from_code(max(min(limit, top - is_float) + is_float, -top - 1), like, largest)


@inline
def _is_offered(mask: Array, queue: int, column: int) -> bool:
    """Tells whether the mask lets an entry in. An empty one lets all in."""
    n_rows, n_columns = mask.shape
    return n_rows == 0 or mask[min(queue, n_rows - 1), min(column, n_columns - 1)]


@inline
def _count_offered(mask: Array, queue: int, n_columns: int) -> int:
    if len(mask) == 0:
        return n_columns
    row = mask[min(queue, len(mask) - 1)]
    n = 0
    for i in range(len(row)):
        n += data_ptr(row)[i]
    return n if len(row) > 1 else n * n_columns


@inline
def _select(found: _Found, n: int, k: int) -> Number:
    """A code that exactly `k` of `n` survivors are up to; or if ties allow none, the k-th. It bisects their range."""
    codes = pointer_at(found.codes, found.start)
    lo = hi = codes[0]
    for i in range(n):
        lo = min(lo, codes[i])
        hi = max(hi, codes[i])
    while lo < hi:
        middle = found.codes.dtype.type((lo >> 1) + (hi >> 1) + (lo & hi & 1))
        count = np.int32(0)
        for i in range(n):
            count = np.int32(count + (codes[i] <= middle))
        if count == k:
            return np.int64(middle)
        lo = cmov(count < k, found.codes.dtype.type(middle + 1), lo)
        hi = cmov(count < k, hi, middle)
    return np.int64(lo)


@inline
def _cut(found: _Found, n: int, capacity: int) -> int:
    """Keeps the best `capacity` of `n` survivors, and of ties the first. Returns a code that none of them exceeds."""
    codes = pointer_at(found.codes, found.start)
    columns = pointer_at(found.columns, found.start)
    worst = _select(found, n, capacity)
    n_ties_left = capacity
    for i in range(n):
        n_ties_left -= codes[i] < worst
    n_kept = 0
    for i in range(n):
        code = codes[i]
        codes[n_kept] = code
        columns[n_kept] = columns[i]
        n_ties_left -= code == worst
        n_kept += (code < worst) | ((code == worst) & (n_ties_left >= 0))
    return worst


@inline
def _note(found: _Found, n: int, code: int, column: int) -> None:
    data_ptr(found.codes)[found.start + n] = code
    data_ptr(found.columns)[found.start + n] = column


@inline
def _set_group(group: Pointer, queue: int, start: int, n_survivors: int, n_offered: int) -> None:
    group[QUEUE] = queue
    group[START] = start
    group[N_SURVIVORS] = n_survivors
    group[N_OFFERED] = n_offered


@jit
def filter_rows(
    rings: RingArrays,
    priorities: Array,
    mask: Array,
    largest: bool,
    queues: tuple[int, int],
    out: SurvivorArrays,
) -> bool:
    """Filters this range of rows, each of which is contiguous. Returns whether it met a NaN."""
    codes, columns, groups = out
    like = rings[3]
    capacity = rings[0].shape[1]
    n_columns = priorities.shape[1]
    max_found = max(2 * capacity, BLOCK)
    rows = _as_strided(priorities)
    has_nan = False
    start = 0
    for queue in range(*queues):
        first = queue * rows.stride
        found = _Found(codes, columns, start)
        limit = _find_limit(rings, queue, largest)
        threshold = _as_threshold(limit, like, largest)
        n = 0
        for block in range(0, n_columns, BLOCK):
            bits = _find_candidates(rows, first + block, n_columns - block, threshold, largest, _AHEAD)
            while bits:
                column = block + count_trailing_zeros(bits)
                bits &= bits - 1
                priority = _load_priority(data_ptr(priorities), first + column, like)
                code = to_code(priority, largest)
                is_offered = _is_offered(mask, queue, column)
                _note(found, n, code, column)
                n += is_offered & (code <= limit)
                has_nan |= is_offered & (priority != priority)
            if n >= max_found:
                limit = _limit_before(_cut(found, n, capacity))
                threshold = _as_threshold(limit, like, largest)
                n = capacity
        if n > capacity:
            _cut(found, n, capacity)
            n = capacity
        _set_group(row_ptr(groups, queue - queues[0]), queue, start, n, _count_offered(mask, queue, n_columns))
        start += n
    return has_nan


@inline
def _set_limit(group: Pointer, limit: int, thresholds: Array, lane: int, width: int, largest: bool) -> None:
    """Sets a queue's threshold in the tile.

    A tile that is narrower than a block repeats its thresholds along the block.
    """
    group[LIMIT] = limit
    for at in range(lane, max(width, BLOCK), width):
        thresholds[at] = _as_threshold(limit, thresholds, largest)


@inline
def _filter_tile(
    priorities: Array, mask: Array, largest: bool, capacity: int, groups: Array, tile_arrays: TileArrays
) -> bool:
    """Scans the adjacent queues of these groups, whose survivors go to its arrays. Returns whether it met a NaN."""
    codes, columns, thresholds = tile_arrays
    n_columns = len(priorities)
    width = len(groups)
    first = groups[0, QUEUE]
    rows = _as_strided(priorities)
    stride = rows.stride
    step = max(BLOCK // width, 1) if stride == width else 1  # the columns that fit one block
    ahead = max(_COLUMNS_AHEAD * stride, _AHEAD)
    has_nan = False
    for column in range(0, n_columns, step):
        index = column * stride + first
        n_lanes = width * min(step, n_columns - column)
        for block in range(0, n_lanes, BLOCK):
            bits = _find_candidates(rows, index + block, n_lanes - block, pointer_at(thresholds, block), largest, ahead)
            while bits:
                lane = block + count_trailing_zeros(bits)
                bits &= bits - 1
                priority = _load_priority(data_ptr(priorities), index + lane, thresholds)
                n_later: Number = np.uint32(lane) // np.uint32(width) if step > 1 else np.uint32(0)
                lane -= n_later * width
                group = row_ptr(groups, lane)
                found = _Found(codes[lane], columns[lane], 0)
                code = to_code(priority, largest)
                is_offered = _is_offered(mask, first + lane, column + n_later)
                _note(found, group[N_SURVIVORS], code, column + n_later)
                group[N_SURVIVORS] += is_offered & (code <= group[LIMIT])
                has_nan |= is_offered & (priority != priority)
                if group[N_SURVIVORS] == max(2 * capacity, BLOCK):
                    worst = _cut(found, group[N_SURVIVORS], capacity)
                    _set_limit(group, _limit_before(worst), thresholds, lane, width, largest)
                    group[N_SURVIVORS] = capacity
    return has_nan


@jit
def filter_columns(
    rings: RingArrays,
    priorities: Array,
    mask: Array,
    largest: bool,
    queues: tuple[int, int],
    out: SurvivorArrays,
    tile_arrays: TileArrays,
) -> bool:
    """Does `filter_rows` for priorities that come transposed, as `[K, B]`.

    The vector then runs across a tile of queues.
    """
    codes, columns, groups = out
    tile_codes, tile_columns, thresholds = tile_arrays
    capacity = rings[0].shape[1]
    max_width = len(tile_codes)
    has_nan = False
    start = 0
    for first in range(queues[0], queues[1], max_width):
        tile = groups[first - queues[0] : first - queues[0] + max_width]
        for lane in range(len(tile)):
            _set_group(tile[lane], first + lane, 0, 0, _count_offered(mask, first + lane, len(priorities)))
            _set_limit(tile[lane], _find_limit(rings, first + lane, largest), thresholds, lane, len(tile), largest)
        has_nan |= _filter_tile(priorities, mask, largest, capacity, tile, tile_arrays)
        for lane in range(len(tile)):
            found = _Found(tile_codes[lane], tile_columns[lane], 0)
            if tile[lane, N_SURVIVORS] > capacity:
                _cut(found, tile[lane, N_SURVIVORS], capacity)
                tile[lane, N_SURVIVORS] = capacity
            for i in range(tile[lane, N_SURVIVORS]):
                _note(_Found(codes, columns, start), i, found.codes[i], found.columns[i])
            tile[lane, START] = start
            start += tile[lane, N_SURVIVORS]
    return has_nan


@inline
def _count_groups(
    rings: RingArrays, priorities: Array, index: Array, mask: Array, largest: bool, groups: Array, numbers: Pointer
) -> tuple[int, bool]:
    """Makes the groups, and counts their survivors. Returns the number of groups, and whether it met a fault."""
    n_groups = 0
    has_fault = False
    for i in range(len(index)):
        queue = data_ptr(index)[i]
        priority = data_ptr(priorities)[i]
        if _is_offered(mask, 0, i):
            is_in_range = 0 <= queue < len(rings[2])
            has_fault |= (priority != priority) | (not is_in_range)
            if is_in_range:
                if numbers[queue] == 0:
                    _set_group(groups[n_groups], queue, 0, 0, 0)
                    groups[n_groups, LIMIT] = _find_limit(rings, queue, largest)
                    n_groups += 1
                    numbers[queue] = n_groups
                group = row_ptr(groups, numbers[queue] - 1)
                group[N_OFFERED] += 1
                group[N_SURVIVORS] += to_code(priority, largest) <= group[LIMIT]
    return n_groups, has_fault


@jit
def filter_indexed(
    rings: RingArrays,
    priorities: Array,
    index: Array,
    mask: Array,
    largest: bool,
    out: SurvivorArrays,
    group_numbers: Array,
) -> tuple[int, bool]:
    """Sorts the survivors by queue, by counting. Returns the number of groups, and whether it met a fault."""
    codes, columns, groups = out
    numbers = data_ptr(group_numbers)
    n_groups, has_fault = _count_groups(rings, priorities, index, mask, largest, groups, numbers)
    start = 0
    for group in groups[:n_groups]:
        group[START] = start
        start += group[N_SURVIVORS]
        group[N_SURVIVORS] = 0
    for i in range(len(index)):
        queue = data_ptr(index)[i]
        if _is_offered(mask, 0, i) and 0 <= queue < len(group_numbers):
            words = row_ptr(groups, numbers[queue] - 1)
            code = to_code(data_ptr(priorities)[i], largest)
            if code <= words[LIMIT]:
                _note(_Found(codes, columns, words[START]), words[N_SURVIVORS], code, i)
                words[N_SURVIVORS] += 1
    capacity = rings[0].shape[1]
    for group in groups[:n_groups]:
        numbers[group[QUEUE]] = 0
        if group[N_SURVIVORS] > capacity:
            _cut(_Found(codes, columns, group[START]), group[N_SURVIVORS], capacity)
            group[N_SURVIVORS] = capacity
    return n_groups, has_fault
