from collections import Counter
from types import SimpleNamespace

import pytest
import torch

from torchpq import BatchedQueue, BucketHeap, PriorityQueue


class Recorder:
    """Streams and events that keep vector clocks."""

    def __init__(self, ignored_wait=None):
        self.current, self.ignored_wait = self.Stream(), ignored_wait

    def Stream(self, device=None):
        recorder = self

        class Stream:
            def __init__(self):
                self.clock = Counter()

            def wait_event(self, event):
                if recorder.resolving != recorder.ignored_wait:
                    self.clock = self.clock | event.clock

            def wait_stream(self, stream):
                self.clock = self.clock | stream.clock

        return Stream()

    def Event(self):
        event = SimpleNamespace()
        event.record = lambda stream: setattr(event, "clock", stream.clock)
        return event

    def current_stream(self, device):
        return self.current

    def set_stream(self, stream):
        self.current = stream


def record(monkeypatch, ignored_wait=None):
    """The level and clock of each Resolve under full batches."""
    levels_module = pytest.importorskip("torchpq.heap.triton_levels")
    recorder, runs = Recorder(ignored_wait), []

    def resolve(level, *args, **options):
        recorder.current.clock = recorder.current.clock + Counter([recorder.current])
        runs.append((recorder.resolving, recorder.current.clock))

    monkeypatch.setattr(torch, "get_device_module", lambda device: recorder)
    monkeypatch.setattr(levels_module.Level, "resolve", resolve)
    levels = levels_module.Levels(8, 8 * 4**5, torch.float32, torch.device("cpu"))
    for _ in range(257):
        for recorder.resolving in levels.schedule.due(0, 8, 0):
            levels.resolve(recorder.resolving)
        levels.schedule.count_operation(8, 0)
    return runs


def unordered_levels(runs):
    return {abs(a - b) for i, (a, earlier) in enumerate(runs) for b, later in runs[i + 1 :] if not earlier <= later}


def test_only_resolves_that_share_a_level_are_ordered(monkeypatch):
    runs = record(monkeypatch)
    assert Counter(level for level, _ in runs) == {0: 256, 1: 64, 2: 16, 3: 4}
    assert unordered_levels(runs) == {2, 3}


@pytest.mark.parametrize("level", range(4))
def test_a_missing_wait_is_noticed(monkeypatch, level):
    assert 1 in unordered_levels(record(monkeypatch, level))


def test_the_caller_changes_stream_between_calls(target, on_streams):
    module, n = torch.get_device_module(target.device), target.size(150, 6)
    heap, streams = BucketHeap(2, device=target.device), [module.Stream() for _ in range(3)]
    for i in range(n):
        with module.stream(streams[i % 3]):
            heap.update([2 * i, 2 * i + 1], [-i, -i])
    for i in reversed(range(n)):
        with module.stream(streams[i % 2]):
            assert heap.extract_min(2)[0].tolist() == [2 * i, 2 * i + 1]


def test_a_queue_changes_stream_between_calls(target, on_streams):
    """Its buffers grow and are compacted, so some are freed on another stream than they came from.

    The simulator knows that stream only if PyTorch allocates the buffer, as it does for bfloat16.
    """
    target.skip_if_interpreted()
    module, n = torch.get_device_module(target.device), 700
    queue, streams = PriorityQueue(device=target.device), [module.Stream() for _ in range(3)]
    for i in range(6):
        with module.stream(streams[i % 3]):
            ids = torch.arange(i * n, i * n + n, device=target.device)
            queue.push(ids, (ids, ids.bfloat16()))
    popped = []
    for i in range(6):
        with module.stream(streams[i % 2]):
            popped += queue.pop(n)[1][0].tolist()
    assert popped == list(range(6 * n))


def test_a_queue_asks_for_the_stream_once_a_call(target, gpusim):
    queue, ids = PriorityQueue(batch_size=2, device=target.device), torch.arange(5, device=target.device)
    with gpusim.watch() as counts:
        for _ in range(20):
            queue.push(ids, ids)
            queue.pop(2)
    assert counts.stream_queries == 40 and len(counts.streams) > 1


def test_heaps_share_their_side_streams(target, gpusim):
    with gpusim.watch() as counts:
        for _ in range(2):
            heap = BucketHeap(1, device=target.device)
            for size in range(9):
                heap.update(range(2**size), range(2**size))
    assert 2 < len(counts.streams) == heap._store.engine.levels.last


@pytest.mark.parametrize("compiler", ["eager", "aot_eager"])
def test_compiled_calls_are_ordered_across_streams(target, gpusim, compiler):
    def step(first):
        sizes = queues.sizes
        keys = first + torch.arange(4, device=target.device)
        heap.update(keys, -keys)
        keys, priorities, _ = heap.extract_padded(2)
        queues.push(priorities[None], keys[None])
        return sizes, queues.pop()[1]

    target.skip_if_pretend()
    module = torch.get_device_module(target.device)
    heap = BucketHeap(2, device=target.device, validate=False, num_keys=100, capturable=True)
    queues = BatchedQueue(1, 50, device=target.device, validate=False)
    step(0)
    compiled = torch.compile(step, backend=compiler, fullgraph=True)
    streams = [module.Stream() for _ in range(3)]
    results = []
    for i in range(1, 12):
        with module.stream(streams[i % 3]):
            results.append((step if i % 4 == 0 else compiled)(torch.full((), 4 * i, device=target.device)))
    module.synchronize()
    assert [(int(sizes), int(key)) for sizes, key in results] == [(i, 4 * i + 3) for i in range(1, 12)]
