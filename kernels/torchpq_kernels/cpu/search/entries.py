"""Makes open entries for improved nodes, and filters extracted entries into the parents to expand."""

import numpy as np
import torch

from ... import search_layout as layout
from ...search_layout import ACTION_BITS, NODE_BITS, Entries, Nodes, Parents
from ..primitives.native import Array, data_ptr, inline, jit, prefetch

_AHEAD = 16  # the prefetch distance, in entries


@inline
def _f(cost: float, estimate: float, weight: float) -> float:
    return cost + (estimate if np.isinf(estimate) else weight * estimate)


@inline
def _node(key: int) -> int:
    return -key & (2**NODE_BITS - 1)


@jit
def _make(
    nodes: tuple[Array, ...],
    improved: Array,
    arrival: int,
    weight: float,
    views: tuple[Array, Array],
    out: tuple[Array, Array],
) -> None:
    problems, costs, estimates, goals = nodes
    counters, as_floats = views
    keys, f = out
    n = 0
    for node in improved:
        if goals[node]:
            as_floats[problems[node], layout.BEST] = min(as_floats[problems[node], layout.BEST], costs[node])
        for estimate in estimates[node]:
            if estimate != estimate:
                counters[0, layout.FAULTS] |= layout.NAN_ESTIMATE
            data_ptr(keys)[n] = -((arrival + n) << NODE_BITS | node)
            data_ptr(f)[n] = np.inf if goals[node] else _f(costs[node], estimate, weight)
            n += 1


@jit
def _filter_stale(
    nodes: tuple[Array, ...],
    taken: tuple[Array, Array],
    weight: float,
    views: tuple[Array, Array],
    out: tuple[Array, ...],
) -> None:
    words, problems, costs, estimates = nodes
    keys, f = taken
    counters, as_floats = views
    out_words, links, out_problems, out_costs = out
    width = words.shape[1]
    n_moves = estimates.shape[1]
    n = 0
    previous = -1
    for i in range(len(keys)):
        upcoming = _node(keys[min(i + _AHEAD, len(keys) - 1)])
        prefetch(data_ptr(words), upcoming * width)
        prefetch(data_ptr(problems), upcoming)
        prefetch(data_ptr(costs), upcoming)
        prefetch(data_ptr(estimates), upcoming * n_moves)
        node = _node(keys[i])
        action = (-keys[i] >> NODE_BITS) % n_moves if n_moves > 1 else 0
        problem = problems[node]
        if problem != previous:
            as_floats[problem, layout.FIRST_F] = f[i]
            previous = problem
        as_floats[problem, layout.LAST_F] = f[i]
        if f[i] < as_floats[problem, layout.BEST] and f[i] == _f(costs[node], estimates[node, action], weight):
            for w in range(width):
                data_ptr(out_words)[n * width + w] = data_ptr(words)[node * width + w]
            links[n] = node << ACTION_BITS | action
            out_problems[n] = problem
            out_costs[n] = costs[node]
            counters[problem, layout.N_EXPANDED] += 1
            n += 1


def _both_views(counters: torch.Tensor) -> tuple[Array, Array]:
    array = counters.numpy()
    return array, array.view(np.float64)


def make_entries(
    nodes: Nodes, improved: torch.Tensor, first_arrival: int, weight: float, counters: torch.Tensor
) -> Entries:
    n = len(improved) * nodes.estimates.shape[1]
    keys = np.empty(n, np.int64)
    f = np.empty(n, np.float64)
    known = nodes.problems.numpy(), nodes.costs.numpy(), nodes.estimates.numpy(), nodes.goals.numpy()
    _make(known, improved.numpy(), first_arrival, weight, _both_views(counters), (keys, f))
    return Entries(torch.from_numpy(keys), torch.from_numpy(f))


def filter_stale(nodes: Nodes, taken: Entries, weight: float, counters: torch.Tensor, out: Parents) -> None:
    known = nodes.words.numpy(), nodes.problems.numpy(), nodes.costs.numpy(), nodes.estimates.numpy()
    parents = tuple(column.numpy() for column in out)
    _filter_stale(known, (taken.keys.numpy(), taken.f.numpy()), weight, _both_views(counters), parents)
