"""Launch sizes and the watchdog's budget follow the number of multiprocessors that the driver reports."""

import pytest
import torch

from torchpq import BatchedQueue, BucketHeap, grid_distances, ops, par_dijkstra, sssp

T4_MULTIPROCESSORS = 40


@pytest.fixture
def programs_on_a_t4(gpusim, monkeypatch):
    """The most programs that each kernel has been launched with."""
    from torchpq_kernels.gpu.primitives import launch

    def record(launcher, x, y, z, *args, run=gpusim.driver.Launcher.__call__):
        name = launcher.metadata.name
        programs[name] = max(programs.get(name, 0), x * y * z)
        run(launcher, x, y, z, *args)

    programs = {}
    monkeypatch.setattr(gpusim.driver.Launcher, "__call__", record)
    monkeypatch.setattr(gpusim.timing, "MULTIPROCESSORS", T4_MULTIPROCESSORS)
    launch._multiprocessors_of.cache_clear()
    yield programs
    launch._multiprocessors_of.cache_clear()


def run_jobs(device, backend):
    torch.manual_seed(0)
    values = torch.rand(70_000).to(device)
    edges = torch.randint(5000, (2, len(values))).to(device)
    heap = BucketHeap(4096, device=device, backend=backend)
    heap.update(torch.arange(len(values), device=device), values)
    queues = BatchedQueue(1, 100, device=device, backend=backend)
    queues.push(values[None, :4000])
    costs = values[: 192**2].view(192, 192)
    return [
        heap.extract_min(99)[0],
        queues.pop(99)[0],
        ops.select_kth(values, 99, backend=backend),
        grid_distances(costs, costs == costs.min(), backend=backend),
        *(method(edges, 0, edge_weight=values, backend=backend).distances for method in (sssp, par_dijkstra)),
    ]


def test_launches_fit_a_smaller_card(target, programs_on_a_t4):
    found = run_jobs(target.device, "triton")
    torch.testing.assert_close(found, run_jobs("cpu", "cpu"), rtol=0, atol=0, check_device=False)
    per_multiprocessor = {"update": 2, "resolve": 2, "select": 2, "push": 2, "tiles": 3, "near_far": 1, "rounds": 1}
    for name, n_programs in per_multiprocessor.items():
        assert programs_on_a_t4[f"{name}_kernel"] == n_programs * T4_MULTIPROCESSORS


def test_programs_that_take_turns_share_the_watchdogs_budget(target, programs_on_a_t4):
    from torchpq_kernels.gpu.primitives.launch import work_budget

    assert work_budget(T4_MULTIPROCESSORS) == work_budget(1)
    assert work_budget(3 * T4_MULTIPROCESSORS) == work_budget(1) // 3
