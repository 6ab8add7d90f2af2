"""The operators of `torchpq.ops`."""

from pathlib import Path

import torch

from torchpq import ops

from .harness import modelled, report

N_ITEMS = 2**22


def measure(data: Path | None) -> None:
    values = torch.rand(N_ITEMS)
    with modelled() as counts:
        median = ops.select_kth(values, N_ITEMS // 2, backend="triton", validate=False)
    report("select_kth, 4M", counts, median, values.kthvalue(N_ITEMS // 2).values)

    a, b = torch.randint(2**62, (2, N_ITEMS // 2)).sort().values
    with modelled() as counts:
        _, merged = ops.merge(a, values[: len(a)], b, values[len(a) :], backend="triton", validate=False)
    report("merge, 4M", counts, merged, values[torch.cat([a, b]).argsort(stable=True)])
