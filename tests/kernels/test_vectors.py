"""The CPU's kernels give the same bits with AVX-512, with AVX2 and with neither."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from llvmlite import binding

from torchpq import BatchedQueue, BucketHeap, PriorityQueue, ops

MACHINES = {
    8: ("skylake-avx512", "+avx512f,+avx512bw,+avx512dq,+avx512vl,+avx2"),
    4: ("haswell", "+avx2"),
    0: ("generic", ""),
}
SCRIPT = """
import numba, test_vectors
from torchpq_kernels.cpu.primitives.vectors import vector_words
test_vectors.test_containers_and_selection_equal_a_sort()
print(numba.njit(lambda: vector_words())())
"""


def draw_priorities():
    """Sizes around those of a vector, a block and a sorted bucket; with few ties, many, and the extremes."""
    for n in *range(1, 140), 255, 256, 257, 1000, 40_000:
        yield torch.randn(n)
        yield torch.randint(3, (n,)).float()
        yield torch.tensor([-torch.inf, -0.0, 0.0, 1e-45, torch.inf])[torch.randint(5, (n,))]


def test_containers_and_selection_equal_a_sort():
    for priorities in draw_priorities():
        n = len(priorities)
        keys = (torch.arange(n) - n // 2) * (2**63 // n - 1)
        expected, order = priorities.sort(stable=True)
        heap = BucketHeap()
        queue = PriorityQueue()
        shuffled = torch.randperm(n)
        for priority in priorities, 7.0, priorities:  # leaves stale entries, and equal ones
            heap.assign(keys[shuffled], priority if isinstance(priority, float) else priority[shuffled])
        for rows in torch.arange(n).split(n // 3 + 1):
            queue.push(priorities[rows], rows)
            queue.peek()
        assert torch.equal(heap.extract_min(n)[0], keys[order]) and torch.equal(queue.pop(n)[1], order)
        for dtype in torch.float32, torch.float64:
            queues = BatchedQueue(1, n, dtype)
            queues.push(priorities[None], torch.arange(n)[None])
            assert torch.equal(torch.cat([queues.pop(k)[1][0] for k in (1, n - 1)]), order)
        for k in {1, n // 3 + 1, n}:
            assert ops.select_kth(priorities, k) == expected[k - 1]


@pytest.mark.slow
@pytest.mark.parametrize("n_words", MACHINES)
def test_each_kind_of_machine(n_words, tmp_path):
    name, features = MACHINES[n_words]
    offered = binding.get_host_cpu_features()
    if not all(offered.get(feature[1:]) for feature in features.split(",") if feature):
        pytest.skip(f"this CPU cannot run the code for {name}")
    machine = {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", SCRIPT]
    assert int(subprocess.check_output(command, cwd=Path(__file__).parent, env=os.environ | machine)) == n_words


@pytest.mark.parametrize("fault", ["a misleading sample", "NaN"])
def test_selection_falls_back_on_all_values(fault, monkeypatch):
    from torchpq_kernels.cpu.primitives import select

    values = torch.rand(2**15)
    if fault == "NaN":
        values[::2] = torch.nan
    else:
        values[[select._sampled_index(i) for i in range(len(values) // select._VALUES_PER_SAMPLE)]] = -1
    calls = []
    plain = select._select
    monkeypatch.setattr(select, "_select", lambda *args: calls.append(plain(*args)))
    assert ops.select_kth(values, 2**14, validate=False) == values.sort().values[2**14 - 1] and len(calls) == 1
