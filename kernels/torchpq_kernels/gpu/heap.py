"""The heap's operations on one level: post a batch of signals to it, or take its least entries."""

import torch
import triton.language as tl

from .codes import decode
from .compact import count_runs, scatter_runs
from .phases import TILE, count_workers, enter, kernel, leave, share, sum_before
from .resolve import resolve
from .signals import ASSIGN, DELETE, GAP, SOLE, Signals, new_signals
from .sort import argsort


@kernel
def signal_kernel(
    keys: tl.tensor, priorities: tl.tensor, order: tl.tensor, size: tl.tensor, kind: tl.tensor, batch: Signals,
    counts: tl.tensor, gate: tl.tensor, n_workers: tl.tensor,
) -> None:  # fmt: skip
    phase, worker = enter(gate, n_workers)
    n = tl.load(size)
    lo, hi = share(n, worker, n_workers)
    if phase == 0:
        tl.store(counts + worker, count_runs(keys, order, lo, hi, batch.codes))
        for start in range(lo, hi, TILE):
            i = start + tl.arange(0, TILE)
            tl.store(batch.kinds + i, kind, mask=i < hi)
    else:
        offset = sum_before(counts, worker)
        offset = scatter_runs(keys, priorities, order, n, lo, hi, offset, kind == ASSIGN, batch.keys, batch.codes)
        if worker == n_workers - 1:
            tl.store(batch.size, offset)
    leave(gate)


def post(
    level: Signals, is_last: bool, kind: int, keys: torch.Tensor, priorities: torch.Tensor | None,
    mask: torch.Tensor | None, gate: torch.Tensor,
) -> None:  # fmt: skip
    """Sorts a batch by key, compacts it to one signal a key, and merges that into `level`."""
    order, size = argsort(keys, None if mask is None else mask.view(torch.uint8), None, gate)
    batch = new_signals(len(keys), level.codes.dtype, gate.device)
    n_workers = count_workers(len(keys))
    counts = order.new_empty(n_workers)
    signal_kernel[(2 * n_workers,)](keys, priorities, order, size, kind, batch, counts, gate, n_workers)
    resolve(batch, level, 0, is_last, gate)


@kernel
def take_kernel(
    level: Signals, order: tl.tensor, size: tl.tensor, k: tl.tensor, remove: tl.tensor, keys: tl.tensor,
    priorities: tl.tensor, valid: tl.tensor, PADDING: tl.constexpr,
) -> None:  # fmt: skip
    i = tl.program_id(0) * TILE + tl.arange(0, TILE)
    present = i < tl.minimum(tl.load(size), k)
    at = tl.load(order + i, mask=present, other=0)
    priority = decode(tl.load(level.codes + at, mask=present, other=0), priorities.dtype.element_ty)
    tl.store(keys + i, tl.load(level.keys + at, mask=present, other=0), mask=i < k)
    tl.store(priorities + i, tl.where(present, priority, PADDING), mask=i < k)
    tl.store(valid + i, present, mask=i < k)
    if remove:
        kind = tl.load(level.kinds + at, mask=present, other=GAP)
        tl.store(level.kinds + at, tl.where(kind == SOLE, GAP, DELETE), mask=present)


def take(
    level: Signals, k: int, remove: bool, dtype: torch.dtype, gate: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Keys, priorities and validity of the level's `k` least entries, padded with key 0 and the largest priority."""
    order, size = argsort(level.codes, level.kinds, level.size, gate)
    keys = level.keys.new_empty(k)
    priorities, valid = keys.new_empty(k, dtype=dtype), keys.new_empty(k, dtype=torch.bool)
    padding = torch.inf if dtype.is_floating_point else torch.iinfo(dtype).max
    take_kernel[(-(-k // TILE.value),)](level, order, size, k, int(remove), keys, priorities, valid, padding)
    return keys, priorities, valid
