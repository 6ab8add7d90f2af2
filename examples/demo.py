"""A first look: shortest paths beside SciPy, the heap beside `heapq`, and a search. Times leave out compilation."""

import argparse
import heapq
import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from scipy.sparse.csgraph import dijkstra

import torchpq
from puzzle import Puzzle
from sssp import to_scipy

Answer = TypeVar("Answer")
BATCH = 4096


def timed(work: Callable[[], Answer]) -> tuple[Answer, float]:
    """The answer, and the milliseconds of a second run."""
    work()
    start = time.perf_counter()
    answer = work()
    return answer, 1000 * (time.perf_counter() - start)


def compare(title: str, ours: Callable[[], object], peer: str, theirs: Callable[[], object]) -> None:
    answer, ms = timed(ours)
    their_answer, their_ms = timed(theirs)
    if not np.array_equal(np.asarray(answer), np.asarray(their_answer)):
        raise SystemExit(f"{title}: the answer differs from that of {peer}")
    print(f"{title}: {ms:.0f} ms; {peer} gives the same answer in {their_ms:.0f} ms ({their_ms / ms:.1f}x)")


def show_paths(side: int, device: str) -> None:
    graph = torchpq.Graph(*torchpq.generators.grid(side, side))
    ours = graph.to(device)
    matrix = to_scipy(graph)
    title = f"Shortest paths to {graph.num_nodes:,} crossings"
    compare(title, lambda: torchpq.sssp(ours, 0).distances.cpu(), "SciPy", lambda: dijkstra(matrix, indices=0))


def show_heap(n: int, device: str) -> None:
    keys = torch.arange(n, device=device)
    priorities = torch.rand(n, device=device)

    def ours() -> torch.Tensor:
        heap = torchpq.BucketHeap(BATCH, device=device)
        for batch in zip(keys.split(BATCH), priorities.split(BATCH), strict=True):
            heap.update(*batch)
        return torch.cat([heap.extract_min(BATCH)[0] for _ in range(0, n, BATCH)]).cpu()

    def theirs() -> list[int]:
        heap = list(zip(priorities.tolist(), keys.tolist(), strict=True))
        heapq.heapify(heap)
        return [heapq.heappop(heap)[1] for _ in range(n)]

    compare(f"A heap of {n:,} entries, filled and drained", ours, "heapq", theirs)


def show_search(n_moves: int, device: str) -> None:
    puzzle = Puzzle(4, device)
    start = Puzzle(4).scramble(1, n_moves)[0].to(device)
    result, ms = timed(lambda: torchpq.best_first_search(start, puzzle.expand, puzzle.is_goal, puzzle.manhattan))
    print(
        f"A* on a 15-puzzle: {ms:.0f} ms to see {result.generated:,} states and prove {result.cost:.0f} moves optimal"
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--size", type=int, default=500, help="the side of the map; the other problems follow it")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    print(f"On {args.device}. The first run compiles the kernels, which takes some seconds.")
    show_paths(args.size, args.device)
    show_heap(args.size**2, args.device)
    show_search(args.size // 4, args.device)


if __name__ == "__main__":
    main()
