"""The table of seen states: open addressing on a hash, then a comparison of whole states.

A slot is the top half of the hash beside the node's number plus one, or 0. New nodes are numbered in order of first
appearance, and of equally cheap moves the first wins.
"""

import numpy as np
import torch

from ...nodes import N_BAD_COSTS, N_IMPROVED, N_NEW, Moves, Nodes
from ..primitives.native import Array, jit, mix, prefetch, raw, scale

_LOW = 2**32 - 1
_AHEAD = 24


@jit
def _absorb(
    nodes: tuple[Array, ...],
    moves: tuple[Array, ...],
    table: Array,
    n: int,
    hash_mask: int,
    tally: Array,
    improved: Array,
    tags: Array,
    pending: Array,
) -> None:
    words, problems, costs, steps, links = nodes
    children, move_steps, parents, parent_problems, parent_costs = moves
    width, n_actions, slots, word, child = words.shape[1], move_steps.shape[1], raw(table), raw(words), raw(children)
    step, tag, move, m = raw(move_steps), raw(tags), raw(pending), 0
    for parent in range(len(parents)):
        for i in range(parent * n_actions, (parent + 1) * n_actions):
            hashed = np.int64(parent_problems[parent])
            for w in range(width):
                hashed = np.int64(mix(hashed ^ (hashed >> 32) ^ child[i * width + w]))
            tag[m], move[m] = hashed & hash_mask & ~_LOW, parent << 32 | i
            m += (step[i] >= 0) & (step[i] < np.inf)
            tally[0, N_BAD_COSTS] += not step[i] >= 0

    n_wins = 0
    for j in range(m):
        prefetch(slots, scale(tag[min(j + _AHEAD, m - 1)], len(table)))
        soon = max((slots[scale(tag[min(j + _AHEAD // 2, m - 1)], len(table))] & _LOW) - 1, 0)
        prefetch(word, soon * width)
        prefetch(raw(costs), soon)
        prefetch(raw(problems), soon)
        parent, i = move[j] >> 32, move[j] & _LOW
        problem, at = raw(parent_problems)[parent], scale(tag[j], len(table))
        while slots[at] != 0:
            if slots[at] & ~_LOW == tag[j]:
                node = (slots[at] & _LOW) - 1
                same = raw(problems)[node] == problem
                for w in range(width):
                    same &= word[node * width + w] == child[i * width + w]
                if same:
                    break
            at = at + 1 if at + 1 < len(table) else 0
        if slots[at] == 0:
            slots[at], raw(problems)[n], raw(costs)[n] = tag[j] | (n + 1), problem, np.inf
            for w in range(width):
                word[n * width + w] = child[i * width + w]
            n += 1
            raw(tally)[3 * problem + N_NEW] += 1
        node, cost = (slots[at] & _LOW) - 1, raw(parent_costs)[parent] + step[i]
        if cost < raw(costs)[node]:
            link = raw(parents)[parent] * n_actions + i - parent * n_actions
            raw(costs)[node], raw(steps)[node], raw(links)[node] = cost, step[i], link
            raw(improved)[n_wins], move[n_wins] = node, link
            n_wins += 1
    m = 0
    for j in range(n_wins):  # drop the wins that a later move outdid
        node = improved[m] = improved[j]
        m += links[node] == move[j]
        tally[problems[node], N_IMPROVED] += links[node] == move[j]


@jit
def _rehash(old: Array, new: Array) -> None:
    for slot in old:
        if slot != 0:
            at = scale(slot, len(new))
            while raw(new)[at] != 0:
                at = at + 1 if at + 1 < len(new) else 0
            raw(new)[at] = slot


def absorb(
    nodes: Nodes, table: torch.Tensor, n_nodes: int, moves: Moves, hash_mask: int, tally: torch.Tensor
) -> torch.Tensor:
    improved, tags, pending = np.empty((3, len(moves.words) + 1), np.int64)
    arrays = tuple(t.numpy() for t in nodes), tuple(t.numpy() for t in moves)
    _absorb(*arrays, table.numpy(), n_nodes, hash_mask, tally.numpy(), improved, tags, pending)
    return torch.from_numpy(improved)


def rehash(table: torch.Tensor, n_slots: int) -> torch.Tensor:
    new = np.zeros(n_slots, np.int64)
    _rehash(table.numpy(), new)
    return torch.from_numpy(new)
