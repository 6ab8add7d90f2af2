"""The kernels on cards of every size: launches follow the number of multiprocessors, and fill them all."""

import functools

import pytest
import torch

import torchpq
from torchpq import BatchedQueue, BucketHeap, PriorityQueue, ops
from torchpq._core.backend import kernels
from torchpq.check.compare import on_both

CARDS = {"T4": 40, "A100": 108, "RTX PRO 6000": 188, "MI300X": 304}
TILE = 256
MAX_WORKERS = 256  # of a kernel with grid barriers


@pytest.fixture
def programs(gpusim, monkeypatch):
    """The most programs that each kernel has been launched with."""

    def record(launcher, x, y, z, *args, run=gpusim.driver.Launcher.__call__):
        name = launcher.metadata.name.removesuffix("_kernel")
        programs[name] = max(programs.get(name, 0), x * y * z)
        run(launcher, x, y, z, *args)

    programs = {}
    monkeypatch.setattr(gpusim.driver.Launcher, "__call__", record)
    return programs


def count_resident(card):
    return min(2 * card, MAX_WORKERS)


def use_heap(keys, priorities, backend=None, **options):
    heap = BucketHeap(len(keys) // 16, device=keys.device, backend=backend, **options)
    heap.update(keys, priorities)
    heap.assign(keys[:999], priorities[-999:])
    return heap.extract_min(999), heap.peek(len(keys) // 2)


def use_short_level(keys, priorities, backend=None):
    heap = BucketHeap(device=keys.device, backend=backend)
    heap.update(keys, priorities)
    heap.update(keys[:3000], priorities[-3000:])
    return heap.extract_min(999), heap.extract_min(999)


def use_queue(priorities, backend=None):
    queue = PriorityQueue(device=priorities.device, backend=backend)
    queue.push(priorities, priorities)
    return queue.pop(99)


def use_queues(priorities, backend=None):
    queues = BatchedQueue(1, 100, device=priorities.device, backend=backend)
    queues.push(priorities[None], priorities[None])
    return queues.pop(99)


def run_containers(run, card):
    n = count_resident(card) * TILE + 99
    keys = torch.randint(n, (n,))
    priorities = torch.randint(5000, (n,)).float()
    run(use_heap, keys, priorities)
    run(use_heap, keys, priorities, num_keys=n, capturable=True)
    run(use_short_level, keys, priorities)
    run(use_queue, priorities)
    run(use_queues, priorities[: 33 * count_resident(card)])
    names = ["update", "concatenate", "extract", "short_extract", "resolve", "open", "insert"]
    return dict.fromkeys(names, count_resident(card))


def find_extremes(values, backend="triton"):
    return kernels(backend).minmax(values)._replace(min_positive=None)  # the cpu backend takes that from a sample


def run_primitives(run, card):
    values = torch.randint(10**6, (10 * card * 4 * TILE + 99,)).float()
    a, b = (half.sort().values for half in values.chunk(2))
    run(ops.merge, a, a, b, -b)
    run(ops.select_kth, values[: 16 * TILE * count_resident(card) + 99], 12_345)
    run(find_extremes, values + 1)
    return {"merge": 10 * card, "select": count_resident(card), "minmax": count_resident(card)}


def run_grids(run, card):
    n_workers = min(3 * card, 512)
    side = 16 * (int(n_workers**0.5) + 1)
    costs = torch.rand(side, side) + 1
    markers = (costs < 1.005).long()
    run(torchpq.grid_distances, costs, markers > 0)
    run(torchpq.grid_watershed, costs, markers.cumsum(0) * markers)
    return {"tiles": n_workers, "sum": min(count_resident(card), side**2 // TILE)}


def find_distances(method, edges, weights, sources=0, backend=None):
    return method(edges, sources, edge_weight=weights, backend=backend).distances


def run_graphs(run, card):
    edges = torch.randint(5000, (2, 4 * TILE * count_resident(card) + 99))
    weights = torch.rand(edges.shape[1])
    run(functools.partial(find_distances, torchpq.sssp), edges, weights)
    run(functools.partial(find_distances, torchpq.par_dijkstra), edges[:, :70_000], weights[:70_000])
    n_searches = count_resident(card) // 2
    run(functools.partial(find_distances, torchpq.sssp), *torchpq.generators.dense_dag(90, 4005), [0] * n_searches)
    return {"near_far": max(card, n_searches), "rounds": min(card, MAX_WORKERS), "dense": n_searches}


def search_widely(starts, backend=None):
    def expand(states):
        children = (states[:, None] * 300 + torch.arange(300, device=states.device)) % 70_001
        return children, torch.ones_like(children, dtype=torch.float32)

    options = {"batch_size": 70_000, "cutoff": 2, "backend": backend}
    results = torchpq.best_first_search_many(starts, expand, lambda states: states == 69_999, **options)
    return [(result.cost, result.actions, result.expanded, result.generated) for result in results]


def run_searches(run, card):
    run(search_widely, torch.tensor([0, 0]))
    return dict.fromkeys(["insert_children", "filter_stale", "merge_lists"], count_resident(card))


@pytest.mark.parametrize("job", [run_containers, run_primitives, run_grids, run_graphs, run_searches])
@pytest.mark.parametrize("card", CARDS.values(), indirect=True)
def test_kernels_fill_the_card_and_equal_the_cpu_backend(target, card, programs, job):
    def run(function, *args, **options):
        on_both(function, torch.device(target.device), *args, **options)

    expected = job(run, card)
    assert {name: programs[name] for name in expected} == expected


@pytest.mark.parametrize("card", [CARDS["T4"]], indirect=True)
def test_programs_that_take_turns_share_the_watchdogs_budget(target, card):
    from torchpq_kernels.gpu.primitives.launch import work_budget

    assert work_budget(card) == work_budget(1)
    assert work_budget(3 * card) == work_budget(1) // 3
