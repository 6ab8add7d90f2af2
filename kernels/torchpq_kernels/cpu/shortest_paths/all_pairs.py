"""All-pairs shortest paths in small graphs, by Bellman-Ford vectorised over the sources.

Weights are added in path order, as in a single-source search, so float results are bit-identical to those.
"""

from typing import NamedTuple

import numpy as np
import torch

from ...graph import ROOT, UNREACHED, Csr
from ...tensors import empty, largest_value
from ...threads import run_chunks
from ..primitives.native import Array, Number, Pointer, as_unsigned, cmov, data_ptr, inline, jit
from .edges import Edges, as_edges
from .trees import MAX_TIGHT, TreeBuffers, bfs_tight_edges

_LANES = 32  # the sources that are searched at a time
_DISTANCES_PER_CHUNK = 2**20
_N_ROWS = 7  # of the scratch for trees


class _Block(NamedTuple):
    """The searches from `_LANES` vertices of one graph."""

    distances: Array  # [N * _LANES]: to each vertex, from each source
    dirty: Array  # [N]: whether a vertex's edges are to be relaxed


@inline
def _start(block: _Block, n: int, first_source: int, zero: Number, unreached: Number) -> None:
    distance = data_ptr(block.distances)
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
        candidate = distance[u * _LANES + source] + weight
        old = distance[v * _LANES + source]
        better |= candidate < old
        distance[v * _LANES + source] = cmov(candidate < old, candidate, old)
    return better


@inline
def _settle(edges: Edges, first: int, n: int, block: _Block) -> None:
    """Sweeps forwards and backwards over the `n` vertices from `first`, until no distance changes."""
    offset = data_ptr(edges.offsets)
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
                    v = data_ptr(edges.heads)[e] - first
                    block.dirty[v] |= _relax(data_ptr(block.distances), u, v, data_ptr(edges.weights)[e])


@jit
def _sweep(edges: Edges, starts: Array, out: Array, distances: Array, dirty: Array, bounds: Array) -> None:
    """Fills in the distances of each small graph. `bounds` holds zero and the unreached distance."""
    block = _Block(distances, dirty)
    width = out.shape[1]
    for graph in range(len(out)):
        n = starts[graph + 1] - starts[graph]
        result = data_ptr(out[graph])
        for i in range(width * width):
            result[i] = bounds[1]
        for first_source in range(0, n, _LANES):
            _start(block, n, first_source, bounds[0], bounds[1])
            _settle(edges, starts[graph], n, block)
            for source in range(min(_LANES, n - first_source)):
                for v in range(n):
                    result[(first_source + source) * width + v] = data_ptr(distances)[v * _LANES + source]


def all_pairs_distances(csr: Csr, starts: torch.Tensor, width: int, dtype: torch.dtype) -> torch.Tensor:
    """Returns the `[B, width, width]` distances within the graphs whose vertices begin at `starts[B + 1]`."""
    out = empty(starts, len(starts) - 1, width, width, dtype=dtype)
    results = as_unsigned(out)
    bounds = np.array([0, largest_value(dtype)], results.dtype)

    def run_chunk(graphs: slice) -> None:
        distances = np.empty(width * _LANES, results.dtype)
        dirty = np.empty(width, np.bool_)
        _sweep(as_edges(csr), starts.numpy()[graphs.start :], results[graphs], distances, dirty, bounds)

    run_chunks(run_chunk, len(out), _DISTANCES_PER_CHUNK // width**2)
    return out


@inline
def _subgraph(edges: Edges, first: int, n: int, offsets: Array, heads: Array) -> Edges:
    """Returns one graph, with its vertices and edges numbered from 0."""
    first_edge = edges.offsets[first]
    for v in range(n + 1):
        offsets[v] = edges.offsets[first + v] - first_edge
    for e in range(offsets[n]):
        heads[e] = edges.heads[first_edge + e] - first
    return Edges(offsets, heads, edges.weights[:, first_edge:])


@inline
def _list_first_edges(tree: TreeBuffers, n_reached: int, edge_ids: Pointer, out: Pointer, max_edges: int) -> None:
    """Copies each path's first edges from its parent's path. The queue is in BFS order, so parents come first."""
    for i in range(1, n_reached):
        v = tree.queue[i]
        depth = tree.ranks[v]
        for position in range(min(depth - 1, max_edges)):
            out[v * max_edges + position] = out[tree.parents[v] * max_edges + position]
        if depth <= max_edges:
            out[v * max_edges + depth - 1] = edge_ids[tree.parent_edges[v]]


@jit
def _trace(
    edges: Edges, edge_ids: Array, starts: Array, distances: Array, out: Array, bound: Number, words: Array
) -> None:
    """Lists the first edges of each path. The rows of `words` are scratch."""
    tree = TreeBuffers(data_ptr(words[0]), data_ptr(words[1]), data_ptr(words[2]), data_ptr(words[3]))
    for graph in range(len(out)):
        first = starts[graph]
        n = starts[graph + 1] - first
        subgraph = _subgraph(edges, first, n, words[4], words[5])
        result = data_ptr(out[graph])
        for i in range(out[graph].size):
            result[i] = -1
        for source in range(n):
            for v in range(n):
                tree.parent_edges[v] = UNREACHED
            tree.parent_edges[source] = ROOT
            tree.ranks[source] = 0
            tree.queue[0] = source
            distance = data_ptr(distances[graph, source])
            n_reached = bfs_tight_edges(subgraph, distance, bound, tree, 1, data_ptr(words[6]))
            graph_edge_ids = data_ptr(edge_ids[edges.offsets[first] :])
            _list_first_edges(tree, n_reached, graph_edge_ids, data_ptr(out[graph, source]), out.shape[3])


def all_pairs_edges(
    csr: Csr, edge_ids: torch.Tensor, starts: torch.Tensor, distances: torch.Tensor, max_edges: int
) -> torch.Tensor:
    """Returns the `edge_ids` of the first edges of each path of a `Forest`, as `[B, width, width, max_edges]`."""
    width = distances.shape[1]
    out = empty(starts, *distances.shape, max_edges)
    edges = as_edges(csr)
    lengths = as_unsigned(distances)
    is_float = distances.is_floating_point()
    bound = lengths.dtype.type(torch.finfo(distances.dtype).max if is_float else largest_value(distances.dtype) - 1)
    max_graph_edges = np.diff(edges.offsets[starts.numpy()]).max(initial=0)

    def run_chunk(graphs: slice) -> None:
        words = np.empty((_N_ROWS, 3 * (MAX_TIGHT + max_graph_edges) + width + 1), np.int32)
        chunk_starts = starts.numpy()[graphs.start :]
        _trace(edges, edge_ids.numpy(), chunk_starts, lengths[graphs], out.numpy()[graphs], bound, words)

    run_chunks(run_chunk, len(out), _DISTANCES_PER_CHUNK // (width**2 * max_edges + 1) + 1)
    return out
