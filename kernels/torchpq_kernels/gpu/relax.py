"""Relaxes the edges of a tile of vertices, spread evenly over the lanes whatever the degrees.

Distances are never negative, so their bits order as they do and serve as codes. An improved vertex joins a pile at
most once a round, which its stamp records: a pile never outgrows the vertices.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from .codes import largest, to_bits

VERTICES = tl.constexpr(512)
_VERTEX_BITS = tl.constexpr(9)
_EDGES = tl.constexpr(1024)
N_WARPS = 16


class Edges(NamedTuple):
    offsets: torch.Tensor
    heads: torch.Tensor
    weights: torch.Tensor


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
def enqueue(sink: tl.tuple, v: tl.tensor, wanted: tl.tensor) -> None:
    pile, size, stamps, stamp = sink
    new = wanted & (tl.atomic_max(stamps + v, stamp, mask=wanted, sem="relaxed") < stamp)
    ones = new.to(tl.int32)
    first = tl.atomic_add(size, tl.sum(ones), sem="relaxed")
    tl.store(pile + first + tl.cumsum(ones, 0) - 1, v, mask=new)


@triton.jit
def relax(
    edges: Edges, labels: tl.tensor, distances: tl.tensor, u: tl.tensor, label: tl.tensor, active: tl.tensor,
    part: tl.tensor, n_parts: tl.tensor, bound: tl.tensor, sink: tl.tuple,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """Relaxes one of `n_parts` slices of each active vertex's edges. Returns their number, and the least new label.

    Labels are the codes of distances up to `bound`. If final `distances` are given too, labels are those of a tree,
    and only the edges of shortest paths count.
    """
    first = tl.load(edges.offsets + u, mask=active, other=0)
    degree = tl.load(edges.offsets + u + 1, mask=active, other=0) - first
    if n_parts > 1:
        width = tl.cdiv(degree, n_parts)
        first, degree = first + part * width, tl.minimum(tl.maximum(degree - part * width, 0), width)
    ends = tl.cumsum(degree, 0)
    n_edges = tl.sum(degree)
    least = tl.full((_EDGES,), largest(label.dtype), label.dtype)
    for start in range(0, n_edges, _EDGES):
        slot = start + tl.arange(0, _EDGES)
        owner = tl.zeros((_EDGES,), tl.int32)
        for bit in tl.static_range(_VERTEX_BITS):
            step = VERTICES >> (bit + 1)
            owner += tl.where(tl.gather(ends, owner + (step - 1), 0) <= slot, step, 0)
        e = tl.gather(first + degree - ends, owner, 0) + slot
        counts = slot < n_edges
        v = tl.load(edges.heads + e, mask=counts, other=0)
        weight = tl.load(edges.weights + e, mask=counts, other=0)
        if distances is None:
            offer = extend(tl.gather(label, owner, 0), weight)
            counts &= offer <= bound
        else:
            via = extend(tl.load(distances + tl.gather(u, owner, 0), mask=counts, other=0), weight)
            counts &= (via <= bound) & (via == tl.load(distances + v, mask=counts, other=0))
            offer = ((tl.gather(label, owner, 0) >> 32) + 1) << 32 | e
        better = counts & (offer < tl.atomic_min(labels + v, offer, mask=counts, sem="relaxed"))
        least = tl.where(better, tl.minimum(least, offer), least)
        enqueue(sink, v, better)
    return n_edges, tl.min(least)
