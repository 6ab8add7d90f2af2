"""A graph as kernels take it."""

from typing import NamedTuple

import triton
import triton.language as tl

from ...graph import Csr
from ..primitives.launch import Buffer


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
