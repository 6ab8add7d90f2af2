from math import inf, nan

import pytest
import torch

from puzzle import Puzzle
from torchpq import best_first_search, best_first_search_many, sssp
from torchpq.search import seen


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
    assert (result.found, result.cost, result.states.tolist(), result.actions.tolist()) == (
        True,
        cost,
        route,
        route[1:],
    )


@pytest.mark.parametrize("hash_mask", [-1, 0], ids=["hashed", "all collide"])
def test_many_problems_with_an_inconsistent_heuristic(target, hash_mask, monkeypatch):
    monkeypatch.setattr(seen, "HASH_MASK", hash_mask)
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
