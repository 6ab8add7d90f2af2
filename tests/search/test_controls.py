"""`cutoff`, `reopen`, `history` and many beams."""

from collections import Counter
from math import inf, nan

import pytest
import torch

from puzzle import Puzzle
from torchpq import beam_search, beam_search_many, best_first_search, best_first_search_many
from torchpq.search import node_store


def expand(n):
    return torch.stack([2 * n, n + 1], 1), torch.ones(len(n), 2, device=n.device)


def is_ten(n):
    return n == 10


def describe(result):
    return (
        result.status,
        result.cost,
        result.states.tolist(),
        result.actions.tolist(),
        result.expanded,
        result.generated,
    )


@pytest.mark.parametrize("search", [best_first_search, beam_search])
@pytest.mark.parametrize("estimator", [None, "heuristic", "action_values"])
@pytest.mark.slow_if_interpreted
def test_cutoff(target, search, estimator):
    """An estimate that is too high cuts nothing off."""
    if estimator:
        target.skip_if_interpreted()
    estimators = {"heuristic": lambda n: 99 * (n != 10), "action_values": lambda n: 0 * n[:, None].expand(-1, 2)}
    options = {estimator: estimators[estimator]} if estimator else {}
    start = torch.tensor(2, device=target.device)
    assert search(start, expand, is_ten, cutoff=3, **options).cost == 3
    result = search(start, expand, is_ten, cutoff=2.5, **options)
    assert (result.status, result.cost, result.generated, result.lower_bound) == ("cutoff", inf, 6, 3)


def test_the_status_is_cutoff_only_if_nothing_else_ended_the_search():
    def expand_in_a_ring(n):
        return (n[:, None] + 1) % 5, torch.where(n == 4, inf, 1.0)[:, None]

    results = best_first_search_many(torch.tensor([0, 3]), expand_in_a_ring, is_ten, cutoff=2)
    assert [result.status for result in results] == ["cutoff", "no_path"]
    assert best_first_search(torch.tensor(2), expand, is_ten, cutoff=2, max_nodes=1).status == "max_nodes"
    assert beam_search(torch.tensor(2), expand, is_ten, cutoff=2, width=1).status == "beam_empty"
    for cutoff in -1, nan:
        with pytest.raises(ValueError, match="cutoff must be zero or more"):
            best_first_search(torch.tensor(2), expand, is_ten, cutoff=cutoff)


def on_a_graph(n, device, expanded):
    heads = torch.randint(n, (n, 6)).to(device)
    costs = (torch.randint(1, 9, (n, 6)).double() / 10).to(device)

    def expand_vertices(vertices):
        expanded.update(vertices.tolist())
        return heads[vertices], costs[vertices]

    return expand_vertices


@pytest.mark.parametrize("batch_size", [1, 16])
@pytest.mark.parametrize("is_q", [False, True])
def test_without_reopening_nothing_is_expanded_twice(target, batch_size, is_q):
    target.skip_if_interpreted()
    n = 40 if batch_size == 1 else 300
    expanded = Counter()
    expand_vertices = on_a_graph(n, target.device, expanded)
    noise = (2.0 ** torch.randint(60, (n, 6 if is_q else 1))).double().to(target.device)  # so that f rounds too
    options = {"action_values" if is_q else "heuristic": lambda v: noise[v], "batch_size": batch_size}
    arguments = torch.tensor(0, device=target.device), expand_vertices, lambda v: v < 0
    reopened = best_first_search(*arguments, **options)
    expanded.clear()
    result = best_first_search(*arguments, reopen=False, **options)
    assert set(expanded.values()) == {6 if is_q else 1} and len(expanded) == result.generated == reopened.generated
    assert result.expanded == expanded.total() < reopened.expanded


@pytest.mark.slow_if_interpreted
def test_without_reopening_the_cost_may_be_dearer_but_the_bound_holds(target):
    costs = torch.tensor([[inf, 1, 4, inf], [inf, inf, 1, inf], [inf, inf, inf, 5], [inf] * 4], device=target.device)
    vertices = torch.arange(4, device=target.device)
    callbacks = lambda v: (vertices.expand(len(v), -1), costs[v]), lambda v: v == 3
    for h, cost in ([2, 6, 0, 0], 9), ([7, 6, 5, 0], 7):
        estimates = torch.tensor(h, device=target.device)
        result = best_first_search(vertices[0], *callbacks, estimates.__getitem__, batch_size=1, reopen=False)
        assert (result.status, result.cost, result.lower_bound) == ("found", cost, h[0])


@pytest.mark.parametrize("history", [None, 0, 2])
def test_many_beams_take_the_steps_that_each_would_alone(target, history, monkeypatch):
    target.skip_if_interpreted()
    monkeypatch.setattr("torchpq.search.results._MIN_CAPACITY", 8)
    puzzle = Puzzle(3, target.device)
    starts = torch.cat([puzzle.goal[None], puzzle.scramble(3, 40)])
    callbacks = puzzle.expand, puzzle.is_goal, puzzle.manhattan
    options = {"width": 12, "max_steps": 30, "history": history}
    results = beam_search_many(starts, *callbacks, **options)
    on_cpu = Puzzle(3)
    for start, result in zip(starts.cpu(), results, strict=True):
        alone = beam_search(start, on_cpu.expand, on_cpu.is_goal, on_cpu.manhattan, backend="cpu", **options)
        assert describe(result) == describe(alone)
        if result.cost:
            children, _ = puzzle.expand(result.states[:-1])
            assert torch.equal(children[range(len(children)), result.actions], result.states[1:])
    assert sum(result.found for result in results) >= 2


def test_a_long_history_changes_nothing():
    puzzle = Puzzle(3)
    arguments = puzzle.scramble(1, 60)[0], puzzle.expand, puzzle.is_goal, puzzle.manhattan
    assert describe(beam_search(*arguments, width=50, history=999)) == describe(beam_search(*arguments, width=50))


@pytest.mark.parametrize("history, n_generated", [(0, 41), (1, 41), (2, 41), (3, 3), (None, 3)])
def test_how_far_back_a_beam_remembers(target, history, n_generated):
    def ring(n):
        return (n[:, None] + 1) % 3, torch.ones(len(n), 1, device=n.device)

    if history != 3:
        target.skip_if_interpreted()
    start = torch.tensor(0, device=target.device)
    assert beam_search(start, ring, is_ten, max_steps=40, history=history).generated == n_generated


def test_a_history_bounds_the_memory(monkeypatch):
    def walk(states):
        return states[:, None] + torch.tensor([[1, -1], [1, 0], [1, 1]]), torch.ones(len(states), 3)

    stores = []
    finish = node_store.NodeStore.routes
    monkeypatch.setattr(node_store.NodeStore, "routes", lambda store, ends: stores.append(store) or finish(store, ends))
    monkeypatch.setattr("torchpq.search.results._MIN_CAPACITY", 100)
    result = beam_search([0, 0], walk, lambda s: s[:, 0] == 300, lambda s: s[:, 1].abs() / 999, width=20, history=2)
    assert result.cost == 300 and result.states[:, 0].tolist() == list(range(301))
    assert stores[0].size < 100 and stores[0]._route_log._size < 2000 < result.generated


@pytest.mark.parametrize("n_starts", [1, 3])
@pytest.mark.parametrize("estimator", ["heuristic", "action_values"])
@pytest.mark.slow_if_interpreted
def test_padding_changes_no_result_and_only_repeats_a_start(target, estimator, n_starts):
    n = target.size(300, 12)
    expanded = Counter()
    expand_vertices = on_a_graph(n, target.device, expanded)
    noise = torch.rand(n, 1 if estimator == "heuristic" else 6).to(target.device)
    arguments = torch.arange(1, 1 + n_starts, device=target.device), expand_vertices, lambda v: v == 0
    options = {estimator: lambda v: noise[v], "batch_size": 16, "cutoff": 3}

    def run(pad):
        expanded.clear()
        results = best_first_search_many(*arguments, **options, pad=pad)
        return [vars(r) | {"states": r.states.tolist(), "actions": r.actions.tolist()} for r in results], +expanded

    exact, given = run(pad=False)
    padded, given_with_padding = run(pad=True)
    assert padded == exact and sum(result["expanded"] for result in exact) == given.total()
    assert set(given_with_padding - given) == {1} and not given - given_with_padding


def test_padding_needs_reopening():
    with pytest.raises(ValueError, match="pad=True saves no wait with reopen=False"):
        best_first_search(torch.tensor(2), expand, is_ten, pad=True, reopen=False)


@pytest.mark.parametrize("pad, n_waits", [(False, 2), (True, 1)])
def test_the_waits_of_a_step(target, gpusim, pad, n_waits):
    def count_waits(max_nodes):
        with gpusim.watch() as counts:
            start = torch.ones((), dtype=torch.int64, device=target.device)
            result = best_first_search(start, count_up, lambda n: n < 0, max_nodes=max_nodes, pad=pad)
        return counts.host_syncs - n_waits * result.expanded

    def count_up(n):
        return n[:, None] + 1, torch.ones_like(n)[:, None]

    assert count_waits(5) == count_waits(25)
