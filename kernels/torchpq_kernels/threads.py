"""Shares the rows of a batch among threads. Numba's kernels release the interpreter's lock."""

import collections
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """Kept, because starting a thread costs as much as a small batch does."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchpq")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child has none of the threads


def run_chunks(run: Callable[[slice], object], n_rows: int, most: int, *, threaded: bool = True) -> None:
    """Calls `run` on each chunk of at most `most` rows, on as many threads as PyTorch uses. The caller's is one."""
    n_chunks = -(-n_rows // most)
    n_threads = min(torch.get_num_threads(), n_chunks) if threaded else 1
    if n_threads > 1:  # equally many chunks for each
        most = -(-n_rows // (-(-n_chunks // n_threads) * n_threads))
    chunks = collections.deque(slice(start, min(start + most, n_rows)) for start in range(0, n_rows, most))

    def work() -> None:
        while True:
            try:
                rows = chunks.popleft()
            except IndexError:
                return
            run(rows)

    helpers = [_pool().submit(work) for _ in range(n_threads - 1)]
    try:
        work()
    finally:
        chunks.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
