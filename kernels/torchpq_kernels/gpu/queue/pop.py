"""Pops from and prunes a batch of queues, each in one launch."""

import torch
import triton.language as tl

from ...queue_layout import Popped, Rings
from ..primitives.codes import as_priority, bound_code, to_code
from ..primitives.launch import cached_launcher, kernel
from ..primitives.merge import Ring, count_before_in_ring, wrap
from .queues import HEAD, N_COUNTS, SIZE, queue_at

_N_THREADS = tl.constexpr(128)


@kernel(n_threads=_N_THREADS.value)
def pop_kernel(
    rings: Rings,
    capacity: tl.tensor,
    mask: tl.tensor,
    masked: tl.tensor,
    bounds: tl.tensor,
    n_bounds: tl.tensor,
    k: tl.tensor,
    remove: tl.tensor,
    largest_first: tl.tensor,
    out: Popped,
) -> None:
    DTYPE: tl.constexpr = out.priorities.dtype.element_ty  # type: ignore[attr-defined]
    number = tl.program_id(0).to(tl.int64)
    queue = queue_at(rings, capacity, number)
    blank = tl.num_programs(0).to(tl.int64) * capacity
    size = tl.load(queue.counts + SIZE).to(tl.int32)
    is_chosen = tl.load(mask.to(tl.pointer_type(tl.uint8)) + number, mask=masked != 0, other=1) != 0
    n = tl.where(is_chosen, tl.minimum(size, k), 0)
    if n_bounds > 0:
        max_code = bound_code(bounds + tl.minimum(number, n_bounds - 1), n_bounds, largest_first)
        n = count_before_in_ring(queue.ring, n, max_code, WITH_TIES=True)
    for start in range(0, k, _N_THREADS):
        i = start + tl.arange(0, _N_THREADS)
        code = tl.load(queue.ring.items + wrap(queue.ring, i), mask=i < n, other=0)
        slot = tl.load(queue.slots + wrap(queue.ring, i), mask=i < n, other=0)
        priority = as_priority(code, i < n, largest_first, DTYPE)
        tl.store(out.priorities + number * k + i, priority, mask=i < k)
        tl.store(out.payload_indices + number * k + i, tl.where(i < n, number * capacity + slot, blank), mask=i < k)
        tl.store(out.valid + number * k + i, i < n, mask=i < k)
    if remove:
        tl.debug_barrier()
        tl.store(queue.counts + HEAD, wrap(queue.ring, n))
        tl.store(queue.counts + SIZE, size - n)


@kernel(n_threads=_N_THREADS.value)
def prune_kernel(
    rings: Rings,
    n_queues: tl.tensor,
    capacity: tl.tensor,
    mask: tl.tensor,
    masked: tl.tensor,
    bounds: tl.tensor,
    bound_stride: tl.tensor,
    largest_first: tl.tensor,
) -> None:
    """Shortens each ring to the entries within its bound, with a lane for each.

    The slots past a ring's new end are free without being moved.
    """
    number = tl.program_id(0).to(tl.int64) * _N_THREADS + tl.arange(0, _N_THREADS)
    exists = number < n_queues
    counts = rings.counts + number * N_COUNTS
    ring = Ring(rings.codes + number * capacity, tl.load(counts + HEAD, mask=exists, other=0).to(tl.int32), capacity)
    worst = to_code(tl.load(bounds + number * bound_stride, mask=exists, other=0), largest_first)
    is_chosen = tl.load(mask.to(tl.pointer_type(tl.uint8)) + number, mask=exists & (masked != 0), other=1) != 0
    n_unsure = tl.load(counts + SIZE, mask=exists & is_chosen, other=0).to(tl.int32)
    n_kept = tl.zeros_like(n_unsure)
    max_unsure = capacity
    while max_unsure > 0:
        n_skipped = (n_unsure + 1) >> 1
        code = tl.load(ring.items + wrap(ring, n_kept + n_skipped - 1), mask=n_skipped > 0, other=0)
        n_kept += tl.where(code <= worst, n_skipped, 0)
        n_unsure -= n_skipped
        max_unsure >>= 1
    tl.store(counts + SIZE, n_kept, mask=exists)


def pop_rows(
    rings: Rings, k: int, mask: torch.Tensor | None, bounds: torch.Tensor | None, *, remove: bool, largest: bool
) -> Popped:
    n_queues, capacity = rings.codes.shape
    worst = rings.worst
    shape = n_queues, k
    out = Popped(worst.new_empty(shape), rings.counts.new_empty(shape), worst.new_empty(shape, dtype=torch.bool))
    cached_launcher(pop_kernel, worst.device, worst.dtype)(
        n_queues,
        rings=rings,
        capacity=capacity,
        mask=out.valid if mask is None else mask,
        masked=int(mask is not None),
        bounds=out.priorities if bounds is None else bounds,
        n_bounds=0 if bounds is None else bounds.shape[0],
        k=k,
        remove=int(remove),
        largest_first=int(largest),
        out=out,
    )
    return out


def prune_rows(rings: Rings, mask: torch.Tensor | None, bounds: torch.Tensor, *, largest: bool) -> None:
    n_queues, capacity = rings.codes.shape
    cached_launcher(prune_kernel, bounds.device, bounds.dtype)(
        -(-n_queues // _N_THREADS.value),
        rings=rings,
        n_queues=n_queues,
        capacity=capacity,
        mask=bounds.new_empty(0, dtype=torch.bool) if mask is None else mask,
        masked=int(mask is not None),
        bounds=bounds,
        bound_stride=int(len(bounds) > 1),
        largest_first=int(largest),
    )
