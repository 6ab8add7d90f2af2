"""Makes open entries for improved nodes, and filters extracted entries into the parents to expand."""

import triton
import triton.language as tl

from ... import search_layout as layout
from ...search_layout import Entries, Nodes, Parents
from ..primitives.codes import to_bits
from ..primitives.launch import kernel
from ..primitives.phases import DONE, TILE, advance, enter, even_share, leave, scan, sum_before
from .states import BEST, FIRST_F, LAST_F, N_COLUMNS, N_EXPANDED, NAN_ESTIMATE, add_to_counter, report_fault

_NODE_BITS = tl.constexpr(layout.NODE_BITS)
_ACTION_BITS = tl.constexpr(layout.ACTION_BITS)
_NODE_MASK = tl.constexpr(2**layout.NODE_BITS - 1)
_COUNT = tl.constexpr(1)
_COPY = tl.constexpr(2)


@triton.jit
def _f(cost: tl.tensor, estimate: tl.tensor, weight_bits: tl.tensor) -> tl.tensor:
    weighted = weight_bits.to(tl.int64).to(tl.float64, bitcast=True) * estimate
    return cost + tl.where(tl.abs(estimate) == float("inf"), estimate, weighted)


@triton.jit
def _node(key: tl.tensor) -> tl.tensor:
    return -key & _NODE_MASK


@kernel()
def entries_kernel(
    nodes: Nodes,
    improved: tl.tensor,
    n: tl.tensor,
    n_moves: tl.tensor,
    first_arrival: tl.int64,
    weight_bits: tl.int64,
    counters: tl.tensor,
    out: Entries,
) -> None:
    i = tl.program_id(0) * TILE + tl.arange(0, TILE)
    node = tl.load(improved + i // n_moves, mask=i < n, other=0)
    cost = tl.load(nodes.costs + node, mask=i < n, other=0)
    goal = tl.load(nodes.goals + node, mask=i < n, other=0) != 0
    estimate = tl.load(nodes.estimates + node * n_moves + i % n_moves, mask=i < n, other=0)
    problem = tl.load(nodes.problems + node, mask=goal, other=0).to(tl.int64)
    tl.atomic_min(counters + problem * N_COLUMNS + BEST, to_bits(cost), mask=goal, sem="relaxed")
    report_fault(counters, estimate != estimate, NAN_ESTIMATE)
    tl.store(out.keys + i, -((first_arrival + i.to(tl.int64)) << _NODE_BITS | node), mask=i < n)
    tl.store(out.f + i, tl.where(goal, float("inf"), _f(cost, estimate, weight_bits)), mask=i < n)


@triton.jit
def _problem_of(nodes: Nodes, taken: Entries, i: tl.tensor, n: tl.tensor) -> tl.tensor:
    inside = (i >= 0) & (i < n)
    return tl.load(nodes.problems + _node(tl.load(taken.keys + i, mask=inside, other=0)), mask=inside, other=-1)


@triton.jit
def _inspect(
    nodes: Nodes,
    taken: Entries,
    i: tl.tensor,
    n: tl.tensor,
    n_moves: tl.tensor,
    weight_bits: tl.tensor,
    counters: tl.tensor,
) -> tuple[tl.tensor, ...]:
    """Each entry's link and problem, and whether it is chosen."""
    key = tl.load(taken.keys + i, mask=i < n, other=0)
    f = tl.load(taken.f + i, mask=i < n, other=float("inf"))
    node = _node(key)
    action = (-key >> _NODE_BITS) % n_moves
    problem = _problem_of(nodes, taken, i, n)
    cost = tl.load(nodes.costs + node, mask=i < n, other=0)
    estimate = tl.load(nodes.estimates + node * n_moves + action, mask=i < n, other=0)
    best = tl.load(counters + problem.to(tl.int64) * N_COLUMNS + BEST, mask=i < n, other=0).to(tl.float64, bitcast=True)
    return node << _ACTION_BITS | action, problem, (f < best) & (f == _f(cost, estimate, weight_bits))


@triton.jit
def _note_ends(
    nodes: Nodes, taken: Entries, i: tl.tensor, n: tl.tensor, problem: tl.tensor, counters: tl.tensor
) -> None:
    """Records the first and the last f of each problem's entries."""
    row = counters + problem.to(tl.int64) * N_COLUMNS
    bits = to_bits(tl.load(taken.f + i, mask=i < n, other=0))
    tl.store(row + FIRST_F, bits, mask=(i < n) & (problem != _problem_of(nodes, taken, i - 1, n)))
    tl.store(row + LAST_F, bits, mask=(i < n) & (problem != _problem_of(nodes, taken, i + 1, n)))


@triton.jit
def _store_parents(
    nodes: Nodes, width: tl.tensor, link: tl.tensor, out: Parents, row: tl.tensor, mask: tl.tensor
) -> None:
    node = link >> _ACTION_BITS
    tl.store(out.links + row, link, mask=mask)
    tl.store(out.problems + row, tl.load(nodes.problems + node, mask=mask, other=0), mask=mask)
    tl.store(out.costs + row, tl.load(nodes.costs + node, mask=mask, other=0), mask=mask)
    for w in range(width):
        word = tl.load(nodes.words + node * width + w, mask=mask, other=0)
        tl.store(out.words + row.to(tl.int64) * width + w, word, mask=mask)


@kernel()
def filter_stale_kernel(
    nodes: Nodes,
    taken: Entries,
    n: tl.tensor,
    n_moves: tl.tensor,
    width: tl.tensor,
    weight_bits: tl.int64,
    padding_link: tl.int64,
    counters: tl.tensor,
    out: Parents,
    counts: tl.tensor,
    grid_barrier: tl.tensor,
) -> None:
    phase, worker, stage = enter(grid_barrier, _COUNT)
    while stage != DONE:
        lo, hi = even_share(n, worker)
        if stage == _COUNT:
            n_chosen = 0
            for start in range(lo, hi, TILE):
                i = start + tl.arange(0, TILE)
                _, problem, chosen = _inspect(nodes, taken, i, n, n_moves, weight_bits, counters)
                _note_ends(nodes, taken, i, n, problem, counters)
                n_chosen += add_to_counter(counters, problem, chosen, N_EXPANDED)
            tl.store(counts + worker, n_chosen)
        else:
            n_chosen = sum_before(counts, worker)
            for start in range(lo, hi, TILE):
                i = start + tl.arange(0, TILE)
                link, _, chosen = _inspect(nodes, taken, i, n, n_moves, weight_bits, counters)
                offset, n_chosen = scan(chosen, n_chosen)
                row = tl.where(chosen, offset, n - 1 - (i - offset))  # padding fills the rows from the end
                _store_parents(nodes, width, tl.where(chosen, link, padding_link), out, row, i < hi)
        phase, worker, stage = advance(grid_barrier, phase, worker, stage, tl.where(stage == _COUNT, _COPY, DONE))
    leave(grid_barrier)
