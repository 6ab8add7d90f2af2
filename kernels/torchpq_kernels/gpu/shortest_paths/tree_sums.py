"""Sums over subtrees and along root paths, by pointer jumping in one launch. Each phase doubles the jump."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ..host_fallback import cpu_kernels
from ..primitives.launch import Buffer, kernel
from ..primitives.phases import DONE, TILE, advance, count_workers, enter, even_share, leave, new_grid_barrier

_START = tl.constexpr(1)
_JUMP = tl.constexpr(2)
_MAX_PHASES = 34
_MAX_VERTICES = 2**25  # of one launch, unless a single tree has more


class _Jumps(NamedTuple):
    ancestors: Buffer  # [2, n]: a phase reads one row and writes the other
    totals: Buffer  # [3, n]: a phase reads one row, adds to the next and clears the third
    unfinished: Buffer  # [_MAX_PHASES]: whether any vertex has an ancestor in this phase


@triton.jit
def _start(
    parents: tl.tensor, values: tl.tensor, n_nodes: tl.tensor, jumps: _Jumps, n: tl.tensor, i: tl.tensor
) -> tl.tensor:
    """Numbers the vertices of all trees together. Returns the parents so numbered."""
    parent = tl.load(parents + i, mask=i < n, other=-1).to(tl.int32)
    tl.store(jumps.totals + n + i, tl.load(values + i, mask=i < n, other=0), mask=i < n)
    tl.store(jumps.totals + 2 * n + i, 0, mask=i < n)
    return tl.where(parent >= 0, parent + (i - i % n_nodes), -1)


@triton.jit
def _jump(jumps: _Jumps, upwards: tl.tensor, phase: tl.tensor, n: tl.tensor, i: tl.tensor) -> tl.tensor:
    """Doubles the length of the paths that the totals cover. Returns the ancestors twice as far up."""
    ancestors = jumps.ancestors + phase % 2 * n
    now = jumps.totals + phase % 3 * n
    after = jumps.totals + (phase + 1) % 3 * n
    up = tl.load(ancestors + i, mask=i < n, other=-1)
    total = tl.load(now + i, mask=i < n, other=0)
    if upwards:
        tl.atomic_add(after + i, total, mask=i < n, sem="relaxed")
        tl.atomic_add(after + up, total, mask=(up >= 0) & (total != 0), sem="relaxed")
        tl.store(jumps.totals + (phase + 2) % 3 * n + i, 0, mask=i < n)
    else:
        tl.store(after + i, total + tl.load(now + up, mask=up >= 0, other=0), mask=i < n)
    return tl.load(ancestors + up, mask=up >= 0, other=-1)


@kernel()
def sum_kernel(
    parents: tl.tensor,
    values: tl.tensor,
    n_nodes: tl.tensor,
    n_all: tl.tensor,
    upwards: tl.tensor,
    jumps: _Jumps,
    out: tl.tensor,
    grid_barrier: tl.tensor,
) -> None:
    n = n_all.to(tl.int64)
    phase, worker, stage = enter(grid_barrier, _START)
    while stage != DONE:
        lo, hi = even_share(n_all, worker)
        going = (stage == _START) | (tl.load(jumps.unfinished + phase) != 0)
        highest = tl.full((TILE,), -1, tl.int32)
        for start in range(lo, hi, TILE):
            i = start + tl.arange(0, TILE)
            if going:
                up = _start(parents, values, n_nodes, jumps, n, i) if phase == 0 else _jump(jumps, upwards, phase, n, i)
                tl.store(jumps.ancestors + (phase + 1) % 2 * n + i, up, mask=i < hi)
                highest = tl.maximum(highest, up)
            else:
                tl.store(out + i, tl.load(jumps.totals + phase % 3 * n + i, mask=i < hi, other=0), mask=i < hi)
        tl.atomic_max(jumps.unfinished + phase + 1, 1, mask=tl.max(highest) >= 0, sem="relaxed")
        phase, worker, stage = advance(grid_barrier, phase, worker, stage, tl.where(going, _JUMP, DONE))
    leave(grid_barrier)


def _sum_chunk(parents: torch.Tensor, values: torch.Tensor, out: torch.Tensor, *, upwards: bool) -> None:
    n = parents.numel()
    jumps = _Jumps(
        ancestors=parents.new_empty(2, n, dtype=torch.int32),
        totals=values.new_empty(3, n),
        unfinished=parents.new_zeros(_MAX_PHASES, dtype=torch.int32),
    )
    sum_kernel[count_workers(n)](
        parents=parents,
        values=values,
        n_nodes=parents.shape[1],
        n_all=n,
        upwards=int(upwards),
        jumps=jumps,
        out=out,
        grid_barrier=new_grid_barrier(values.device),
    )


def _sum_rows(parents: torch.Tensor, values: torch.Tensor, *, upwards: bool) -> torch.Tensor:
    out = torch.empty_like(values)
    n_rows, n_nodes = parents.shape
    rows_per_chunk = _MAX_VERTICES // (n_nodes + 1) + 1
    for first in range(0, n_rows if n_nodes else 0, rows_per_chunk):
        rows = slice(first, first + rows_per_chunk)
        _sum_chunk(parents[rows], values[rows], out[rows], upwards=upwards)
    return out


def sum_subtrees(parents: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    """Sums the values in each vertex's subtree.

    Float atomics add in no fixed order, so under PyTorch's deterministic mode, the host does the sums.
    """
    if values.is_floating_point() and torch.are_deterministic_algorithms_enabled():
        return cpu_kernels().sum_subtrees(parents.cpu(), values.cpu()).to(values.device)
    return _sum_rows(parents, values, upwards=True)


def sum_paths(parents: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    return _sum_rows(parents, values, upwards=False)
