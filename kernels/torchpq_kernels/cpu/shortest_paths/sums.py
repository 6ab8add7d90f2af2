"""Sums over trees that are given by their parents alone."""

import numpy as np
import torch

from ...threads import run_chunks
from ..primitives.native import Array, inline, jit, pick, raw

_VERTICES_A_CHUNK = 2**16


@inline
def _order_upwards(parents: Array, order: Array, n_waiting: Array) -> int:
    """Lists the vertices that have a parent, each after all its children. Returns how many."""
    parent = raw(parents)
    listed = raw(order)
    waiting = raw(n_waiting)
    n = 0
    n_nodes = len(parents)
    for v in range(n_nodes):
        waiting[v] = 0
    for v in range(n_nodes):
        waiting[pick(parent[v] < 0, n_nodes, parent[v])] += 1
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
def _sum(parents: Array, totals: Array, upwards: bool, scratch: Array) -> None:
    for row in range(len(parents)):
        parent = raw(parents[row])
        total = raw(totals[row])
        order = raw(scratch[0])
        n = _order_upwards(parents[row], scratch[0], scratch[1])
        if upwards:
            for i in range(n):
                total[parent[order[i]]] += total[order[i]]
        else:
            for i in range(n - 1, -1, -1):
                total[order[i]] += total[parent[order[i]]]


def _sum_rows(parents: torch.Tensor, values: torch.Tensor, *, upwards: bool) -> torch.Tensor:
    trees = parents.numpy()
    totals = values.numpy().copy()
    n_rows, n_nodes = parents.shape

    def run(rows: slice) -> None:
        _sum(trees[rows], totals[rows], upwards, np.empty((2, n_nodes + 1), np.int32))

    run_chunks(run, n_rows, _VERTICES_A_CHUNK // (n_nodes + 1) + 1)
    return torch.from_numpy(totals)


def sum_subtrees(parents: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    return _sum_rows(parents, values, upwards=True)


def sum_paths(parents: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    return _sum_rows(parents, values, upwards=False)
