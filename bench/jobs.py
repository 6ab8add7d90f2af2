"""Three whole jobs from `examples`, each beside the code that people use for it today and beside a flat tensor."""

import bisect
import functools
import heapq

import torch

import events
import knapsack
import lazy_greedy
from lazy_greedy import ALL, FacilityLocation, KCentre, Objective

from .harness import Run

FLAT = "a flat tensor"


def _lazy_greedy_flat(objective: Objective, n_picks: int, batch: int) -> list[int]:
    stale = objective.gains(ALL)
    picks = []
    for _ in range(n_picks):
        evaluated = []
        best = -torch.inf
        while True:
            bounds, candidates = stale.topk(batch, sorted=False)
            if not len(candidates := candidates[bounds >= best]):
                break
            gains = objective.gains(candidates)
            evaluated.append((candidates, gains))
            stale[candidates] = -torch.inf
            best = max(best, float(gains.max()))
        candidates, gains = map(torch.cat, zip(*evaluated, strict=True))
        stale[candidates] = gains
        picks.append(int(candidates[gains == best].min()))
        stale[picks[-1]] = -torch.inf
        objective.add(picks[-1])
    return picks


def _facility_location(run: Run) -> None:
    from apricot import FacilityLocationSelection

    n = run.size(10_000, 200)
    n_picks = run.size(500, 5)
    batch = 32
    similarities = lazy_greedy.list_similarities(lazy_greedy.draw_points(n, 64, run.device))
    on_host = similarities.cpu().numpy()
    peers = {
        "apricot": lambda: FacilityLocationSelection(n_picks, "precomputed", optimizer="lazy").fit(on_host).gains,
        FLAT: lambda: replay(_lazy_greedy_flat(FacilityLocation(similarities), n_picks, batch)),
    }

    def replay(picks: list[int]) -> torch.Tensor:
        """The gain of each pick. apricot breaks ties in another way, so the picks themselves may differ."""
        totals = similarities[picks].cummax(0).values.sum(1)
        return totals.diff(prepend=totals.new_zeros(1))

    def ours() -> torch.Tensor:
        return replay(lazy_greedy.lazy_greedy(FacilityLocation(similarities), n_picks, batch))

    run.compare(f"facility location, {n_picks} of {n:,}", ours, peers)


def _k_centre(run: Run) -> None:
    n = run.size(200_000, 600)
    n_picks = run.size(1000, 5)
    batch = 512
    points = lazy_greedy.draw_points(n, 128, run.device)

    def with_products() -> list[int]:
        norms = points.square().sum(1)
        nearest = torch.full_like(norms, torch.inf)
        picks = [0]
        for _ in range(n_picks):
            distances = torch.addmv(norms, points, points[picks[-1]], alpha=-2).add_(norms[picks[-1]])
            picks.append(int(torch.minimum(nearest, distances, out=nearest).argmax()))
        return picks[1:]

    peers = {
        "a matrix-vector loop": with_products,
        FLAT: lambda: _lazy_greedy_flat(KCentre(points, n_picks), n_picks, batch),
    }
    ours = lambda: lazy_greedy.lazy_greedy(KCentre(points, n_picks), n_picks, batch)  # noqa: E731
    run.compare(f"k-centre, {n_picks:,} of {n:,}", ours, peers)


def _knapsack_on_heapq(problem: knapsack.Knapsack) -> int:
    weights = problem.weights.tolist()
    values = problem.values.tolist()
    weights_before = problem.weights_before.tolist()
    values_before = problem.values_before.tolist()
    heap: list[tuple[int, int, int, int]] = []
    nodes = [(0, problem.capacity, 0)]
    best = 0
    while True:
        for depth, room, value in nodes:
            reach = weights_before[depth] + room
            split = bisect.bisect_right(weights_before, reach) - 1
            whole = value + values_before[split] - values_before[depth]
            best = max(best, whole)
            if (upper := whole + (reach - weights_before[split]) * values[split] // weights[split]) > best:
                heapq.heappush(heap, (-upper, depth, room, value))
        if not heap or -heap[0][0] <= best:
            return best
        _, depth, room, value = heapq.heappop(heap)
        nodes = [(depth + 1, room, value)]
        if weights[depth] <= room:
            nodes.append((depth + 1, room - weights[depth], value + values[depth]))


def _knapsack_flat(problem: knapsack.Knapsack, batch: int) -> int:
    """A pop leaves a priority of 0 behind. Those rows, and the pruned ones, are dropped when they are half of all."""
    priorities = problem.root.new_zeros(0)
    held = problem.root[:0]
    n_used = n_popped = 0
    nodes = problem.root
    best = 0
    while len(nodes):
        lower, upper = problem.bounds(nodes)
        best = max(best, int(lower.max()))
        if n_used + len(nodes) > len(priorities) or 2 * n_popped > n_used:
            kept = (priorities[:n_used] > best).nonzero()[:, 0]
            n_used = len(kept)
            n_popped = 0
            n_spare = n_used + 4 * batch
            priorities = torch.cat([priorities[kept], priorities.new_empty(n_spare)])
            held = torch.cat([held[kept], held.new_empty(n_spare, 3)])
        new = (upper > best).nonzero()[:, 0]
        priorities[n_used : n_used + len(new)] = upper[new]
        held[n_used : n_used + len(new)] = nodes[new]
        n_used += len(new)
        bounds, rows = priorities[:n_used].topk(min(batch, n_used), sorted=False)
        priorities[rows] = 0
        n_popped += len(rows)
        nodes = problem.branch(held[rows[bounds > best]])
    return best


def _knapsack(run: Run) -> None:
    n_items = run.size(60, 20)
    batch = 1024
    problem = knapsack.draw_problem(n_items, run.device)
    peers = {"heapq": lambda: _knapsack_on_heapq(problem), FLAT: lambda: _knapsack_flat(problem, batch)}
    run.compare(f"knapsack, {n_items} items", lambda: knapsack.branch_and_bound(problem, batch), peers)


def _simulate_flat(model: events.Phold, times: torch.Tensor, nodes: torch.Tensor) -> torch.Tensor:
    """Each new event takes the row of the one that caused it."""
    visited = []
    n_handled = 0
    while n_left := len(model.delays) - n_handled:
        rows = (times <= times.min() + events.LOOKAHEAD).nonzero()[:, 0]
        window, order = times[rows].sort()
        rows = rows[order[:n_left]]
        visited.append(nodes[rows])
        times[rows], nodes[rows] = model.handle(n_handled, window[:n_left], visited[-1])
        n_handled += len(rows)
    return torch.cat(visited)


def _events(run: Run, n_windows: int) -> None:
    """Over `n_windows`, as many events are handled as are pending."""
    n = run.size(10**6, 1000)
    model = events.Phold(n, 1 / n_windows, n_draws=run.size(3 * n, 100), device=run.device)
    peers = {
        "heapq": lambda: functools.partial(events.simulate_one_by_one, model, events.new_heapq(model)),
        FLAT: lambda: functools.partial(_simulate_flat, model, model.first_times.clone(), model.first_nodes.clone()),
    }
    ours = lambda: functools.partial(events.simulate, model, events.new_queue(model))  # noqa: E731
    run.compare(f"events, {n:,} pending, 1/{n_windows:,} in a window", ours, peers, len(model.delays), prepare=True)


def measure(run: Run) -> None:
    _facility_location(run)
    _k_centre(run)
    _knapsack(run)
    _events(run, n_windows=6)
    _events(run, n_windows=1000)
