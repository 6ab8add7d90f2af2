"""Three whole jobs from `examples`, each beside the code that people use for it today and beside a flat tensor."""

import bisect
import functools
import heapq
from collections.abc import Callable

import torch

import events
import knapsack
import lazy_greedy
from lazy_greedy import ALL, FacilityLocation, KCentre, Objective

from .harness import Run

FLAT = "a flat tensor"
POOLED = "a flat tensor, pooled"
POOLED_GAINS = 2048
POOLED_WINDOWS = 40


def _refresh(objective: Objective, stale: torch.Tensor, points: torch.Tensor, batch: int, least: float) -> float:
    """Evaluates the `points` whose stale gains could win and are at least `least`. Returns the best fresh gain."""
    evaluated = []
    best = -torch.inf
    while True:
        bounds, rows = stale.topk(batch, sorted=False)
        if not len(rows := rows[bounds >= max(best, least)]):
            break
        gains = objective.gains(points[rows])
        evaluated.append((rows, gains))
        stale[rows] = -torch.inf
        best = max(best, float(gains.max()))
    for rows, gains in evaluated:
        stale[rows] = gains
    return best


def _lazy_greedy_flat(objective: Objective, n_picks: int, batch: int) -> list[int]:
    """Works on a pool of the best stale gains, and cuts a new one when the others could win.

    Each further cut for one pick doubles the pool and the batch, because early picks evaluate most points.
    """
    stale = objective.gains(ALL)
    points = stale.new_empty(0, dtype=torch.int64)
    pool = stale[points]
    best_of_others = torch.inf
    picks: list[int] = []
    scale = 1
    while len(picks) < n_picks:
        size = batch * max(1, len(pool) // POOLED_GAINS)
        if len(pool) and (best := _refresh(objective, pool, points, size, best_of_others)) > best_of_others:
            rows = (pool == best).nonzero()[:, 0]
            row = rows[points[rows].argmin()] if len(rows) > 1 else rows
            pool[row] = -torch.inf
            picks.append(int(points[row]))
            objective.add(picks[-1])
            scale = 1
            if len(pool) <= POOLED_GAINS:
                continue
        stale[points] = pool
        pool, points = stale.topk(min(scale * POOLED_GAINS, len(stale)), sorted=False)
        best_of_others = float(pool.min())
        scale *= 2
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
        POOLED: lambda: replay(_lazy_greedy_flat(FacilityLocation(similarities), n_picks, batch)),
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
    batch = 128
    flat_batch = 256  # each side has the batch at which it is fastest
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
        POOLED: lambda: _lazy_greedy_flat(KCentre(points, n_picks), n_picks, flat_batch),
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


def _simulate_up_to(
    model: events.Phold, times: torch.Tensor, nodes: torch.Tensor, horizon: float, n_handled: int
) -> list[torch.Tensor]:
    """The nodes of each window that ends by the horizon. Each new event takes the row of the one that caused it."""
    visited = []
    while (n_left := len(model.delays) - n_handled) and (end := times.min() + events.LOOKAHEAD) <= horizon:
        rows = (times <= end).nonzero()[:, 0]
        window, order = times[rows].sort()
        rows = rows[order[:n_left]]
        visited.append(nodes[rows])
        times[rows], nodes[rows] = model.handle(n_handled, window[:n_left], visited[-1])
        n_handled += len(rows)
    return visited


def _simulate_flat(model: events.Phold, times: torch.Tensor, nodes: torch.Tensor) -> torch.Tensor:
    return torch.cat(_simulate_up_to(model, times, nodes, torch.inf, 0))


def _simulate_pooled(model: events.Phold, times: torch.Tensor, nodes: torch.Tensor) -> torch.Tensor:
    """Cuts a pool of the near events from the array, and runs many windows on that."""
    visited = []
    n_handled = 0
    while n_handled < len(model.delays):
        horizon = float(times.min()) + POOLED_WINDOWS * events.LOOKAHEAD
        rows = (times <= horizon).nonzero()[:, 0]
        pool = times[rows], nodes[rows]
        visited.append(torch.cat(_simulate_up_to(model, *pool, horizon, n_handled)))
        n_handled += len(visited[-1])
        times[rows], nodes[rows] = pool
    return torch.cat(visited)


def _events(run: Run, n_windows: int) -> None:
    """Over `n_windows`, as many events are handled as are pending."""
    n = run.size(10**6, 1000)
    model = events.Phold(n, 1 / n_windows, n_draws=run.size(3 * n, 100), device=run.device)

    def on_arrays(simulate: Callable[..., torch.Tensor]) -> Callable[[], object]:
        return lambda: functools.partial(simulate, model, model.first_times.clone(), model.first_nodes.clone())

    peers = {
        "heapq": lambda: functools.partial(events.simulate_one_by_one, model, events.new_heapq(model)),
        FLAT: on_arrays(_simulate_flat),
        POOLED: on_arrays(_simulate_pooled),
    }
    ours = lambda: functools.partial(events.simulate, model, events.new_queue(model))  # noqa: E731
    run.compare(f"events, {n:,} pending, 1/{n_windows:,} in a window", ours, peers, len(model.delays), prepare=True)


def measure(run: Run) -> None:
    _facility_location(run)
    _k_centre(run)
    _knapsack(run)
    _events(run, n_windows=6)
    _events(run, n_windows=1000)
