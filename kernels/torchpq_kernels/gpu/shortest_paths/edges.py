"""The two kinds of graph as kernels take them. Triton compiles a kernel for each."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ...graph import Csr, Network
from ..primitives.launch import Buffer


class Edges(NamedTuple):
    """A graph in CSR form; or, with `sides`, a grid, whose cells all have the edges up to `offsets[1]`."""

    offsets: Buffer
    heads: Buffer  # of a grid, its steps
    weights: Buffer
    sides: Buffer | None = None
    exits: Buffer | None = None
    halves: Buffer | None = None


def as_edges(network: Network) -> tuple[Edges, int]:
    """The edges, and how far apart the weights of two searches lie."""
    stride = network.weights.shape[1] if len(network.weights) > 1 else 0
    if isinstance(network, Csr):
        return Edges(network.offsets, network.heads, network.weights), stride
    n_steps = len(network.steps)
    halves = network.halves if len(network.halves) else None
    offsets = torch.arange(0, n_steps + 1, n_steps, dtype=torch.int32, device=network.steps.device)
    return Edges(offsets, network.steps, network.weights, network.sides, network.exits, halves), stride


@triton.jit
def edge_range(edges: Edges, u: tl.tensor, active: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The first edge of each active vertex, and its degree."""
    at = edges.offsets + (u if edges.sides is None else 0 * u)
    first = tl.load(at, mask=active, other=0)
    return first, tl.load(at + 1, mask=active, other=0) - first


@triton.jit
def follow(edges: Edges, u: tl.tensor, e: tl.tensor, counts: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The head and the weight of each edge, and whether it still counts: a step may lead out of a grid."""
    v = tl.load(edges.heads + e, mask=counts, other=0)
    if edges.sides is None:
        weight = tl.load(edges.weights + e, mask=counts, other=0)
    else:
        counts &= tl.load(edges.sides + u, mask=counts, other=0) & tl.load(edges.exits + e, mask=counts, other=0) == 0
        v += u
        weight = tl.load(edges.weights + v, mask=counts, other=0)
        if edges.halves is not None:
            weight += tl.load(edges.weights + u, mask=counts, other=0)
            weight *= tl.load(edges.halves + e, mask=counts, other=0)
    return v, weight, counts
