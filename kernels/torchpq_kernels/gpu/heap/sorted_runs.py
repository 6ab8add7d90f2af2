"""A batch of heaps, such as the open lists of many problems, as sorted runs in one buffer.

An extraction reads the front of each run. A push is a segmented sort of the new entries, followed by a merge with the
rest of each run into a new buffer. The host knows all sizes, and sends a plan with a row for each run.
"""

from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl

from ...search_layout import Entries
from ..primitives.codes import decode, encode
from ..primitives.launch import Buffer, cached_launcher, kernel, row_number, rows_grid
from ..primitives.merge import merge_path, merge_tile
from ..primitives.phases import (
    DONE,
    GRID_BARRIER_SIZE,
    TILE,
    advance,
    count_resident,
    count_workers,
    enter,
    even_share,
    leave,
    new_grid_barrier,
)
from ..primitives.sample_sort import SortBuffers, SortInput, buffers_of_row, count_sorters, new_sort_buffers, sort_pass

# The columns of a plan.
_START = tl.constexpr(0)  # of the problem's run
_SIZE = tl.constexpr(1)  # the entries of it that are kept, or taken
_OUT_START = tl.constexpr(2)  # where its output goes
_NEW_START = tl.constexpr(3)  # where its new entries lie among those of all problems
_N_NEW = tl.constexpr(4)
_PLAN = tl.constexpr(5)


# The stages of a push.
_REVERSE = tl.constexpr(1)  # reverses the new entries, so that the stable sort puts the newest first
_MERGE = tl.constexpr(2)
_SORT = tl.constexpr(3)  # plus the number of the pass


class Runs(NamedTuple):
    keys: Buffer
    codes: Buffer


def new_runs(n: int, device: torch.device) -> Runs:
    return Runs(*(torch.empty(n, dtype=torch.int64, device=device) for _ in Runs._fields))


@triton.jit
def _merge(
    runs: Runs, plan: tl.tensor, new_keys: tl.tensor, sort_buffers: SortBuffers, out: Runs, worker: tl.tensor
) -> None:
    """Merges a run with its new entries.

    The new entries were sorted latest first, and go before the old ones that they tie with.
    """
    first = tl.load(plan + _START)
    size = tl.load(plan + _SIZE).to(tl.int32)
    n_new = tl.load(plan + _N_NEW).to(tl.int32)
    lo, hi = even_share(size + n_new, worker)
    n_taken = merge_path(sort_buffers.codes, n_new, runs.codes + first, size, lo)
    for start in range(lo, hi, TILE):
        sources, n_taken = merge_tile(sort_buffers.codes, n_new, runs.codes + first, size, start, n_taken, TILE)
        is_new, is_old, i, j = sources
        code = tl.load(sort_buffers.codes + i, mask=is_new, other=0)  # AMD's compiler fails on `load_merged` here
        code += tl.load(runs.codes + first + j, mask=is_old, other=0)
        origin = n_new - 1 - tl.load(sort_buffers.order + i, mask=is_new, other=0)
        key = tl.load(new_keys + origin, mask=is_new, other=0) + tl.load(runs.keys + first + j, mask=is_old, other=0)
        position = tl.load(plan + _OUT_START) + start + tl.arange(0, TILE)
        tl.store(out.keys + position, key, mask=is_new | is_old)
        tl.store(out.codes + position, code, mask=is_new | is_old)


@kernel()
def merge_lists_kernel(
    runs: Runs,
    plans: tl.tensor,
    n_rows: tl.tensor,
    new: Entries,
    codes: tl.tensor,
    all_sort_buffers: SortBuffers,
    out: Runs,
    grid_barriers: tl.tensor,
) -> None:
    row = row_number()
    if row < n_rows:
        plan = plans + row * _PLAN
        grid_barrier = grid_barriers + row * GRID_BARRIER_SIZE
        first = tl.load(plan + _NEW_START)
        n = tl.load(plan + _N_NEW).to(tl.int32)
        sort_buffers = buffers_of_row(all_sort_buffers, first, row)
        phase, worker, stage = enter(grid_barrier, _REVERSE)
        while stage != DONE:
            next_stage = DONE
            if stage == _REVERSE:
                lo, hi = even_share(n, worker)
                for start in range(lo, hi, TILE):
                    i = start + tl.arange(0, TILE)
                    priority = tl.load(new.f + first + (n - 1 - i), mask=i < hi, other=0)
                    tl.store(codes + first + i, encode(priority), mask=i < hi)
                next_stage = _SORT
            elif stage >= _SORT:
                is_last = sort_pass(SortInput(codes + first, None, 0, n), n, sort_buffers, stage - _SORT, worker)
                next_stage = tl.where(is_last, _MERGE, stage + 1)
            else:
                _merge(runs, plan, new.keys + first, sort_buffers, out, worker)
            phase, worker, stage = advance(grid_barrier, phase, worker, stage, next_stage)
        leave(grid_barrier)


@kernel()
def take_lists_kernel(runs: Runs, plans: tl.tensor, out: Entries) -> None:
    plan = plans + tl.program_id(0).to(tl.int64) * _PLAN
    first = tl.load(plan + _START)
    n = tl.load(plan + _SIZE).to(tl.int32)
    out_first = tl.load(plan + _OUT_START)
    for start in range(0, n, TILE):
        i = start + tl.arange(0, TILE)
        tl.store(out.keys + out_first + i, tl.load(runs.keys + first + i, mask=i < n, other=0), mask=i < n)
        code = tl.load(runs.codes + first + i, mask=i < n, other=0)
        tl.store(out.f + out_first + i, decode(code, tl.float64), mask=i < n)


def _plan(
    starts: np.ndarray, sizes: np.ndarray, n_new: np.ndarray, device: torch.device
) -> tuple[torch.Tensor, np.ndarray]:
    """The plan on the device, and where each row's output starts."""
    out_starts = np.cumsum(sizes + n_new) - sizes - n_new
    plan = np.column_stack([starts, sizes, out_starts, np.cumsum(n_new) - n_new, n_new])
    return torch.from_numpy(plan).to(device, non_blocking=True), out_starts


def push(runs: Runs, starts: np.ndarray, sizes: np.ndarray, new: Entries, n_new: np.ndarray) -> tuple[Runs, np.ndarray]:
    """A new buffer with just these runs, and where they start in it."""
    device = new.f.device
    n_rows = len(starts)
    plans, out_starts = _plan(starts, sizes, n_new, device)
    out = new_runs(int(sizes.sum()) + len(new.f), device)
    n_useful = max(count_sorters(int(n_new.max())), count_workers(int((sizes + n_new).max())))
    cached_launcher(merge_lists_kernel, device)(
        rows_grid(max(1, min(n_useful, count_resident() // n_rows)), n_rows),
        runs=runs,
        plans=plans,
        n_rows=n_rows,
        new=new,
        codes=torch.empty_like(new.keys),
        all_sort_buffers=new_sort_buffers(len(new.f), torch.int64, device, n_rows),
        out=out,
        grid_barriers=new_grid_barrier(device, n_rows),
    )
    return out, out_starts


def take(runs: Runs, starts: np.ndarray, counts: np.ndarray) -> Entries:
    n = int(counts.sum())
    device = runs.keys.device
    out = Entries(runs.keys.new_empty(n), runs.keys.new_empty(n, dtype=torch.float64))
    plans, _ = _plan(starts, counts, n_new=0 * counts, device=device)
    cached_launcher(take_lists_kernel, device)(len(starts), runs=runs, plans=plans, out=out)
    return out
