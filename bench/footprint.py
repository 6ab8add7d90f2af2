"""The cpu backend's figures that have no peer: start-up, single operations, and peak memory."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable

import torch

from puzzle import Puzzle
from torchpq import BucketHeap, best_first_search, grid_distances

from . import peaks
from .harness import Run
from .search import BATCH, START

_FIRST_CALL = """
import time, torch
start = time.perf_counter()
import torchpq
heap = torchpq.BucketHeap()
heap.update([1, 2], [2.0, 1.0])
assert heap.extract_min()[0] == 2
print(time.perf_counter() - start)
"""


def _peak_bytes(work: Callable[[], int]) -> float:
    """For each item that `work` reports. Large buffers come from NumPy, which tracemalloc follows."""
    tracemalloc.start()
    n = work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / n


def _first_calls() -> None:
    with tempfile.TemporaryDirectory() as cache:
        for name in "first call, compiling", "first call, in a later process":
            seconds = subprocess.check_output(
                [sys.executable, "-c", _FIRST_CALL], env=os.environ | {"NUMBA_CACHE_DIR": cache}
            )
            print(f"{name}: {float(seconds):.2f} s")


def _heap() -> None:
    n = 4_000_000
    n_calls = 10**5
    keys = torch.randint(2**62, (n,))
    priorities = torch.rand(n)
    heap = BucketHeap()

    def fill() -> int:
        for batch in zip(keys.split(4096), priorities.split(4096), strict=True):
            heap.update(*batch)
        return len(heap)

    BucketHeap().update(keys[:9], priorities[:9])  # loads the kernels
    print(f"heap: {_peak_bytes(fill):.0f} bytes an entry at the peak")
    scalars = torch.rand(n_calls)
    start = time.perf_counter()
    for key, priority in enumerate(scalars.tolist()):
        heap.update(key, priority)
    middle = time.perf_counter()
    popped = [heap.extract_min()[1] for _ in range(n_calls)]
    end = time.perf_counter()
    if not torch.equal(torch.cat(popped), torch.cat([priorities, scalars]).topk(n_calls, largest=False).values):
        raise SystemExit("single operations: wrong answer")
    print(f"update: {(middle - start) / n_calls * 1e6:.1f} us; extract_min: {(end - middle) / n_calls * 1e6:.1f} us")


def _field() -> None:
    costs = 1 + 9 * torch.rand(2048, 2048)
    seeds = costs == costs.min()
    grid_distances(costs[:9], seeds[:9])
    print(f"distance field: {_peak_bytes(lambda: grid_distances(costs, seeds).numel()):.0f} bytes a cell at the peak")


def _search() -> None:
    puzzle = Puzzle()
    problem = torch.tensor(START, dtype=torch.uint8), puzzle.expand, puzzle.is_goal, puzzle.manhattan
    per_state = _peak_bytes(lambda: best_first_search(*problem, batch_size=BATCH).generated)
    print(f"search: {per_state - len(START):.0f} bytes a state beyond the state itself, at the peak")


def measure(run: Run) -> None:
    if not run.trial:
        _first_calls()
        _heap()
        _field()
        _search()
        for work in peaks.WORKS if sys.platform == "linux" else ():
            subprocess.check_call([sys.executable, "-m", peaks.__name__, work])
