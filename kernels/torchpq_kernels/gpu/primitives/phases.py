"""A grid barrier, which lets one persistent kernel run several dependent passes.

A launch costs the host more than a small pass costs the device. So a kernel is a state machine of stages, and a phase
is one execution of a stage, divided among as many workers as the launch has programs. Each stage names the next, so a
kernel skips the passes that its data do not need:

    phase, worker, stage = enter(grid_barrier, FIRST_STAGE)
    while stage != DONE:
        next_stage = ...  # this worker's part of `stage`; all workers must choose the same
        phase, worker, stage = advance(grid_barrier, phase, worker, stage, next_stage)
    leave(grid_barrier)

A program takes a ticket from an atomic counter, which names a phase and a worker, and waits until every ticket of the
earlier phases is done. Tickets are handed out in order, so a program only waits for programs that are running. Nothing
depends on launch order or on how many programs are resident, so no cooperative launch is needed. Each program leaves
after one ticket of the last phase, which therefore needs no fence and no wait. A launch of one program takes no
tickets, and uses a block barrier.
"""

import torch
import triton
import triton.language as tl
from triton.language.target_info import current_target

from ... import queue_layout
from .launch import count_multiprocessors

DONE = tl.constexpr(0)
TILE = tl.constexpr(256)
N_PARTIALS = tl.constexpr(256)  # the most workers on any device, whose partial results are reduced as one tile
_WORKERS_PER_MULTIPROCESSOR = 2  # that are resident; each further one makes every phase slower

# A barrier's first word counts the tickets taken in its low half, and the tickets done in its high half. The next cache
# line holds the number of programs that have left, and the stages of the even and of the odd phases.
_ONE_DONE = tl.constexpr(2**32)
_N_LEFT = tl.constexpr(16)
_STAGES = tl.constexpr(17)
GRID_BARRIER_SIZE = tl.constexpr(queue_layout.GRID_BARRIER_SIZE)


def new_grid_barrier(device: torch.device, n_barriers: int = 1) -> torch.Tensor:
    """Allocates grid barriers.

    Each launch resets its barrier as it ends, so launches that do not overlap can share one.
    """
    return torch.zeros(n_barriers * GRID_BARRIER_SIZE.value, dtype=torch.int64, device=device)


def count_resident() -> int:
    """The most workers that a launch should have on the current device."""
    return min(_WORKERS_PER_MULTIPROCESSOR * count_multiprocessors(), N_PARTIALS.value)


def count_workers(n: int, tile: int = TILE.value, max_workers: int | None = None) -> int:
    """Returns a worker for each tile, and by default no more than are resident."""
    if max_workers is None:
        max_workers = count_resident()
    return (max_workers if n > tile * max_workers else -(-n // tile)) or 1


@triton.constexpr_function
def _finish_stores_on_amd() -> str:
    """The instructions by which a wave makes its stores visible to the whole device, if the target needs any."""
    target = current_target()
    arch = "" if target is None else str(target.arch)
    if arch.startswith(("gfx94", "gfx95")):  # these have several L2 caches
        return "s_waitcnt vmcnt(0)\nbuffer_wbl2 sc1\ns_waitcnt vmcnt(0)"
    return "s_waitcnt vmcnt(0)" if arch.startswith("gfx9") else ""


@triton.constexpr_function
def _volatile_cache_modifier() -> str:
    target = current_target()
    return ".cv" if target is not None and target.backend == "hip" else ""


@triton.jit
def load_volatile(pointer: tl.tensor, mask: tl.tensor = None, other: tl.tensor = None) -> tl.tensor:
    """Loads words that other programs may be changing. AMD's backend drops `volatile`, but obeys the cache modifier."""
    return tl.load(pointer, mask=mask, other=other, volatile=True, cache_modifier=_volatile_cache_modifier())


@triton.jit
def barrier_before_release() -> None:
    """Waits at a block barrier after which one thread's release publishes the stores of all.

    On AMD's gfx9 family, `s_barrier` does not wait for stores, and a release waits only for those of its own wave. On
    gfx942, the compiler may also drop a release's write-back of the L2 cache, or the wait for it.
    """
    if _finish_stores_on_amd() != "":
        tl.inline_asm_elementwise(_finish_stores_on_amd(), "=v,~{memory}", [], dtype=tl.int32, is_pure=False, pack=1)
    tl.debug_barrier()


@triton.jit
def _wait(grid_barrier: tl.tensor, n_tickets: tl.tensor) -> None:
    while tl.atomic_add(grid_barrier, 0, sem="acquire") >> 32 < n_tickets:
        pass
    tl.debug_barrier()


@triton.jit
def enter(grid_barrier: tl.tensor, first_stage: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Takes a first ticket, and waits for the phases before it. Returns the phase, the worker number and the stage."""
    phase = 0
    worker = 0
    stage = tl.cast(first_stage, tl.int32)
    n_workers = tl.num_programs(0)
    if n_workers > 1:
        worker = tl.atomic_add(grid_barrier, 1, sem="relaxed").to(tl.int32)
        if worker >= n_workers:
            phase = worker // n_workers
            worker = worker % n_workers
            _wait(grid_barrier, phase * n_workers)
            stage = tl.load(grid_barrier + _STAGES + phase % 2).to(tl.int32)
    return phase, worker, stage


@triton.jit
def advance(
    grid_barrier: tl.tensor, phase: tl.tensor, worker: tl.tensor, stage: tl.tensor, next_stage: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Marks this program's ticket done, and takes the next. That may belong to the same phase, if it has any left."""
    next_stage = tl.cast(next_stage, tl.int32)
    n_workers = tl.num_programs(0)
    is_shared = (n_workers > 1) & (next_stage != DONE)
    tl.store(grid_barrier + _STAGES + (phase + 1) % 2, next_stage, mask=is_shared & (worker == 0))
    barrier_before_release()
    moves_on = True
    if is_shared:
        counts = tl.atomic_add(grid_barrier, _ONE_DONE + 1, sem="acq_rel")
        worker = counts.to(tl.int32) - phase * n_workers
        moves_on = worker >= n_workers  # then it is in the very next phase, which cannot end without this program
        if moves_on & ((counts >> 32) + 1 < (phase + 1) * n_workers):
            _wait(grid_barrier, (phase + 1) * n_workers)
        else:
            tl.debug_barrier()
        worker -= tl.where(moves_on, n_workers, 0)
    return tl.where(moves_on, phase + 1, phase), worker, tl.where(moves_on, next_stage, stage)


@triton.jit
def is_last_to_leave(grid_barrier: tl.tensor) -> tl.tensor:
    """Counts this program as having left.

    Each program calls this once, after its last access to the barrier has returned.
    """
    return tl.atomic_add(grid_barrier + _N_LEFT, 1, sem="relaxed") == tl.num_programs(0) - 1


@triton.jit
def reset(grid_barrier: tl.tensor) -> None:
    tl.atomic_xchg(grid_barrier, 0, sem="relaxed")
    tl.atomic_xchg(grid_barrier + _N_LEFT, 0, sem="relaxed")


@triton.jit
def leave(grid_barrier: tl.tensor) -> None:
    if tl.num_programs(0) > 1:  # noqa: SIM102 (`&` would run the atomic regardless)
        if is_last_to_leave(grid_barrier):
            reset(grid_barrier)


@triton.jit
def even_share(n: tl.tensor, worker: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The worker's range of `n` items, in whole tiles, as in CUB's `GridEvenShare`."""
    width = tl.cdiv(tl.cdiv(n, TILE), tl.num_programs(0)) * TILE
    return tl.minimum(worker * width, n), tl.minimum(worker * width + width, n)


@triton.jit
def store_pair(partials: tl.tensor, worker: tl.tensor, results: tl.tensor) -> None:
    """Stores the worker's two results of one shared reduction, in the row at `partials` and in the next."""
    tl.store(partials + tl.arange(0, 2) * N_PARTIALS + worker, results)


@triton.jit
def load_partials(partials: tl.tensor, n_workers: tl.tensor, other: tl.tensor) -> tl.tensor:
    """What the first `n_workers` workers stored in an earlier phase, one word each, padded with `other`."""
    workers = tl.arange(0, N_PARTIALS)
    return tl.load(partials + workers, mask=workers < n_workers, other=other)


@triton.jit
def sum_before(counts: tl.tensor, worker: tl.tensor) -> tl.tensor:
    """The sum of the counts that lower-numbered workers stored in an earlier phase."""
    total = 0
    if worker > 0:
        total = tl.sum(load_partials(counts, worker, 0).to(tl.int32))
    return total


@triton.jit
def _add_triples(
    a: tl.tensor, b: tl.tensor, c: tl.tensor, other_a: tl.tensor, other_b: tl.tensor, other_c: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    return a + other_a, b + other_b, c + other_c


@triton.jit
def sum_each(a: tl.tensor, b: tl.tensor, c: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The sums of three tiles of counts, with the block barriers of a single reduction."""
    return tl.reduce((a.to(tl.int32), b.to(tl.int32), c.to(tl.int32)), 0, _add_triples)


@triton.jit
def last_lane(tile: tl.tensor) -> tl.tensor:
    """The last lane's value. This is cheaper than a reduction: it takes one trip through shared memory, not two."""
    return tl.gather(tile, tl.full((1,), tile.shape[0] - 1, tl.int32), 0).item()


@triton.jit
def scan(counts: tl.tensor, offset: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """An exclusive prefix sum of counts or flags that starts at `offset`; and the offset for the next tile."""
    counts = counts.to(tl.int32)
    ends = offset + tl.cumsum(counts, 0)
    return ends - counts, last_lane(ends)


@triton.jit
def append(size: tl.tensor, flags: tl.tensor) -> tl.tensor:
    """Reserves positions for the flagged lanes in a list that many programs append to, with one atomic for the tile."""
    position, n = scan(flags, 0)
    return position + tl.atomic_add(size, n, sem="relaxed").to(tl.int32)


@triton.jit
def append_few(size: tl.tensor, flags: tl.tensor) -> tl.tensor:
    """Does `append` without a scan, for when few lanes are flagged: each warp that has one issues its own atomic."""
    return tl.atomic_add(size + tl.zeros(flags.shape, tl.int32), 1, mask=flags, sem="relaxed")
