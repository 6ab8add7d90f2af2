"""A stable sample sort, which can skip unflagged items, and reads its size from the device.

A short input takes one pass, a rank sort that compares each item with all the others. That is more work than a radix
sort does, but it spreads over the whole device. For a longer input, a sample is drawn and sorted in that way, and its
items become the splitters of buckets of a few dozen. Four more passes count the buckets, scan their sizes, scatter the
items, and rank-sort each bucket. Ties are broken by position, so equal values spread over buckets as distinct ones do.

If only the smallest items are wanted, the last two passes handle only their buckets.
"""

import math
from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ... import gpu_policy
from .codes import encode, largest, smallest
from .launch import LANES, Buffer
from .phases import TILE, count_workers, even_share, scan

# The passes over a long input.
_SAMPLE = tl.constexpr(0)  # draws the sample
_RANK = tl.constexpr(1)  # sorts it
_COUNT = tl.constexpr(2)  # finds each item's bucket
_SCAN = tl.constexpr(3)  # finds where the buckets start
_FILL = tl.constexpr(4)  # moves the items there
_FINISH = tl.constexpr(5)  # sorts each bucket

_ROWS = tl.constexpr(math.isqrt(LANES.value))  # the items that a worker ranks against all others at a time
_COLUMNS = tl.constexpr(2)  # the others that a lane loads at a time
_SUMMED = tl.constexpr(1024)  # the buckets whose sizes are added at a time
SLICES = tl.constexpr(4)  # the lanes that share an item's comparisons within its bucket
_AT_ONCE = tl.constexpr(4)  # the comparisons within a bucket whose loads overlap
_GOLDEN_RATIO = tl.constexpr(0x9E3779B9)  # the fractional part of the golden ratio, in 32 bits
_MIN_STRIDE_BITS = tl.constexpr(3)
_RANKED_BYTES = tl.constexpr(gpu_policy.RANKED_BYTES)

# The layout of `counts`. The buckets' sizes begin at `_SIZES`, and their cursors follow the sizes.
_N_SORTED = tl.constexpr(0)  # the number of items that are not skipped
_N_WANTED_BUCKETS = tl.constexpr(1)
_N_FILLED = tl.constexpr(2)  # the number of items in the wanted buckets
_SIZES = tl.constexpr(3)
_SPARE_COUNTS = tl.constexpr(_SIZES.value + 4)  # words beyond the two that each bucket needs


class SortInput(NamedTuple):
    """The first `n` items of `data`. If there are `flags` and `flagged` is true, only those with an odd flag count."""

    data: Buffer
    flags: Buffer | None
    flagged: tl.tensor
    n: tl.tensor


class SortBuffers(NamedTuple):
    """A sort's buffers. Their first halves end up with the result, and their second halves hold the buckets."""

    codes: Buffer
    order: Buffer  # where each item stood in the input
    buckets: Buffer  # each item's bucket, in input order; in the second half, in bucket order
    counts: Buffer  # begins with the number of items


def new_sort_buffers(capacity: int, dtype: torch.dtype, device: torch.device, n_rows: int = 1) -> SortBuffers:
    """Allocates buffers for sorting up to `capacity` items in all, as `n_rows` separate rows."""
    n_counts = 2 * (capacity >> _MIN_STRIDE_BITS.value) + n_rows * _SPARE_COUNTS.value
    return SortBuffers(
        codes=torch.empty(2 * capacity, dtype=dtype, device=device),
        order=torch.empty(2 * capacity, dtype=torch.int32, device=device),
        buckets=torch.empty(2 * capacity, dtype=torch.int32, device=device),
        counts=torch.empty(n_counts, dtype=torch.int32, device=device),
    )


def count_sorters(n: int, max_workers: int | None = None) -> int:
    """The workers that a sort of up to `n` items can use."""
    return 1 if n <= gpu_policy.MAX_ONE_PROGRAM_SORT else count_workers(n, _ROWS.value, max_workers)


def sort_with_torch(codes: torch.Tensor, mask: torch.Tensor | None) -> SortBuffers:
    """The same result by PyTorch's radix sort, which is faster on a long input."""
    codes, order = codes.sort(stable=True)
    if mask is None:
        counts = order.new_full((1,), len(codes), dtype=torch.int32)
    else:
        masked_last = (~mask[order]).argsort(stable=True)
        codes = codes[masked_last]
        order = order[masked_last]
        counts = mask.sum(0, keepdim=True, dtype=torch.int32)
    return SortBuffers(codes, order.int(), buckets=counts, counts=counts)


@triton.jit
def buffers_of_row(buffers: SortBuffers, start: tl.tensor, row: tl.tensor) -> SortBuffers:
    """The buffers of one of many sorts, whose items begin at `start` among those of all."""
    counts = buffers.counts + 2 * (start >> _MIN_STRIDE_BITS) + row * _SPARE_COUNTS
    return SortBuffers(buffers.codes + 2 * start, buffers.order + 2 * start, buffers.buckets + 2 * start, counts)


@triton.jit
def count_sorted(buffers: SortBuffers) -> tl.tensor:
    return tl.load(buffers.counts + _N_SORTED)


@triton.jit
def _load_items(items: SortInput, i: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The codes of these items, and whether each takes part. One that is skipped gets the largest code."""
    present = i < items.n
    code = encode(tl.load(items.data + i, mask=present, other=0))
    if items.flags is not None:
        present &= tl.load(items.flags + i, mask=present & (items.flagged != 0), other=1) & 1 != 0
    return tl.where(present, code, largest(code.dtype)), present


@triton.jit
def sample_position(i: tl.tensor, stride: tl.tensor) -> tl.tensor:
    """A position in stride `i`, at an offset that varies so that a periodic input cannot bias the sample."""
    return i * stride + tl.umulhi(i.to(tl.uint32) * _GOLDEN_RATIO, stride.to(tl.uint32)).to(tl.int32)


@triton.jit
def draw_sample(items: SortInput, stride: tl.tensor, sample: tl.tensor, worker: tl.tensor) -> None:
    """Samples one code from each stride."""
    n_samples = tl.cdiv(items.n, stride)
    for start in range(worker * LANES, n_samples, tl.num_programs(0) * LANES):
        i = start + tl.arange(0, LANES)
        code, _ = _load_items(items, tl.where(i < n_samples, sample_position(i, stride), items.n))
        tl.store(sample + i, code, mask=i < n_samples)


@triton.jit
def _rank_rows(items: SortInput, start: tl.tensor, out: SortBuffers) -> None:
    """Ranks `_ROWS` items, the rows, against all items, the columns, and writes them to their sorted positions.

    A column that precedes the rows wins a tie, so it is compared with its code minus one, and each pair takes a single
    comparison. Ties among the rows themselves are counted first, with a lane for each pair.
    """
    lane = tl.arange(0, LANES)
    row = lane // _ROWS
    peer = lane % _ROWS
    code, present = _load_items(items, start + row)
    peer_code, peer_present = _load_items(items, start + peer)
    loses_tie = peer_present & (peer_code == code) & (peer < row)
    rows = tl.arange(0, _ROWS)
    n_ahead = (loses_tie[None, :] & (row[None, :] == rows[:, None])).to(tl.int32)
    row_codes = tl.gather(peer_code, rows, 0)
    n_ahead_of_all = tl.zeros((_COLUMNS, LANES), tl.int32)  # preceding columns that have the smallest code
    n_present = tl.zeros((_COLUMNS, LANES), tl.int32)
    for first in range(0, items.n, _COLUMNS * LANES):
        column = first + tl.arange(0, _COLUMNS)[:, None] * LANES + lane[None, :]
        other, counted = _load_items(items, column)
        wins_ties = counted & (column < start)
        n_ahead_of_all += wins_ties & (other == smallest(code.dtype))
        other -= wins_ties.to(code.dtype)  # the smallest code wraps round to the largest, and so is not counted again
        n_ahead += tl.sum((other[None, :, :] < row_codes[:, None, None]).to(tl.int32), 1)
        n_present += counted
    rank = tl.gather(tl.sum(n_ahead + tl.sum(n_ahead_of_all, 0)[None, :], 1), row, 0)
    tl.store(out.codes + rank, code, mask=present & (peer == 0))
    tl.store(out.order + rank, start + row, mask=present & (peer == 0))
    if start == 0:
        tl.store(out.counts + _N_SORTED, tl.sum(n_present))


@triton.jit
def sort_by_ranking(items: SortInput, out: SortBuffers, worker: tl.tensor) -> None:
    """Does the worker's share of a sort in one pass."""
    for start in range(worker * _ROWS, tl.maximum(items.n, 1), tl.num_programs(0) * _ROWS):
        _rank_rows(items, tl.cast(start, tl.int32), out)


@triton.jit
def precedes(code: tl.tensor, position: tl.tensor, other_code: tl.tensor, other_position: tl.tensor) -> tl.tensor:
    return (code < other_code) | ((code == other_code) & (position < other_position))


@triton.jit
def _clear_buckets(n_buckets: tl.tensor, out: SortBuffers, worker: tl.tensor) -> None:
    for start in range(worker * LANES, n_buckets, tl.num_programs(0) * LANES):
        i = start + tl.arange(0, LANES)
        tl.store(out.counts + _SIZES + i, 0, mask=i < n_buckets)


@triton.jit
def _count_buckets(items: SortInput, stride: tl.tensor, out: SortBuffers, worker: tl.tensor) -> None:
    """Counts the buckets. An item's bucket is the number of splitters before it, or -1 if it is skipped."""
    for start in range(worker * LANES, items.n, tl.num_programs(0) * LANES):
        i = start + tl.arange(0, LANES)
        code, present = _load_items(items, i)
        stride_index = i // stride
        bucket = tl.zeros((LANES,), tl.int32)
        n_left = tl.cdiv(items.n, stride)
        while n_left > 0:
            n_skipped = (n_left + 1) >> 1
            probe = bucket + (n_skipped - 1)
            is_past = precedes(tl.load(out.codes + probe), tl.load(out.order + probe), code, stride_index)
            bucket += tl.where(is_past, n_skipped, 0)
            n_left -= n_skipped
        tl.atomic_add(out.counts + _SIZES + bucket, 1, mask=present, sem="relaxed")
        tl.store(out.buckets + i, tl.where(present, bucket, -1), mask=i < items.n)


@triton.jit
def _scan_buckets(n_buckets: tl.tensor, n_wanted: tl.tensor, out: SortBuffers, worker: tl.tensor) -> None:
    """Sets each bucket's cursor to its start."""
    sizes = out.counts + _SIZES
    lo, hi = even_share(n_buckets, worker)
    if lo < hi:
        earlier = tl.zeros((_SUMMED,), tl.int32)
        for first in range(0, lo, _SUMMED):
            before = first + tl.arange(0, _SUMMED)
            earlier += tl.load(sizes + before, mask=before < lo, other=0)
        n_items = tl.sum(earlier)
        for first in range(lo, hi, TILE):
            bucket = first + tl.arange(0, TILE)
            size = tl.load(sizes + bucket, mask=bucket < hi, other=0)
            start, n_items = scan(size, n_items)
            tl.store(sizes + n_buckets + bucket, start, mask=bucket < hi)
            is_last = (start < n_wanted) & ((start + size >= n_wanted) | (bucket == n_buckets - 1)) & (bucket < hi)
            tl.store(out.counts + _N_WANTED_BUCKETS + 0 * bucket, bucket + 1, mask=is_last)
            tl.store(out.counts + _N_FILLED + 0 * bucket, start + size, mask=is_last)
        tl.store(out.counts + _N_SORTED, n_items, mask=hi == n_buckets)


@triton.jit
def _fill_buckets(items: SortInput, n_buckets: tl.tensor, out: SortBuffers, worker: tl.tensor) -> None:
    """Scatters the items of the wanted buckets, which advances each one's cursor to its end."""
    cursors = out.counts + _SIZES + n_buckets
    n_wanted_buckets = tl.load(out.counts + _N_WANTED_BUCKETS)
    for start in range(worker * LANES, items.n, tl.num_programs(0) * LANES):
        i = start + tl.arange(0, LANES)
        bucket = tl.load(out.buckets + i, mask=i < items.n, other=-1)
        code = encode(tl.load(items.data + i, mask=i < items.n, other=0))
        wanted = (bucket >= 0) & (bucket < n_wanted_buckets)
        position = items.n + tl.atomic_add(cursors + bucket, 1, mask=wanted, sem="relaxed")
        tl.store(out.codes + position, code, mask=wanted)
        tl.store(out.order + position, i, mask=wanted)
        tl.store(out.buckets + position, bucket, mask=wanted)


@triton.jit
def count_ahead(
    codes: tl.tensor, order: tl.tensor, size: tl.tensor, max_size: tl.tensor, code: tl.tensor, origin: tl.tensor
) -> tl.tensor:
    """An item's rank in its bucket, which begins at the pointers `codes` and `order`. Distinct codes need no order.

    `SLICES` neighbouring lanes have the same item, and each compares it with a part of the bucket.
    """
    ITEMS: tl.constexpr = LANES // SLICES
    n_ahead = tl.zeros((LANES,), tl.int32)
    slice_index = tl.arange(0, LANES) % SLICES
    for done in range(0, max_size, _AT_ONCE * SLICES):
        member = done + tl.arange(0, _AT_ONCE)[:, None] * SLICES + slice_index[None, :]
        inside = member < size[None, :]
        others = tl.load(codes[None, :] + member, mask=inside)
        if order is None:
            is_ahead = others < code[None, :]
        else:
            is_ahead = precedes(others, tl.load(order[None, :] + member, mask=inside), code[None, :], origin[None, :])
        n_ahead += tl.sum((inside & is_ahead).to(tl.int32), 0)
    n_ahead = tl.sum(tl.reshape(n_ahead, (ITEMS, SLICES)), 1)
    return tl.reshape(tl.broadcast_to(n_ahead[:, None], (ITEMS, SLICES)), (LANES,))


@triton.jit
def _rank_in_buckets(n: tl.tensor, n_buckets: tl.tensor, out: SortBuffers, worker: tl.tensor) -> None:
    """Rank-sorts each bucket."""
    ITEMS: tl.constexpr = LANES // SLICES
    lane = tl.arange(0, LANES)
    slice_index = lane % SLICES
    codes = out.codes + n
    order = out.order + n
    n_filled = tl.load(out.counts + _N_FILLED)
    for start in range(worker * ITEMS, n_filled, tl.num_programs(0) * ITEMS):
        i = start + lane // SLICES
        filled = i < n_filled
        bucket = tl.load(out.buckets + n + i, mask=filled, other=0)
        code = tl.load(codes + i, mask=filled, other=0)
        origin = tl.load(order + i, mask=filled, other=0)
        size = tl.load(out.counts + _SIZES + bucket, mask=filled, other=0)
        first = tl.load(out.counts + _SIZES + n_buckets + bucket, mask=filled, other=0) - size
        rank = first + count_ahead(codes + first, order + first, size, tl.max(size), code, origin)
        tl.store(out.codes + rank, code, mask=filled & (slice_index == 0))
        tl.store(out.order + rank, origin, mask=filled & (slice_index == 0))


@triton.jit
def _choose_stride(n: tl.tensor, CODE: tl.constexpr) -> tl.tensor:
    """The sampling stride: 1 for a rank sort, or else a power of two near the cube root of n.

    That balances the cost of sorting the sample against that of sorting the buckets.
    """
    PAIRS_PER_WORKER: tl.constexpr = _RANKED_BYTES * 8 // CODE.primitive_bitwidth
    n_bits = (n.to(tl.float32).to(tl.int32, bitcast=True) >> 23) - 127
    is_short = n.to(tl.int64) * n <= tl.num_programs(0) * PAIRS_PER_WORKER
    return tl.where(is_short, 1, 1 << tl.maximum((n_bits + 1) // 3, _MIN_STRIDE_BITS))


@triton.jit
def sort_pass(
    items: SortInput, n_wanted: tl.tensor, out: SortBuffers, index: tl.tensor, worker: tl.tensor
) -> tl.tensor:
    """The worker's part of pass `index`. Returns whether it was the last, which sorts the `n_wanted` smallest."""
    stride = _choose_stride(items.n, out.codes.dtype.element_ty)
    n_samples = tl.cdiv(items.n, stride)
    n_buckets = n_samples + 1
    sample = out.codes + items.n
    if (stride == 1) | (index == _RANK):
        address = tl.where(stride == 1, items.data.to(tl.int64), sample.to(tl.int64))
        data = address.to(sample.dtype)  # AMD's compiler fails on a choice between two pointers
        sort_by_ranking(SortInput(data, items.flags, tl.where(stride == 1, items.flagged, 0), n_samples), out, worker)
    elif index <= _SAMPLE:  # a chain of `==` would become a jump table, which the simulator lacks
        _clear_buckets(n_buckets, out, worker)
        draw_sample(items, stride, sample, worker)
    elif index <= _COUNT:
        _count_buckets(items, stride, out, worker)
    elif index <= _SCAN:
        _scan_buckets(n_buckets, n_wanted, out, worker)
    elif index <= _FILL:
        _fill_buckets(items, n_buckets, out, worker)
    else:
        _rank_in_buckets(items.n, n_buckets, out, worker)
    return (stride == 1) | (index == _FINISH)
