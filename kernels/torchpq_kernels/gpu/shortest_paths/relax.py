"""Relaxes the edges of a tile of vertices, spread evenly over the lanes where degrees are high.

Distances are never negative, so their bits order as they do and serve as codes. An improved vertex joins the next
frontier at most once a round, which its stamp records, so a frontier never outgrows the vertices.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ...graph import Csr
from ..primitives.codes import largest, to_bits
from ..primitives.launch import Buffer
from ..primitives.phases import append, append_few

VERTICES = tl.constexpr(512)
_VERTEX_BITS = tl.constexpr(9)
_FEW_EDGES = tl.constexpr(12)  # up to this degree, a lane takes all of its vertex's edges
AT_ONCE = tl.constexpr(4)  # of them


class Edges(NamedTuple):
    offsets: Buffer
    heads: Buffer
    weights: Buffer


def as_edges(csr: Csr) -> tuple[Edges, int]:
    """The edges, and how far apart the weights of two searches lie."""
    return Edges(csr.offsets, csr.heads, csr.weights), csr.weights.shape[1] if len(csr.weights) > 1 else 0


@triton.jit
def edges_of_search(edges: Edges, stride: tl.tensor) -> Edges:
    return Edges(edges.offsets, edges.heads, edges.weights + tl.program_id(1).to(tl.int64) * stride)


@triton.jit
def edge_range(edges: Edges, u: tl.tensor, active: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The first edge of each active vertex, and its degree."""
    first = tl.load(edges.offsets + u, mask=active, other=0)
    return first, tl.load(edges.offsets + u + 1, mask=active, other=0) - first


class Labels(NamedTuple):
    """What a search lowers: the codes of distances up to `bound`.

    If final `distances` are given too, the labels are those of a tree, `hops << 32 | edge`, and only tight edges count.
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


class Rows(NamedTuple):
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
    """Where `MANY` lanes may append, they share one atomic through a scan; otherwise each makes its own."""
    new = wanted & (tl.atomic_max(frontier.stamps + v, frontier.stamp, mask=wanted, sem="relaxed") < frontier.stamp)
    place = append(frontier.size, new) if MANY else append_few(frontier.size, new)
    tl.store(frontier.vertices + place, v, mask=new)


@triton.jit
def offer_edges(
    edges: Edges, search: Labels, u: tl.tensor, label: tl.tensor, e: tl.tensor, counts: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Relaxes the edges `e` that leave `u`. Returns their heads, and their new labels or else the largest."""
    v = tl.load(edges.heads + e, mask=counts, other=0)
    weight = tl.load(edges.weights + e, mask=counts, other=0)
    if search.distances is None:
        offer = extend(label, weight)
        counts &= offer <= search.bound
    else:
        via = extend(tl.load(search.distances + u, mask=counts, other=0), weight)
        counts &= (via <= search.bound) & (via == tl.load(search.distances + v, mask=counts, other=0))
        offer = ((label >> 32) + 1) << 32 | e
    better = counts & (offer < tl.atomic_min(search.labels + v, offer, mask=counts, sem="relaxed"))
    return v, tl.where(better, offer, largest(offer.dtype))


@triton.jit
def load_rows(
    edges: Edges, u: tl.tensor, label: tl.tensor, active: tl.tensor, part: tl.tensor, n_parts: tl.tensor
) -> Rows:
    """One of `n_parts` slices of each active vertex's edges."""
    first, degree = edge_range(edges, u, active)
    if n_parts > 1:
        width = tl.cdiv(degree, n_parts)
        first = first + part * width
        degree = tl.minimum(tl.maximum(degree - part * width, 0), width)
    return Rows(u, label, first, degree)


@triton.jit
def edge_columns() -> tl.tensor:
    """They descend, or Triton would spread a vertex's edges over lanes, and gather them again in shared memory."""
    return (-tl.arange(0, AT_ONCE) + (AT_ONCE - 1))[:, None]


@triton.jit
def _relax_by_vertex(edges: Edges, search: Labels, rows: Rows, most: tl.tensor, frontier: Frontier) -> tl.tensor:
    """Each lane takes its own vertex's edges, several at once to overlap their latencies."""
    least = tl.full((VERTICES,), largest(rows.label.dtype), rows.label.dtype)
    for start in range(0, most, AT_ONCE):
        column = start + edge_columns()
        e = rows.first[None, :] + column
        counts = column < rows.degree[None, :]
        v, offer = offer_edges(edges, search, rows.u[None, :] + 0 * e, rows.label[None, :], e, counts)
        enqueue(frontier, v, offer < largest(offer.dtype), MANY=False)
        least = tl.minimum(least, tl.min(offer, 0))
    return least


@triton.jit
def _relax_by_edge(edges: Edges, search: Labels, rows: Rows, frontier: Frontier) -> tl.tensor:
    """Each lane takes an edge. It searches for the edge's owner, unless one vertex owns the whole tile of edges."""
    least = tl.full((VERTICES,), largest(rows.label.dtype), rows.label.dtype)
    ends = tl.cumsum(rows.degree, 0)
    n_edges = tl.sum(rows.degree)
    for start in range(0, n_edges, VERTICES):
        slot = start + tl.arange(0, VERTICES)
        owner = tl.zeros((VERTICES,), tl.int32) + tl.sum((ends <= start).to(tl.int32))
        if tl.max(((ends > start) & (ends < tl.minimum(start + VERTICES, n_edges))).to(tl.int32)) > 0:
            owner = tl.zeros((VERTICES,), tl.int32)
            for bit in range(_VERTEX_BITS):
                step = VERTICES // 2 >> bit
                owner += tl.where(tl.gather(ends, owner + (step - 1), 0) <= slot, step, 0)
        e = tl.gather(rows.first + rows.degree - ends, owner, 0) + slot
        u = tl.gather(rows.u, owner, 0)
        label = tl.gather(rows.label, owner, 0)
        v, offer = offer_edges(edges, search, u, label, e, slot < n_edges)
        enqueue(frontier, v, offer < largest(offer.dtype), MANY=True)
        least = tl.minimum(least, offer)
    return least


@triton.jit
def relax(edges: Edges, search: Labels, rows: Rows, frontier: Frontier) -> tl.tensor:
    """Relaxes the rows, and adds the vertices that improve to `frontier`. Returns their least label by lane."""
    most = tl.max(rows.degree)
    if most <= _FEW_EDGES:
        least = _relax_by_vertex(edges, search, rows, most, frontier)
    else:
        least = _relax_by_edge(edges, search, rows, frontier)
    return least
