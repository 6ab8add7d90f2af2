"""Runs searches by rounds, and passes on those that rounds do badly on.

A search whose work outgrows the graph, or whose rounds are too many to pay, is left to an exact method: that of `dense`
on a dense graph, and otherwise the host's.
"""

import numpy as np
import torch

from ...dtypes import code_dtype
from ...graph import NO_LABEL, Csr, Query
from ..primitives.phases import new_gate
from . import dense
from .relax import Edges
from .rounds import CUTOFF, LEAST, RECORD, ROUND, SLOT, WORK, Searches, solo_kernel, wide_kernel

_SOLO_ROUNDS, _WIDE_ROUNDS = 2**14, 24  # in one launch
_SOLO_WORK = 2**14  # a round of more edges and vertices than this calls for the whole device
_WIDE_WORKERS = 128  # for all searches together
_PATIENCE, _SPARE_WORK = 64, 2**24  # the work allowed: a multiple of the edges and vertices, and this much more
_HOST_ITEMS_A_ROUND = 512  # the edges and vertices that the host gets through in the time of a round
_SPARE_ROUNDS = 2048  # for a small graph: a hand-over has fixed costs too
_ROWS_SIDE_BY_SIDE = 256  # about how many searches a device runs at once
_VERTICES_A_ROUND, _SPARE_DENSE_ROUNDS = 64, 48  # the rounds allowed on a dense graph, before `dense` takes over
_MOST_VERTICES, _MOST_ROWS = 2**25, 2**14  # of all searches of a call, which need 12 bytes of scratch a vertex


def rows_at_once(csr: Csr) -> int:
    return max(1, min(_MOST_VERTICES // len(csr.offsets), _MOST_ROWS))


def rounds_worth_running(csr: Csr, n_searches: int = 1) -> int:
    """After this many rounds, a GPU has spent about as long as the host would on these searches from their start."""
    n_items = (len(csr.heads) + len(csr.offsets)) * min(n_searches, _ROWS_SIDE_BY_SIDE)
    return n_items // _HOST_ITEMS_A_ROUND + _SPARE_ROUNDS


def _new_searches(
    labels: torch.Tensor,
    distances: torch.Tensor | None,
    bounds: torch.Tensor,
    sources: torch.Tensor,
    targets: torch.Tensor,
) -> Searches:
    n_rows, n_nodes = labels.shape
    labels.scatter_(1, sources.long(), 0)
    frontiers, sizes = sources.new_empty(n_rows, 2, n_nodes), sources.new_zeros(n_rows, 3)
    frontiers[:, 0, : sources.shape[1]], sizes[:, 0] = sources, sources.shape[1]
    records = labels.new_zeros(n_rows, RECORD.value, dtype=torch.int64)
    records[:, CUTOFF.value] = records[:, SLOT.value + LEAST.value] = NO_LABEL
    return Searches(labels, distances, bounds, targets, sources.new_zeros(n_rows, n_nodes), frontiers, sizes, records)


def _run(csr: Csr, searches: Searches, most_rounds: int) -> dict[int, torch.Tensor]:
    """Returns the frontiers of the rows that it gave up on."""
    n_rows, n_nodes = searches.labels.shape
    shared = Edges(*csr[:3]), searches, n_nodes, len(searches.targets), int(np.float64(csr.least_weight).view(np.int64))
    n_workers = _WIDE_WORKERS // n_rows
    most_work, gates = (_SOLO_WORK, new_gate(csr.heads.device, n_rows)) if n_workers > 1 else (2**31 - 1, None)
    patience, n_wide, n_run = _PATIENCE * (len(csr.heads) + n_nodes) + _SPARE_WORK, 0, 0
    while True:
        solo_kernel[1, n_rows](*shared, n_wide, min(_SOLO_ROUNDS, max(most_rounds - n_run, 1)), most_work)
        status = torch.cat([searches.records[:, ROUND.value : WORK.value + 1], searches.sizes], 1).tolist()
        left = [(row, number, work, n[number % 3]) for row, (number, work, *n) in enumerate(status) if n[number % 3]]
        hopeful = [number for _, number, work, _ in left if number < most_rounds and work <= patience]
        if not hopeful:
            return {row: searches.frontiers[row, number % 2, :n] for row, number, _, n in left}
        if gates is not None:
            wide_kernel[n_workers, n_rows](*shared, _WIDE_ROUNDS, gates)
            n_wide = _WIDE_ROUNDS
        n_run = min(hopeful) + n_wide


def _finish_on_host(csr: Csr, frontiers: dict[int, torch.Tensor], query: Query, distances: torch.Tensor) -> None:
    from ...cpu.shortest_paths.distances import finish_distances

    csr, query = csr.on_host(), query.on_host()
    for row, frontier in frontiers.items():
        on_host = distances[row].cpu()
        finish_distances(csr, frontier.cpu(), query, on_host)
        distances[row] = on_host


def find_distances(csr: Csr, sources: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
    codes = code_dtype(distances.dtype)
    bounds = distances.new_full((len(sources),), query.cutoff).view(codes)
    searches = _new_searches(distances.fill_(query.unreached).view(codes), None, bounds, sources, query.targets)
    if not dense.is_dense(csr):
        if frontiers := _run(csr, searches, rounds_worth_running(csr, len(sources))):
            _finish_on_host(csr, frontiers, query, distances)
    elif rows := list(_run(csr, searches, distances.shape[1] // _VERTICES_A_ROUND + _SPARE_DENSE_ROUNDS)):
        unfinished = distances[rows]
        least_pending = searches.records[rows, LEAST.value : ROUND.value : SLOT.value].amin(1, keepdim=True)
        dense.finish(csr, query, unfinished, unfinished.view(codes) < least_pending)
        distances[rows] = unfinished


def grow_trees(csr: Csr, sources: torch.Tensor, distances: torch.Tensor, bounds: torch.Tensor) -> torch.Tensor:
    labels, codes = torch.full_like(distances, NO_LABEL, dtype=torch.int64), code_dtype(distances.dtype)
    searches = _new_searches(labels, distances.view(codes), bounds.view(codes), sources, sources.new_empty(0))
    if rows := list(_run(csr, searches, rounds_worth_running(csr, len(sources)))):
        from ... import cpu

        on_host = (tensor[rows].cpu() for tensor in (sources, distances, bounds))
        labels[rows] = cpu.grow_trees(csr.on_host(), *on_host).to(labels.device)
    return labels
