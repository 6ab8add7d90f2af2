"""The launchers for graphs. They run near-far, and fall back on Dijkstra's algorithm where that does badly.

That is when a search repeats too much work, or has too many small rounds. The fallback is `dense_dijkstra.py` on a
dense graph, and otherwise runs on the host.
"""

import torch

from ... import gpu_policy
from ...graph import Csr, Forest, GraphOrGrid, Grid, Query
from ..grids.launchers import find_fields, rank_paths
from ..host_fallback import cpu_kernels, run_on_host
from ..primitives.phases import count_resident
from . import dense_dijkstra
from .near_far_host import Status, read_labels, run_rounds, start_searches
from .near_far_state import NearFarBuffers

_MAX_VERTICES = 2**25  # of all searches of a call, which need 12 bytes of scratch a vertex
_MAX_ROWS = 2**14
_MAPS_PER_WORKER = 38  # even if all are small mazes, a launch then ends before a watchdog would end it


def max_rows_per_call(graph: GraphOrGrid, n_nodes: int) -> int:
    return max(
        1,
        min(
            _MAX_VERTICES // (n_nodes + 1),
            _MAPS_PER_WORKER * count_resident() if isinstance(graph, Grid) else _MAX_ROWS,
        ),
    )


def rounds_worth_running(csr: Csr, n_searches: int = 1) -> int:
    """Returns the rounds that take a GPU about as long as these whole searches would take the host."""
    return csr.n_items * min(n_searches, count_resident()) // gpu_policy.HOST_ITEMS_PER_ROUND + gpu_policy.SPARE_ROUNDS


def _finish_on_host(csr: Csr, searches: NearFarBuffers, status: Status, query: Query, distances: torch.Tensor) -> None:
    from ...cpu.shortest_paths.launchers import finish_distances

    rows = status.rows.tolist()
    ends = zip(rows, status.number.tolist(), status.size.tolist(), strict=True)
    frontiers = [searches.frontiers[row, number % 2, :size].cpu() for row, number, size in ends]
    run_on_host(finish_distances, (csr, frontiers, query), [distances], rows)


def _finish_dense(csr: Csr, searches: NearFarBuffers, status: Status, query: Query, distances: torch.Tensor) -> None:
    rows = status.rows.tolist()
    unfinished = distances[rows]
    min_pending = torch.from_numpy(status.min_label).to(distances.device)
    settled = searches.labels[rows] < min_pending[:, None]
    dense_dijkstra.finish(csr.of_rows(rows), query.of_rows(rows), unfinished, settled)
    distances[rows] = unfinished


def _search_graph(csr: Csr, sources: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
    n_rows, n_nodes = distances.shape
    searches = start_searches(distances, None, distances.new_full((n_rows,), query.cutoff), sources, query.targets)
    if dense_dijkstra.is_dense(csr):
        max_rounds = n_nodes // gpu_policy.DENSE_VERTICES_PER_ROUND + gpu_policy.SPARE_DENSE_ROUNDS
        finish = _finish_dense
    else:
        max_rounds = rounds_worth_running(csr, n_rows)
        finish = _finish_on_host
    status = run_rounds(csr, searches, max_rounds)
    if len(status.rows):
        finish(csr, searches, status, query, distances)


def find_distances(graph: GraphOrGrid, sources: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
    if not distances.numel():
        return
    if isinstance(graph, Grid):
        find_fields(graph, sources, query, distances)
    else:
        _search_graph(graph, sources, query, distances)


def _find_graph_parents(
    csr: Csr, sources: torch.Tensor, distances: torch.Tensor, bounds: torch.Tensor, out: Forest
) -> list[int]:
    """Returns the searches whose trees are unfinished."""
    searches = start_searches(out.parents, distances, bounds, sources, out.parent_edges.new_empty(1, 0))
    status = run_rounds(csr, searches, rounds_worth_running(csr, len(sources)))
    read_labels(csr, out)
    return status.rows.tolist()


def find_parents(
    graph: GraphOrGrid, sources: torch.Tensor, distances: torch.Tensor, bounds: torch.Tensor, out: Forest
) -> None:
    if not distances.numel():
        return
    if isinstance(graph, Grid):
        _, rows = rank_paths(graph, sources, distances, bounds, out)
    else:
        rows = _find_graph_parents(graph, sources, distances, bounds, out)
    if rows:  # these trees have so many small BFS levels that the host is faster
        run_on_host(cpu_kernels().find_parents, (graph, sources, distances, bounds), [out], rows)


def build_csr(tails: torch.Tensor, n_nodes: int) -> tuple[torch.Tensor, torch.Tensor]:
    tails, order = tails.sort(stable=True)
    vertices = torch.arange(n_nodes + 1, dtype=tails.dtype, device=tails.device)
    return torch.searchsorted(tails, vertices, out_int32=True), order.int()
