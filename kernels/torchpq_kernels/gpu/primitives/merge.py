"""Stable merge by Merge Path, as in moderngpu and CUB: of equal keys, those of `a` come first.

A search along a diagonal gives each worker an equal range of the output. Within a tile of that range, each lane does
the same search for its own few outputs, and then merges them serially. Inputs are not staged in shared memory, because
neighbouring lanes' loads hit the L1 cache.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from .codes import encode
from .launch import LANES, Buffer, count_multiprocessors, kernel
from .phases import count_workers, last_lane

# A lane packs its result into one word. Field k counts how many of the lane's first k outputs come from `a`, and the
# bits above the fields hold the lane's starting index in `a`.
_MAX_SERIAL = 4  # outputs of a lane
_FIELD_BITS = tl.constexpr(4)
_FIELD = tl.constexpr(2**_FIELD_BITS.value - 1)
_START_SHIFT = tl.constexpr((_MAX_SERIAL + 1) * _FIELD_BITS.value)
# The standalone merge has no grid barrier, so it can use more programs, and longer tiles to amortise its searches.
_LONG_TILE = tl.constexpr(_MAX_SERIAL * LANES.value)
_PROGRAMS_PER_MULTIPROCESSOR = 10  # two waves of those that are resident


class Sources(NamedTuple):
    """Where each output of a tile comes from. Past the end of the output, it is from neither side."""

    in_a: tl.tensor
    in_b: tl.tensor
    i: tl.tensor  # how many items of `a` precede it
    j: tl.tensor  # how many items of `b` precede it


class Ring(NamedTuple):
    """An array that begins at `head` and wraps around. A plain array has neither head nor capacity."""

    items: Buffer
    head: tl.tensor | None
    capacity: tl.tensor | None


@triton.jit
def wrap(ring: Ring, i: tl.tensor) -> tl.tensor:
    if ring.head is not None:
        i = ring.head + tl.where(i < ring.capacity - ring.head, i, i - ring.capacity)
    return i


@triton.jit
def merge_path(a: tl.tensor, n_a: tl.tensor, b: tl.tensor, n_b: tl.tensor, diagonal: tl.tensor) -> tl.tensor:
    """How many of the first `diagonal` outputs come from `a`."""
    lo = tl.maximum(diagonal - n_b, 0)
    hi = tl.minimum(diagonal, n_a)
    while lo < hi:
        stride = tl.cdiv(hi - lo, LANES)
        i = lo + tl.arange(0, LANES) * stride
        x = encode(tl.load(a + i, mask=i < hi, other=0))
        y = encode(tl.load(b + (diagonal - 1 - i), mask=i < hi, other=0))
        n_taken = tl.sum(((i < hi) & (x <= y)).to(tl.int32))
        hi = tl.minimum(hi, lo + n_taken * stride)
        lo = tl.maximum(lo, lo + (n_taken - 1) * stride + 1)
    return lo


@triton.jit
def _first_stride(n: tl.tensor) -> tl.tensor:
    """The first stride of a binary search over `n` items: the greatest power of two that is at most `n`, or 0."""
    power = (n.to(tl.float32).to(tl.int32, bitcast=True) & -(2**23)).to(tl.float32, bitcast=True).to(tl.int32)
    return tl.where(power > n, power >> 1, power)  # the float may have been rounded up


@triton.jit
def count_before_in_ring(ring: Ring, n: tl.tensor, code: tl.tensor, WITH_TIES: tl.constexpr) -> tl.tensor:
    """Bisects the ring's first `n` items for each lane's `code`. Returns the lower bound, or `WITH_TIES` the upper."""
    rank = tl.zeros(code.shape, tl.int32)
    stride = _first_stride(tl.cast(n, tl.int32))
    while stride > 0:
        more = rank + stride
        item = tl.load(ring.items + wrap(ring, more - 1), mask=more <= n, other=0)
        rank = tl.where((more <= n) & (item <= code if WITH_TIES else item < code), more, rank)
        stride >>= 1
    return rank


@triton.jit
def count_before(items: tl.tensor, n: tl.tensor, code: tl.tensor, WITH_TIES: tl.constexpr) -> tl.tensor:
    """Does `count_before_in_ring` on a plain array."""
    return count_before_in_ring(Ring(items, None, None), n, code, WITH_TIES)


@triton.jit
def _lane_paths(
    a: tl.tensor, n_a: tl.tensor, b: tl.tensor, n_b: tl.tensor, diagonal: tl.tensor, SIZE: tl.constexpr
) -> tl.tensor:
    """Does `merge_path` for each lane's own diagonal, which is less than `SIZE`."""
    i = tl.minimum(tl.maximum(diagonal - n_b, 0), n_a)
    limit = tl.minimum(diagonal, n_a)
    stride = _first_stride(tl.minimum(tl.minimum(n_a, n_b), SIZE - 1))
    while stride > 0:
        more = i + stride
        inside = more <= limit
        x = encode(tl.load(a + (more - 1), mask=inside, other=0))
        y = encode(tl.load(b + (diagonal - more), mask=inside, other=0))
        i = tl.where(inside & (x <= y), more, i)
        stride >>= 1
    return i


@triton.jit
def _merge_lanes(a: tl.tensor, n_a: tl.tensor, b: tl.tensor, n_b: tl.tensor, SERIAL: tl.constexpr) -> tl.tensor:
    """Merges `SERIAL` outputs in each lane, and returns each lane's packed result."""
    diagonal = tl.arange(0, LANES) * SERIAL
    first = _lane_paths(a, n_a, b, n_b, diagonal, SERIAL * LANES)
    word = first << _START_SHIFT
    i = first
    for k in tl.static_range(SERIAL):
        j = diagonal + k - i
        x = encode(tl.load(a + i, mask=i < n_a, other=0))
        y = encode(tl.load(b + j, mask=j < n_b, other=0))
        i += ((i < n_a) & ((j >= n_b) | (x <= y))).to(tl.int32)
        word |= (i - first) << ((k + 1) * _FIELD_BITS)
    return word


@triton.jit
def merge_tile(
    a: tl.tensor, n_a: tl.tensor, b: tl.tensor, n_b: tl.tensor, start: tl.tensor, a_start: tl.tensor, SIZE: tl.constexpr
) -> tuple[Sources, tl.tensor]:
    """The sources of `SIZE` outputs from `start`, and the next `a_start`: how many earlier outputs came from `a`."""
    SERIAL: tl.constexpr = SIZE // LANES
    b_start = start - a_start
    words = _merge_lanes(a + a_start, n_a - a_start, b + b_start, n_b - b_start, SERIAL)
    last_word = last_lane(words)
    n_from_a = (last_word >> _START_SHIFT) + (last_word >> (SERIAL * _FIELD_BITS) & _FIELD)
    output = tl.arange(0, SIZE)
    if SERIAL > 1:
        words = tl.gather(words, output // SERIAL, 0)
    fields = words >> (output % SERIAL * _FIELD_BITS)
    in_a = (fields >> _FIELD_BITS & _FIELD) > (fields & _FIELD)
    i = a_start + (words >> _START_SHIFT) + (fields & _FIELD)
    j = start + output - i
    return Sources(in_a, ~in_a & (j < n_b), i, j), a_start + n_from_a


@triton.jit
def load_merged(a: tl.tensor, b: tl.tensor, sources: Sources) -> tl.tensor:
    at = tl.where(sources.in_a, a + sources.i, b + sources.j)
    return tl.load(at, mask=sources.in_a | sources.in_b, other=0)


@kernel()
def merge_kernel(
    a: tl.tensor,
    a_values: tl.tensor,
    n_a: tl.tensor,
    b: tl.tensor,
    b_values: tl.tensor,
    n_b: tl.tensor,
    keys: tl.tensor,
    values: tl.tensor,
) -> None:
    n_tiles = tl.cdiv(n_a + n_b, _LONG_TILE).to(tl.int64)
    lo = (n_tiles * tl.program_id(0) // tl.num_programs(0)).to(tl.int32) * _LONG_TILE
    hi = tl.minimum((n_tiles * (tl.program_id(0) + 1) // tl.num_programs(0)).to(tl.int32) * _LONG_TILE, n_a + n_b)
    a_start = merge_path(a, n_a, b, n_b, lo)
    for start in range(lo, hi, _LONG_TILE):
        sources, a_start = merge_tile(a, n_a, b, n_b, start, a_start, _LONG_TILE)
        value = load_merged(a_values, b_values, sources)
        position = start + tl.arange(0, _LONG_TILE)
        tl.store(keys + position, load_merged(a, b, sources), mask=position < hi)
        tl.store(values + position, value, mask=position < hi)


def merge(
    a: torch.Tensor, a_values: torch.Tensor, b: torch.Tensor, b_values: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    n = len(a) + len(b)
    keys = a.new_empty(n)
    values = a_values.new_empty(n)
    n_workers = count_workers(n, _LONG_TILE.value, _PROGRAMS_PER_MULTIPROCESSOR * count_multiprocessors())
    merge_kernel[n_workers](a, a_values, len(a), b, b_values, len(b), keys, values)
    return keys, values
