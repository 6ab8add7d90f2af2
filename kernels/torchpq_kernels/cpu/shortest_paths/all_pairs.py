"""All pairs within small graphs: Bellman-Ford for all sources at once, so that an edge is a few vector operations.

The sums are made in the order of a search from each source, so floats come out the same bit for bit.
"""

import numpy as np
import torch

from ...graph import Csr
from ..primitives.native import Array, as_unsigned, jit, pick, raw
from .edges import Edges, as_edges

_LANES = 32  # sources at a time


@jit
def _sweep(edges: Edges, starts: Array, out: Array, block: Array, dirty: Array, bounds: Array) -> None:
    offset, head, weight, to = raw(edges.offsets), raw(edges.heads), raw(edges.weights), raw(block)
    width, result = out.shape[1], raw(out)
    for graph in range(len(out)):
        first, n = starts[graph], starts[graph + 1] - starts[graph]
        for i in range(graph * width * width, (graph + 1) * width * width):
            result[i] = bounds[1]
        for base in range(0, n, _LANES):
            for i in range(n * _LANES):
                to[i] = bounds[1]
            for v in range(n):
                dirty[v] = base <= v < base + _LANES
                if dirty[v]:
                    to[v * _LANES + v - base] = bounds[0]
            changed, forward = True, True
            while changed:
                changed, forward = False, not forward
                for i in range(n):
                    u = i if forward else n - 1 - i
                    if dirty[u]:
                        dirty[u], changed = False, True
                        for e in range(offset[first + u], offset[first + u + 1]):
                            v, w, better = head[e] - first, weight[e], False
                            for s in range(_LANES):
                                offer, old = to[u * _LANES + s] + w, to[v * _LANES + s]
                                better |= offer < old
                                to[v * _LANES + s] = pick(offer < old, offer, old)
                            dirty[v] |= better
            for s in range(min(_LANES, n - base)):
                for v in range(n):
                    result[(graph * width + base + s) * width + v] = to[v * _LANES + s]


def all_pairs(csr: Csr, starts: torch.Tensor, unreached: float, out: torch.Tensor) -> None:
    """Fills `out[B, N, N]` for the graphs whose vertices begin at `starts[B + 1]`."""
    result = as_unsigned(out)
    scratch = np.empty(out.shape[1] * _LANES, result.dtype), np.empty(out.shape[1], np.bool_)
    _sweep(as_edges(csr), starts.numpy(), result, *scratch, np.array([0, unreached], result.dtype))
