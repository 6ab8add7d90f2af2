"""Relaxes the edges of a tile of vertices, spread evenly over the lanes where degrees are high.

Distances are never negative, so their bits order as they do and serve as codes. An improved vertex joins a pile at
most once a round, which its stamp records: a pile never outgrows the vertices.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from .codes import largest, to_bits

VERTICES = tl.constexpr(512)
_VERTEX_BITS = tl.constexpr(9)
_FEW_EDGES = tl.constexpr(12)
_AT_ONCE = tl.constexpr(4)
N_WARPS = 16


class Edges(NamedTuple):
    offsets: tl.tensor
    heads: tl.tensor
    weights: tl.tensor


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
def enqueue(sink: tl.tuple, v: tl.tensor, wanted: tl.tensor, MANY: tl.constexpr) -> None:
    """Where `MANY` lanes may append, they share one atomic through a scan; otherwise each makes its own."""
    pile, size, stamps, stamp = sink
    new = wanted & (tl.atomic_max(stamps + v, stamp, mask=wanted, sem="relaxed") < stamp)
    ones = new.to(tl.int32)
    if MANY:
        place = tl.atomic_add(size, tl.sum(ones), sem="relaxed") + tl.cumsum(ones, 0) - 1
    else:
        place = tl.atomic_add(size + 0 * v, ones, mask=new, sem="relaxed")
    tl.store(pile + place, v, mask=new)


@triton.jit
def _offer(
    edges: Edges, labels: tl.tensor, distances: tl.tensor, u: tl.tensor, label: tl.tensor, e: tl.tensor,
    counts: tl.tensor, bound: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """Relaxes the edges `e` that leave `u`. Returns their heads, and their new labels or else the largest."""
    v = tl.load(edges.heads + e, mask=counts, other=0)
    weight = tl.load(edges.weights + e, mask=counts, other=0)
    if distances is None:
        offer = extend(label, weight)
        counts &= offer <= bound
    else:
        via = extend(tl.load(distances + u, mask=counts, other=0), weight)
        counts &= (via <= bound) & (via == tl.load(distances + v, mask=counts, other=0))
        offer = ((label >> 32) + 1) << 32 | e
    better = counts & (offer < tl.atomic_min(labels + v, offer, mask=counts, sem="relaxed"))
    return v, tl.where(better, offer, largest(offer.dtype))


@triton.jit
def relax(
    edges: Edges, labels: tl.tensor, distances: tl.tensor, u: tl.tensor, label: tl.tensor, active: tl.tensor,
    part: tl.tensor, n_parts: tl.tensor, bound: tl.tensor, sink: tl.tuple,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """Relaxes one of `n_parts` slices of each active vertex's edges. Returns by lane their number and a least label.

    Labels are the codes of distances up to `bound`. If final `distances` are given too, labels are those of a tree,
    and only the edges of shortest paths count.
    """
    first = tl.load(edges.offsets + u, mask=active, other=0)
    degree = tl.load(edges.offsets + u + 1, mask=active, other=0) - first
    if n_parts > 1:
        width = tl.cdiv(degree, n_parts)
        first, degree = first + part * width, tl.minimum(tl.maximum(degree - part * width, 0), width)
    top = largest(label.dtype)
    least = tl.full((VERTICES,), top, label.dtype)
    most = tl.max(degree)
    if most <= _FEW_EDGES:  # each lane takes its own vertex's edges, several at once to overlap their latencies
        for start in range(0, most, _AT_ONCE):
            column = start + tl.arange(0, _AT_ONCE)[:, None]
            e, counts = first[None, :] + column, column < degree[None, :]
            heads, offers = _offer(edges, labels, distances, u[None, :] + 0 * e, label[None, :], e, counts, bound)
            enqueue(sink, heads, offers < top, False)
            least = tl.minimum(least, tl.min(offers, 0))
    else:  # each lane takes an edge, and searches for its owner
        ends = tl.cumsum(degree, 0)
        n_edges = tl.sum(degree)
        for start in range(0, n_edges, VERTICES):
            slot = start + tl.arange(0, VERTICES)
            owner = tl.zeros((VERTICES,), tl.int32)
            for bit in tl.static_range(_VERTEX_BITS):
                step = VERTICES >> (bit + 1)
                owner += tl.where(tl.gather(ends, owner + (step - 1), 0) <= slot, step, 0)
            edge = tl.gather(first + degree - ends, owner, 0) + slot
            tail, its_label = tl.gather(u, owner, 0), tl.gather(label, owner, 0)
            v, offer = _offer(edges, labels, distances, tail, its_label, edge, slot < n_edges, bound)
            enqueue(sink, v, offer < top, True)
            least = tl.minimum(least, offer)
    return degree, least
