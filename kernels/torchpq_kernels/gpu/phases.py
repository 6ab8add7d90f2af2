"""Several dependent passes in one launch, because a launch costs the host more than a small pass costs the device.

A launch has `n_phases * n_workers` programs. Each takes a ticket, which names its phase and its share of the work,
and waits until every program of the earlier phases has left. Tickets are handed out in order, so a program only waits
for programs that are already running: nothing depends on launch order or on how many programs fit on the device.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl

TILE = tl.constexpr(512)
MAX_WORKERS = tl.constexpr(512)
_LEFT = tl.constexpr(32)  # a gate holds the tickets taken and, a cache line further, the programs that have left
# Left to itself, NVIDIA's assembler spills a few registers of a large kernel to fit more programs.
NO_SPILLS = {} if torch.version.hip else {"maxnreg": 128}


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit` for an entry point: no length, offset or alignment causes another compilation."""
    parameters = inspect.signature(function).parameters.values()
    names = [p.name for p in parameters if p.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


def new_gate(device: torch.device) -> torch.Tensor:
    """The counters of a phased launch. Each launch leaves them zero, so launches that are ordered can share a gate."""
    return torch.zeros(2 * _LEFT.value, dtype=torch.int32, device=device)


def count_workers(n: int, tile: int = TILE.value) -> int:
    return max(1, min(-(-n // tile), MAX_WORKERS.value))


@triton.jit
def enter(gate: tl.tensor, n_workers: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """This program's phase and worker number, once the earlier phases are complete."""
    ticket = tl.atomic_add(gate, 1, sem="relaxed")
    worker = ticket % n_workers
    while tl.atomic_add(gate + _LEFT, 0, sem="acquire") < ticket - worker:
        pass
    tl.debug_barrier()
    return ticket // n_workers, worker


@triton.jit
def leave(gate: tl.tensor) -> None:
    tl.debug_barrier()
    if tl.atomic_add(gate + _LEFT, 1, sem="acq_rel") == tl.num_programs(0) - 1:
        tl.atomic_xchg(gate, 0, sem="relaxed")
        tl.atomic_xchg(gate + _LEFT, 0, sem="relaxed")


@triton.jit
def share(n: tl.tensor, worker: tl.tensor, n_workers: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The worker's range of `n` items, in whole tiles."""
    width = tl.cdiv(tl.cdiv(n, TILE), n_workers) * TILE
    return tl.minimum(worker * width, n), tl.minimum(worker * width + width, n)


@triton.jit
def sum_before(counts: tl.tensor, worker: tl.tensor) -> tl.tensor:
    """The sum of the counts that lower-numbered workers stored in an earlier phase."""
    others = tl.arange(0, MAX_WORKERS)
    return tl.sum(tl.load(counts + others, mask=others < worker, other=0).to(tl.int32))


@triton.jit
def scan(flags: tl.tensor, offset: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """For each lane, `offset` plus the flags before it; and the offset for the next tile."""
    ones = flags.to(tl.int32)
    return offset + tl.cumsum(ones, 0) - ones, offset + tl.sum(ones)
