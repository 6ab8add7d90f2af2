"""The three kernels, with validation on, against the PyTorch that they replace."""

import numpy as np
import torch

from torchpq import ops

from .harness import Run

N = 2**22


def measure(run: Run) -> None:
    a, b = torch.randint(2**62, (2, N // 2), device=run.device).sort().values
    values, keys = torch.rand(N, device=run.device), torch.randint(N // 2, (N,), device=run.device).sort().values
    a_values, b_values = values.chunk(2)

    def cat_and_sort() -> tuple[torch.Tensor, torch.Tensor]:
        merged, order = torch.cat([a, b]).sort(stable=True)
        return merged, torch.cat([a_values, b_values])[order]

    def unique_and_reduce() -> tuple[torch.Tensor, torch.Tensor]:
        unique, inverse = keys.unique_consecutive(return_inverse=True)
        return unique, values.new_empty(len(unique)).scatter_reduce_(0, inverse, values, "amin", include_self=False)

    run.compare("merge, 4M", lambda: ops.merge(a, a_values, b, b_values), {"cat and sort": cat_and_sort}, N)
    run.compare(
        "compact_duplicates, 4M",
        lambda: ops.compact_duplicates(keys, values),
        {"unique and reduce": unique_and_reduce},
        N,
    )
    host = values.cpu().numpy()
    peers = {
        "torch.kthvalue": lambda: values.kthvalue(N // 2).values,
        "numpy.partition": lambda: np.partition(host, N // 2 - 1)[N // 2 - 1],
    }
    run.compare("select_kth, 4M", lambda: ops.select_kth(values, N // 2), peers, N)
