"""Pops from and prunes a batch of queues."""

import numpy as np
import torch

from ...queue_layout import HEAD, N_SORTED, SIDE_HEAD, SIDE_SIZE, SIZE, Indices, Rings
from ..primitives.codes import bound_code, from_code, padding, reverse_order
from ..primitives.native import Array, Pointer, cmov, data_ptr, inline, jit
from .queues import Queue, RingArrays, ScratchArrays, as_scratch, count_main, last_code, on_host, queue_at, usual_front
from .ring_buffer import RingScratch, keep_up_to, sort_front, wrap

_ALL_QUEUES = np.empty(0, np.bool_)


@inline
def _is_chosen(mask: Array, row: int) -> bool:
    """Tells whether the mask chooses a queue. An empty one chooses all."""
    return len(mask) == 0 or mask[row]


@inline
def _sort_best(queue: Queue, n: int, scratch: RingScratch) -> None:
    counts = queue.counts
    size = count_main(queue)
    wanted = n + usual_front(size)
    while counts[N_SORTED] < min(n, size):
        counts[N_SORTED] = sort_front(queue.main, size, wanted, scratch)
        wanted = 2 * wanted


@inline
def _list_best(queue: Queue, n: int, max_code: int, codes: Pointer, slots: Pointer) -> tuple[int, int]:
    """Lists the best `n` entries, or those up to `max_code`. Their part in the main ring must be sorted.

    Returns how many it listed, and how many of those are the side ring's.
    """
    n_main = count_main(queue)
    n_side = queue.counts[SIDE_SIZE]
    j = 0
    for position in range(n):
        at = wrap(queue.main, min(position - j, queue.main.capacity - 1))
        code = queue.main.codes[at]
        slot = queue.main.slots[at]
        is_aside = False
        if j < n_side:
            aside = wrap(queue.side, j)
            is_aside = (position - j == n_main) | (queue.side.codes[aside] < code)
            code = cmov(is_aside, queue.side.codes[aside], code)
            slot = cmov(is_aside, queue.side.slots[aside], slot)
        if code > max_code:
            return position, j
        j += is_aside
        codes[position] = code
        slots[position] = slot
    return n, j


@inline
def _remove_best(queue: Queue, n_main: int, n_side: int) -> None:
    counts = queue.counts
    if n_side:
        counts[SIDE_HEAD] = wrap(queue.side, n_side)
        counts[SIDE_SIZE] -= n_side
    counts[HEAD] = wrap(queue.main, n_main)
    counts[SIZE] -= n_main + n_side
    counts[N_SORTED] -= n_main


@jit
def _pop(
    rings: RingArrays,
    mask: Array,
    bounds: Array,
    remove: bool,
    largest: bool,
    out: tuple[Array, Array, Array],
    scratch_arrays: ScratchArrays,
) -> None:
    priorities, payload_indices, valid = out
    n_queues, k = priorities.shape
    scratch = as_scratch(scratch_arrays)
    codes = scratch.new.codes
    for row in range(n_queues):
        queue = queue_at(rings, row)
        n_slots = queue.main.capacity + queue.side.capacity
        n = min(queue.counts[SIZE], k) if _is_chosen(mask, row) else 0
        _sort_best(queue, n, scratch)
        n, n_aside = _list_best(queue, n, bound_code(bounds, row, largest), codes, data_ptr(payload_indices[row]))
        for i in range(n):
            priorities[row, i] = from_code(codes[i], priorities, largest)
            payload_indices[row, i] += row * n_slots
            valid[row, i] = True
        for i in range(n, k):
            priorities[row, i] = reverse_order(padding(priorities), largest)
            payload_indices[row, i] = n_queues * n_slots
            valid[row, i] = False
        if remove:
            _remove_best(queue, n - n_aside, n_aside)


@inline
def _find_max_code(queue: Queue) -> int:
    code = max(last_code(queue.main, queue.counts[N_SORTED]), last_code(queue.side, queue.counts[SIDE_SIZE]))
    for i in range(queue.counts[N_SORTED], count_main(queue)):
        code = max(code, queue.main.codes[wrap(queue.main, i)])
    return code


@jit
def _prune(rings: RingArrays, mask: Array, bounds: Array, largest: bool) -> None:
    worst = rings[3]
    for row in range(len(worst)):
        queue = queue_at(rings, row)
        counts = queue.counts
        size = counts[SIZE]
        if not _is_chosen(mask, row):
            counts[SIZE] = counts[SIDE_SIZE] = counts[N_SORTED] = 0
        max_code = bound_code(bounds, row, largest)
        n_main = keep_up_to(queue.main, counts[N_SORTED], count_main(queue), max_code)
        counts[SIDE_SIZE] = keep_up_to(queue.side, counts[SIDE_SIZE], counts[SIDE_SIZE], max_code)
        counts[SIZE] = n_main + counts[SIDE_SIZE]
        counts[N_SORTED] = min(counts[N_SORTED], n_main)
        if counts[SIZE] < size:
            worst[row] = from_code(_find_max_code(queue), worst, largest)


def pop_rows(
    rings: Rings, k: int, mask: torch.Tensor | None, bounds: torch.Tensor | None, *, remove: bool, largest: bool
) -> tuple[torch.Tensor, Indices, torch.Tensor]:
    rings = on_host(rings)
    worst = rings.arrays[3]
    shape = len(worst), k
    out = np.empty(shape, worst.dtype), np.empty(shape, np.int64), np.empty(shape, np.bool_)
    popped = torch.from_numpy(out[0]), out[1], torch.from_numpy(out[2])
    chosen = _ALL_QUEUES if mask is None else mask.numpy()
    _pop(rings.arrays, chosen, worst[:0] if bounds is None else bounds.numpy(), remove, largest, out, rings.scratch)
    return popped


def prune_rows(rings: Rings, mask: torch.Tensor | None, bounds: torch.Tensor, *, largest: bool) -> None:
    _prune(on_host(rings).arrays, _ALL_QUEUES if mask is None else mask.numpy(), bounds.numpy(), largest)
