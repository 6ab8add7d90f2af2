"""Duplicate detection: a hash table of seen states with linear probing. Matching hashes are confirmed on whole states.

While a batch is being inserted, a node number past the existing nodes stands for a child of that batch. Conflicts
between children are resolved by their position, so the result does not depend on the order in which programs run.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ... import search_layout as layout
from ...search_layout import Children, Nodes, Parents
from ..primitives.codes import largest, to_bits
from ..primitives.launch import Buffer, kernel
from ..primitives.phases import DONE, TILE, advance, enter, even_share, leave, scan, sum_before

N_GENERATED = tl.constexpr(layout.N_GENERATED)
N_IMPROVED = tl.constexpr(layout.N_IMPROVED)
N_EXPANDED = tl.constexpr(layout.N_EXPANDED)
BEST = tl.constexpr(layout.BEST)
FIRST_F = tl.constexpr(layout.FIRST_F)
LAST_F = tl.constexpr(layout.LAST_F)
N_COLUMNS = tl.constexpr(layout.N_COLUMNS)
BAD_COST = tl.constexpr(layout.BAD_COST)
NAN_ESTIMATE = tl.constexpr(layout.NAN_ESTIMATE)
_FAULTS = tl.constexpr(layout.FAULTS)

# The stages, in their order.
_PROBE = tl.constexpr(1)  # finds each child's slot
_FLAG_NEW = tl.constexpr(2)  # flags the first child of each new state
_ADD_NEW = tl.constexpr(3)
_FLAG_CHEAPER = tl.constexpr(4)  # flags the children that are cheaper than their node
_KEEP_CHEAPEST = tl.constexpr(5)
_KEEP_FIRST = tl.constexpr(6)  # keeps the first of the equally cheap children
_FLAG_WINNERS = tl.constexpr(7)
_RECORD = tl.constexpr(8)  # records the winners' routes


@triton.jit
def add_to_counter(counters: tl.tensor, problem: tl.tensor, flags: tl.tensor, column: tl.tensor) -> tl.tensor:
    """Adds the flagged lanes to their problems' counters, and returns how many. The first problem's use one atomic."""
    first = tl.min(tl.where(flags, problem, largest(tl.int32)))
    n_first = tl.sum((flags & (problem == first)).to(tl.int32))
    tl.atomic_add(
        counters + first.to(tl.int64) * N_COLUMNS + column, n_first.to(tl.int64), mask=n_first > 0, sem="relaxed"
    )
    tl.atomic_add(
        counters + problem.to(tl.int64) * N_COLUMNS + column, 1, mask=flags & (problem != first), sem="relaxed"
    )
    return tl.sum(flags.to(tl.int32))


@triton.jit
def report_fault(counters: tl.tensor, flags: tl.tensor, fault: tl.tensor) -> None:
    tl.atomic_or(counters + _FAULTS, fault, mask=tl.max(flags.to(tl.int32)) > 0, sem="relaxed")


class InsertScratch(NamedTuple):
    slot_indices: Buffer  # each child's slot, and later its node
    marks: Buffer  # whether the child may still win its node
    counts: Buffer  # the number of marks in each worker's range
    improved: Buffer


class _Sizes(NamedTuple):
    n_slots: tl.tensor
    n_nodes: tl.tensor
    width: tl.tensor
    n_actions: tl.tensor
    hash_mask: tl.tensor


class _Batch(NamedTuple):
    """The arguments that all stages share."""

    nodes: Nodes
    slots: Buffer
    parents: Parents
    children: Children
    sizes: _Sizes
    scratch: InsertScratch
    counters: Buffer


class _Moves(NamedTuple):
    """A tile of children."""

    i: tl.tensor
    real: tl.tensor
    problem: tl.tensor
    move_cost: tl.tensor
    cost: tl.tensor  # the route's cost as a bit pattern, which sorts like the value


@triton.jit
def _number(slot: tl.tensor) -> tl.tensor:
    return slot.to(tl.int32) - 1


@triton.jit
def _claim(table: tl.tensor, at: tl.tensor, slot: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    """Claims the wanted lanes' slots by compare-and-swap, if they are empty. Returns what the slots held."""
    return tl.atomic_cas(table + at, tl.where(wanted, 0, -1).to(tl.int64), slot, sem="relaxed")


@triton.jit
def _home(slot: tl.tensor, n_slots: tl.tensor) -> tl.tensor:
    return ((slot.to(tl.uint64) >> 32) * n_slots.to(tl.uint64) >> 32).to(tl.int64)


@triton.jit
def _load_moves(batch: _Batch, start: tl.tensor, hi: tl.tensor) -> _Moves:
    i = start + tl.arange(0, TILE)
    move_cost = tl.load(batch.children.move_costs + i, mask=i < hi, other=float("inf")).to(tl.float64)
    parent = i // batch.sizes.n_actions
    cost = to_bits(tl.load(batch.parents.costs + parent, mask=i < hi, other=0) + move_cost)
    problem = tl.load(batch.parents.problems + parent, mask=i < hi, other=0)
    return _Moves(i, (move_cost >= 0) & (move_cost < float("inf")), problem, move_cost, cost)


@triton.jit
def _probe(batch: _Batch, moves: _Moves) -> tl.tensor:
    """Finds or claims the slot of each child's state. Among equal new children, the first ends up in the slot."""
    nodes = batch.nodes
    sizes = batch.sizes
    width = batch.sizes.width
    child = batch.children.words + moves.i.to(tl.int64) * width
    hashed = moves.problem.to(tl.uint64) * 0x2545F4914F6CDD1D
    for w in range(width):
        hashed ^= (hashed >> 32) ^ tl.load(child + w, mask=moves.real, other=0).to(tl.uint64)
        hashed = (hashed ^ (hashed >> 30)) * 0x5851F42D4C957F2D
        hashed = (hashed ^ (hashed >> 27)) * 0x2545F4914F6CDD1D
    mine = (hashed.to(tl.int64) & sizes.hash_mask) >> 32 << 32 | (sizes.n_nodes + moves.i + 1)
    at = tl.where(moves.real, _home(mine, sizes.n_slots), moves.i % sizes.n_slots)
    searching = moves.real
    while tl.max(searching.to(tl.int32)) > 0:
        slot = _claim(batch.slots, at, mine, searching)
        same = searching & (slot != 0) & (slot >> 32 == mine >> 32)
        other = _number(slot).to(tl.int64)
        sibling = _number(slot) - sizes.n_nodes
        old = same & (sibling < 0)
        in_batch = same & (sibling >= 0)
        sibling_problem = tl.load(batch.parents.problems + sibling // sizes.n_actions, mask=in_batch, other=0)
        same &= moves.problem == sibling_problem + tl.load(nodes.problems + other, mask=old, other=0)
        for w in range(width):
            word = tl.load(nodes.words + other * width + w, mask=old, other=0)
            word += tl.load(batch.children.words + sibling.to(tl.int64) * width + w, mask=in_batch, other=0)
            same &= word == tl.load(child + w, mask=searching, other=0)
        tl.atomic_min(batch.slots + at, mine, mask=same & in_batch, sem="relaxed")
        searching &= (slot != 0) & ~same
        at = tl.where(searching, tl.where(at + 1 < sizes.n_slots, at + 1, 0), at)
    return at


@triton.jit
def _find_slots(batch: _Batch, lo: tl.tensor, hi: tl.tensor) -> None:
    for start in range(lo, hi, TILE):
        moves = _load_moves(batch, start, hi)
        tl.store(batch.scratch.slot_indices + moves.i, _probe(batch, moves), mask=moves.real)
        report_fault(batch.counters, ~(moves.move_cost >= 0), BAD_COST)


@triton.jit
def _load_marked(batch: _Batch, moves: _Moves) -> tuple[tl.tensor, tl.tensor]:
    offset = tl.load(batch.scratch.slot_indices + moves.i, mask=moves.real, other=0)
    return offset, tl.load(batch.scratch.marks + moves.i, mask=moves.real, other=0) != 0


@triton.jit
def _flag_new(batch: _Batch, lo: tl.tensor, hi: tl.tensor, worker: tl.tensor) -> None:
    n_new = 0
    for start in range(lo, hi, TILE):
        moves = _load_moves(batch, start, hi)
        slot = tl.load(batch.slots + tl.load(batch.scratch.slot_indices + moves.i, mask=moves.real, other=0))
        first = moves.real & (_number(slot) == batch.sizes.n_nodes + moves.i)
        tl.store(batch.scratch.marks + moves.i, first.to(tl.int8), mask=moves.real)
        n_new += add_to_counter(batch.counters, moves.problem, first, N_GENERATED)
    tl.store(batch.scratch.counts + worker, n_new)


@triton.jit
def _add_new(batch: _Batch, lo: tl.tensor, hi: tl.tensor, worker: tl.tensor) -> None:
    nodes = batch.nodes
    width = batch.sizes.width
    n_nodes = batch.sizes.n_nodes + sum_before(batch.scratch.counts, worker)
    for start in range(lo, hi, TILE):
        moves = _load_moves(batch, start, hi)
        at, new = _load_marked(batch, moves)
        node, n_nodes = scan(new, n_nodes)
        tl.store(batch.slots + at, tl.load(batch.slots + at, mask=new, other=0) >> 32 << 32 | (node + 1), mask=new)
        tl.store(nodes.problems + node, moves.problem, mask=new)
        tl.store(nodes.costs + node, float("inf"), mask=new)
        for w in range(width):
            word = tl.load(batch.children.words + moves.i.to(tl.int64) * width + w, mask=new, other=0)
            tl.store(nodes.words + node.to(tl.int64) * width + w, word, mask=new)


@triton.jit
def _flag_cheaper(batch: _Batch, lo: tl.tensor, hi: tl.tensor) -> None:
    for start in range(lo, hi, TILE):
        moves = _load_moves(batch, start, hi)
        at, _ = _load_marked(batch, moves)
        node = _number(tl.load(batch.slots + at, mask=moves.real, other=1))
        cheaper = moves.cost < to_bits(tl.load(batch.nodes.costs + node, mask=moves.real, other=0))
        tl.debug_barrier()
        tl.store(batch.scratch.slot_indices + moves.i, node, mask=moves.real)
        tl.store(batch.scratch.marks + moves.i, cheaper.to(tl.int8), mask=moves.real)


@triton.jit
def _resolve_conflicts(batch: _Batch, lo: tl.tensor, hi: tl.tensor, stage: tl.tensor) -> None:
    """Chooses among the children that improve one node.

    In one stage each node gets its lowest cost. In the next, its link gets the first child that has that cost.
    """
    costs = batch.nodes.costs
    for start in range(lo, hi, TILE):
        moves = _load_moves(batch, start, hi)
        node, cheaper = _load_marked(batch, moves)
        if stage == _KEEP_CHEAPEST:
            tl.atomic_min(costs.to(tl.pointer_type(tl.int64)) + node, moves.cost, mask=cheaper, sem="relaxed")
            tl.atomic_max(batch.nodes.links + node, largest(tl.int64), mask=cheaper, sem="relaxed")
        else:
            cheapest = cheaper & (moves.cost == to_bits(tl.load(costs + node, mask=cheaper, other=0)))
            tl.atomic_min(batch.nodes.links + node, moves.i.to(tl.int64), mask=cheapest, sem="relaxed")


@triton.jit
def _flag_winners(batch: _Batch, lo: tl.tensor, hi: tl.tensor, worker: tl.tensor) -> None:
    n_won = 0
    for start in range(lo, hi, TILE):
        moves = _load_moves(batch, start, hi)
        node, cheaper = _load_marked(batch, moves)
        won = cheaper & (tl.load(batch.nodes.links + node, mask=cheaper, other=0) == moves.i)
        n_won += add_to_counter(batch.counters, moves.problem, won, N_IMPROVED)
        tl.store(batch.scratch.marks + moves.i, won.to(tl.int8), mask=moves.real)
    tl.store(batch.scratch.counts + worker, n_won)


@triton.jit
def _record(batch: _Batch, lo: tl.tensor, hi: tl.tensor, worker: tl.tensor) -> None:
    n_won = sum_before(batch.scratch.counts, worker)
    n_actions = batch.sizes.n_actions
    for start in range(lo, hi, TILE):
        moves = _load_moves(batch, start, hi)
        node, won = _load_marked(batch, moves)
        offset, n_won = scan(won, n_won)
        link = tl.load(batch.parents.links + moves.i // n_actions, mask=won, other=0) + moves.i % n_actions
        tl.store(batch.nodes.links + node, link, mask=won)
        tl.store(batch.nodes.move_costs + node, moves.move_cost, mask=won)
        tl.store(batch.scratch.improved + offset, node, mask=won)


@kernel()
def insert_children_kernel(
    nodes: Nodes,
    slots: tl.tensor,
    parents: Parents,
    child_words: tl.tensor,
    child_move_costs: tl.tensor,
    n_children: tl.tensor,
    n_slots: tl.tensor,
    n_nodes: tl.tensor,
    width: tl.tensor,
    n_actions: tl.tensor,
    hash_mask: tl.int64,
    scratch: InsertScratch,
    counters: tl.tensor,
    grid_barrier: tl.tensor,
) -> None:
    sizes = _Sizes(n_slots, n_nodes, width, n_actions, hash_mask)
    batch = _Batch(nodes, slots, parents, Children(child_words, child_move_costs), sizes, scratch, counters)
    phase, worker, stage = enter(grid_barrier, _PROBE)
    while stage != DONE:
        lo, hi = even_share(n_children, worker)
        if stage <= _PROBE:  # a chain of `==` would become a jump table, which the simulator lacks
            _find_slots(batch, lo, hi)
        elif stage <= _FLAG_NEW:
            _flag_new(batch, lo, hi, worker)
        elif stage <= _ADD_NEW:
            _add_new(batch, lo, hi, worker)
        elif stage <= _FLAG_CHEAPER:
            _flag_cheaper(batch, lo, hi)
        elif stage <= _KEEP_FIRST:
            _resolve_conflicts(batch, lo, hi, stage)
        elif stage <= _FLAG_WINNERS:
            _flag_winners(batch, lo, hi, worker)
        else:
            _record(batch, lo, hi, worker)
        phase, worker, stage = advance(grid_barrier, phase, worker, stage, tl.where(stage == _RECORD, DONE, stage + 1))
    leave(grid_barrier)


@kernel()
def rehash_kernel(old: tl.tensor, n_old: tl.tensor, table: tl.tensor, n_slots: tl.tensor) -> None:
    i = tl.program_id(0) * TILE + tl.arange(0, TILE)
    slot = tl.load(old + i, mask=i < n_old, other=0)
    searching = slot != 0
    at = tl.where(searching, _home(slot, n_slots), i % n_slots)
    while tl.max(searching.to(tl.int32)) > 0:
        searching &= _claim(table, at, slot, searching) != 0
        at = tl.where(searching, tl.where(at + 1 < n_slots, at + 1, 0), at)


def rehash(slots: torch.Tensor, n_slots: int) -> torch.Tensor:
    new = slots.new_zeros(n_slots)
    rehash_kernel[-(-len(slots) // TILE.value)](slots, len(slots), new, n_slots)
    return new
