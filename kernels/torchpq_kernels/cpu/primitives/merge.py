"""Stable merge by Merge Path: of equal keys, those of `a` come first.

Each iteration of a branch-free merge depends on the one before. To hide that latency, searches along diagonals cut the
output into equal tiles, and one loop advances three tiles at once.
"""

import torch

from ...tensors import empty
from .codes import encode
from .native import Array, Pointer, cmov, data_ptr, inline, jit

_TILE = 1 << 14


@inline
def merge_path(a: Pointer, n_a: int, b: Pointer, n_b: int, diagonal: int) -> int:
    """How many of the first `diagonal` outputs come from `a`."""
    lo, hi = max(0, diagonal - n_b), min(diagonal, n_a)
    while lo < hi:
        middle = (lo + hi) >> 1
        if encode(a[middle]) <= encode(b[diagonal - 1 - middle]):
            lo = middle + 1
        else:
            hi = middle
    return lo


@inline
def _step(buffers: tuple[Pointer, ...], i: int, position: int) -> int:
    a, a_values, b, b_values, keys, values = buffers
    x, y = a[i], b[position - i]
    from_a = (x <= y) | (y != y)
    keys[position] = cmov(from_a, x, y)
    values[position] = cmov(from_a, a_values[i], b_values[position - i])
    return i + from_a


@jit
def _merge(a: Array, a_values: Array, b: Array, b_values: Array, keys: Array, values: Array) -> None:
    buffers = data_ptr(a), data_ptr(a_values), data_ptr(b), data_ptr(b_values), data_ptr(keys), data_ptr(values)
    n_a = len(a)
    n_b = len(b)
    i = position = 0
    while i < n_a and position - i < n_b:
        # A tile is no longer than what is left of either input, so no step needs a bounds check.
        tile = min(_TILE, (n_a - i) // 3, (n_b - position + i) // 3)
        if tile < 16:
            i = _step(buffers, i, position)
            position += 1
            continue
        rest_a = data_ptr(a[i:])
        rest_b = data_ptr(b[position - i :])
        second = i + merge_path(rest_a, 2 * tile, rest_b, 2 * tile, tile)
        third = i + merge_path(rest_a, 2 * tile, rest_b, 2 * tile, 2 * tile)
        for at in range(position, position + tile):
            i = _step(buffers, i, at)
            second = _step(buffers, second, at + tile)
            third = _step(buffers, third, at + 2 * tile)
        i = third
        position += 3 * tile
    rest, rest_values, first = (a, a_values, i) if i < n_a else (b, b_values, position - i)
    for t in range(n_a + n_b - position):
        data_ptr(keys)[position + t] = data_ptr(rest)[first + t]
        data_ptr(values)[position + t] = data_ptr(rest_values)[first + t]


def merge(
    a: torch.Tensor, a_values: torch.Tensor, b: torch.Tensor, b_values: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    n = len(a) + len(b)
    keys = empty(a, n)
    values = empty(a_values, n)
    _merge(a.numpy(), a_values.numpy(), b.numpy(), b_values.numpy(), keys.numpy(), values.numpy())
    return keys, values
