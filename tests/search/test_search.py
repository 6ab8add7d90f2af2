from math import inf, nan

import pytest
import torch

from pancake import Pancakes
from puzzle import Puzzle
from torchpq import beam_search, best_first_search, best_first_search_many, sssp
from torchpq.search import loop, node_store


def on_arcs(arcs, goal, h, device):
    costs, h = torch.full((len(h), len(h)), inf), torch.tensor(h, device=device)
    for (u, v), cost in arcs.items():
        costs[u, v] = cost
    costs, vertices = costs.to(device), torch.arange(len(h), device=device)
    return (lambda s: (vertices.expand(len(s), -1), costs[s])), (lambda s: s == goal), (lambda s: h[s, None])


@pytest.mark.parametrize("batch_size", [1, 2, 64])
@pytest.mark.parametrize(
    "arcs, h, cost, route",
    [
        ({(0, 1): 1, (1, 2): 1, (0, 2): 4, (2, 3): 5}, [0, 6, 0, 0], 7, [0, 1, 2, 3]),
        ({(0, 2): 9, (0, 1): 2, (1, 2): 2}, [0, 0, 0], 4, [0, 1, 2]),
        ({}, [0], 0, [0]),
    ],
    ids=["reopens", "first goal seen", "starts at the goal"],
)
def test_small_cases(target, batch_size, arcs, h, cost, route):
    start, callbacks = torch.tensor(0, device=target.device), on_arcs(arcs, route[-1], h, target.device)
    result = best_first_search(start, *callbacks, batch_size=batch_size)
    assert result.found and result.cost == cost
    assert (result.states.tolist(), result.actions.tolist()) == (route, route[1:])


def test_a_stale_entry_is_not_expanded(target):
    """State 2 is queued at a cost of 4, and then at 2. Both entries leave before the goal is reached."""
    arcs = {(0, 1): 1, (0, 2): 4, (1, 2): 1, (2, 3): 5}
    callbacks = on_arcs(arcs, 3, [0] * 4, target.device)
    result = best_first_search(torch.tensor(0, device=target.device), *callbacks, batch_size=1)
    assert (result.cost, result.expanded) == (7, 3)


@pytest.mark.parametrize("hash_mask", [-1, 0], ids=["hashed", "all collide"])
def test_many_problems_with_an_inconsistent_heuristic(target, hash_mask, monkeypatch):
    monkeypatch.setattr(node_store, "HASH_MASK", hash_mask)
    n = target.size(60, 6)
    arcs = {(u, v): 1 + (u * v) % 7 for u, v in torch.randint(n, (3 * n, 2)).tolist()}
    backwards = [[v for _, v in arcs], [u for u, _ in arcs]]
    exact = sssp(
        backwards, 0, edge_weight=list(arcs.values()), num_nodes=n, dtype=torch.float64, backend="cpu"
    ).distances
    h, starts = (exact * (torch.rand(n) + 1e-3)).clamp(max=exact).tolist(), torch.tensor([1, 2, 3, 1])
    results = best_first_search_many(starts.to(target.device), *on_arcs(arcs, 0, h, target.device), batch_size=2)
    assert [result.cost for result in results] == exact[starts].tolist()
    on_cpu = best_first_search_many(starts, *on_arcs(arcs, 0, h, "cpu"), batch_size=2, backend="cpu")
    assert [(r.expanded, r.states.tolist()) for r in results] == [(r.expanded, r.states.tolist()) for r in on_cpu]


def test_unsolvable_puzzle_shows_the_heuristic_each_state_once(target):
    target.skip_if_interpreted()
    puzzle, shown = Puzzle(3, target.device), []

    def heuristic(states):
        assert not torch.is_grad_enabled() and len(states) <= 5000
        shown.append(states)
        return torch.zeros(len(states), dtype=torch.half, device=target.device)

    arguments = puzzle.goal[[0, 2, 1, 3, 4, 5, 6, 7, 8]], puzzle.expand, puzzle.is_goal
    result = best_first_search(*arguments, heuristic, batch_size=4096, chunk_size=5000)
    assert (result.status, result.generated, result.cost) == ("no_path", 181_440, inf)
    assert len(torch.cat(shown)) == len(torch.cat(shown).unique(dim=0)) == 181_440
    assert best_first_search(*arguments, max_nodes=100).status == "max_nodes"


def test_a_network_under_autocast(capsys):
    puzzle, network = Puzzle(3), torch.nn.Linear(9, 1)
    with torch.autocast("cpu"):
        callbacks = puzzle.expand, puzzle.is_goal, lambda states: network(states.float())
        result = best_first_search(puzzle.scramble(1, 9)[0], *callbacks, progress=True)
    assert torch.equal(result.states[-1], puzzle.goal) and "state" in capsys.readouterr().err


@pytest.mark.parametrize(
    "name, callback",
    [
        ("expand", lambda s: (s[:, None] + 1, torch.ones(len(s), 2))),
        ("expand", lambda s: (s[:, None] + 1, -torch.ones(len(s), 1))),
        ("expand", lambda s: (s[:, None] + 1, torch.full((len(s), 1), nan))),
        ("is_goal", lambda s: s),
        ("is_goal", lambda s: (s == 3).any()),
        ("heuristic", lambda s: torch.ones(len(s), 2)),
        ("heuristic", lambda s: torch.where(s == 1, nan, 0.0)),
    ],
)
def test_a_bad_callback_is_named(target, name, callback):
    def on_device(function):
        return lambda s: torch.utils._pytree.tree_map(lambda t: t.to(target.device), function(s.cpu()))

    callbacks = {
        "expand": lambda s: (s[:, None] + 1, torch.ones(len(s), 1)),
        "is_goal": lambda s: s == 3,
        name: callback,
    }
    with pytest.raises((ValueError, TypeError), match=name):
        best_first_search(torch.tensor(0, device=target.device), **{key: on_device(f) for key, f in callbacks.items()})


def chain(n):
    """An endless chain of unit steps, and from 0 a direct move to the goal, -1, for 1,000."""
    return torch.stack([n + 1, 0 * n - 1], 1), torch.stack([torch.ones_like(n), torch.where(n == 0, 1000, inf)], 1)


def double_or_add(n, *context):
    return torch.stack([2 * n, n + 1], 1), torch.ones(len(n), 2, device=n.device)


def test_a_limit_keeps_the_best_solution_so_far(target):
    target.skip_if_interpreted()
    start = torch.tensor(0, device=target.device)
    result = best_first_search(start, chain, lambda n: n < 0, max_nodes=5)
    assert (result.status, result.found, result.cost, result.states.tolist()) == ("max_nodes", False, 1000, [0, -1])
    assert (result.lower_bound, result.expanded) == (4, 4)
    result = best_first_search(start, chain, lambda n: n < 0, lambda n: 3.0 * (n >= 0), time_limit=0, weight=2)
    assert (result.status, result.cost, result.lower_bound, result.expanded) == ("time_limit", inf, 3, 0)
    result = best_first_search(start, chain, lambda n: n == 1, max_nodes=1)
    assert (result.status, result.cost, result.lower_bound) == ("found", 1, 1)  # proven at the limit


def test_more_entries_than_their_keys_can_number_are_refused(monkeypatch):
    monkeypatch.setattr(loop, "_MAX_ARRIVALS", 5)
    with pytest.raises(OverflowError, match="at most 5 entries"):
        best_first_search(torch.tensor(0), chain, lambda s: s == 9)


def test_a_time_limit_stops_an_endless_search():
    result = best_first_search(torch.tensor(0), chain, lambda n: n == -2, time_limit=0.2)
    assert (result.status, result.cost) == ("time_limit", inf)


@pytest.mark.parametrize("options", [{}, {"weight": 3}, {"max_nodes": 40}], ids=str)
def test_each_of_many_problems_takes_the_steps_that_it_would_alone(target, options):
    target.skip_if_interpreted()
    starts, goals = torch.tensor([1, 7, 3, 50, 2, 9]), torch.tensor([90, 7, 64, 3, 77, 200])
    callbacks = double_or_add, lambda n, goal: n == goal, lambda n, goal: torch.where(n > goal, inf, (n % 3).float())

    def outline(result):
        return result.status, result.states.tolist(), result.expanded, result.generated, result.lower_bound

    many = best_first_search_many(
        starts.to(target.device), *callbacks, context=goals.to(target.device), batch_size=3, **options
    )
    for start, goal, result in zip(starts, goals, many, strict=True):
        assert outline(result) == outline(
            best_first_search(start, *callbacks, context=goal, batch_size=3, backend="cpu", **options)
        )
    alone = best_first_search(starts[0].to(target.device), *callbacks, context=90, batch_size=3, **options)
    assert outline(alone) == outline(many[0]) and (many[3].status, many[3].lower_bound) == ("no_path", inf)


def test_launches_do_not_depend_on_the_number_of_problems(target, gpusim):
    def an_iteration(starts):
        marks = []

        def expand(states):
            marks.append((counts.launches + counts.torch_ops, counts.host_syncs))
            return double_or_add(states)  # 4 operators, and 1 for `is_goal`

        with gpusim.watch() as counts:
            best_first_search_many(starts.to(target.device), expand, lambda n: n == 200, batch_size=64)
        return torch.tensor(marks).diff(dim=0).median(0).values.tolist()

    one, few, many = (an_iteration(torch.ones(n, dtype=torch.int64)) for n in (1, 2, 30))
    assert few == many and max(one[0], many[0]) <= 20 + 5 and one[1] == many[1] == 2


def test_a_bar_counts_problems(capsys):
    best_first_search_many(torch.arange(1, 8), double_or_add, lambda n: n == 20, progress=True)
    assert "7/7" in capsys.readouterr().err


@pytest.mark.parametrize("batch_size", [1, 16])
def test_q_star_is_optimal_with_fewer_rows(target, batch_size):
    target.skip_if_interpreted()
    plain, deferred = Pancakes(7, target.device), Pancakes(7, target.device)
    starts = torch.rand(4, 7).argsort(1).to(target.device, torch.int8)
    expected = best_first_search_many(starts, plain.expand, plain.is_goal, plain.gaps, batch_size=batch_size)
    options = {"action_values": deferred.action_values, "batch_size": batch_size}
    results = best_first_search_many(starts, deferred.expand, deferred.is_goal, **options)
    assert [result.cost for result in results] == [result.cost for result in expected]
    assert deferred.n_rows == sum(result.generated for result in results) < plain.n_rows / 2
    result = best_first_search(starts[0], deferred.expand, deferred.is_goal, **options)
    children, _ = plain.expand(result.states[:-1])
    assert torch.equal(children[range(len(children)), result.actions], results[0].states[1:])


def test_q_star_reopens_a_state(target):
    target.skip_if_interpreted()
    expand, is_goal, _ = on_arcs({(0, 1): 1, (1, 2): 1, (0, 2): 4, (2, 3): 5}, 3, [0] * 4, target.device)
    values = torch.tensor([[inf, 7, 0, inf], [inf, inf, 0, inf], [inf, inf, inf, 0], [inf] * 4], device=target.device)
    result = best_first_search(torch.tensor(0, device=target.device), expand, is_goal, action_values=values.__getitem__)
    assert (result.cost, result.actions.tolist()) == (7, [1, 2, 3])


def test_beam_search(target):
    target.skip_if_interpreted()
    arcs = {(0, 1): 1, (1, 3): 9, (0, 2): 2, (2, 3): 1, (1, 0): 1}
    start, callbacks = torch.tensor(0, device=target.device), on_arcs(arcs, 3, [0] * 4, target.device)
    narrow, wide = (beam_search(start, *callbacks, width=width) for width in (1, 2))
    assert (narrow.found, narrow.cost, narrow.lower_bound, narrow.expanded) == (True, 10, 1, 2)
    assert (wide.states.tolist(), wide.lower_bound) == ([0, 2, 3], 3)
    assert beam_search(start, *callbacks, max_steps=1).status == "max_steps"
    del arcs[1, 3]
    assert beam_search(start, *on_arcs(arcs, 3, [0] * 4, target.device), width=1).status == "beam_empty"
    assert beam_search(start, *on_arcs({(0, 1): 1}, 3, [0] * 4, target.device)).status == "no_path"


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"context": [1, 2, 3]}, "a row for each of the 2 starts"),
        ({"time_limit": -1}, "time_limit"),
        ({"heuristic": abs, "action_values": abs}, "only one of them"),
        ({"action_values": lambda n: torch.zeros(len(n))}, "action_values returned values of shape"),
        ({"action_values": lambda n: torch.zeros(len(n), 3)}, r"expand returned children of shape \[6, 2\]"),
        ({"action_values": lambda n: torch.full((len(n), 2), nan)}, "action_values returned NaN"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        best_first_search_many([1, 2], double_or_add, lambda n: n == 9, **options)


def test_of_several_goals_the_cheapest_is_returned():
    def expand(states):
        return torch.stack([states + 1, states + 2], 1), torch.tensor([5.0, 1.0]).expand(len(states), 2)

    result = best_first_search(torch.tensor(0), expand, lambda states: states > 0)
    assert (result.cost, result.states.tolist()) == (1, [0, 2])
