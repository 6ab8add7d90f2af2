"""Duplicate detection: a hash table of states with linear probing. Matching hashes are confirmed on whole states."""

from typing import NamedTuple

import numpy as np
import torch

from ...search_layout import BAD_COST, FAULTS, N_COLUMNS, N_GENERATED, N_IMPROVED
from ..primitives.native import Array, Pointer, data_ptr, fast_range, inline, jit, mix64, prefetch

_LOW = 2**32 - 1
_SLOT_AHEAD = 24  # the prefetch distance of table slots, in children
_NODE_AHEAD = 12  # the prefetch distance of the nodes that those slots point to


class _Store(NamedTuple):
    slots: Pointer
    n_slots: int
    words: Pointer
    width: int
    problems: Pointer
    costs: Pointer


@inline
def _hash_children(
    children: Array, move_costs: Array, problems: Array, hash_mask: int, tags: Pointer, moves: Pointer
) -> int:
    """Lists the moves of finite cost as `parent << 32 | child`, and the upper half of each child's hash.

    Returns how many, or -1 if a cost is negative or NaN.
    """
    child = data_ptr(children)
    move_cost = data_ptr(move_costs)
    width = children.shape[1]
    n_actions = move_costs.shape[1]
    n = 0
    all_valid = True
    for parent in range(len(move_costs)):
        for i in range(parent * n_actions, (parent + 1) * n_actions):
            hashed = np.int64(problems[parent]) * 0x2545F4914F6CDD1D
            for w in range(width):
                hashed = np.int64(mix64(hashed ^ (hashed >> 32) ^ child[i * width + w]))
            tags[n] = hashed & hash_mask & ~_LOW
            moves[n] = parent << 32 | i
            n += move_cost[i] < np.inf
            all_valid &= move_cost[i] >= 0
    return n if all_valid else -1


@inline
def _look_ahead(store: _Store, tags: Pointer, j: int, n: int) -> None:
    prefetch(store.slots, fast_range(tags[min(j + _SLOT_AHEAD, n - 1)], store.n_slots))
    tag = tags[min(j + _NODE_AHEAD, n - 1)]
    slot = store.slots[fast_range(tag, store.n_slots)]
    node = ((slot & _LOW) - 1) * (slot & ~_LOW == tag)  # on a mismatch, prefetch the cached node 0 instead
    prefetch(store.words, node * store.width)
    prefetch(store.costs, node)
    prefetch(store.problems, node)


@inline
def _find(store: _Store, tag: int, problem: int, child: Pointer, first_word: int) -> int:
    """The slot of the child's state, or the empty one where it belongs."""
    at = fast_range(tag, store.n_slots)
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


@inline
def _add_node(store: _Store, node: int, problem: int, child: Pointer, first_word: int) -> None:
    store.problems[node] = problem
    store.costs[node] = np.inf
    for w in range(store.width):
        store.words[node * store.width + w] = child[first_word + w]


@inline
def _keep_last_wins(
    store: _Store, links: Pointer, improved: Pointer, won_by: Pointer, n: int, counters: Pointer
) -> None:
    """Drops each improvement that a later move of the batch improved on, and counts the others."""
    n_kept = 0
    for j in range(n):
        node = improved[j]
        improved[n_kept] = node
        is_final = links[node] == won_by[j]
        n_kept += is_final
        counters[N_COLUMNS * store.problems[node] + N_IMPROVED] += is_final


@jit
def insert_children(
    nodes: tuple[Array, ...],
    table: tuple[Array, int, int],
    parents: tuple[Array, ...],
    children: tuple[Array, Array],
    counters: Array,
    scratch: Array,
) -> None:
    words, problems, costs, move_costs, links = nodes
    slots, n_nodes, hash_mask = table
    first_links, parent_problems, parent_costs = parents
    child_words, child_move_costs = children
    store = _Store(data_ptr(slots), len(slots), data_ptr(words), words.shape[1], data_ptr(problems), data_ptr(costs))
    improved = data_ptr(scratch[0])
    tags = data_ptr(scratch[1])
    moves = data_ptr(scratch[2])  # the processed prefix is reused for the links of improvements
    n = _hash_children(child_words, child_move_costs, parent_problems, hash_mask, tags, moves)
    counters[0, FAULTS] |= BAD_COST * (n < 0)
    n_wins = 0
    for j in range(n):
        _look_ahead(store, tags, j, n)
        parent = moves[j] >> 32
        i = moves[j] & _LOW
        problem = data_ptr(parent_problems)[parent]
        cost = data_ptr(parent_costs)[parent] + data_ptr(child_move_costs)[i]
        at = _find(store, tags[j], problem, data_ptr(child_words), i * store.width)
        if store.slots[at] == 0:
            store.slots[at] = tags[j] | (n_nodes + 1)
            _add_node(store, n_nodes, problem, data_ptr(child_words), i * store.width)
            n_nodes += 1
            data_ptr(counters)[N_COLUMNS * problem + N_GENERATED] += 1
        node = (store.slots[at] & _LOW) - 1
        if cost < store.costs[node]:
            link = data_ptr(first_links)[parent] + i - parent * child_move_costs.shape[1]
            store.costs[node] = cost
            data_ptr(move_costs)[node] = data_ptr(child_move_costs)[i]
            data_ptr(links)[node] = link
            improved[n_wins] = node
            moves[n_wins] = link
            n_wins += 1
    _keep_last_wins(store, data_ptr(links), improved, moves, n_wins, data_ptr(counters))


@jit
def _rehash(old: Array, new: Array) -> None:
    for slot in old:
        if slot != 0:
            at = fast_range(slot, len(new))
            while data_ptr(new)[at] != 0:
                at = at + 1 if at + 1 < len(new) else 0
            data_ptr(new)[at] = slot


def rehash(slots: torch.Tensor, n_slots: int) -> torch.Tensor:
    new = np.zeros(n_slots, np.int64)
    _rehash(slots.numpy(), new)
    return torch.from_numpy(new)
