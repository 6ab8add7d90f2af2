"""Groups edges by their tail. This runs once for a graph, and PyTorch's radix sort serves."""

import torch


def group_edges(tails: torch.Tensor, n_nodes: int) -> tuple[torch.Tensor, torch.Tensor]:
    tails, order = tails.sort(stable=True)
    vertices = torch.arange(n_nodes + 1, dtype=tails.dtype, device=tails.device)
    return torch.searchsorted(tails, vertices, out_int32=True), order.int()
