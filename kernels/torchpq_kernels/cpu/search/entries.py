"""Makes open entries for improved nodes, and filters extracted entries into the parents to expand."""

import numpy as np

from ... import search_layout as layout
from ...search_layout import ACTION_BITS, NODE_BITS
from ..primitives.native import Array, data_ptr, inline, jit, prefetch

_AHEAD = 16  # the prefetch distance, in entries


@inline
def _f(cost: float, estimate: float, weight: float) -> float:
    return cost + (estimate if np.isinf(estimate) else weight * estimate)


@inline
def _node(key: int) -> int:
    return -key & (2**NODE_BITS - 1)


@jit
def make_entries(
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


@inline
def _store_parent(nodes: tuple[Array, ...], link: int, out: tuple[Array, ...], row: int) -> None:
    words, problems, costs, _ = nodes
    out_words, links, out_problems, out_costs = out
    node = link >> ACTION_BITS
    width = words.shape[1]
    for w in range(width):
        data_ptr(out_words)[row * width + w] = data_ptr(words)[node * width + w]
    links[row] = link
    out_problems[row] = problems[node]
    out_costs[row] = costs[node]


@jit
def filter_stale(
    nodes: tuple[Array, ...],
    taken: tuple[Array, Array],
    weight: float,
    padding_link: int,
    views: tuple[Array, Array],
    out: tuple[Array, ...],
) -> None:
    words, problems, costs, estimates = nodes
    keys, f = taken
    counters, as_floats = views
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
            _store_parent(nodes, node << ACTION_BITS | action, out, n)
            counters[problem, layout.N_EXPANDED] += 1
            n += 1
    for row in range(n, len(keys)):
        _store_parent(nodes, padding_link, out, row)
