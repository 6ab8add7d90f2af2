"""A first-in first-out queue of active tiles, which all programs of a phase fill and drain with no barrier.

A program takes a ticket, and waits for the entry of that number. Each tile counts its activations. It is enqueued when
the count leaves zero, and a visit subtracts only the activations that it saw at its start. So no tile is queued twice
or visited by two programs at once, and none misses a change. The visit that leaves nothing to do ends the phase.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ..primitives.launch import Buffer
from ..primitives.phases import GRID_BARRIER_SIZE, barrier_before_release

MAX_WORKERS = tl.constexpr(512)

# The layout of `counters`, after its grid barrier.
_TOTALS = tl.constexpr(GRID_BARRIER_SIZE.value)
UNFINISHED = tl.constexpr(GRID_BARRIER_SIZE.value + 16)  # a flag for each map, from the next cache line on

# `_TOTALS` packs three counts, so that one atomic ends a visit and takes the next ticket. From the lowest bits up, they
# are the entries enqueued, the tickets taken, and the workers that have begun.
_COUNT_BITS = tl.constexpr(27)
_COUNT = tl.constexpr(2**_COUNT_BITS.value - 1)
_ONE_TICKET = tl.constexpr(2**_COUNT_BITS.value)
_ONE_WORKER = tl.constexpr(2 ** (2 * _COUNT_BITS.value))

# An entry has its depth in the high half: the length of the chain of visits that led to it. The low is the tile plus 1.
_HALF_BITS = tl.constexpr(32)
_EMPTY = tl.constexpr(0)
_STOP = tl.constexpr(-1)


class WorkQueue(NamedTuple):
    counters: Buffer
    entries: Buffer  # never reused within a launch, so a program that stalls cannot lose its entry
    activations: Buffer  # [tiles]; it lasts from one launch to the next


def new_work_queue(activations: torch.Tensor, n_maps: int, max_visits: int) -> WorkQueue:
    """Allocates a queue for one launch.

    After its `max_visits`, each tile may be enqueued once more, and each worker told to stop.
    """
    n_counters = -(-(UNFINISHED.value + n_maps) // 16) * 16  # Triton specialises on the alignment of what follows
    words = activations.new_zeros(n_counters + max_visits + len(activations) + MAX_WORKERS.value, dtype=torch.int64)
    return WorkQueue(words, words[n_counters:], activations)


@triton.jit
def enqueue_first(queue: WorkQueue, tile: tl.tensor, is_active: tl.tensor) -> None:
    """Enqueues a tile that has activations, in a phase before the one that visits."""
    if is_active:
        position = tl.atomic_add(queue.counters + _TOTALS, 1, sem="relaxed")
        tl.store(queue.entries + position, tile + 1)


@triton.jit
def take_first_ticket(queue: WorkQueue) -> tl.tensor:
    """Takes a worker's first ticket.

    It is negative if no tile was active at the start, because then nothing will tell the workers to stop.
    """
    totals = tl.atomic_add(queue.counters + _TOTALS, _ONE_WORKER + _ONE_TICKET, sem="relaxed")
    return tl.where(totals & _COUNT == 0, -1, totals >> _COUNT_BITS & _COUNT).to(tl.int32)


@triton.jit
def wait_for_entry(queue: WorkQueue, ticket: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Waits for an entry. Returns its tile, which is negative at the end, and its depth."""
    entry = tl.where(ticket < 0, _STOP, _EMPTY).to(tl.int64)
    while entry == _EMPTY:
        entry = tl.atomic_add(queue.entries + ticket, 0, sem="relaxed")
    return entry.to(tl.int32) - 1, (entry >> _HALF_BITS).to(tl.int32)


@triton.jit
def begin_visit(queue: WorkQueue, tile: tl.tensor) -> tl.tensor:
    """Returns the tile's activations so far, and makes the stores that preceded them visible."""
    n_seen = tl.atomic_add(queue.activations + tile, 0, sem="acquire")
    tl.debug_barrier()
    return n_seen


@triton.jit
def add_activations(
    queue: WorkQueue, tiles: tl.tensor, change: tl.tensor, is_own: tl.tensor, has_stored: tl.tensor
) -> tl.tensor:
    """Returns the counts before the change. Only a visit that has stored labels pays for a release.

    It releases its own tile even if that count stays the same, because another program may make the next visit. The
    atomic also acquires, so that it is complete before the tile is enqueued again.
    """
    if has_stored:
        barrier_before_release()
        before = tl.atomic_add(queue.activations + tiles, change, mask=(change != 0) | is_own, sem="acq_rel")
    else:
        before = tl.atomic_add(queue.activations + tiles, change, mask=change != 0, sem="relaxed")
    return before


@triton.jit
def finish_entry(queue: WorkQueue, tiles: tl.tensor, is_enqueued: tl.tensor, depth: tl.tensor) -> tl.tensor:
    """Enqueues the tiles that follow from an entry of this depth, and returns the worker's next ticket."""
    ones = is_enqueued.to(tl.int32)
    n_new = tl.sum(ones)
    totals = tl.atomic_add(queue.counters + _TOTALS, n_new.to(tl.int64) + _ONE_TICKET, sem="relaxed")
    end = (totals & _COUNT).to(tl.int32)
    ticket = (totals >> _COUNT_BITS & _COUNT).to(tl.int32)
    entries = (depth + 1).to(tl.int64) << _HALF_BITS | tiles + 1
    tl.atomic_add(queue.entries + end + (tl.cumsum(ones, 0) - ones), entries, mask=is_enqueued, sem="relaxed")
    n_begun = (totals.to(tl.uint64) >> 2 * _COUNT_BITS).to(tl.int32)  # `MAX_WORKERS` reaches the sign bit
    n_done = ticket + 1 - n_begun  # each ticket but a worker's first ends an entry
    if n_done == end + n_new:
        workers = tl.arange(0, MAX_WORKERS)
        tl.atomic_add(queue.entries + end + workers, _STOP, mask=workers < tl.num_programs(0), sem="relaxed")
    return ticket
