"""Sums over the subtrees and along the root paths of forests that are given as parent arrays."""

from collections.abc import Callable

import numpy as np
import torch

from ...threads import run_chunks
from ..primitives.native import Array, cmov, data_ptr, inline, jit

_VERTICES_PER_CHUNK = 2**16


@inline
def _order_upwards(parents: Array, order: Array, n_waiting: Array) -> int:
    """Lists the vertices that have a parent, each after all its children. Returns how many."""
    parent = data_ptr(parents)
    listed = data_ptr(order)
    waiting = data_ptr(n_waiting)
    n = 0
    n_nodes = len(parents)
    for v in range(n_nodes):
        waiting[v] = 0
    for v in range(n_nodes):
        waiting[cmov(parent[v] < 0, n_nodes, parent[v])] += 1
    for v in range(n_nodes):
        listed[n] = v
        n += (waiting[v] == 0) & (parent[v] >= 0)
    i = 0
    while i < n:
        u = parent[listed[i]]
        i += 1
        waiting[u] -= 1
        listed[n] = u
        n += (waiting[u] == 0) & (parent[u] >= 0)
    return n


@jit
def _sum_subtrees(parents: Array, totals: Array, scratch: Array) -> None:
    for row in range(len(parents)):
        parent = data_ptr(parents[row])
        total = data_ptr(totals[row])
        order = data_ptr(scratch[0])
        for i in range(_order_upwards(parents[row], scratch[0], scratch[1])):
            total[parent[order[i]]] += total[order[i]]


@jit
def _sum_paths(parents: Array, totals: Array, scratch: Array) -> None:
    """Climbs from each vertex to a finished ancestor, and accumulates on the way back down."""
    climbed = data_ptr(scratch[0])
    is_done = data_ptr(scratch[1].view(np.uint8))
    for row in range(len(parents)):
        parent = data_ptr(parents[row])
        total = data_ptr(totals[row])
        for v in range(parents.shape[1]):
            is_done[v] = parent[v] < 0
        for v in range(parents.shape[1]):
            u = v
            n = 0
            while not is_done[u]:
                is_done[u] = True
                climbed[n] = u
                u = parent[u]
                n += 1
            for i in range(n - 1, -1, -1):
                total[climbed[i]] += total[parent[climbed[i]]]


def _sum_rows(add_up: Callable[..., None], parents: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    trees = parents.numpy()
    totals = values.numpy().copy()
    n_rows, n_nodes = parents.shape

    def run(rows: slice) -> None:
        add_up(trees[rows], totals[rows], np.empty((2, n_nodes + 1), np.int32))

    run_chunks(run, n_rows, _VERTICES_PER_CHUNK // (n_nodes + 1) + 1)
    return torch.from_numpy(totals)


def sum_subtrees(parents: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    return _sum_rows(_sum_subtrees, parents, values)


def sum_paths(parents: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    return _sum_rows(_sum_paths, parents, values)
