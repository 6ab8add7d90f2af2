"""A push to a batch of queues that keep the best of a stream, beside `topk` and a merge in plain torch."""

from pathlib import Path

import torch

from torchpq import BatchedQueue

from ..streaming import merge_top
from .harness import modelled, report

# Queues, their capacity, the width of a chunk, and the scores that each queue has seen before.
STEADY = [
    (4096, 100, 4096, 40_960),
    (1, 409_600, 32, 409_600),
    (1, 4096, 32, 4096),
    (1, 65_536, 4096, 655_360),
    (32, 16_384, 1024, 163_840),
]
WHOLE_DEVICE = 648, 100, 4096  # a chunk in which most scores survive takes the simulator long, so it has fewer queues


def _hold(best: torch.Tensor, capacity: int) -> BatchedQueue:
    queues = BatchedQueue(len(best), capacity, backend="triton", largest=True, validate=False)
    with modelled():
        queues.push(best, torch.zeros(best.shape[1], dtype=torch.int64))
    return queues


def _best_of_uniform(n_queues: int, capacity: int, n_seen: int) -> torch.Tensor:
    return 1 - torch.rand(n_queues, capacity) * capacity / n_seen


def measure_push(work: str, best: torch.Tensor, capacity: int, chunk: torch.Tensor) -> None:
    queues = _hold(best, capacity)
    ids = torch.arange(1, chunk.shape[1] + 1)
    with modelled() as counts:
        queues.push(chunk, ids)
    order = torch.cat([best, chunk], 1).argsort(descending=True, stable=True)[:, :capacity]
    with modelled():
        kept = queues.peek(order.shape[1])[1]
    report(work, counts, kept, (order - best.shape[1] + 1).clamp(min=0))


def _measure_torch(work: str, best: torch.Tensor, chunk: torch.Tensor) -> None:
    """The model charges a PyTorch operator only a launch and its traffic, so this is a lower bound."""
    ids = torch.zeros_like(best, dtype=torch.int64)
    with modelled() as counts:
        scores, _ = merge_top((best, ids), chunk, 1)
    expected = torch.cat([best, chunk], 1).sort().values[:, -best.shape[1] :]
    report(f"{work}, plain torch at best", counts, scores.sort().values, expected)


def measure(data: Path | None) -> None:
    for n_queues, capacity, width, n_seen in STEADY:
        work = f"{n_queues:,} x {capacity:,}, a chunk of {width:,}"
        best = _best_of_uniform(n_queues, capacity, n_seen)
        chunk = torch.rand(n_queues, width)
        measure_push(work, best, capacity, chunk)
        _measure_torch(work, best, chunk)
    n_queues, capacity, width, n_seen = STEADY[0]
    best = _best_of_uniform(n_queues, capacity, n_seen)
    measure_push("the first of those, transposed", best, capacity, torch.rand(width, n_queues).T)
    measure_push("the first of those, in float16", best, capacity, torch.rand(n_queues, width).half())
    n_queues, capacity, width = WHOLE_DEVICE
    work = f"{n_queues:,} x {capacity:,}, a chunk of {width:,}"
    chunk = torch.rand(n_queues, width)
    measure_push(f"{work}: the first", chunk[:, :0], capacity, chunk)
    measure_push(f"{work}: all better", chunk[:, :capacity] - 1, capacity, chunk.sort().values)
