"""The host's side of near-far: after each launch it reads the state of the searches, and chooses the next kernel.

The same kernels build shortest-path trees, as a breadth-first search over the tight edges.
"""

from typing import NamedTuple

import numpy as np
import torch
import triton.language as tl

from ... import gpu_policy, graph
from ...graph import Csr, Forest, as_mask
from ...tensors import code_dtype
from ..primitives.codes import float_bits, largest
from ..primitives.launch import count_multiprocessors, kernel, work_budget
from ..primitives.merge import count_before
from ..primitives.phases import TILE
from . import near_far_state
from .near_far import ANY_WORK, near_far_kernel
from .near_far_single_block import FAN_OUT, single_block_kernel
from .near_far_state import NearFarBuffers, start_kernel
from .relax import EDGES_PER_LANE, Edges, as_edges

_SPARE_CAPACITY = 64 * FAN_OUT  # extra frontier entries, so that small graphs can use the single-block kernel
_UNREACHED_CODES = {torch.float32: 0x7F80_0000, torch.float64: 0x7FF0 << 48, torch.int64: 2**63 - 1}

_UNREACHED = tl.constexpr(graph.UNREACHED)
_ROOT = tl.constexpr(graph.ROOT)


class Status(NamedTuple):
    """The state of some unfinished searches before their next round."""

    rows: np.ndarray
    number: np.ndarray  # of the next round
    size: np.ndarray  # of the frontier
    min_label: np.ndarray  # its minimum label
    n_edges: np.ndarray  # of the round before
    work: np.ndarray  # of all rounds so far
    met_hub: np.ndarray

    def where(self, mask: np.ndarray) -> "Status":
        return Status(*(column[mask] for column in self))


def start_searches(
    labels: torch.Tensor,
    distances: torch.Tensor | None,
    bounds: torch.Tensor,
    sources: torch.Tensor,
    targets: torch.Tensor,
) -> NearFarBuffers:
    """Initialises a search for each row. `labels` are distances; or if final `distances` are given, tree labels."""
    n_rows, n_nodes = labels.shape
    codes = code_dtype(bounds.dtype)
    capacity = n_nodes + _SPARE_CAPACITY
    sources = as_mask(sources, labels)
    searches = NearFarBuffers(
        labels=labels.view(code_dtype(labels.dtype)),
        distances=None if distances is None else distances.view(codes),
        bounds=bounds.view(codes),
        targets=targets,
        stamps=targets.new_empty(n_rows, n_nodes),
        frontiers=targets.new_empty(n_rows, 2, capacity),
        records=targets.new_zeros(n_rows, near_far_state.RECORD.value, dtype=torch.int64),
    )
    n_tiles = -(-n_nodes // TILE.value)
    start_kernel[n_tiles, n_rows](searches, sources, n_nodes, capacity, unreached=_UNREACHED_CODES[labels.dtype])
    return searches


def _read_status(searches: NearFarBuffers) -> Status:
    """Waits for the device."""
    records = searches.records.numpy(force=True)
    rows = np.arange(len(records))
    number = records[:, near_far_state.ROUND.value]
    slot = number % near_far_state.N_SLOTS.value * near_far_state.SLOT.value
    status = Status(
        rows=rows,
        number=number,
        size=records[rows, slot + near_far_state.SIZE.value],
        min_label=records[rows, slot + near_far_state.MIN_LABEL.value],
        n_edges=records[rows, slot + near_far_state.N_EDGES.value],
        work=records[:, near_far_state.WORK.value],
        met_hub=records[:, near_far_state.MET_HUB.value] != 0,
    )
    return status.where((status.size > 0) & (status.min_label <= records[rows, slot + near_far_state.CUTOFF.value]))


class _Launcher:
    """Each launch advances only those searches whose current rounds suit its kernel."""

    def __init__(self, csr: Csr, searches: NearFarBuffers, last_round: int) -> None:
        self._n_rows, n_nodes = searches.labels.shape
        n_target_rows, n_targets = searches.targets.shape
        edges, weight_stride = as_edges(csr)
        capacity = searches.frontiers.shape[2]
        self._shared = {
            "edges": edges,
            "weight_stride": weight_stride,
            "searches": searches,
            "n_nodes": n_nodes,
            "capacity": capacity,
            "n_targets": n_targets,
            "target_stride": n_targets if n_target_rows > 1 else 0,
            "min_delta": float_bits(csr.min_weight),
            "last_round": last_round,
        }
        self._n_workers = count_multiprocessors() // self._n_rows  # all searches together get one on each
        self._is_sparse = len(csr.heads) <= EDGES_PER_LANE.value * n_nodes
        self._max_single_block_size = capacity // FAN_OUT
        if self._n_workers > 1:
            self._max_single_block_size = min(self._max_single_block_size, gpu_policy.MAX_SINGLE_BLOCK_FRONTIER)

    def launch_first(self) -> None:
        if self._is_sparse:
            self._launch_single_block(self._n_rows)
        else:
            self._launch_one_program(self._n_rows)

    def launch_next(self, status: Status) -> None:
        n_running = len(status.rows)
        if self._is_sparse and ((2 * status.size <= self._max_single_block_size) & ~status.met_hub).any():
            self._launch_single_block(n_running)
        elif self._n_workers > 1 and (status.size + status.n_edges >= gpu_policy.MIN_MANY_PROGRAMS_WORK).any():
            self._launch_many_programs(n_running)
        else:
            self._launch_one_program(n_running)

    def _launch_single_block(self, n_running: int) -> None:
        single_block_kernel[1, self._n_rows](
            **self._shared, budget=work_budget(n_running), max_size=self._max_single_block_size
        )

    def _launch_one_program(self, n_running: int) -> None:
        max_work = gpu_policy.MAX_ONE_PROGRAM_WORK if self._n_workers > 1 else ANY_WORK.value
        near_far_kernel[1, self._n_rows](**self._shared, budget=work_budget(n_running), min_work=0, max_work=max_work)

    def _launch_many_programs(self, n_running: int) -> None:
        budget = work_budget(n_running * self._n_workers)
        launch = near_far_kernel[self._n_workers, self._n_rows]
        launch(**self._shared, budget=budget, min_work=gpu_policy.MIN_MANY_PROGRAMS_WORK, max_work=ANY_WORK.value)


def run_rounds(csr: Csr, searches: NearFarBuffers, max_rounds: int) -> Status:
    """Runs all searches. Returns those that are unfinished after too many rounds or too much work."""
    max_work = gpu_policy.MAX_WORK_FACTOR * csr.n_items + gpu_policy.SPARE_WORK
    launcher = _Launcher(csr, searches, max_rounds)
    launcher.launch_first()
    while True:
        status = _read_status(searches)
        running = status.where((status.number < max_rounds) & (status.work <= max_work))
        if not len(running.rows):
            return status
        launcher.launch_next(running)


@kernel()
def parents_kernel(edges: Edges, n_nodes: tl.tensor, labels: tl.tensor, parent_edges: tl.tensor) -> None:
    """Decodes each tree label, `hops << 32 | edge`, into the parent edge, and overwrites it with the parent."""
    v = tl.program_id(0) * TILE + tl.arange(0, TILE)
    at = tl.program_id(1).to(tl.int64) * n_nodes + v
    label = tl.load(labels + at, mask=v < n_nodes, other=0)
    parent_edge = tl.where(label == 0, _ROOT, tl.where(label == largest(tl.int64), _UNREACHED, label.to(tl.int32)))
    parent = count_before(edges.offsets, n_nodes, parent_edge, WITH_TIES=True) - 1
    tl.debug_barrier()
    tl.store(labels + at, tl.where(parent_edge >= 0, parent, -1), mask=v < n_nodes)
    tl.store(parent_edges + at, parent_edge, mask=v < n_nodes)


def read_labels(csr: Csr, out: Forest) -> None:
    """Completes a forest whose `parents` hold labels."""
    n_rows, n_nodes = out.parents.shape
    parents_kernel[-(-n_nodes // TILE.value), n_rows](as_edges(csr)[0], n_nodes, out.parents, out.parent_edges)
