"""Runs the chunks of a batch, on several threads if their kernels release the interpreter's lock."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

from .progress import progress_bar


def run_chunks(run: Callable[[slice], int], n_rows: int, most: int, threaded: bool, progress: bool) -> None:
    chunks = [slice(start, start + most) for start in range(0, n_rows, most)]
    n_threads = min(torch.get_num_threads(), len(chunks)) if threaded else 1
    pool = ThreadPoolExecutor(n_threads) if n_threads > 1 else None
    try:
        with progress_bar(progress, n_rows, "source") as advance:
            for n_done in pool.map(run, chunks) if pool else map(run, chunks):
                advance(n_done)
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)
