"""Threads that share one container."""

import collections
import copy
import random
import sys
import threading
from concurrent.futures import Future

import pytest
import torch

from torchpq import BatchedQueue, BucketHeap, PriorityQueue

N_THREADS = 3
N_IDS = 4096
BATCH = 4
TIMEOUT = 240  # seconds, which include compiling the kernels


class OnHeap:
    """The calls of a container, on entries whose priority follows from their id.

    Each thread adds more than it takes before it reads. So a read finds entries, unless the container `is_reset`.
    """

    is_reset = False

    def __init__(self, heap):
        self.container = heap

    def add(self, ids):
        random.choice([self.container.update, self.container.assign])(ids, ids % 7)

    def take(self):
        if random.random() < 0.5:
            return self.checked(*self.container.extract_min(3))
        keys, priorities, valid = self.container.extract_padded(3)
        return self.checked(keys[valid], priorities[valid])

    def list_ids(self):
        return self.checked(*self.container.items())

    def read(self):
        heap = self.container
        heap.delete(N_IDS - 1)  # which no thread adds
        assert len(heap) > 0 or self.is_reset
        assert bool(heap) or self.is_reset
        assert N_IDS - 1 not in heap
        priorities, present = heap.get([5])
        assert not present or priorities == 5
        self.checked(*heap.peek(2))

    @staticmethod
    def checked(ids, priorities):
        assert priorities.tolist() == sorted(priorities.tolist()) == (ids % 7).tolist()
        return ids.tolist()


class OnQueue(OnHeap):
    def add(self, ids):
        self.container.push(ids % 7, ids)

    def take(self):
        return self.unpacked(*self.container.pop(3))

    def list_ids(self):
        return self.unpacked(*self.container.peek(N_IDS))

    def read(self):
        self.container.truncate(N_IDS)
        assert len(self.container) > 0 or self.is_reset

    def unpacked(self, priorities, ids, valid=...):
        return [] if ids is None else self.checked(ids[valid], priorities[valid])


class OnBatchedQueue(OnQueue):
    def add(self, ids):
        self.container.push(ids[None] % 7, ids[None])

    def read(self):
        queues = self.container
        queues.prune(7)
        queues.clear([False])
        assert queues.sizes > 0 or self.is_reset
        assert queues.dropped == 0


CONTAINERS = {
    "heap": lambda: OnHeap(BucketHeap(BATCH)),
    "capturable": lambda: OnHeap(BucketHeap(BATCH, num_keys=N_IDS, capturable=True)),
    "queue": lambda: OnQueue(PriorityQueue()),
    "batched": lambda: OnBatchedQueue(BatchedQueue(1, N_IDS)),
}


@pytest.fixture(params=CONTAINERS)
def calls(request):
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield CONTAINERS[request.param]()
    sys.setswitchinterval(interval)


def start(function, *args):
    """In a daemon thread, so that one which hangs in a kernel fails the test and does not keep the process alive."""
    future = Future()

    def run():
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def work(calls, ids):
    """Adds the ids among all other calls. Returns the ids that it took out."""
    taken = []
    for batch in ids.split(BATCH):
        calls.add(batch)
        taken += calls.take()
        calls.read()
        held = (calls if random.random() < 0.9 else type(calls)(copy.deepcopy(calls.container))).list_ids()
        assert len(held) == len(set(held))
    return taken


def share(calls, ids, meddle):
    """Runs the workers, and `meddle` again and again beside them. Returns how often each id left or is still held."""
    workers = [start(work, calls, part) for part in ids.chunk(N_THREADS)]

    def keep_meddling():
        while not all(worker.done() for worker in workers):
            meddle()

    meddler = start(keep_meddling)
    taken = [each for worker in workers for each in worker.result(TIMEOUT)]
    meddler.result(TIMEOUT)
    return collections.Counter(taken + calls.list_ids())


def test_no_entry_is_lost_or_doubled(calls):
    ids = torch.arange(1200)
    assert share(calls, ids, calls.container.state_dict) == collections.Counter(ids.tolist())
    assert len(calls.list_ids()) == len(ids) // BATCH  # each round adds four, and takes three


@pytest.mark.parametrize("reset", ["clear", "load_state_dict"])
def test_resets_beside_other_calls(calls, reset):
    """A reset drops entries by design, so the meddler lists them first, and holds the lock over both steps."""
    container = calls.container
    empty = container.state_dict()
    run_reset = container.clear if reset == "clear" else lambda: container.load_state_dict(empty)
    calls.is_reset = True
    dropped = []

    def list_and_reset():
        with container._lock:
            dropped.extend(calls.list_ids())
            run_reset()

    ids = torch.arange(1200)
    assert max(share(calls, ids, run_reset).values()) == 1
    run_reset()
    assert share(calls, ids, list_and_reset) + collections.Counter(dropped) == collections.Counter(ids.tolist())


def test_eager_calls_stay_eager_while_another_thread_compiles(calls):
    is_compiling = threading.Event()
    may_finish = threading.Event()

    def slow_backend(graph, inputs):
        is_compiling.set()
        may_finish.wait(TIMEOUT)
        return graph

    torch.compiler.reset()
    compilation = start(torch.compile(lambda x: x + 1, backend=slow_backend), torch.ones(1))
    try:
        assert is_compiling.wait(TIMEOUT) and torch.compiler.is_compiling()
        ids = torch.arange(600)
        assert share(calls, ids, calls.container.state_dict) == collections.Counter(ids.tolist())
    finally:
        may_finish.set()
    assert compilation.result(TIMEOUT) == 2
