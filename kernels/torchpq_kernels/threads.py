"""Shares the rows of a batch among threads. Numba's kernels release the interpreter's lock."""

import collections
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """Returns the pool of threads. It is reused, because starting a thread costs as much as a small batch does."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchpq")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child has none of the threads


# Whether this thread is one of several that share a batch. It is set only in a copy of the context, so that no
# interrupt can leave it set.
_is_sharing = contextvars.ContextVar("is_sharing", default=False)


def count_free_threads() -> int:
    """Returns PyTorch's number of threads; or 1 inside a chunk that is already running beside others."""
    return 1 if _is_sharing.get() else torch.get_num_threads()


def _start_helpers(work: Callable[[], None], n_helpers: int) -> None:
    """Starts as many as it can. The pool refuses new work once the main thread has ended."""
    with contextlib.suppress(RuntimeError):
        for _ in range(n_helpers):
            _pool().submit(work)


def _take_next(chunks: collections.deque[slice]) -> slice | None:
    try:
        return chunks.popleft()
    except IndexError:
        return None


def run_chunks(run: Callable[[slice], object], n_rows: int, chunk_size: int, *, threaded: bool = True) -> None:
    """Calls `run` on chunks of at most `chunk_size` rows, on PyTorch's number of threads, including the caller's."""
    n_chunks = -(-n_rows // chunk_size)
    n_threads = min(count_free_threads(), n_chunks) if threaded else 1
    if n_threads > 1:  # give each thread the same number of chunks
        chunk_size = -(-n_rows // (-(-n_chunks // n_threads) * n_threads))
    chunks = collections.deque(slice(start, min(start + chunk_size, n_rows)) for start in range(0, n_rows, chunk_size))
    locks: list[threading.Lock] = []  # a helper holds its own while it works
    errors: list[BaseException] = []

    def work() -> None:
        if n_threads > 1:
            _is_sharing.set(True)
        while (rows := _take_next(chunks)) is not None:
            run(rows)

    def help_out() -> None:
        lock = threading.Lock()
        with lock:
            locks.append(lock)
            try:
                contextvars.copy_context().run(work)
            except BaseException as error:
                errors.append(error)

    try:
        _start_helpers(help_out, n_threads - 1)
        contextvars.copy_context().run(work)
    finally:
        chunks.clear()
        for lock in locks:
            with lock:
                pass
    if errors:
        raise errors[0]
