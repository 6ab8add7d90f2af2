"""A step of A* on the 15-puzzle: the whole of it, and the heap's share at a large batch."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch

import gpusim
from puzzle import Puzzle
from torchpq import best_first_search
from torchpq.heap.cpu_index_heap import CpuIndexHeap
from torchpq.heap.index_heap import IndexHeap
from torchpq.search import loop, problems
from torchpq.search.callbacks import Callback, Callbacks
from torchpq_kernels.search_layout import Entries, Segments

from ..search import START
from .harness import modelled, print_host_time, report

STEP_BATCH = 1024
HOST_BATCH = 16  # so small that the time of PyTorch's operators is all overhead, as it is on a GPU's host
N_STEPS = 64
N_HOST_STEPS = 256
SEARCH_BATCH = 8192
SEARCH_NODES = 1_000_000  # about 70 steps
WARM_STEPS = 24  # by when the search takes full batches
PUZZLE = Puzzle()


def _start_search(backend: str, batch: int, wrap: Callable[[Callback], Callback], *, pad: bool) -> loop.Search:
    """A search that has taken its first steps."""
    callbacks = Callbacks(wrap(PUZZLE.expand), wrap(PUZZLE.is_goal), wrap(PUZZLE.manhattan), None, None)
    settings = loop.SearchSettings(batch, weight=1, chunk_size=2**15, max_nodes=None, time_limit=None, pad=pad)
    search = loop.Search(torch.tensor([START], dtype=torch.uint8), callbacks, settings, backend)
    _run(search, WARM_STEPS)
    return search


def _run(search: loop.Search, n_steps: int) -> None:
    for _ in range(n_steps):
        search.step()


def _list_nodes(search: loop.Search) -> torch.Tensor:
    nodes = search.store.nodes
    return torch.column_stack([nodes.words, nodes.links])[: search.store.size]


def _model_steps(work: str, *, pad: bool) -> None:
    of_callbacks: list[gpusim.Counts] = []

    def counted(callback: Callback) -> Callback:
        def call(states: torch.Tensor) -> Any:
            with modelled(cold=False) as counts:
                of_callbacks.append(counts)
                return callback(states)

        return call

    twin = _start_search("cpu", STEP_BATCH, lambda callback: callback, pad=False)
    _run(twin, N_STEPS)
    search = _start_search("triton", STEP_BATCH, counted, pad=pad)
    of_callbacks.clear()
    with modelled() as counts:
        _run(search, N_STEPS)
    report(work, counts, _list_nodes(search), _list_nodes(twin), n_units=N_STEPS)
    n_launches = sum(part.torch_ops for part in of_callbacks) / N_STEPS
    us = sum(part.model_us for part in of_callbacks) / N_STEPS
    print(f"{work}: of those, the callbacks have {n_launches:.2f} launches and {us:.1f} us")


def _record_counters(*, pad: bool) -> list[np.ndarray]:
    reads = []
    to_host = problems.to_host

    def record(tensor: torch.Tensor) -> np.ndarray:
        reads.append(to_host(tensor).copy())
        return reads[-1].copy()

    with mock.patch.object(problems, "to_host", record):
        _run(_start_search("triton", HOST_BATCH, lambda callback: callback, pad=pad), N_HOST_STEPS)
    return reads


def _time_host(reads: list[np.ndarray], *, pad: bool) -> float:
    """The host's microseconds for a step, beside the callbacks. No kernel runs, so the counters are replayed."""
    states = PUZZLE.scramble(4 * HOST_BATCH, 30)
    in_callbacks = []
    to_host = problems.to_host
    replayed = iter([counters.copy() for counters in reads])

    def replay(tensor: torch.Tensor) -> np.ndarray:
        to_host(tensor)
        return next(replayed)

    def timed(callback: Callback) -> Callback:
        def call(garbage: torch.Tensor) -> Any:
            start = time.perf_counter()
            result = callback(states[: len(garbage)])
            in_callbacks.append(time.perf_counter() - start)
            return result

        return call

    with mock.patch.object(problems, "to_host", replay), mock.patch.object(gpusim.counts, "dry", new=True):
        search = _start_search("triton", HOST_BATCH, timed, pad=pad)
        in_callbacks.clear()
        start = time.perf_counter()
        _run(search, N_HOST_STEPS)
        return 1e6 * (time.perf_counter() - start - sum(in_callbacks)) / N_HOST_STEPS


@torch.no_grad()
def measure_step(*, pad: bool) -> None:
    work = f"a whole A* step, batch {STEP_BATCH:,}{', pad=True' if pad else ''}"
    _model_steps(work, pad=pad)
    reads = _record_counters(pad=pad)
    print_host_time(f"{work}, beside the callbacks", lambda: _time_host(reads, pad=pad))


def _record_search() -> list[tuple[Entries, Entries]]:
    """What each step of A* on a 15-puzzle pushes to its open list, and then takes from it, on the cpu backend."""
    pushed: list[Entries] = []
    taken: list[Entries] = []

    class Recorded(CpuIndexHeap):
        def push(self, keys: torch.Tensor | int, priorities: torch.Tensor, segments: Segments | None = None) -> None:
            pushed.append(Entries(torch.as_tensor(keys), priorities))
            super().push(keys, priorities, segments)

        def take(self, k: int, segments: Segments | None = None, *, remove: bool) -> Entries:
            keys, priorities = super().take(k, segments, remove=remove)
            taken.append(Entries(torch.as_tensor(keys), priorities))
            return taken[-1]

    start = torch.tensor(START, dtype=torch.uint8)
    callbacks = PUZZLE.expand, PUZZLE.is_goal, PUZZLE.manhattan
    with mock.patch("torchpq.heap.cpu_index_heap.CpuIndexHeap", Recorded):
        best_first_search(start, *callbacks, batch_size=SEARCH_BATCH, max_nodes=SEARCH_NODES, backend="cpu")
    return list(zip(pushed, taken, strict=True))[:-1]  # the last take only looks for a bound


def _replay(heap: IndexHeap, pushed: Entries, taken: Entries) -> torch.Tensor:
    heap.push(*pushed)
    return torch.as_tensor(heap.take(len(taken.keys), remove=True)[0])


def measure_heap_share() -> None:
    steps = _record_search()
    settings = loop.SearchSettings(SEARCH_BATCH, weight=1, chunk_size=1, max_nodes=None, time_limit=None)
    heap = loop._new_open_lists("triton", torch.device("cpu"), 1, settings)
    with modelled():
        for step in steps[:WARM_STEPS]:
            _replay(heap, *step)
    with modelled() as counts:
        keys = [_replay(heap, *step) for step in steps[WARM_STEPS:]]
    expected = torch.cat([taken.keys for _, taken in steps[WARM_STEPS:]])
    work = f"the heap's share of an A* step, batch {SEARCH_BATCH:,}"
    report(work, counts, torch.cat(keys), expected, n_units=len(keys))


def measure_search(data: Path | None) -> None:
    measure_step(pad=False)
    measure_step(pad=True)
    measure_heap_share()
