"""The three kernels, with validation on, against the PyTorch that they replace."""

import numpy as np
import torch

from torchpq import ops

from .harness import Run


def measure(run: Run) -> None:
    n = run.size(2**22, 2**12)
    a, b = torch.randint(2**62, (2, n // 2), device=run.device).sort().values
    values = torch.rand(n, device=run.device)
    keys = torch.randint(n // 2, (n,), device=run.device).sort().values
    a_values, b_values = values.chunk(2)

    def cat_and_sort() -> tuple[torch.Tensor, torch.Tensor]:
        merged, order = torch.cat([a, b]).sort(stable=True)
        return merged, torch.cat([a_values, b_values])[order]

    def unique_and_reduce() -> tuple[torch.Tensor, torch.Tensor]:
        unique, inverse = keys.unique_consecutive(return_inverse=True)
        return unique, values.new_empty(len(unique)).scatter_reduce_(0, inverse, values, "amin", include_self=False)

    run.compare("merge, 4M", lambda: ops.merge(a, a_values, b, b_values), {"cat and sort": cat_and_sort}, n)
    run.compare(
        "compact_duplicates, 4M",
        lambda: ops.compact_duplicates(keys, values),
        {"unique and reduce": unique_and_reduce},
        n,
    )
    host = values.cpu().numpy()
    peers = {
        "torch.kthvalue": lambda: values.kthvalue(n // 2).values,
        "numpy.partition": lambda: np.partition(host, n // 2 - 1)[n // 2 - 1],
    }
    run.compare("select_kth, 4M", lambda: ops.select_kth(values, n // 2), peers, n)
