"""Merge-path merge. Stable: of equal keys, those of `a` come first.

A search along a diagonal cuts the output into equal tiles. Within a tile, each item finds its rank among the items
that the other input has there.
"""

import torch
import triton
import triton.language as tl

from .codes import encode
from .phases import TILE, count_workers, kernel, share

_PROBES = tl.constexpr(128)
_TILE_BITS = tl.constexpr(TILE.value.bit_length())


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
def merge_tile(
    a: tl.tensor, n_a: tl.tensor, b: tl.tensor, n_b: tl.tensor, start: tl.tensor, a_start: tl.tensor
) -> tuple[tl.tensor, ...]:
    """Places the tile of outputs from `start`, given that `a_start` earlier outputs came from `a`.

    A lane holds one item. Returns its key, whether it is from `a`, whether from `b`, its index there, and its rank in
    the other input (index plus rank is its place); then the `a_start` of the next tile.
    """
    b_start = start - a_start
    n = tl.minimum(n_a + n_b - start, TILE)
    n_from_a = merge_path(a + a_start, n_a - a_start, b + b_start, n_b - b_start, n)
    lane = tl.arange(0, TILE)
    in_a = lane < n_from_a
    in_b = ~in_a & (lane < n)
    index = tl.where(in_a, a_start + lane, b_start + lane - n_from_a)
    key = load_either(a, b, index, in_a, in_b)
    code = encode(key)

    rank = tl.where(in_a, b_start, a_start)
    end = tl.where(in_a, b_start + n - n_from_a, a_start + n_from_a)
    for bit in range(_TILE_BITS):
        probe = rank + (TILE >> bit) - 1
        inside = (probe < end) & (lane < n)
        other = encode(load_either(b, a, probe, inside & in_a, inside & in_b))
        rank = tl.where(inside & ((other < code) | (in_b & (other == code))), probe + 1, rank)
    return key, in_a, in_b, index, rank, a_start + n_from_a


@triton.jit
def load_either(a: tl.tensor, b: tl.tensor, index: tl.tensor, in_a: tl.tensor, in_b: tl.tensor) -> tl.tensor:
    return tl.where(in_a, tl.load(a + index, mask=in_a, other=0), tl.load(b + index, mask=in_b, other=0))


@kernel
def merge_kernel(
    a: tl.tensor, a_values: tl.tensor, n_a: tl.tensor, b: tl.tensor, b_values: tl.tensor, n_b: tl.tensor,
    keys: tl.tensor, values: tl.tensor,
) -> None:  # fmt: skip
    lo, hi = share(n_a + n_b, tl.program_id(0), tl.num_programs(0))
    a_start = merge_path(a, n_a, b, n_b, lo)
    for start in range(lo, hi, TILE):
        key, in_a, in_b, index, rank, a_start = merge_tile(a, n_a, b, n_b, start, a_start)
        tl.store(keys + index + rank, key, mask=in_a | in_b)
        tl.store(values + index + rank, load_either(a_values, b_values, index, in_a, in_b), mask=in_a | in_b)


def merge(
    a: torch.Tensor, a_values: torch.Tensor, b: torch.Tensor, b_values: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    n = len(a) + len(b)
    keys, values = a.new_empty(n), a_values.new_empty(n)
    merge_kernel[(count_workers(n),)](a, a_values, len(a), b, b_values, len(b), keys, values)
    return keys, values
