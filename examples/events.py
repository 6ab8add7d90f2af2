"""Discrete-event simulation by lookahead windows, on Fujimoto's PHOLD model.

An event arrives at a node, which sends a new one to a random node after a delay of at least the lookahead. So nothing
that happens within a lookahead of the earliest event can affect that window, and its events are handled as one batch.
"""

import argparse
import heapq

import torch

import torchpq

LOOKAHEAD = 1.0
N_NODES = 1000


class Phold:
    """Events draw from one random stream in order of time, so the outcome depends on that order."""

    def __init__(self, n_events: int, window_share: float, n_draws: int, device: str | torch.device) -> None:
        """Starts in the steady state, where a window holds `window_share` of the pending events."""
        generator = torch.Generator().manual_seed(0)
        uniform = torch.rand(n_events + n_draws, dtype=torch.float64, generator=generator).to(device)
        nodes = torch.randint(N_NODES, (n_events + n_draws,), generator=generator).to(device)
        delays = LOOKAHEAD - LOOKAHEAD * (1 / window_share - 1) * torch.log1p(-uniform)
        n_early = int(window_share * n_events)
        self.first_times = torch.cat([LOOKAHEAD * uniform[:n_early], delays[n_early:n_events]])
        self.first_nodes = nodes[:n_events]
        self.delays = delays[n_events:]
        self.hops = nodes[n_events:]

    def handle(self, n_handled: int, times: torch.Tensor, nodes: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The events that these cause, if `n_handled` others came before them."""
        draws = slice(n_handled, n_handled + len(times))
        return times + self.delays[draws], (nodes + self.hops[draws]) % N_NODES


def new_queue(model: Phold) -> torchpq.PriorityQueue:
    queue = torchpq.PriorityQueue(torch.float64, model.first_times.device)
    queue.push(model.first_times, model.first_nodes)
    return queue


def simulate(model: Phold, queue: torchpq.PriorityQueue) -> torch.Tensor:
    """The node of each event in order of time, until the model's random stream ends."""
    visited = []
    n_handled = 0
    while n_left := len(model.delays) - n_handled:
        now, _ = queue.peek()
        times, nodes = queue.pop(n_left, bound=now + LOOKAHEAD)
        queue.push(*model.handle(n_handled, times, nodes))
        visited.append(nodes)
        n_handled += len(nodes)
    return torch.cat(visited)


def new_heapq(model: Phold) -> list[tuple[float, int]]:
    return sorted(zip(model.first_times.tolist(), model.first_nodes.tolist(), strict=True))


def simulate_one_by_one(model: Phold, pending: list[tuple[float, int]]) -> torch.Tensor:
    visited = []
    for delay, hop in zip(model.delays.tolist(), model.hops.tolist(), strict=True):
        time, node = pending[0]
        heapq.heapreplace(pending, (time + delay, (node + hop) % N_NODES))
        visited.append(node)
    return torch.tensor(visited)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=100_000, help="that are pending at any time")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args(argv)
    model = Phold(args.events, window_share=0.02, n_draws=args.events, device=args.device)
    visited = simulate(model, new_queue(model))
    if not torch.equal(visited.cpu(), simulate_one_by_one(model, new_heapq(model))):
        raise SystemExit("windows and single events disagree")
    print(f"{len(visited):,} events reach the same nodes in the same order as when they are handled one by one")


if __name__ == "__main__":
    main()
