"""The sources and the targets of a search."""

import numpy as np
import torch

from ..primitives.native import Array, Number, Pointer, inline, raw

Sources = tuple[Array, Array]  # as lists and as masks, one of which has no columns


def as_sources(sources: torch.Tensor) -> Sources:
    given = sources.numpy()
    if given.dtype == np.bool_:
        return np.empty((len(given), 0), np.int32), given
    return given, np.empty((len(given), 0), np.bool_)


@inline
def list_sources(sources: Sources, row: int, out: Array) -> int:
    """Writes one search's sources to `out`, and returns how many."""
    lists, masks = sources
    n = lists.shape[1]
    for i in range(n):
        raw(out)[i] = lists[row, i]
    for v in range(masks.shape[1]):
        if masks[row, v]:
            raw(out)[n] = v
            n += 1
    return n


@inline
def settle_targets(distance: Pointer, targets: Array, n_settled: int, least: Number) -> int:
    """How many leading targets are settled, now that `least` is the least distance of the frontier."""
    while n_settled < len(targets) and distance[targets[n_settled]] <= least:
        n_settled += 1
    return n_settled
