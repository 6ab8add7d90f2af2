"""Relaxes the edges of a tile of vertices: one vertex per lane at low degrees, and load-balanced by edge otherwise.

Distances are never negative, so their bit patterns sort like the values, and serve as codes for an integer atomic
minimum. A vertex's stamp records the last round that queued it, so a frontier holds each vertex at most once.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ... import gpu_policy
from ...graph import Csr
from ..primitives.codes import largest, to_bits
from ..primitives.launch import Buffer
from ..primitives.phases import append, append_few

BLOCK_VERTICES = tl.constexpr(512)
_VERTEX_BITS = tl.constexpr(9)
_MAX_LANE_DEGREE = tl.constexpr(gpu_policy.MAX_LANE_DEGREE)
EDGES_PER_LANE = tl.constexpr(4)  # the edges that a lane relaxes at a time


class Edges(NamedTuple):
    offsets: Buffer
    heads: Buffer
    weights: Buffer


def as_edges(csr: Csr) -> tuple[Edges, int]:
    """The edges, and the stride between the weights of consecutive searches."""
    return Edges(csr.offsets, csr.heads, csr.weights), csr.weights.shape[1] if len(csr.weights) > 1 else 0


@triton.jit
def edges_of_search(edges: Edges, stride: tl.tensor) -> Edges:
    return Edges(edges.offsets, edges.heads, edges.weights + tl.program_id(1).to(tl.int64) * stride)


@triton.jit
def edge_range(edges: Edges, u: tl.tensor, active: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The first edge of each active vertex, and its degree."""
    first = tl.load(edges.offsets + u, mask=active, other=0)
    return first, tl.load(edges.offsets + u + 1, mask=active, other=0) - first


class SearchLabels(NamedTuple):
    """The labels that a search lowers: the codes of distances up to `bound`.

    If final `distances` are given too, the search builds a tree. Its labels are then `hops << 32 | edge`, and only
    tight edges are followed.
    """

    labels: Buffer
    distances: Buffer | None
    bound: tl.tensor


class Frontier(NamedTuple):
    """The vertices that improve in the round whose number is `stamp`."""

    vertices: Buffer
    size: Buffer
    stamps: Buffer
    stamp: tl.tensor


class EdgeRanges(NamedTuple):
    """A tile of vertices, each with a range of its edges."""

    u: tl.tensor
    label: tl.tensor
    first: tl.tensor
    degree: tl.tensor


@triton.jit
def extend(code: tl.tensor, weight: tl.tensor) -> tl.tensor:
    """The code of a distance plus a weight. An integer sum that overflows gives the largest code."""
    if weight.dtype.is_floating():
        total = to_bits(code.to(weight.dtype, bitcast=True) + weight)
    else:
        total = code + weight
        total = tl.where(total < 0, largest(tl.int64), total)
    return total


@triton.jit
def enqueue(frontier: Frontier, v: tl.tensor, wanted: tl.tensor, MANY: tl.constexpr) -> None:
    """Appends the vertices that are not yet queued. With `MANY`, lanes share one atomic through a scan."""
    new = wanted & (tl.atomic_max(frontier.stamps + v, frontier.stamp, mask=wanted, sem="relaxed") < frontier.stamp)
    position = append(frontier.size, new) if MANY else append_few(frontier.size, new)
    tl.store(frontier.vertices + position, v, mask=new)


@triton.jit
def relax_edges(
    edges: Edges, search: SearchLabels, u: tl.tensor, label: tl.tensor, e: tl.tensor, active: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Relaxes the edges `e` from `u`. Returns their heads, and each one's new label, or the largest code if none."""
    v = tl.load(edges.heads + e, mask=active, other=0)
    weight = tl.load(edges.weights + e, mask=active, other=0)
    if search.distances is None:
        candidate = extend(label, weight)
        active &= candidate <= search.bound
    else:
        via = extend(tl.load(search.distances + u, mask=active, other=0), weight)
        active &= (via <= search.bound) & (via == tl.load(search.distances + v, mask=active, other=0))
        candidate = ((label >> 32) + 1) << 32 | e
    better = active & (candidate < tl.atomic_min(search.labels + v, candidate, mask=active, sem="relaxed"))
    return v, tl.where(better, candidate, largest(candidate.dtype))


@triton.jit
def load_edge_ranges(
    edges: Edges, u: tl.tensor, label: tl.tensor, active: tl.tensor, part: tl.tensor, n_parts: tl.tensor
) -> EdgeRanges:
    """Loads one of `n_parts` slices of each active vertex's edges."""
    first, degree = edge_range(edges, u, active)
    if n_parts > 1:
        width = tl.cdiv(degree, n_parts)
        first = first + part * width
        degree = tl.minimum(tl.maximum(degree - part * width, 0), width)
    return EdgeRanges(u, label, first, degree)


@triton.jit
def edge_columns() -> tl.tensor:
    """A lane's edge offsets. They descend, or Triton would coalesce across them and transpose through shared memory."""
    return (-tl.arange(0, EDGES_PER_LANE) + (EDGES_PER_LANE - 1))[:, None]


@triton.jit
def _relax_by_vertex(
    edges: Edges, search: SearchLabels, rows: EdgeRanges, max_degree: tl.tensor, frontier: Frontier
) -> tl.tensor:
    """Relaxes edges with a lane for each vertex, which takes several at once to overlap their latencies."""
    min_label = tl.full((BLOCK_VERTICES,), largest(rows.label.dtype), rows.label.dtype)
    for start in range(0, max_degree, EDGES_PER_LANE):
        column = start + edge_columns()
        e = rows.first[None, :] + column
        active = column < rows.degree[None, :]
        v, candidate = relax_edges(edges, search, rows.u[None, :] + 0 * e, rows.label[None, :], e, active)
        enqueue(frontier, v, candidate < largest(candidate.dtype), MANY=False)
        min_label = tl.minimum(min_label, tl.min(candidate, 0))
    return min_label


@triton.jit
def _relax_by_edge(edges: Edges, search: SearchLabels, rows: EdgeRanges, frontier: Frontier) -> tl.tensor:
    """Relaxes edges with a lane for each.

    It finds its tail by binary search, unless one vertex owns the whole tile of edges.
    """
    min_label = tl.full((BLOCK_VERTICES,), largest(rows.label.dtype), rows.label.dtype)
    ends = tl.cumsum(rows.degree, 0)
    n_edges = tl.sum(rows.degree)
    for start in range(0, n_edges, BLOCK_VERTICES):
        slot = start + tl.arange(0, BLOCK_VERTICES)
        owner = tl.zeros((BLOCK_VERTICES,), tl.int32) + tl.sum((ends <= start).to(tl.int32))
        if tl.max(((ends > start) & (ends < tl.minimum(start + BLOCK_VERTICES, n_edges))).to(tl.int32)) > 0:
            owner = tl.zeros((BLOCK_VERTICES,), tl.int32)
            for bit in range(_VERTEX_BITS):
                stride = BLOCK_VERTICES // 2 >> bit
                owner += tl.where(tl.gather(ends, owner + (stride - 1), 0) <= slot, stride, 0)
        e = tl.gather(rows.first + rows.degree - ends, owner, 0) + slot
        u = tl.gather(rows.u, owner, 0)
        label = tl.gather(rows.label, owner, 0)
        v, candidate = relax_edges(edges, search, u, label, e, slot < n_edges)
        enqueue(frontier, v, candidate < largest(candidate.dtype), MANY=True)
        min_label = tl.minimum(min_label, candidate)
    return min_label


@triton.jit
def relax(edges: Edges, search: SearchLabels, rows: EdgeRanges, frontier: Frontier) -> tl.tensor:
    """Relaxes the rows, and adds the vertices that improve to `frontier`. Returns each lane's minimum new label."""
    max_degree = tl.max(rows.degree)
    if max_degree <= _MAX_LANE_DEGREE:
        min_label = _relax_by_vertex(edges, search, rows, max_degree, frontier)
    else:
        min_label = _relax_by_edge(edges, search, rows, frontier)
    return min_label
