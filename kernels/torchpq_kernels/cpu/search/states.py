"""The table of seen states: open addressing on a hash, then a comparison of whole states."""

from typing import NamedTuple

import numpy as np
import torch

from ...nodes import BAD_COST, FAULTS, N_COLUMNS, N_GENERATED, N_IMPROVED, Children, Nodes, Parents, Table
from ..primitives.native import Array, Pointer, inline, jit, mix, prefetch, raw, scale

_LOW = 2**32 - 1
_SLOT_AHEAD, _NODE_AHEAD = 24, 12  # how many children ahead each is prefetched


class _Store(NamedTuple):
    slots: Pointer
    n_slots: int
    words: Pointer
    width: int
    problems: Pointer
    costs: Pointer


@inline
def _hash_children(
    children: Array, steps: Array, problems: Array, hash_mask: int, tags: Pointer, moves: Pointer
) -> int:
    """Lists the real moves as `parent << 32 | child`, with the top half of each hash. Returns how many, or -1."""
    child, step, width, n_actions, n, all_valid = raw(children), raw(steps), children.shape[1], steps.shape[1], 0, True
    for parent in range(len(steps)):
        for i in range(parent * n_actions, (parent + 1) * n_actions):
            hashed = np.int64(problems[parent]) * 0x2545F4914F6CDD1D
            for w in range(width):
                hashed = np.int64(mix(hashed ^ (hashed >> 32) ^ child[i * width + w]))
            tags[n], moves[n] = hashed & hash_mask & ~_LOW, parent << 32 | i
            n, all_valid = n + (step[i] < np.inf), all_valid & (step[i] >= 0)
    return n if all_valid else -1


@inline
def _look_ahead(store: _Store, tags: Pointer, j: int, n: int) -> None:
    prefetch(store.slots, scale(tags[min(j + _SLOT_AHEAD, n - 1)], store.n_slots))
    tag = tags[min(j + _NODE_AHEAD, n - 1)]
    slot = store.slots[scale(tag, store.n_slots)]
    node = ((slot & _LOW) - 1) * (slot & ~_LOW == tag)  # another state's node would be fetched for nothing
    prefetch(store.words, node * store.width)
    prefetch(store.costs, node)
    prefetch(store.problems, node)


@inline
def _find(store: _Store, tag: int, problem: int, child: Pointer, first_word: int) -> int:
    """The slot of the child's state, or the empty one where it belongs."""
    at = scale(tag, store.n_slots)
    while store.slots[at] != 0:
        if store.slots[at] & ~_LOW == tag:
            node = (store.slots[at] & _LOW) - 1
            same = store.problems[node] == problem
            for w in range(store.width):
                same &= store.words[node * store.width + w] == child[first_word + w]
            if same:
                break
        at = at + 1 if at + 1 < store.n_slots else 0
    return at


@jit
def _absorb(
    nodes: tuple[Array, ...],
    table: tuple[Array, int, int],
    parents: tuple[Array, ...],
    children: tuple[Array, Array],
    tally: Array,
    scratch: Array,
) -> None:
    (words, problems, costs, steps, links), (slots, n_nodes, hash_mask) = nodes, table
    (first_links, parent_problems, parent_costs), child, step = parents, raw(children[0]), raw(children[1])
    store = _Store(raw(slots), len(slots), raw(words), words.shape[1], raw(problems), raw(costs))
    n_actions = children[1].shape[1]
    improved, tags, moves, n_wins = raw(scratch[0]), raw(scratch[1]), raw(scratch[2]), 0
    n = _hash_children(children[0], children[1], parent_problems, hash_mask, tags, moves)
    tally[0, FAULTS] |= BAD_COST * (n < 0)
    for j in range(n):
        _look_ahead(store, tags, j, n)
        parent, i = moves[j] >> 32, moves[j] & _LOW
        problem, cost = raw(parent_problems)[parent], raw(parent_costs)[parent] + step[i]
        at = _find(store, tags[j], problem, child, i * store.width)
        if store.slots[at] == 0:
            store.slots[at], store.problems[n_nodes], store.costs[n_nodes] = tags[j] | (n_nodes + 1), problem, np.inf
            for w in range(store.width):
                store.words[n_nodes * store.width + w] = child[i * store.width + w]
            n_nodes += 1
            raw(tally)[N_COLUMNS * problem + N_GENERATED] += 1
        node = (store.slots[at] & _LOW) - 1
        if cost < store.costs[node]:
            link = raw(first_links)[parent] + i - parent * n_actions
            store.costs[node], raw(steps)[node], raw(links)[node] = cost, step[i], link
            improved[n_wins], moves[n_wins], n_wins = node, link, n_wins + 1
    n = 0
    for j in range(n_wins):  # drop the wins that a later move outdid
        node = improved[n] = improved[j]
        stands = raw(links)[node] == moves[j]
        n += stands
        raw(tally)[N_COLUMNS * store.problems[node] + N_IMPROVED] += stands


@jit
def _rehash(old: Array, new: Array) -> None:
    for slot in old:
        if slot != 0:
            at = scale(slot, len(new))
            while raw(new)[at] != 0:
                at = at + 1 if at + 1 < len(new) else 0
            raw(new)[at] = slot


def absorb(nodes: Nodes, table: Table, parents: Parents, children: Children, tally: torch.Tensor) -> torch.Tensor:
    scratch, slots = np.empty((3, len(children.words) + 1), np.int64), (table.slots.numpy(), *table[1:])
    known, from_parents = tuple(t.numpy() for t in nodes[:5]), tuple(t.numpy() for t in parents[1:])
    _absorb(known, slots, from_parents, (children.words.numpy(), children.steps.numpy()), tally.numpy(), scratch)
    return torch.from_numpy(scratch[0])


def rehash(slots: torch.Tensor, n_slots: int) -> torch.Tensor:
    new = np.zeros(n_slots, np.int64)
    _rehash(slots.numpy(), new)
    return torch.from_numpy(new)
