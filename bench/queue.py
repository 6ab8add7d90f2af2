"""The two queues: many small ones against `topk` on one tensor, and one large one against sorting."""

from collections.abc import Callable

import numpy as np
import torch

from torchpq import BatchedQueue, PriorityQueue

from .harness import Run

Pair = tuple[torch.Tensor, torch.Tensor]
N_PUSHED = 32
N_POPPED = 8
N_STEPS = 16


def _batched(run: Run) -> None:
    """The queues start at 1,800 entries and end at 2,184. Priorities are distinct, so `topk` has no ties to break."""
    n_queues = run.size(256, 3)
    n_first = run.size(1800, 40)
    n_all = n_first + N_STEPS * N_PUSHED
    priorities = torch.rand(n_queues, n_all, device=run.device).argsort(1).float()
    ids = torch.randint(2**62, priorities.shape, device=run.device)
    columns = [slice(start, start + N_PUSHED) for start in range(n_first, n_all, N_PUSHED)]
    pushes = [(priorities[:, part].contiguous(), ids[:, part].contiguous()) for part in columns]

    def ours() -> Callable[[], list[Pair]]:
        queues = BatchedQueue(n_queues, n_all, device=run.device)
        queues.push(priorities[:, :n_first], ids[:, :n_first])

        def step(rows: Pair) -> Pair:
            queues.push(*rows)
            return queues.pop(N_POPPED)[:2]

        return lambda: [step(rows) for rows in pushes]

    def with_topk() -> Callable[[], list[Pair]]:
        """A preallocated tensor, in which a push fills the next columns and a pop leaves inf behind."""
        held = priorities.clone()
        held_ids = ids.clone()

        def step(part: slice, rows: Pair) -> Pair:
            held[:, part], held_ids[:, part] = rows
            best, places = held[:, : part.stop].topk(N_POPPED, largest=False)
            held.scatter_(1, places, torch.inf)
            return best, held_ids.gather(1, places)

        return lambda: list(map(step, columns, pushes))

    work = f"{n_queues} queues, push {N_PUSHED} and pop {N_POPPED}, {N_STEPS} steps"
    run.compare(work, ours, {"topk on one tensor": with_topk}, read=_joined, prepare=True)


def _time_steps(run: Run, capacity: int, n_first: int) -> float:
    """The milliseconds of a step, over enough steps for the largest queues to merge their side rings twice."""
    n_queues = run.size(64, 2)
    n_steps = run.size(400, 3)
    first = torch.rand(n_queues, n_first, device=run.device)
    pushes = torch.rand(n_steps, n_queues, N_PUSHED, device=run.device)
    ids = torch.arange(N_PUSHED, device=run.device).repeat(n_queues, 1)

    def prepare() -> Callable[[], list[torch.Tensor]]:
        queues = BatchedQueue(n_queues, capacity, device=run.device)
        queues.push(first, torch.zeros_like(first, dtype=torch.int64))

        def step(priorities: torch.Tensor) -> torch.Tensor:
            queues.push(priorities, ids)
            return queues.pop(N_POPPED)[0]

        return lambda: list(map(step, pushes))

    seconds, popped = run.time(prepare, prepare=True)
    held = first.sort().values[:, :capacity]
    for priorities, answer in zip(pushes, popped, strict=True):
        held = torch.cat([held[:, : n_steps * N_POPPED + N_PUSHED], priorities], 1).sort().values[:, :capacity]
        if not torch.equal(answer, held[:, :N_POPPED]):
            raise SystemExit("full queues: wrong answer")
        held = held[:, N_POPPED:]
    return 1e3 * seconds / n_steps


def _full(run: Run) -> None:
    small = run.size(4096, 128)
    large = 100 * small
    full = _time_steps(run, large, large + 1)
    of_small = _time_steps(run, small, small + 1)
    run.record(f"a step on full queues of {large:,}", f"the same, of {small:,}", "ms", full, of_small)
    run.record(f"a step on queues of {large:,} with room", "full ones", "ms", _time_steps(run, 2 * large, large), full)


def _joined(popped: list[Pair]) -> tuple[torch.Tensor, ...]:
    return tuple(torch.cat(column) for column in zip(*popped, strict=True))


def _fill_and_drain(run: Run) -> None:
    n = run.size(2**22, 2**10)
    batch = run.size(4096, 128)
    priorities = torch.rand(n)
    ids = torch.randint(2**62, (n,))
    batches = list(zip(priorities.to(run.device).split(batch), ids.to(run.device).split(batch), strict=True))

    def ours() -> list[Pair]:
        queue = PriorityQueue(device=run.device, batch_size=batch)
        for rows in batches:
            queue.push(*rows)
        return [queue.pop(batch) for _ in batches]

    def one_sort() -> list[Pair]:
        """No queue, but the least that one must do. Each word packs a priority's bits above its position."""
        words = np.sort(priorities.numpy().view(np.uint32).astype(np.uint64) << 32 | np.arange(n, dtype=np.uint64))
        ordered = (words >> 32).astype(np.uint32).view(np.float32), ids.numpy()[words.astype(np.uint32)]
        return [(torch.from_numpy(ordered[0]), torch.from_numpy(ordered[1]))]

    run.compare(
        f"queue, fill then drain, {n:,} in batches of {batch:,}", ours, {"one NumPy sort": one_sort}, n, _joined
    )


def measure(run: Run) -> None:
    _batched(run)
    _full(run)
    _fill_and_drain(run)
