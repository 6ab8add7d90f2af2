"""ExtractMin from a short level in one phase: a sample sort in which no program waits for another.

The sample has a signal for each program but the last, and each program owns the bucket that ends at its signal. It
scans the whole level to count the entries before its bucket and to collect its own, which it then rank-sorts. Others
are still reading the level's kinds, so the new ones go to another buffer.

The scan is most of the work. So a lane loads a group of four signals at a time, with their kinds as one word, and keeps
a flag for each of them in a byte of a word.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..primitives.codes import bound_code, largest, smallest
from ..primitives.launch import LANES, Buffer, kernel
from ..primitives.phases import scan
from ..primitives.sample_sort import SLICES, SortBuffers, count_ahead, precedes, sample_position
from .operations import Extracted, store_extracted
from .signals import GAP, GROUP, SIZE, Signals, extracted, is_entry, load_signals

_FLAGS = tl.constexpr(0x01010101)  # the lowest bit of each byte
_UNROLLED = tl.constexpr(2)  # the tiles of groups whose loads overlap
_BEFORE_SHIFT = tl.constexpr(16)  # the count of entries before a bucket shares a scan with the count of its own


class _Splitter(NamedTuple):
    """The end of a bucket. Ties in code are broken by group, and so by key."""

    code: tl.tensor
    group: tl.tensor


class _Candidates(NamedTuple):
    """The entries that may leave: those up to `max_code` among the level's first `size` signals."""

    level: Signals
    size: tl.tensor
    max_code: tl.tensor


class _Bucket(NamedTuple):
    start: tl.tensor  # the rank of its first entry
    size: tl.tensor


class _Output(NamedTuple):
    rows: Extracted
    k: tl.tensor
    largest_first: tl.tensor
    kinds: Buffer
    remove: tl.tensor


@triton.jit
def _later(code: tl.tensor, group: tl.tensor, other: tl.tensor, other_group: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    is_other = precedes(code, group, other, other_group)
    return tl.where(is_other, other, code), tl.where(is_other, other_group, group)


@triton.jit
def _find_splitters(level: Signals, size: tl.tensor, stride: tl.tensor) -> tuple[_Splitter, _Splitter]:
    """The ends of the previous bucket and of the program's own. `stride` is in groups."""
    CODE: tl.constexpr = level.codes.dtype.element_ty
    n_samples = tl.num_programs(0) - 1
    index = tl.arange(0, LANES)
    is_sample = (index < n_samples) & (index * stride * GROUP < size)
    positions = tl.minimum(sample_position(index, stride * GROUP), size - 1)
    codes = tl.load(level.codes + positions, mask=is_sample, other=0)
    is_last = tl.program_id(0) == n_samples
    position = tl.minimum(sample_position(tl.program_id(0), stride * GROUP), size - 1)
    own = tl.load(level.codes + position, mask=~is_last, other=largest(CODE))
    end = _Splitter(own, tl.where(is_last, size, position // GROUP))
    is_earlier = is_sample & precedes(codes, positions // GROUP, end.code, end.group)
    earlier = tl.where(is_earlier, codes, smallest(CODE)), tl.where(is_earlier, positions // GROUP, -1)
    code, group = tl.reduce(earlier, 0, _later)
    return _Splitter(code, group), end


@triton.jit
def _load_group(candidates: _Candidates, group: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The first two codes of each group, the other two, and the word of its kinds."""
    level = candidates.level
    inside = group * GROUP < candidates.size
    pair = level.codes + (group * GROUP)[:, None] + tl.arange(0, 2)[None, :]
    kinds = tl.load(level.kinds.to(tl.pointer_type(tl.uint32)) + group, mask=inside, other=0)
    return tl.load(pair, mask=inside[:, None]), tl.load(pair + 2, mask=inside[:, None]), kinds


@triton.jit
def _flag_up_to(codes: tl.tuple, group: tl.tensor, splitter: _Splitter, max_code: tl.tensor) -> tl.tensor:
    """Flags the signals of each group that are neither beyond the splitter nor beyond `max_code`."""
    loses_ties = group > splitter.group
    limit = tl.minimum(splitter.code - loses_ties.to(splitter.code.dtype), max_code)
    flags = tl.zeros(group.shape, tl.uint32)
    for i in tl.static_range(GROUP):
        flags |= tl.where(codes[i] <= limit, 1 << 8 * i, 0).to(tl.uint32)
    return tl.where(loses_ties & (splitter.code == smallest(limit.dtype)), 0, flags)  # the limit has wrapped round


@triton.jit
def _add_bytes(word: tl.tensor) -> tl.tensor:
    return (word * _FLAGS >> 24).to(tl.int32)


@triton.jit
def _scan_level(candidates: _Candidates, previous: _Splitter, end: _Splitter) -> tuple[tl.tensor, ...]:
    """Returns each lane's numbers of entries before the bucket and in it, and a bitmap of the latter.

    Bit `8 * i + t` stands for signal i of the lane's group in tile t.
    """
    n_before = tl.zeros((LANES,), tl.uint32)
    n_members = tl.zeros((LANES,), tl.uint32)
    members = tl.zeros((LANES,), tl.uint32)
    for first in range(0, tl.cdiv(candidates.size, GROUP * LANES), _UNROLLED):
        loaded: tl.tuple = ()
        for offset in tl.static_range(_UNROLLED):
            loaded += (_load_group(candidates, tl.arange(0, LANES) + (first + offset) * LANES),)
        for offset in tl.static_range(_UNROLLED):
            group = tl.arange(0, LANES) + (first + offset) * LANES
            low, high, kinds = loaded[offset]
            first_code, second_code = tl.split(low)
            third_code, fourth_code = tl.split(high)
            codes = first_code, second_code, third_code, fourth_code
            n_beyond = tl.minimum(tl.maximum((group + 1) * GROUP - candidates.size, 0), GROUP - 1)
            entries = kinds & tl.full((), _FLAGS, tl.uint32) >> (8 * n_beyond).to(tl.uint32)
            before = entries & _flag_up_to(codes, group, previous, candidates.max_code)
            within = entries & _flag_up_to(codes, group, end, candidates.max_code) ^ before
            n_before += before
            n_members += within
            members |= within << tl.cast(first + offset, tl.uint32)
    return _add_bytes(n_before), _add_bytes(n_members), members


@triton.jit
def _take_member(members: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The position of the signal that the lowest set bit stands for, and the bitmap without that bit."""
    lowest = members & (0 - members)
    bit = (lowest.to(tl.float32).to(tl.int32, bitcast=True) >> 23) - 127
    return ((bit & 7) * LANES + tl.arange(0, LANES)) * GROUP + (bit >> 3), members ^ lowest


@triton.jit
def _as_word(code: tl.tensor, position: tl.tensor) -> tl.tensor:
    """The code in 64 bits. A shorter one is followed by its position, so that one comparison also breaks ties."""
    return code if code.dtype.primitive_bitwidth == 64 else code.to(tl.int64) << 32 | position


@triton.jit
def _list_members(level: Signals, members: tl.tensor, n_rounds: tl.tensor, at: tl.tensor, scratch: SortBuffers) -> None:
    """Lists the codes and the positions of each lane's members from `at` on."""
    for done in range(n_rounds):
        has_more = members != 0
        i, members = _take_member(members)
        tl.store(scratch.order + at + done, i, mask=has_more)
        tl.store(
            scratch.codes + at + done, _as_word(tl.load(level.codes + i, mask=has_more, other=0), i), mask=has_more
        )


@triton.jit
def _keep_members(level: Signals, members: tl.tensor, n_rounds: tl.tensor, new_kinds: tl.tensor) -> None:
    for _ in range(n_rounds):
        has_more = members != 0
        i, members = _take_member(members)
        tl.store(new_kinds + i, tl.load(level.kinds + i, mask=has_more, other=GAP), mask=has_more)


@triton.jit
def _emit_bucket(level: Signals, bucket: _Bucket, scratch: SortBuffers, out: _Output) -> None:
    """Ranks the listed entries, and writes out those among the best `k`."""
    lane = tl.arange(0, LANES)
    words = scratch.codes + bucket.start
    order = scratch.order + bucket.start
    for first in range(0, bucket.size, LANES // SLICES):
        member = first + lane // SLICES
        inside = member < bucket.size
        i = tl.load(order + member, mask=inside, other=0)
        word = tl.load(words + member, mask=inside, other=0)
        key, code, kind = load_signals(level, i, inside)
        zeros = tl.zeros((LANES,), tl.int32)
        tie_breakers = order + zeros if code.dtype.primitive_bitwidth == 64 else None
        rank = bucket.start + count_ahead(words + zeros, tie_breakers, bucket.size + zeros, bucket.size, word, i)
        writes = inside & (lane % SLICES == 0)
        store_extracted(out.rows, rank, key, code, writes, out.largest_first, writes & (rank < out.k))
        tl.store(out.kinds + i, tl.where(rank < out.k, extracted(kind), kind), mask=writes & (out.remove != 0))


@triton.jit
def _keep_others(candidates: _Candidates, lo: tl.tensor, hi: tl.tensor, new_kinds: tl.tensor) -> None:
    """Copies the kinds of the signals from `lo` to `hi` that are in no bucket."""
    for start in range(lo, hi, LANES):
        i = start + tl.arange(0, LANES)
        _, code, kind = load_signals(candidates.level, i, i < hi)
        is_candidate = (i < candidates.size) & is_entry(kind) & (code <= candidates.max_code)
        tl.store(new_kinds + i, kind, mask=(i < hi) & ~is_candidate)


@triton.jit
def _pad(out: _Output, n_entries: tl.tensor, CODE: tl.constexpr) -> None:
    for start in range(n_entries, out.k, LANES):
        i = start + tl.arange(0, LANES)
        store_extracted(out.rows, i, 0, tl.zeros((LANES,), CODE), i < 0, out.largest_first, i < out.k)


@triton.jit
def _extract_bucket(
    candidates: _Candidates, previous: _Splitter, end: _Splitter, scratch: SortBuffers, out: _Output
) -> tl.tensor:
    """Returns the number of entries up to the bucket's end."""
    level = candidates.level
    n_before, n_members, members = _scan_level(candidates, previous, end)
    n_rounds = tl.max(n_members)
    offsets, totals = scan(n_before << _BEFORE_SHIFT | n_members, 0)
    bucket = _Bucket(totals >> _BEFORE_SHIFT, totals & 2**_BEFORE_SHIFT - 1)
    if bucket.start < out.k:
        _list_members(level, members, n_rounds, bucket.start + (offsets & 2**_BEFORE_SHIFT - 1), scratch)
        tl.debug_barrier()
        _emit_bucket(level, bucket, scratch, out)
    elif out.remove != 0:
        _keep_members(level, members, n_rounds, out.kinds)
    return bucket.start + bucket.size


@kernel()
def short_extract_kernel(
    level: Signals,
    k: tl.tensor,
    bound: tl.tensor,
    bounded: tl.tensor,
    is_attainable: tl.tensor,
    may_be_unattainable: tl.tensor,
    remove: tl.tensor,
    largest_first: tl.tensor,
    rows: Extracted,
    new_kinds: tl.tensor,
    scratch: SortBuffers,
) -> None:
    """Writes out the level's `k` smallest entries. With `remove`, it also fills `new_kinds`."""
    size = tl.load(level.header + SIZE)
    flag = tl.load(is_attainable.to(tl.pointer_type(tl.uint8)), mask=may_be_unattainable != 0, other=1)
    candidates = _Candidates(level, tl.where(flag != 0, size, 0), bound_code(bound, bounded, largest_first))
    out = _Output(rows, k, largest_first, new_kinds, remove)
    stride = tl.cdiv(size, GROUP * tl.maximum(tl.num_programs(0) - 1, 1))
    lo = tl.program_id(0) * stride * GROUP
    is_last = tl.program_id(0) == tl.num_programs(0) - 1
    if is_last | (lo < size):
        previous, end = _find_splitters(level, size, stride)
        n_entries = _extract_bucket(candidates, previous, end, scratch, out)
        if remove != 0:
            _keep_others(candidates, lo, tl.minimum(lo + stride * GROUP, size), new_kinds)
        if is_last:
            _pad(out, n_entries, level.codes.dtype.element_ty)
