"""A graph and a query as kernels take them. Integer weights and distances are unsigned."""

from typing import NamedTuple

from ...graph import Csr
from ..primitives.native import Array, Number, Pointer, as_unsigned, inline


class Edges(NamedTuple):
    offsets: Array
    heads: Array
    weights: Array


def as_edges(csr: Csr) -> Edges:
    return Edges(csr.offsets.numpy(), csr.heads.numpy(), as_unsigned(csr.weights))


@inline
def settle_targets(distance: Pointer, targets: Array, n_settled: int, least: Number) -> int:
    """How many leading targets are settled, now that `least` is the least distance of the frontier."""
    while n_settled < len(targets) and distance[targets[n_settled]] <= least:
        n_settled += 1
    return n_settled
