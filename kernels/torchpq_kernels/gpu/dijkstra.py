"""The middle of a parDijkstra round: relax the extracted vertices' edges, and list the improved ones for the heap."""

import torch
import triton.language as tl

from ..graph import Csr
from .codes import code_dtype
from .phases import NO_SPILLS, count_workers, enter, kernel, leave, new_gate
from .relax import N_WARPS, VERTICES, Edges, relax


@kernel
def relax_kernel(
    edges: Edges, labels: tl.tensor, batch: tl.tensor, valid: tl.tensor, k: tl.tensor, bound: tl.tensor,
    stamps: tl.tensor, stamp: tl.tensor, sizes: tl.tensor, keys: tl.tensor, codes: tl.tensor, mask: tl.tensor,
    capacity: tl.tensor, gate: tl.tensor, n_workers: tl.tensor,
) -> None:  # fmt: skip
    phase, worker = enter(gate, n_workers)
    size = sizes + stamp % 2
    if phase == 0:
        n_tiles = tl.cdiv(k, VERTICES)
        n_parts = tl.maximum(n_workers // n_tiles, 1)
        for task in range(worker, n_tiles * n_parts, n_workers):
            i = task // n_parts * VERTICES + tl.arange(0, VERTICES)
            active = tl.load(valid + i, mask=i < k, other=0)
            u = tl.load(batch + i, mask=active, other=0)
            label = tl.load(labels + u, mask=active, other=0, volatile=True)
            sink = (keys, size, stamps, stamp)
            relax(edges, labels, None, u, label, active, task % n_parts, n_parts, tl.load(bound), sink)
    else:
        if worker == 0:
            tl.store(sizes + (stamp + 1) % 2, 0)
        for start in range(worker * VERTICES, capacity, n_workers * VERTICES):
            i = start + tl.arange(0, VERTICES)
            improved = i < tl.load(size)
            v = tl.load(keys + i, mask=improved, other=0)
            tl.store(codes + i, tl.load(labels + v, mask=improved, other=0), mask=improved)
            tl.store(mask + i, improved, mask=i < capacity)
    leave(gate)


class Relaxer:
    """Holds the buffers of one search. No round improves more than `capacity` vertices."""

    def __init__(self, csr: Csr, distances: torch.Tensor, cutoff: torch.Tensor, capacity: int) -> None:
        codes = code_dtype(distances.dtype)
        self._edges, self._labels, self._bound = Edges(*csr[:3]), distances.view(codes), cutoff.view(codes)
        self._stamps, self._sizes = csr.heads.new_zeros(len(distances)), csr.heads.new_zeros(2)
        self._keys, self._priorities = distances.new_zeros(capacity, dtype=torch.int64), distances.new_zeros(capacity)
        self._codes, self._mask = self._priorities.view(codes), distances.new_empty(capacity, dtype=torch.bool)
        self._gate, self._round = new_gate(distances.device), 0

    def __call__(self, batch: torch.Tensor, valid: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The keys, priorities and mask of the bulk update."""
        self._round += 1
        n_workers = count_workers(len(self._keys), 2 * VERTICES.value)
        relax_kernel[(2 * n_workers,)](
            self._edges, self._labels, batch, valid, len(batch), self._bound, self._stamps, self._round, self._sizes,
            self._keys, self._codes, self._mask, len(self._keys), self._gate, n_workers, num_warps=N_WARPS, **NO_SPILLS,
        )  # fmt: skip
        return self._keys, self._priorities, self._mask
