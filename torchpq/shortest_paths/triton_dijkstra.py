"""The loop of `par_dijkstra` on the Triton heap. The host takes over if the rounds are so many that it is faster."""

import torch

from torchpq_kernels import gpu_policy
from torchpq_kernels.gpu.host_fallback import run_on_host
from torchpq_kernels.gpu.shortest_paths.launchers import rounds_worth_running
from torchpq_kernels.gpu.shortest_paths.par_dijkstra import Rounds, choose_batch_size
from torchpq_kernels.graph import Csr, Query, RoundPlan

from .._core.backend import MAX_ITEMS
from .._core.streams import CallingStream
from ..heap.triton_engine import TritonHeap
from ..heap.triton_levels import Levels

EDGES_PER_ROUND = 4096  # the default batch size aims at this many edges
_MAX_LAUNCHES_PER_WAIT = 16


def _launch(levels: Levels, rounds: Rounds, n_rounds: int) -> None:
    """Runs rounds until level 0 needs a Resolve. A heap of one level never does."""
    width = levels.schedule.widths[0] if levels.last else 0
    capacity = levels.buckets[0].capacity if levels.last else 2 * MAX_ITEMS - 1
    levels.open(0, width, width)
    rounds.run(width, capacity, n_rounds)
    levels.schedule.count_operation(width, width)


def _run_rounds(levels: Levels, plan: RoundPlan, csr: Csr, query: Query, distances: torch.Tensor) -> bool:
    """Returns whether the search is finished."""
    cutoff = distances.new_full((1,), query.cutoff)
    rounds = Rounds(csr, distances, cutoff, levels.levels[0], plan)
    n_wanted = gpu_policy.ROUNDS_PER_LAUNCH_TO_TARGETS if query.targets.numel() else gpu_policy.ROUNDS_PER_LAUNCH
    n_rounds = min(n_wanted, rounds.max_rounds)
    max_rounds = rounds_worth_running(csr)
    n_launches = 1
    while True:
        for _ in range(n_launches):
            _launch(levels, rounds, n_rounds)
            query.tighten(cutoff, distances)
        n_done, finished = rounds.status()
        if finished or n_done >= max_rounds:
            return finished
        n_launches = min(2 * n_launches, _MAX_LAUNCHES_PER_WAIT, -((n_done - max_rounds) // n_rounds))


def search(plan: RoundPlan, csr: Csr, query: Query, pending: torch.Tensor, distances: torch.Tensor) -> None:
    """Runs the search from the `pending` vertices."""
    with CallingStream(distances.device):
        batch_size = choose_batch_size(plan)
        heap = TritonHeap(batch_size, distances.dtype, distances.device, len(distances), top_width=2 * batch_size)
        heap.write(pending, distances[pending], None, replace=False)
        if _run_rounds(heap.levels, plan, csr, query, distances):
            return
        heap.forget_size()
        pending, _ = heap.extract(len(distances), remove=False)
    from . import cpu_dijkstra

    run_on_host(cpu_dijkstra.search, (plan, csr, query, pending), [distances])
