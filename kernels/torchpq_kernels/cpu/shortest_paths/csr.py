"""Groups edges by their tail with a counting sort."""

import numpy as np
import torch

from ..primitives.native import Array, jit, raw


@jit
def _group(tails: Array, offsets: Array, order: Array) -> None:
    tail = raw(tails)
    offset = raw(offsets)
    for e in range(len(tails)):
        offset[tail[e]] += 1
    for v in range(1, len(offsets)):
        offset[v] += offset[v - 1]
    for e in range(len(tails) - 1, -1, -1):
        offset[tail[e]] -= 1
        raw(order)[offset[tail[e]]] = e


def group_edges(tails: torch.Tensor, n_nodes: int) -> tuple[torch.Tensor, torch.Tensor]:
    offsets = np.zeros(n_nodes + 1, np.int32)
    order = np.empty(len(tails), np.int32)
    _group(tails.numpy(), offsets, order)
    return torch.from_numpy(offsets), torch.from_numpy(order)
