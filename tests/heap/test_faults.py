import gc
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torchpq
from torchpq import BucketHeap, Graph, sssp
from torchpq._core.streams import SideStream


def test_a_failure_to_grow_leaves_the_heap_whole(target, monkeypatch):
    def fail(*args, **kwargs):
        raise MemoryError

    heap, keys = BucketHeap(2, device=target.device), torch.arange(5000, device=target.device)
    heap.update([7], [1.0])
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(np if target.backend == "cpu" else torch, "empty", fail)
        heap.update(keys, keys)
    assert heap.items()[0].tolist() == [7]


def test_entries_survive_each_growth(target):
    heap = BucketHeap(2, device=target.device)
    keys = torch.arange(100, device=target.device)
    for batch in keys.split([1, 19, 80]):
        heap.update(batch, -batch)
    assert torch.equal(heap.extract_min(None)[0], keys.flip(0))


def test_an_interrupt_on_a_side_stream_leaves_the_callers_stream_current(target, gpusim, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    heap = BucketHeap(2, device=target.device, num_keys=1000)
    keys = torch.arange(1000, device=target.device)
    module = torch.get_device_module(target.device)
    before = module.current_stream()
    monkeypatch.setattr(SideStream, "__exit__", interrupt)
    with pytest.raises(KeyboardInterrupt):
        heap.update(keys, keys)
    assert module.current_stream() == before


@pytest.fixture
def interruptible():
    """A shell's background job starts with SIGINT ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def test_ctrl_c_stops_a_long_run(interruptible):
    graph = Graph(*torchpq.generators.grid(200, 200))
    sssp(graph, 0)
    gc.collect()  # Python ignores an interrupt inside the finaliser of another test's garbage
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
        sssp(graph, torch.zeros(10**5, dtype=torch.int64), targets=[39_999])


def test_heaps_in_threads():
    def drain(priorities):
        heap = BucketHeap()
        for keys in torch.arange(len(priorities)).split(100):
            heap.update(keys, priorities[keys])
        return torch.equal(heap.extract_min(10**6)[0], priorities.argsort(stable=True))

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(drain, torch.rand(4, 30_000)))


def farthest(graphs):
    return sssp(graphs[0], [0, 1]).distances.max()


@pytest.mark.parametrize("start", ["fork", "spawn"])
@pytest.mark.slow
def test_dataloader_workers(start):
    graphs = [Graph(*torchpq.generators.grid(n, n)) for n in (5, 9)]
    expected = [farthest([graph]) for graph in graphs]
    loader = torch.utils.data.DataLoader(graphs, num_workers=1, collate_fn=farthest, multiprocessing_context=start)
    assert list(loader) == expected


@pytest.mark.slow
def test_without_triton_or_a_place_for_the_cache():
    script = """
import sys, numba.core.caching
sys.modules["triton"] = None
numba.core.caching.CacheImpl._locator_classes = []  # what Numba is left with when nothing is writable
import torchpq
heap = torchpq.BucketHeap()
heap.update(3, 1.0)
print(heap.extract_min()[0].item(), torchpq.sssp([[0], [1]], 0).distances.tolist())
torchpq.BucketHeap(backend="triton")
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "3 [0, 1]\n" and "needs the triton package" in run.stderr
