"""What the loops of `par_dijkstra` share. Each backend has one on its heap, which is given `num_keys`."""

import torch

from torchpq_kernels.graph import Csr, Network, Query, RoundPlan

_LOOSE_BOUND = 4  # times an average batch's edges


def _plan_round(size: int | None, edges_a_round: int, csr: Csr) -> RoundPlan:
    n_nodes = len(csr.offsets) - 1
    size = min(size or max(1, edges_a_round * n_nodes // max(len(csr.heads), 1)), n_nodes)
    degrees = csr.offsets.diff()
    most_edges = size * int(degrees.max())
    if most_edges > _LOOSE_BOUND * size * len(csr.heads) // n_nodes:  # a few hubs: worth a selection
        most_edges = int(degrees.topk(size, sorted=False).values.sum())
    most_edges = max(1, min(most_edges, len(csr.heads)))
    return RoundPlan(size, min(most_edges, n_nodes), most_edges)


def run_dijkstra(
    batch: int | None, backend: str, network: Network, sources: torch.Tensor, query: Query, distances: torch.Tensor
) -> None:
    assert isinstance(network, Csr)
    if not distances.fill_(query.unreached).numel():
        return
    if backend == "triton":
        from .triton_dijkstra import EDGES_A_ROUND, search
    else:
        from .cpu_dijkstra import EDGES_A_ROUND, search
    plan = _plan_round(batch, EDGES_A_ROUND, network)
    for i, row in enumerate(distances):
        keys = sources[i].nonzero()[:, 0] if sources.dtype == torch.bool else sources[i].long()
        if len(keys):
            search(plan, network.of_rows([i]), query.of_rows([i]), keys, row.index_fill_(0, keys, 0))
