"""Runs searches by rounds, and passes on those that rounds do badly on.

A search whose work outgrows the graph, or whose rounds are too many to pay, is left to an exact method: that of `dense`
on a dense graph, and otherwise the host's.
"""

import torch

from ...graph import Csr, Forest, Grid, Network, Query
from ..grids.launchers import find_fields, rank_paths
from ..host_fallback import cpu_kernels, run_on_host
from . import dense_dijkstra
from .near_far_host import Status, read_labels, run_rounds, start_searches
from .near_far_state import Searches

_HOST_ITEMS_A_ROUND = 512  # the edges and vertices that the host gets through in the time of a round
_SPARE_ROUNDS = 2048  # for a small graph: a hand-over has fixed costs too
_ROWS_SIDE_BY_SIDE = 256  # about how many searches a device runs at once
_VERTICES_A_ROUND = 64  # a dense graph is allowed a round for this many, before `dense` takes over
_SPARE_DENSE_ROUNDS = 48
_MOST_VERTICES = 2**25  # of all searches of a call, which need 12 bytes of scratch a vertex
_MOST_ROWS = 2**14
_MOST_MAPS = 2**13  # even if all are small mazes, a launch then ends before a watchdog would end it


def rows_at_once(network: Network, n_nodes: int) -> int:
    return max(1, min(_MOST_VERTICES // (n_nodes + 1), _MOST_MAPS if isinstance(network, Grid) else _MOST_ROWS))


def rounds_worth_running(csr: Csr, n_searches: int = 1) -> int:
    """After this many rounds, a GPU has spent about as long as the host would on these searches from their start."""
    return csr.n_items * min(n_searches, _ROWS_SIDE_BY_SIDE) // _HOST_ITEMS_A_ROUND + _SPARE_ROUNDS


def _finish_on_host(csr: Csr, searches: Searches, left: Status, query: Query, distances: torch.Tensor) -> None:
    from ...cpu.shortest_paths.launchers import finish_distances

    rows = left.rows.tolist()
    ends = zip(rows, left.number.tolist(), left.size.tolist(), strict=True)
    frontiers = [searches.frontiers[row, number % 2, :size].cpu() for row, number, size in ends]
    run_on_host(finish_distances, (csr, frontiers, query), [distances], rows)


def _finish_dense(csr: Csr, searches: Searches, left: Status, query: Query, distances: torch.Tensor) -> None:
    rows = left.rows.tolist()
    unfinished = distances[rows]
    least_pending = torch.from_numpy(left.least).to(distances.device)
    settled = searches.labels[rows] < least_pending[:, None]
    dense_dijkstra.finish(csr.of_rows(rows), query.of_rows(rows), unfinished, settled)
    distances[rows] = unfinished


def _search_graph(csr: Csr, sources: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
    n_rows, n_nodes = distances.shape
    searches = start_searches(distances, None, distances.new_full((n_rows,), query.cutoff), sources, query.targets)
    if dense_dijkstra.is_dense(csr):
        most_rounds = n_nodes // _VERTICES_A_ROUND + _SPARE_DENSE_ROUNDS
        finish = _finish_dense
    else:
        most_rounds = rounds_worth_running(csr, n_rows)
        finish = _finish_on_host
    left = run_rounds(csr, searches, most_rounds)
    if len(left.rows):
        finish(csr, searches, left, query, distances)


def find_distances(network: Network, sources: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
    if not distances.numel():
        return
    if isinstance(network, Grid):
        find_fields(network, sources, query, distances)
    else:
        _search_graph(network, sources, query, distances)


def sweep_pairs(csr: Csr, starts: torch.Tensor, width: int, dtype: torch.dtype) -> torch.Tensor | None:
    """The rounds of one search span all graphs of a batch, which fills a GPU at any size of graph."""
    return None


def trace_pairs(
    csr: Csr, edge_ids: torch.Tensor, starts: torch.Tensor, distances: torch.Tensor, max_edges: int
) -> torch.Tensor | None:
    """So do those of a tree."""
    return None


def find_ball(csr: Csr, sources: torch.Tensor, query: Query, dtype: torch.dtype) -> torch.Tensor | None:
    """A GPU clears the labels of millions of vertices in the time of a few rounds."""
    return None


def _grow_on_graph(
    csr: Csr, sources: torch.Tensor, distances: torch.Tensor, bounds: torch.Tensor, out: Forest
) -> list[int]:
    """Returns the searches that it gave up on."""
    searches = start_searches(out.parents, distances, bounds, sources, out.places.new_empty(1, 0))
    left = run_rounds(csr, searches, rounds_worth_running(csr, len(sources)))
    read_labels(csr, out)
    return left.rows.tolist()


def grow_trees(
    network: Network, sources: torch.Tensor, distances: torch.Tensor, bounds: torch.Tensor, out: Forest
) -> None:
    if not distances.numel():
        return
    if isinstance(network, Grid):
        _, rows = rank_paths(network, sources, distances, bounds, out)
    else:
        rows = _grow_on_graph(network, sources, distances, bounds, out)
    if rows:  # these trees are so deep and thin that the host grows them faster
        run_on_host(cpu_kernels().grow_trees, (network, sources, distances, bounds), [out], rows)


def group_edges(tails: torch.Tensor, n_nodes: int) -> tuple[torch.Tensor, torch.Tensor]:
    tails, order = tails.sort(stable=True)
    vertices = torch.arange(n_nodes + 1, dtype=tails.dtype, device=tails.device)
    return torch.searchsorted(tails, vertices, out_int32=True), order.int()
