"""Turns the labels that rounds leave for a tree, `hops << 32 | edge`, into parents."""

import triton.language as tl

from ... import graph
from ...graph import Csr, Forest
from ..primitives.codes import largest
from ..primitives.launch import kernel
from ..primitives.merge import Ring, count_before
from ..primitives.phases import TILE
from .edges import Edges, as_edges

_UNREACHED = tl.constexpr(graph.UNREACHED)
_ROOT = tl.constexpr(graph.ROOT)


@kernel()
def parents_kernel(edges: Edges, n_nodes: tl.tensor, labels: tl.tensor, places: tl.tensor) -> None:
    """Overwrites each label with the parent."""
    v = tl.program_id(0) * TILE + tl.arange(0, TILE)
    at = tl.program_id(1).to(tl.int64) * n_nodes + v
    label = tl.load(labels + at, mask=v < n_nodes, other=0)
    place = tl.where(label == 0, _ROOT, tl.where(label == largest(tl.int64), _UNREACHED, label.to(tl.int32)))
    parent = count_before(Ring(edges.offsets, None, None), n_nodes, place, WITH_TIES=True) - 1
    tl.debug_barrier()
    tl.store(labels + at, tl.where(place >= 0, parent, -1), mask=v < n_nodes)
    tl.store(places + at, place, mask=v < n_nodes)


def read_labels(csr: Csr, out: Forest) -> None:
    """Completes a forest whose `parents` hold labels."""
    n_rows, n_nodes = out.parents.shape
    parents_kernel[-(-n_nodes // TILE.value), n_rows](as_edges(csr)[0], n_nodes, out.parents, out.places)
