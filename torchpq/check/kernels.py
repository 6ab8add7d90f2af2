"""Checks of `torchpq.ops`, beside PyTorch's own operators."""

import torch

from .. import ops
from .compare import Check, expect, moved

_SIZE_FACTOR = 2  # these kernels have the most programs, and the longest tiles


def _draw_sorted(n: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Draws keys that repeat, and a value for each."""
    return torch.randint(n // 4, (_SIZE_FACTOR * n,)).sort().values, torch.randn(_SIZE_FACTOR * n)


def _check_merge(device: torch.device, n: int) -> None:
    a, a_values = _draw_sorted(n)
    b, b_values = _draw_sorted(n)
    keys, order = torch.cat([a, b]).sort(stable=True)
    values = torch.cat([a_values, b_values])[order]
    expect(ops.merge(*moved((a, a_values, b, b_values), device)), (keys, values), "it differs from a stable sort")


def _check_compaction(device: torch.device, n: int) -> None:
    keys, values = _draw_sorted(n)
    unique, inverse = keys.unique_consecutive(return_inverse=True)
    minima = torch.full(unique.shape, torch.inf).scatter_reduce(0, inverse, values, "amin")
    expect(ops.compact_duplicates(*moved((keys, values), device)), (unique, minima), "it differs from scatter_reduce")


def _check_selection(device: torch.device, n: int) -> None:
    values = torch.randn(_SIZE_FACTOR * n)
    expect(ops.select_kth(values.to(device), n // 3), values.kthvalue(n // 3).values, "it differs from kthvalue")


CHECKS: dict[str, Check] = {
    "ops.merge": _check_merge,
    "ops.compact_duplicates": _check_compaction,
    "ops.select_kth": _check_selection,
}
