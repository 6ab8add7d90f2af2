"""The operators of `torchpq.ops` beside CUB's primitives, and the heap beside a flat array that is served by them."""

import functools
from collections.abc import Callable
from pathlib import Path

import torch

from torchpq import BucketHeap, ops

from . import cub
from .containers import make_entries, run_steadily
from .harness import modelled, print_profile, report, verify

SIZES = 2**16, 2**18, 2**19, 2**20, 3 * 2**19, 2**21, 3 * 2**20, 2**22
HEAP_SIZES = 2**16, 2**20, 2**22, 2**24
BATCH = 1024
N_STEPS = 128


def _print_row(work: str, n: int, ours: float, theirs: float) -> None:
    print(f"{work:44}{n:12,}{ours:9.1f} us  CUB{theirs:7.1f} us  ours over CUB's{ours / theirs:6.2f}", flush=True)


def _compare(
    work: str,
    n: int,
    ours: Callable[..., object],
    theirs: Callable[[], cub.Pair],
    read: Callable[[cub.Pair], object] = lambda pair: pair,
) -> None:
    """`read` turns CUB's result into ours."""
    with modelled() as their_counts:
        expected = theirs()
    with modelled() as counts:
        answer = ours(backend="triton", validate=False)
    torch.testing.assert_close(answer, read(expected), rtol=0, atol=0, msg=f"{work}: the answers differ")
    _print_row(work, n, counts.span_us, their_counts.span_us)
    print_profile(counts)


def _merge(n: int) -> None:
    a, b = torch.randint(2**62, (2, n // 2)).sort().values
    inputs = a, torch.randn(n // 2), b, torch.randn(n // 2)
    _compare("merge", n, functools.partial(ops.merge, *inputs), lambda: cub.merge(*inputs))


def _select(n: int) -> None:
    k = BATCH
    values = torch.randn(n)
    ids = torch.arange(n, dtype=torch.int32)
    ours = functools.partial(ops.select_kth, values, k)
    _compare(f"select_kth, k = {k:,}", n, ours, lambda: cub.top_k(values, ids, k), lambda least: least[0].max())


def _compact(n: int) -> None:
    inputs = torch.randint(n // 2, (n,)).sort().values, torch.randn(n)
    ours = functools.partial(ops.compact_duplicates, *inputs)
    _compare("compact_duplicates", n, ours, lambda: cub.reduce_by_key(*inputs))


def _pop_and_push_flat(keys: torch.Tensor, priorities: torch.Tensor, n: int) -> tuple[torch.Tensor, float]:
    """The first step's keys and its microseconds. New entries take the rows of the popped ones."""
    held = priorities[:n].clone()
    held_keys = keys[:n].clone()
    all_rows = torch.arange(n, dtype=torch.int32)
    cub.top_k(held, all_rows, BATCH)  # leaves the cache as an earlier step would
    with modelled(cold=False) as counts:
        least, rows = cub.top_k(held, all_rows, BATCH)
        _, popped = cub.sort(least, held_keys.index_select(0, rows))
        held[rows] = priorities[n : n + BATCH]
        held_keys[rows] = keys[n : n + BATCH]
    return popped, counts.span_us


def _heap(n: int) -> None:
    keys, priorities = make_entries(n, N_STEPS * BATCH)
    heap = BucketHeap(BATCH, backend="triton", validate=False)
    with modelled():
        heap.update(keys[:n], priorities[:n])
        heap.extract_padded(0)  # it refills its upper levels only now
    with modelled(cold=False) as counts:
        popped = run_steadily(heap, keys[n:], priorities[n:])
    twin = BucketHeap(BATCH, backend="cpu")
    twin.update(keys[:n], priorities[:n])
    work = f"a pop and a push of {BATCH:,}"
    verify(work, torch.cat(popped), torch.cat(run_steadily(twin, keys[n:], priorities[n:])))
    first, flat_us = _pop_and_push_flat(keys, priorities, n)
    priority_of = torch.empty_like(priorities).index_copy_(0, keys, priorities)
    verify(work, priority_of[first], priority_of[popped[0]])
    _print_row(work, n, counts.span_us / N_STEPS, flat_us)


def _median(n: int) -> None:
    """CUB's top-k is no peer for this, because it would write half of the values out."""
    values = torch.rand(n)
    with modelled() as counts:
        median = ops.select_kth(values, n // 2, backend="triton", validate=False)
    report(f"select_kth, the median of {n:,}", counts, median, values.kthvalue(n // 2).values)


def measure_kernels(data: Path | None) -> None:
    _median(SIZES[-1])
    if cub.is_available():
        for n in SIZES:
            _merge(n)
            _select(n)
            _compact(n)


def measure_flat(data: Path | None) -> None:
    if cub.is_available():
        for n in HEAP_SIZES:
            _heap(n)
