"""Merge-path merge. Stable: of equal keys, those of `a` come first.

A search along a diagonal gives each worker an equal range of the output. Within a tile of that range, each lane makes
the same search for its own output, in shared memory.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from .codes import encode
from .launch import Buffer, kernel
from .phases import TILE, count_workers, share

_PROBES = tl.constexpr(128)


class Ring(NamedTuple):
    """An array that begins at `head` and wraps around. A plain array is a ring whose head is 0."""

    items: Buffer
    head: tl.tensor
    capacity: tl.tensor


@triton.jit
def wrap(ring: Ring, i: tl.tensor) -> tl.tensor:
    return ring.head + tl.where(i < ring.capacity - ring.head, i, i - ring.capacity)


@triton.jit
def merge_path(a: tl.tensor, n_a: tl.tensor, b: tl.tensor, n_b: tl.tensor, diagonal: tl.tensor) -> tl.tensor:
    """How many of the first `diagonal` outputs come from `a`."""
    lo = tl.maximum(diagonal - n_b, 0)
    hi = tl.minimum(diagonal, n_a)
    while lo < hi:
        step = tl.cdiv(hi - lo, _PROBES)
        i = lo + tl.arange(0, _PROBES) * step
        x = encode(tl.load(a + i, mask=i < hi, other=0))
        y = encode(tl.load(b + (diagonal - 1 - i), mask=i < hi, other=0))
        n_taken = tl.sum(((i < hi) & (x <= y)).to(tl.int32))
        hi = tl.minimum(hi, lo + n_taken * step)
        lo = tl.maximum(lo, lo + (n_taken - 1) * step + 1)
    return lo


@triton.jit
def count_before(ring: Ring, n: tl.tensor, code: tl.tensor, WITH_TIES: tl.constexpr) -> tl.tensor:
    """For each lane, how many of the ring's first `n` sorted items are less than `code`, or are at most `code`."""
    rank, stride = tl.zeros(code.shape, tl.int32), 1
    while stride <= n >> 1:
        stride <<= 1
    while stride > 0:
        more, stride = rank + stride, stride >> 1
        item = tl.load(ring.items + wrap(ring, more - 1), mask=more <= n, other=0)
        rank = tl.where((more <= n) & (item <= code if WITH_TIES else item < code), more, rank)
    return rank


@triton.jit
def merge_tile(
    a: tl.tensor, n_a: tl.tensor, b: tl.tensor, n_b: tl.tensor, start: tl.tensor, a_start: tl.tensor
) -> tuple[tl.tensor, ...]:
    """Finds the tile of outputs from `start`, given that `a_start` earlier outputs came from `a`.

    Returns, for each output, its key, whether it is from `a`, whether from `b`, and how many items of `a` and of `b`
    precede it; then the `a_start` of the next tile.
    """
    lane, b_start = tl.arange(0, TILE), start - a_start
    a_left, b_left = n_a - a_start, n_b - b_start
    a_keys = tl.load(a + a_start + lane, mask=lane < a_left, other=0)
    b_keys = tl.load(b + b_start + lane, mask=lane < b_left, other=0)
    x, y = encode(a_keys), encode(b_keys)
    i, most = tl.minimum(tl.maximum(lane - b_left, 0), a_left), tl.minimum(lane, a_left)
    stride = TILE // 2
    while stride > tl.minimum(a_left, b_left):  # no lane's search is longer than the shorter side
        stride >>= 1
    while stride > 0:
        more, stride = i + stride, stride >> 1
        inside = more <= most
        probe = tl.where(inside, more, 0)
        a_first = tl.gather(x, (probe - 1) & (TILE - 1), 0) <= tl.gather(y, lane - probe, 0)
        i = tl.where(inside & a_first, more, i)
    j = lane - i
    a_key, b_key = tl.gather(a_keys, i, 0), tl.gather(b_keys, j, 0)
    in_a = (i < a_left) & ((j >= b_left) | (encode(a_key) <= encode(b_key)))
    in_b, n_from_a = ~in_a & (j < b_left), tl.sum(in_a.to(tl.int32))
    return tl.where(in_a, a_key, b_key), in_a, in_b, a_start + i, b_start + j, a_start + n_from_a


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
    lo, hi = share(n_a + n_b, tl.program_id(0))
    a_start = merge_path(a, n_a, b, n_b, lo)
    for start in range(lo, hi, TILE):
        key, in_a, in_b, i, j, a_start = merge_tile(a, n_a, b, n_b, start, a_start)
        value = tl.load(tl.where(in_a, a_values + i, b_values + j), mask=in_a | in_b, other=0)
        place = start + tl.arange(0, TILE)
        tl.store(keys + place, key, mask=place < hi)
        tl.store(values + place, value, mask=place < hi)


def merge(
    a: torch.Tensor, a_values: torch.Tensor, b: torch.Tensor, b_values: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    n = len(a) + len(b)
    keys, values = a.new_empty(n), a_values.new_empty(n)
    merge_kernel[count_workers(n)](a, a_values, len(a), b, b_values, len(b), keys, values)
    return keys, values
