"""`torchpq check`: runs the kernels on a device, and compares them with plain PyTorch on the CPU."""

import torch

from . import ops
from ._core.backend import choose_backend
from .generators import grid
from .heap import BucketHeap
from .search import best_first_search
from .shortest_paths import par_dijkstra, sssp


def _kernels(device: torch.device) -> bool:
    values = torch.randn(50_000)
    keys = torch.randint(9_000, (50_000,)).sort().values
    both = ops.merge(keys.to(device), values.to(device), keys.to(device), -values.to(device))
    unique, inverse = keys.unique(return_inverse=True)
    least = torch.full((len(unique),), torch.inf).scatter_reduce(0, inverse, values, "amin")
    return (
        torch.equal(both[1].cpu(), torch.cat([values, -values])[keys.repeat(2).argsort(stable=True)])
        and torch.equal(ops.compact_duplicates(keys.to(device), values.to(device))[1].cpu(), least)
        and torch.equal(ops.select_kth(values.to(device), 12_345).cpu(), values.kthvalue(12_345).values)
    )


def _heap(device: torch.device) -> bool:
    heap = BucketHeap(256, device=device)
    truth = torch.full((20_000,), torch.inf)
    for step in range(100):
        keys = torch.randint(len(truth), (256,))
        priorities = torch.randint(500, (256,)).float()
        heap.update(keys.to(device), priorities.to(device))
        truth.scatter_reduce_(0, keys, priorities, "amin")
        if step % 3 == 2:
            expected = truth.argsort(stable=True)[:200]
            truth[expected] = torch.inf
            if not torch.equal(heap.extract_min(200)[0].cpu(), expected):
                return False
    return len(heap) == int(truth.isfinite().sum())


def _shortest_paths(device: torch.device) -> bool:
    (tails, heads), weights = edges = grid(30, 30)
    truth = torch.full((900,), 10**9).index_fill(0, tails[0], 0)
    for _ in range(len(truth)):
        truth.scatter_reduce_(0, heads, truth[tails] + weights, "amin")
    answers = (method(edges[0].to(device), 0, edge_weight=weights.to(device)) for method in (sssp, par_dijkstra))
    return all(torch.equal(paths.distances.cpu(), truth) for paths in answers)


def _search(device: torch.device) -> bool:
    def expand(n: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return torch.stack([2 * n, 2 * n + 1], 1) % 4096, torch.ones(len(n), 2, device=device)

    result = best_first_search(torch.tensor(0, device=device), expand, lambda n: n < 0)
    return (result.status, result.generated) == ("no_path", 4096)


def run_checks(device: torch.device) -> bool:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else "the CPU"
    print(f"Checking the {choose_backend(device, None)} backend on {name}, with torch {torch.__version__}")
    all_right = True
    for check in _kernels, _heap, _shortest_paths, _search:
        try:
            verdict = "ok" if check(device) else "WRONG ANSWER"
        except Exception as error:
            verdict = f"FAILED: {type(error).__name__}: {error}"
        print(f"{check.__name__[1:].replace('_', ' '):16}{verdict}", flush=True)
        all_right &= verdict == "ok"
    return all_right
