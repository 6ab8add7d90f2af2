"""The k nearest vertices, by Dijkstra's algorithm with one warp for each source.

Only the k vertices with the lowest labels can be among the first k to be settled, so a search keeps just those, in
registers. An evicted vertex comes back if it later gets a lower label.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ... import gpu_policy
from ...graph import Csr
from ..host_fallback import cpu_kernels, run_on_host
from ..primitives.codes import padding
from ..primitives.launch import kernel
from .relax import Edges, as_edges

_WARP = tl.constexpr(32)
_NO_VERTEX = tl.constexpr(2**31 - 1)  # an empty slot holds this minus its index, so that all slots differ
_SLOTS_PER_LAUNCH = 2**21  # so that no launch runs for long


class _Slots(NamedTuple):
    vertices: tl.tensor
    labels: tl.tensor
    are_open: tl.tensor


@triton.jit
def _find_first(slots: _Slots) -> tuple[tl.tensor, tl.tensor]:
    """The label and the vertex of the open slot that comes first by (label, vertex)."""
    label = tl.min(tl.where(slots.are_open, slots.labels, padding(slots.labels.dtype)))
    return label, tl.min(tl.where(slots.are_open & (slots.labels == label), slots.vertices, _NO_VERTEX))


@triton.jit
def _find_last(slots: _Slots) -> tuple[tl.tensor, tl.tensor]:
    label = tl.max(tl.where(slots.are_open, slots.labels, 0))
    return label, tl.max(tl.where(slots.are_open & (slots.labels == label), slots.vertices, -1))


@triton.jit
def _admit(slots: _Slots, candidates: _Slots) -> _Slots:
    """Inserts the candidates in ascending order, until one is no better than the worst open slot."""
    vertices, labels, are_open = slots
    are_left = candidates.are_open
    label, v = _find_first(candidates)
    last_label, last = _find_last(slots)
    while (v != _NO_VERTEX) & ((label < last_label) | ((label == last_label) & (v < last))):
        is_held = tl.max((vertices == v).to(tl.int32)) > 0
        changes = are_open & (vertices == tl.where(is_held, v, last))
        labels = tl.where(changes, tl.minimum(labels, label), labels)
        vertices = tl.where(changes, v, vertices)
        are_left &= candidates.vertices != v
        label, v = _find_first(_Slots(candidates.vertices, candidates.labels, are_left))
        last_label, last = _find_last(_Slots(vertices, labels, are_open))
    return _Slots(vertices, labels, are_open)


@kernel(n_threads=_WARP.value)
def nearest_kernel(
    edges: Edges,
    sources: tl.tensor,
    cutoff: tl.tensor,
    k: tl.tensor,
    vertices: tl.tensor,
    distances: tl.tensor,
    N_SLOTS: tl.constexpr,
) -> None:
    UNREACHED = padding(distances.dtype.element_ty)
    row = tl.program_id(0).to(tl.int64)
    bound = tl.load(cutoff)
    slot = tl.arange(0, N_SLOTS)
    held = tl.where(slot == 0, tl.load(sources + row), _NO_VERTEX - slot)
    labels = tl.where(slot == 0, 0, UNREACHED)
    are_open = slot < k
    for i in range(k):
        reached, u = _find_first(_Slots(held, labels, are_open))
        is_found = reached != UNREACHED
        tl.store(vertices + row * k + i, tl.where(is_found, u, -1))
        tl.store(distances + row * k + i, reached)
        are_open &= held != u
        goes_on = is_found & (i + 1 < k)
        end = tl.load(edges.offsets + tl.where(goes_on, u + 1, 0))
        for first in range(tl.load(edges.offsets + tl.where(goes_on, u, 0)), end, _WARP):
            e = first + tl.arange(0, _WARP)
            heads = tl.load(edges.heads + e, mask=e < end, other=0)
            candidates = reached + tl.load(edges.weights + e, mask=e < end, other=0).to(labels.dtype)
            is_valid = (e < end) & (candidates >= 0) & (candidates <= bound)  # an integer that overflows is negative
            held, labels, are_open = _admit(_Slots(held, labels, are_open), _Slots(heads, candidates, is_valid))


def find_nearest(
    csr: Csr, sources: torch.Tensor, cutoff: float, vertices: torch.Tensor, distances: torch.Tensor
) -> None:
    """Finds each source's nearest vertices, with a warp for each.

    If k vertices do not fit a warp's registers, the search runs on the host.
    """
    k = vertices.shape[1]
    n_slots = max(triton.next_power_of_2(k), _WARP.value)
    if n_slots > gpu_policy.MAX_NEAREST_SLOTS:
        return run_on_host(cpu_kernels().find_nearest, (csr, sources, cutoff), [vertices, distances])
    edges, _ = as_edges(csr)
    bound = distances.new_full((1,), cutoff)
    rows_per_launch = _SLOTS_PER_LAUNCH // n_slots
    for first in range(0, len(sources), rows_per_launch):
        rows = slice(first, first + rows_per_launch)
        launch = nearest_kernel[len(sources[rows])]
        launch(edges, sources[rows], bound, k, vertices[rows], distances[rows], N_SLOTS=n_slots)
