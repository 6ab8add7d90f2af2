"""The table of seen states: open addressing on a hash, then a comparison of whole states.

A slot is the top half of the hash beside the node's number plus one, or 0. While a batch is absorbed, a number past
the old nodes stands for a child of the batch. New nodes are numbered in order of first appearance, and of equally
cheap moves the first wins, so the result does not depend on the order in which programs run.
"""

import torch
import triton
import triton.language as tl

from ... import nodes as layout
from ...nodes import Moves, Nodes
from ..primitives.codes import largest, to_bits
from ..primitives.launch import kernel
from ..primitives.phases import DONE, TILE, advance, count_workers, enter, leave, new_gate, scan, share, sum_before

_N_NEW, _N_IMPROVED, _N_BAD_COSTS = (tl.constexpr(i) for i in (layout.N_NEW, layout.N_IMPROVED, layout.N_BAD_COSTS))
_N_PHASES = tl.constexpr(8)


@triton.jit
def _number(slot: tl.tensor) -> tl.tensor:
    return slot.to(tl.int32) - 1


@triton.jit
def _claim(table: tl.tensor, at: tl.tensor, slot: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    """Fills the wanted slots that are empty, and returns what they held. Other lanes change nothing."""
    return tl.atomic_cas(table + at, tl.where(wanted, 0, -1).to(tl.int64), slot, sem="relaxed")


@triton.jit
def _home(slot: tl.tensor, n_slots: tl.tensor) -> tl.tensor:
    return ((slot.to(tl.uint64) >> 32) * n_slots.to(tl.uint64) >> 32).to(tl.int64)


@triton.jit
def _probe(
    nodes: Nodes, moves: Moves, table: tl.tensor, sizes: tl.tuple, i: tl.tensor, problem: tl.tensor, real: tl.tensor
) -> tl.tensor:
    """The slot of each child's state. Equal new children leave the first of them there."""
    n_slots, n_nodes, width, n_actions, hash_mask = sizes
    child = moves.words + i.to(tl.int64) * width
    hashed = problem.to(tl.uint64)
    for w in range(width):
        hashed ^= (hashed >> 32) ^ tl.load(child + w, mask=real, other=0).to(tl.uint64)
        hashed = (hashed ^ (hashed >> 30)) * 0x5851F42D4C957F2D
        hashed = (hashed ^ (hashed >> 27)) * 0x2545F4914F6CDD1D
    mine = (hashed.to(tl.int64) & hash_mask) >> 32 << 32 | (n_nodes + i + 1)
    at, searching = tl.where(real, _home(mine, n_slots), i % n_slots), real
    while tl.max(searching.to(tl.int32)) > 0:
        slot = _claim(table, at, mine, searching)
        same = searching & (slot != 0) & (slot >> 32 == mine >> 32)
        other = _number(slot).to(tl.int64)
        old, young = same & (other < n_nodes), same & (other >= n_nodes)
        its_problem = tl.load(moves.problems + (other - n_nodes) // n_actions, mask=young, other=0)
        same &= problem == its_problem + tl.load(nodes.problems + other, mask=old, other=0)
        for w in range(width):
            word = tl.load(nodes.words + other * width + w, mask=old, other=0)
            word += tl.load(moves.words + (other - n_nodes) * width + w, mask=young, other=0)
            same &= word == tl.load(child + w, mask=searching, other=0)
        tl.atomic_min(table + at, mine, mask=same & young, sem="relaxed")
        searching &= (slot != 0) & ~same
        at = tl.where(searching, tl.where(at + 1 < n_slots, at + 1, 0), at)
    return at


@triton.jit
def _absorb_phase(
    nodes: Nodes,
    moves: Moves,
    table: tl.tensor,
    sizes: tl.tuple,
    m: tl.tensor,
    tally: tl.tensor,
    improved: tl.tensor,
    scratch: tl.tuple,
    phase: tl.tensor,
    worker: tl.tensor,
) -> None:
    """`places` holds each child's slot, later its node; `marks` whether it is still in the running in its phase."""
    n_nodes, width, n_actions = sizes[1], sizes[2], sizes[3]
    places, marks, counts = scratch
    lo, hi = share(m, worker)
    offset = 0
    if (phase == 2) | (phase == 7):
        offset = sum_before(counts, worker)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        step = tl.load(moves.steps + i, mask=i < hi, other=float("inf"))
        real = (step >= 0) & (step < float("inf"))
        problem = tl.load(moves.problems + i // n_actions, mask=real, other=0)
        cost = to_bits(tl.load(moves.costs + i // n_actions, mask=real, other=0) + step)
        costs = nodes.costs.to(tl.pointer_type(tl.int64))
        place = tl.load(places + i, mask=real & (phase > 0), other=0)
        marked = tl.load(marks + i, mask=real & (phase > 1), other=0) != 0
        if phase <= 0:  # find or claim a slot
            tl.store(places + i, _probe(nodes, moves, table, sizes, i, problem, real), mask=real)
            tl.atomic_add(tally + _N_BAD_COSTS, tl.sum((~(step >= 0)).to(tl.int64)), sem="relaxed")
        elif phase <= 1:  # flag the first appearances
            first = real & (_number(tl.load(table + place, mask=real, other=0)) == n_nodes + i)
            tl.store(marks + i, first.to(tl.int8), mask=real)
            offset += tl.sum(first.to(tl.int32))
            tl.atomic_add(tally + 3 * problem + _N_NEW, 1, mask=first, sem="relaxed")
        elif phase <= 2:  # make their nodes
            rank, offset = scan(marked, offset)
            node = (n_nodes + rank).to(tl.int64)
            tl.store(table + place, tl.load(table + place, mask=marked, other=0) >> 32 << 32 | (node + 1), mask=marked)
            tl.store(nodes.problems + node, problem, mask=marked)
            tl.store(nodes.costs + node, float("inf"), mask=marked)
            for w in range(width):
                word = tl.load(moves.words + i.to(tl.int64) * width + w, mask=marked, other=0)
                tl.store(nodes.words + node * width + w, word, mask=marked)
        elif phase <= 3:  # flag the cheaper routes
            found = _number(tl.load(table + place, mask=real, other=1))
            tl.store(places + i, found, mask=real)
            tl.store(marks + i, (cost < tl.load(costs + found, mask=real, other=0)).to(tl.int8), mask=real)
        elif phase <= 4:  # keep the cheapest
            tl.atomic_min(costs + place, cost, mask=marked, sem="relaxed")
            tl.atomic_max(nodes.links + place, largest(tl.int64), mask=marked, sem="relaxed")
        elif phase <= 5:  # and of those the first
            cheapest = marked & (cost == tl.load(costs + place, mask=marked, other=0))
            tl.atomic_min(nodes.links + place, i.to(tl.int64), mask=cheapest, sem="relaxed")
        elif phase <= 6:  # flag the winners
            won = marked & (tl.load(nodes.links + place, mask=marked, other=0) == i)
            tl.store(marks + i, won.to(tl.int8), mask=real)
            offset += tl.sum(won.to(tl.int32))
            tl.atomic_add(tally + 3 * problem + _N_IMPROVED, 1, mask=won, sem="relaxed")
        else:  # record their moves
            rank, offset = scan(marked, offset)
            parent = tl.load(moves.parents + i // n_actions, mask=marked, other=0)
            tl.store(nodes.links + place, parent * n_actions + i % n_actions, mask=marked)
            tl.store(nodes.steps + place, step, mask=marked)
            tl.store(improved + rank, place, mask=marked)
    if (phase == 1) | (phase == 6):
        tl.store(counts + worker, offset)


@kernel(n_threads=256)
def absorb_kernel(
    nodes: Nodes,
    moves: Moves,
    table: tl.tensor,
    n_slots: tl.tensor,
    n_nodes: tl.tensor,
    width: tl.tensor,
    n_actions: tl.tensor,
    hash_mask: tl.int64,
    m: tl.tensor,
    tally: tl.tensor,
    improved: tl.tensor,
    scratch: tl.tuple,
    gate: tl.tensor,
) -> None:
    sizes = (n_slots, n_nodes, width, n_actions, hash_mask)
    phase, worker, step = enter(gate, 1)
    while step != DONE:
        _absorb_phase(nodes, moves, table, sizes, m, tally, improved, scratch, phase, worker)
        phase, worker, step = advance(gate, phase, worker, step, tl.where(step == _N_PHASES, DONE, step + 1))
    leave(gate)


@kernel()
def rehash_kernel(old: tl.tensor, n_old: tl.tensor, table: tl.tensor, n_slots: tl.tensor) -> None:
    i = tl.program_id(0) * TILE + tl.arange(0, TILE)
    slot = tl.load(old + i, mask=i < n_old, other=0)
    searching = slot != 0
    at = tl.where(searching, _home(slot, n_slots), i % n_slots)
    while tl.max(searching.to(tl.int32)) > 0:
        searching &= _claim(table, at, slot, searching) != 0
        at = tl.where(searching, tl.where(at + 1 < n_slots, at + 1, 0), at)


def absorb(
    nodes: Nodes, table: torch.Tensor, n_nodes: int, moves: Moves, hash_mask: int, tally: torch.Tensor
) -> torch.Tensor:
    m, width = moves.words.shape
    n_workers = count_workers(m)
    improved = table.new_empty(m)
    scratch = table.new_empty(m), table.new_empty(m, dtype=torch.int8), table.new_empty(n_workers, dtype=torch.int32)
    absorb_kernel[n_workers](
        nodes,
        moves,
        table,
        len(table),
        n_nodes,
        width,
        moves.steps.shape[1],
        hash_mask,
        m,
        tally,
        improved,
        scratch,
        new_gate(table.device),
    )
    return improved


def rehash(table: torch.Tensor, n_slots: int) -> torch.Tensor:
    new = table.new_zeros(n_slots)
    rehash_kernel[-(-len(table) // TILE.value)](table, len(table), new, n_slots)
    return new
