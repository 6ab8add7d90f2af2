"""The first pass of a push, which changes no queue: it finds the entries that may enter, its survivors.

The filter reads the priorities once, at their own strides, and leaves a bitmap with a bit for each, in order.
"""

import triton
import triton.language as tl

from ...queue_layout import Rings
from ..primitives.codes import reverse_order
from ..primitives.launch import ALL_REGISTERS, kernel
from ..primitives.merge import count_before
from ..primitives.phases import TILE
from .queues import FIRST, N_COLUMNS, N_COUNTS, N_ENTRIES, QUEUE, SAW_NAN, SIZE, load_priorities

WORD_BITS = tl.constexpr(32)
_N_THREADS = 128
_FILTER_REGISTERS = 96


@triton.constexpr_function
def tile_shape(is_transposed: bool) -> tuple[int, int]:
    """The queues in a program's tile, and the words of the bitmap that it makes for each."""
    return (32, 4) if is_transposed else (1, 64)


@triton.jit
def count_bits(words: tl.tensor) -> tl.tensor:
    """The set bits of each word. The compiler makes one instruction of this."""
    x = words.to(tl.uint32)
    x -= x >> 1 & 0x55555555
    x = (x & 0x33333333) + (x >> 2 & 0x33333333)
    return (((x + (x >> 4)) & 0x0F0F0F0F) * 0x01010101 >> 24).to(tl.int32)


@kernel(_N_THREADS, _FILTER_REGISTERS)
def filter_kernel(
    rings: Rings,
    n_queues: tl.tensor,
    capacity: tl.tensor,
    priorities: tl.tensor,
    n_columns: tl.tensor,
    stride: tl.int64,
    mask: tl.tensor,
    masked: tl.tensor,
    mask_row_stride: tl.int64,
    mask_column_stride: tl.int64,
    largest_first: tl.tensor,
    launch_number: tl.int64,
    bitmap: tl.tensor,
    IS_TRANSPOSED: tl.constexpr,
) -> None:
    """Sets a bit for each priority that beats its queue's threshold.

    `stride` is that of the axis that is not contiguous. A NaN survives, and is reported.
    """
    N_ROWS: tl.constexpr = tile_shape(IS_TRANSPOSED)[0]
    N_WORDS: tl.constexpr = tile_shape(IS_TRANSPOSED)[1]
    n_words = tl.cdiv(n_columns, WORD_BITS)
    n_tiles = tl.cdiv(n_words, N_WORDS)
    row = (tl.program_id(0) // n_tiles).to(tl.int64) * N_ROWS + tl.arange(0, N_ROWS)[:, None, None]
    word = tl.program_id(0) % n_tiles * N_WORDS + tl.arange(0, N_WORDS)[None, :, None]
    bit = tl.arange(0, WORD_BITS)[None, None, :]
    column = word * WORD_BITS + bit
    is_offered = (row < n_queues) & (column < n_columns)
    at = priorities + row + column * stride if IS_TRANSPOSED else priorities + row * stride + column
    priority = load_priorities(at, is_offered, rings.worst)
    has_room = tl.load(rings.counts + row * N_COUNTS + SIZE, mask=row < n_queues, other=0) < capacity
    worst = tl.load(rings.worst + row, mask=row < n_queues, other=0)
    if masked:
        flags = mask.to(tl.pointer_type(tl.uint8)) + row * mask_row_stride + column * mask_column_stride
        is_offered = tl.load(flags, mask=is_offered, other=0) != 0
    is_rejected = ~has_room & (reverse_order(priority, largest_first) >= reverse_order(worst, largest_first))
    bits = tl.sum(tl.where(is_offered & ~is_rejected, 1 << bit, 0), 2, keep_dims=True)
    tl.store(bitmap + row * n_words + word, bits, mask=(row < n_queues) & (word < n_words))
    has_nan = tl.max((is_offered & (priority != priority)).to(tl.int32)) > 0
    tl.atomic_max(rings.words + SAW_NAN, launch_number, mask=has_nan, sem="relaxed")


wide_filter_kernel = filter_kernel.with_registers(ALL_REGISTERS)  # for queues of 64-bit priorities


@kernel()
def groups_kernel(queues: tl.tensor, n: tl.tensor, n_queues: tl.tensor, groups: tl.tensor) -> None:
    """Finds the runs in the `n` sorted `queues` of an indexed push.

    There is a group for each queue or for each entry, whichever are fewer. Of a run's entries, the first has the run.
    """
    number = tl.program_id(0) * TILE + tl.arange(0, TILE)
    exists = number < tl.minimum(n, n_queues)
    queue = tl.where(n < n_queues, tl.load(queues + number, mask=exists, other=0), number)
    first = count_before(queues, n, queue, WITH_TIES=False)
    end = count_before(queues, n, queue, WITH_TIES=True)
    has_run = (queue >= 0) & (queue < n_queues) & ((n >= n_queues) | (first == number))
    columns = groups + number.to(tl.int64) * N_COLUMNS
    tl.store(columns + QUEUE, tl.where(has_run, queue, 0), mask=exists)
    tl.store(columns + FIRST, first, mask=exists)
    tl.store(columns + N_ENTRIES, tl.where(has_run, end - first, 0), mask=exists)
