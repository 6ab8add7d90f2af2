"""Runs searches by rounds, and passes on those that rounds do badly on.

A search whose work outgrows the graph, or whose rounds are too many to pay, is left to an exact method: that of `dense`
on a dense graph, and otherwise the host's.
"""

import itertools

import torch

from ...dtypes import code_dtype
from ...graph import UNREACHED, Csr, Forest, Grid, Network, Query, restrict, rows_of
from ..primitives.codes import float_bits
from ..primitives.phases import TILE, new_gate
from . import dense
from .edges import as_edges
from .rounds import LEAST, RECORD, ROUND, SLOT, WORK, Searches, near_far_kernel, start_kernel
from .sums import sum_subtrees
from .trees import read_labels

_ROUNDS_A_LAUNCH, _WIDE_ROUNDS_A_LAUNCH = 2**14, 2**8  # after which the host looks at the work done
# A round of more edges and vertices than the first calls for the whole device, and one of fewer than the second for
# one program. Each change costs a wait for the device, so there is a gap between them.
_MOST_SOLO_WORK, _LEAST_WIDE_WORK, _ANY_WORK = 2**12, 2**10, 2**31 - 1
_WIDE_WORKERS = 128  # for all searches together
_PATIENCE, _SPARE_WORK = 64, 2**24  # the work allowed: a multiple of the edges and vertices, and this much more
_HOST_ITEMS_A_ROUND = 512  # the edges and vertices that the host gets through in the time of a round
_SPARE_ROUNDS = 2048  # for a small graph: a hand-over has fixed costs too
_ROWS_SIDE_BY_SIDE = 256  # about how many searches a device runs at once
_VERTICES_A_ROUND, _SPARE_DENSE_ROUNDS = 64, 48  # the rounds allowed on a dense graph, before `dense` takes over
_MOST_VERTICES, _MOST_ROWS = 2**25, 2**14  # of all searches of a call, which need 12 bytes of scratch a vertex
_UNREACHED_CODES = {torch.float32: 0x7F80_0000, torch.float64: 0x7FF0 << 48, torch.int64: 2**63 - 1}


def rows_at_once(network: Network, n_nodes: int) -> int:
    return max(1, min(_MOST_VERTICES // (n_nodes + 1), _MOST_ROWS))


def rounds_worth_running(network: Network, n_searches: int = 1) -> int:
    """After this many rounds, a GPU has spent about as long as the host would on these searches from their start."""
    return network.n_items * min(n_searches, _ROWS_SIDE_BY_SIDE) // _HOST_ITEMS_A_ROUND + _SPARE_ROUNDS


def _start(
    labels: torch.Tensor,
    distances: torch.Tensor | None,
    bounds: torch.Tensor,
    sources: torch.Tensor,
    targets: torch.Tensor,
) -> Searches:
    """`labels` are distances, or those of trees if `distances` are given."""
    (n_rows, n_nodes), codes = labels.shape, code_dtype(bounds.dtype)
    if sources.dtype != torch.bool:
        sources = torch.zeros_like(labels, dtype=torch.bool).scatter_(1, sources.long(), True)
    searches = Searches(
        labels.view(code_dtype(labels.dtype)),
        None if distances is None else distances.view(codes),
        bounds.view(codes),
        targets,
        targets.new_empty(n_rows, n_nodes),
        targets.new_empty(n_rows, 2, n_nodes),
        targets.new_zeros(n_rows, 3),
        targets.new_zeros(n_rows, RECORD.value, dtype=torch.int64),
        new_gate(labels.device, n_rows),
    )
    start_kernel[-(-n_nodes // TILE.value), n_rows](searches, sources, n_nodes, _UNREACHED_CODES[labels.dtype])
    return searches


def _run(network: Network, searches: Searches, most_rounds: int) -> dict[int, torch.Tensor]:
    """Returns the frontiers of the rows that it gave up on."""
    (n_rows, n_nodes), (n_target_rows, n_targets) = searches.labels.shape, searches.targets.shape
    least_step = float_bits(network.least_weight)
    shared = *as_edges(network), searches, n_nodes, n_targets, n_targets * (n_target_rows > 1), least_step
    n_workers, patience, n_run = _WIDE_WORKERS // n_rows, _PATIENCE * network.n_items + _SPARE_WORK, 0
    solo, wide = (1, 0, _MOST_SOLO_WORK), (n_workers, _LEAST_WIDE_WORK, _ANY_WORK)
    widths = [solo, wide] if n_workers > 1 else [(1, 0, _ANY_WORK)]
    for width, least_work, most_work in itertools.cycle(widths):
        n_rounds = min(_ROUNDS_A_LAUNCH if width == 1 else _WIDE_ROUNDS_A_LAUNCH, most_rounds - n_run)
        near_far_kernel[width, n_rows](*shared, n_rounds, least_work, most_work)
        status = torch.cat([searches.records[:, ROUND.value : WORK.value + 1], searches.sizes], 1).tolist()
        left = [(row, number, work, n[number % 3]) for row, (number, work, *n) in enumerate(status) if n[number % 3]]
        if not (hopeful := [number for _, number, work, _ in left if number < most_rounds and work <= patience]):
            break
        n_run = min(hopeful)
    return {row: searches.frontiers[row, number % 2, :n] for row, number, _, n in left}


def _finish_on_host(
    network: Network, frontiers: dict[int, torch.Tensor], query: Query, distances: torch.Tensor
) -> None:
    from ...cpu.shortest_paths.distances import finish_distances

    network, query = network.on_host(), query.on_host()
    for row, frontier in frontiers.items():
        on_host, (its_network, its_query) = distances[row].cpu(), restrict(network, query, [row])
        finish_distances(its_network, frontier.cpu(), its_query, on_host)
        distances[row] = on_host


def find_distances(network: Network, sources: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
    if not distances.numel():
        return
    searches = _start(distances, None, distances.new_full((len(sources),), query.cutoff), sources, query.targets)
    if not (isinstance(network, Csr) and dense.is_dense(network)):
        if frontiers := _run(network, searches, rounds_worth_running(network, len(sources))):
            _finish_on_host(network, frontiers, query, distances)
    elif rows := list(_run(network, searches, distances.shape[1] // _VERTICES_A_ROUND + _SPARE_DENSE_ROUNDS)):
        unfinished = distances[rows]
        least_pending = searches.records[rows, LEAST.value : ROUND.value : SLOT.value].amin(1, keepdim=True)
        dense.finish(*restrict(network, query, rows), unfinished, searches.labels[rows] < least_pending)
        distances[rows] = unfinished


def grow_trees(
    network: Network, sources: torch.Tensor, distances: torch.Tensor, bounds: torch.Tensor, out: Forest
) -> None:
    if not distances.numel():
        return
    searches = _start(out.parents, distances, bounds, sources, out.places.new_empty(1, 0))
    rows = list(_run(network, searches, rounds_worth_running(network, len(sources))))
    read_labels(network, out)
    if rows:  # these trees are so deep and thin that the host grows them faster
        from ... import cpu

        network = network._replace(weights=rows_of(network.weights, rows)).on_host()
        on_host = Forest(*(torch.empty(len(rows), part.shape[1], dtype=part.dtype, device="cpu") for part in out))
        cpu.grow_trees(network, sources[rows].cpu(), distances[rows].cpu(), bounds[rows].cpu(), on_host)
        for part, grown in zip(out, on_host, strict=True):
            part[rows] = grown.to(part.device)


def trace_paths(grid: Grid, starts: torch.Tensor, goals: torch.Tensor, distances: torch.Tensor, out: Forest) -> None:
    goals = goals.long()
    lengths = distances.gather(1, goals)
    grow_trees(grid, starts, distances, lengths[:, 0].nan_to_num(posinf=0), out)
    at_goals = torch.zeros_like(out.places).scatter_(1, goals, lengths.isfinite().int())
    elsewhere = sum_subtrees(out.parents, at_goals) == 0  # a goal's ancestors get 1
    out.parents.masked_fill_(elsewhere, -1)
    out.places.masked_fill_(elsewhere, UNREACHED)
