"""What the GPU path asks of a device and of the host, under the simulator: `make bench-modelled`.

Launches, waits and the host's time are counted or measured. The device's time is a model, and no GPU result.
"""

import argparse
import os
import time
from collections.abc import Callable
from pathlib import Path

import gpusim  # before anything imports Triton

# isort: split
import torch
import triton
import triton.language as tl

from torchpq import BatchedQueue, BucketHeap, Graph, Paths, grid_distances, ops, par_dijkstra, read_graph, sssp
from torchpq.generators import dense_dag, grid

N_ENTRIES, N_ITEMS = 2**20, 2**22


@triton.jit
def _empty_kernel(unused: tl.tensor) -> None:
    pass


def report(work: str, counts: gpusim.Counts, right: bool, n_units: int = 1) -> None:
    if not right:
        raise SystemExit(f"{work}: wrong answer")
    launches, waits = (counts.launches + counts.torch_ops) / n_units, counts.host_syncs / n_units
    print(f"{work:64}{launches:10.2f}{waits:8.2f}{counts.span_us / n_units:12,.1f}", flush=True)


def report_host_time(work: str, step: Callable[[], object], n_units: int) -> None:
    argument = torch.zeros(1)
    _empty_kernel[(1,)](argument)
    empty_us, us = gpusim.host_us(lambda: _empty_kernel[(1,)](argument)), gpusim.host_us(step) / n_units
    print(f"{work}: the host takes {us:.0f} us, which is {us / empty_us:.1f} empty Triton launches", flush=True)


def steady_heap(batch: int, n_steps: int) -> None:
    n_pushed = n_steps * batch
    keys, priorities = torch.randperm(N_ENTRIES + n_pushed), torch.rand(N_ENTRIES + n_pushed)
    priorities[N_ENTRIES:] += torch.arange(1, n_pushed + 1) / N_ENTRIES  # pushes keep pace with pops
    heap, twin = (BucketHeap(batch, backend=backend, validate=False) for backend in ("triton", "cpu"))
    twin.update(keys[:N_ENTRIES], priorities[:N_ENTRIES])
    with gpusim.watch(timed=True) as counts:
        heap.update(keys[:N_ENTRIES], priorities[:N_ENTRIES])
    report(f"one update of 1M entries, batch {batch:,}", counts, torch.equal(heap.peek(99)[0], twin.peek(99)[0]))
    batches = list(zip(keys[N_ENTRIES:].split(batch), priorities[N_ENTRIES:].split(batch), strict=True))

    def pop_and_push(either: BucketHeap, rows: tuple[torch.Tensor, torch.Tensor]) -> torch.Tensor:
        popped = either.extract_padded(batch)[0]
        either.update(*rows)
        return popped

    with gpusim.watch(timed=True) as counts:
        popped = [pop_and_push(heap, rows) for rows in batches]
    start = time.perf_counter()
    expected = [pop_and_push(twin, rows) for rows in batches]
    cpu_us = 1e6 * (time.perf_counter() - start) / (2 * n_steps)
    right = torch.equal(torch.cat(popped), torch.cat(expected))
    report(f"a pop or a push on 1M entries, batch {batch:,}", counts, right, 2 * n_steps)
    print(f"a pop or a push, batch {batch:,}: the cpu backend takes {cpu_us:.0f} us")
    dense = BucketHeap(batch, backend="triton", validate=False, num_keys=len(keys))  # it never reads a size back
    report_host_time(f"a pop or a push, batch {batch:,}", lambda: pop_and_push(dense, batches[0]), 2)


def heap(data: Path | None) -> None:
    steady_heap(128, 1024)
    steady_heap(1024, 256)
    steady_heap(16_384, 64)


def queue(data: Path | None) -> None:
    n_queues, n_held, n_pushed, n_popped = 256, 2000, 32, 8
    priorities = torch.rand(n_queues, n_held + n_pushed)
    ids = torch.arange(priorities.shape[1]).repeat(n_queues, 1)
    queues = BatchedQueue(n_queues, 4096, backend="triton", validate=False)
    queues.push(priorities[:, :n_held], ids[:, :n_held])
    rows = priorities[:, n_held:].contiguous(), ids[:, n_held:].contiguous()
    expected = priorities.argsort(dim=1, stable=True)
    with gpusim.watch(timed=True) as counts:
        queues.push(*rows)
    report("256 queues of 2,000: push 32 to each", counts, torch.equal(queues.peek(expected.shape[1])[1], expected))
    with gpusim.watch(timed=True) as counts:
        _, popped, _ = queues.pop(n_popped)
    report("256 queues of 2,000: pop 8 from each", counts, torch.equal(popped, expected[:, :n_popped]))


def kernels(data: Path | None) -> None:
    values, (a, b) = torch.rand(N_ITEMS), torch.randint(2**62, (2, N_ITEMS // 2)).sort().values
    with gpusim.watch(timed=True) as counts:
        median = ops.select_kth(values, N_ITEMS // 2, backend="triton", validate=False)
    report("select_kth, 4M", counts, torch.equal(median, values.kthvalue(N_ITEMS // 2).values))
    with gpusim.watch(timed=True) as counts:
        _, merged = ops.merge(a, values[: len(a)], b, values[len(a) :], backend="triton", validate=False)
    report("merge, 4M", counts, torch.equal(merged, values[torch.cat([a, b]).argsort(stable=True)]))


def _one_source(work: str, graph: Graph, method: Callable[..., Paths], n_units: int = 1, **options: int) -> None:
    expected = sssp(graph, 0, backend="cpu").distances
    with gpusim.watch(timed=True) as counts:
        paths = method(graph, 0, backend="triton", **options)
    report(work, counts, torch.equal(paths.distances, expected), n_units)


def paths(data: Path | None) -> None:
    small, line = Graph(*dense_dag(600, 150_000)), torch.arange(10**6)
    _one_source("a round of par_dijkstra(batch=1), the paper's DAG, 150K edges", small, par_dijkstra, 600, batch=1)
    _one_source("sssp, the paper's DAG, 4M edges", Graph(*dense_dag(3000, 4_000_000)), sssp)
    _one_source("sssp, a path of 1M", Graph(torch.stack([line, line + 1])), sssp)
    name, roads = ("New York", read_graph(data / "USA-road-d.NY.gr.gz")) if data else ("a grid", Graph(*grid(99, 99)))
    _one_source(f"sssp, {name}", roads, sssp)
    _one_source(f"par_dijkstra, {name}", roads, par_dijkstra)


def grids(data: Path | None) -> None:
    for shape in (256, 64, 64), (1, 512, 512):
        costs = 1 + 9 * torch.rand(shape)
        seeds = costs == costs.amin((1, 2), keepdim=True)
        with gpusim.watch(timed=True) as counts:
            field = grid_distances(costs, seeds, backend="triton")
        right = torch.equal(field, grid_distances(costs, seeds, backend="cpu"))
        report(f"grid_distances, {' x '.join(map(str, shape))}", counts, right)


def main() -> None:
    suites = {suite.__name__: suite for suite in (kernels, heap, queue, paths, grids)}
    parser = argparse.ArgumentParser(prog="python -m bench.modelled", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"of {', '.join(suites)}; by default all")
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHPQ_DATA"), help="holds USA-road-d.NY.gr.gz")
    args = parser.parse_args()
    if unknown := set(args.suites) - set(suites):
        parser.error(f"there is no suite {unknown.pop()!r}")
    print(f"{'work':64}{'launches':>10}{'waits':>8}{'model (us)':>12}")
    for name in args.suites or suites:
        torch.manual_seed(0)
        suites[name](args.data)


if __name__ == "__main__":
    main()
