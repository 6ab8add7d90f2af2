"""All pairs within small graphs: Bellman-Ford for all sources at once, so that an edge is a few vector operations.

The sums are made in the order of a search from each source, so floats come out the same bit for bit.
"""

from typing import NamedTuple

import numpy as np
import torch

from ...dtypes import largest_value
from ...graph import Csr
from ...memory import empty
from ...threads import run_chunks
from ..primitives.native import Array, Number, Pointer, as_unsigned, inline, jit, pick, raw
from .edges import Edges, as_edges

_LANES = 32  # sources at a time
_MOST_VERTICES = 128  # of a graph; past that, a search from each vertex is faster
_DISTANCES_A_CHUNK = 2**20


class _Block(NamedTuple):
    """The searches from `_LANES` vertices of one graph."""

    distances: Array  # [N * _LANES]: to each vertex, from each source
    dirty: Array  # [N]: whether a vertex's edges are to be relaxed


@inline
def _start(block: _Block, n: int, first_source: int, zero: Number, unreached: Number) -> None:
    distance = raw(block.distances)
    for i in range(n * _LANES):
        distance[i] = unreached
    for v in range(n):
        block.dirty[v] = first_source <= v < first_source + _LANES
        if block.dirty[v]:
            distance[v * _LANES + v - first_source] = zero


@inline
def _relax(distance: Pointer, u: int, v: int, weight: Number) -> bool:
    better = False
    for source in range(_LANES):
        offer = distance[u * _LANES + source] + weight
        old = distance[v * _LANES + source]
        better |= offer < old
        distance[v * _LANES + source] = pick(offer < old, offer, old)
    return better


@inline
def _settle(edges: Edges, first: int, n: int, block: _Block) -> None:
    """Sweeps to and fro over the `n` vertices from `first`, until nothing changes."""
    offset = raw(edges.offsets)
    changed = True
    forward = True
    while changed:
        changed = False
        forward = not forward
        for i in range(n):
            u = i if forward else n - 1 - i
            if block.dirty[u]:
                block.dirty[u] = False
                changed = True
                for e in range(offset[first + u], offset[first + u + 1]):
                    v = raw(edges.heads)[e] - first
                    block.dirty[v] |= _relax(raw(block.distances), u, v, raw(edges.weights)[e])


@jit
def _sweep(edges: Edges, starts: Array, out: Array, distances: Array, dirty: Array, bounds: Array) -> None:
    """`bounds` holds zero and the unreached distance."""
    block = _Block(distances, dirty)
    width = out.shape[1]
    for graph in range(len(out)):
        n = starts[graph + 1] - starts[graph]
        result = raw(out[graph])
        for i in range(width * width):
            result[i] = bounds[1]
        for first_source in range(0, n, _LANES):
            _start(block, n, first_source, bounds[0], bounds[1])
            _settle(edges, starts[graph], n, block)
            for source in range(min(_LANES, n - first_source)):
                for v in range(n):
                    result[(first_source + source) * width + v] = raw(distances)[v * _LANES + source]


def sweep_pairs(csr: Csr, starts: torch.Tensor, width: int, dtype: torch.dtype) -> torch.Tensor | None:
    if not 0 < width <= _MOST_VERTICES:
        return None
    out = empty(starts, len(starts) - 1, width, width, dtype=dtype)
    results = as_unsigned(out)
    bounds = np.array([0, largest_value(dtype)], results.dtype)

    def run_chunk(graphs: slice) -> None:
        distances = np.empty(width * _LANES, results.dtype)
        dirty = np.empty(width, np.bool_)
        _sweep(as_edges(csr), starts.numpy()[graphs.start :], results[graphs], distances, dirty, bounds)

    run_chunks(run_chunk, len(out), _DISTANCES_A_CHUNK // width**2)
    return out
