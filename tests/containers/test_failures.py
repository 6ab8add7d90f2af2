"""A failure at each step and at each allocation of every public method. None costs the contents."""

import contextlib
import copy
import gc
import itertools
import linecache
import multiprocessing
import os
import sys
import threading
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchpq
import torchpq_kernels
from torchpq import BatchedQueue, BucketHeap, PriorityQueue
from torchpq_kernels import cpu_policy, gpu_policy

PACKAGES = tuple(f"{Path(package.__file__).parent}{os.sep}" for package in (torchpq, torchpq_kernels))
NUMPY_ALLOCATORS = {"empty", "zeros", "array", "ascontiguousarray", "copy", "astype"}
N_KEYS = 300
KEYS = torch.arange(N_KEYS)
PRIORITIES = (KEYS * 7 % 50).float()


def new_heap(**options):
    heap = BucketHeap(2, **options)
    heap.update(KEYS[:40], PRIORITIES[:40])
    return heap


def new_queue(n=20):
    queue = PriorityQueue(batch_size=4)
    queue.push(PRIORITIES.repeat(4)[:n], (torch.arange(n), torch.ones(n, 2).bfloat16()))
    return queue


def new_queues():
    queues = BatchedQueue(2, 8)
    push_rows(queues, 6)
    return queues


def push_rows(queues, n, first=0):
    ids = KEYS[first : first + 2 * n].view(2, n)
    queues.push(PRIORITIES[ids], (ids, ids[..., None].half()))


def push_indexed(queues):
    queues.push(-PRIORITIES[:9], (KEYS[:9] + 50, torch.ones(9, 1).half()), index=KEYS[:9] % 2)


def load_other(container):
    """Loads a checkpoint of the same container with other contents."""
    other = copy.deepcopy(container)
    (other.extract_min if isinstance(other, BucketHeap) else other.pop)(2)
    state = other.state_dict()
    return lambda container: container.load_state_dict(state)


SHARED = {
    "peek": lambda container: container.peek(9),
    "peek within": lambda container: container.peek(None, bound=30),
    "state_dict": lambda container: container.state_dict(),
    "deepcopy": copy.deepcopy,
    "clear": lambda container: container.clear(),
    "load_state_dict": load_other,
}
OF_HEAPS = SHARED | {
    "update": lambda heap: heap.update(KEYS, PRIORITIES - 9),
    "update one": lambda heap: heap.update(77, 1.0),
    "assign": lambda heap: heap.assign(KEYS[:3], PRIORITIES[3:6], [True, False, True]),
    "delete": lambda heap: heap.delete(KEYS[:9]),
    "extract_min": lambda heap: heap.extract_min(50),
    "extract within": lambda heap: heap.extract_min(None, bound=20),
    "extract_padded": lambda heap: heap.extract_padded(3),
    "get": lambda heap: (heap.get(KEYS[:5]), 3 in heap),
    "items": lambda heap: (bool(heap), len(heap), heap.items()),
}
OF_QUEUES = SHARED | {
    "pop": lambda queue: queue.pop(3),
    "pop within": lambda queue: queue.pop(None, bound=20),
    "prune": lambda queue: queue.prune(20),
}
CASES = {
    "heap": (new_heap, OF_HEAPS),
    "capturable": (lambda: new_heap(num_keys=N_KEYS, capturable=True), OF_HEAPS),
    "queue": (
        new_queue,
        OF_QUEUES
        | {
            "push": lambda queue: queue.push(PRIORITIES[:3], (KEYS[:3], torch.ones(3, 2).bfloat16()), KEYS[:3] > 0),
            "truncate": lambda queue: queue.truncate(5),
            "len": len,
        },
    ),
    "full queue": (
        lambda: new_queue(1030),
        {
            "push": lambda queue: queue.push(1.0, (7, torch.ones(2).bfloat16())),
            "pop": lambda queue: queue.pop(1029),
        },
    ),
    "new queue": (PriorityQueue, {"push": lambda queue: queue.push(PRIORITIES[:3], KEYS[:3])}),
    "queues": (
        new_queues,
        OF_QUEUES
        | {
            "push": lambda queues: push_rows(queues, 40, first=12),
            "push indexed": push_indexed,
            "clear some": lambda queues: queues.clear([True, False]),
            "counts": lambda queues: (queues.sizes, queues.dropped, queues.threshold),
        },
    ),
    "new queues": (lambda: BatchedQueue(2, 8), {"push": lambda queues: push_rows(queues, 9)}),
}


def is_ours(frame):
    return frame.f_code.co_filename.startswith(PACKAGES)


@contextlib.contextmanager
def interrupting(is_due):
    """Raises KeyboardInterrupt before a line of the packages. No signal falls just before a lock is released."""

    def trace(frame, event, arg):
        line = linecache.getline(frame.f_code.co_filename, frame.f_lineno)
        if event == "line" and "_lock" not in line and is_due():
            raise KeyboardInterrupt
        finalising = frame.f_back.f_code.co_filename.endswith("weakref.py")  # Python drops what those raise
        return trace if is_ours(frame) and not finalising else None

    sys.settrace(trace)
    try:
        yield
    finally:
        sys.settrace(None)


class FailingAllocations(TorchDispatchMode):
    """Fails an operator that makes a tensor, or one of NumPy's allocators."""

    def __init__(self, is_due):
        super().__init__()
        self.is_due = is_due

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        returns_new = any(result.alias_info is None and "Tensor" in str(result.type) for result in op._schema.returns)
        if returns_new and self.is_due():
            raise torch.OutOfMemoryError
        return op(*args, **(kwargs or {}))

    def profile(self, frame, event, function):
        if event == "c_call" and is_ours(frame) and function.__name__ in NUMPY_ALLOCATORS and self.is_due():
            raise MemoryError


@contextlib.contextmanager
def failing_allocations(is_due):
    with FailingAllocations(is_due) as mode:
        sys.setprofile(mode.profile)
        try:
            yield
        finally:
            sys.setprofile(None)


def contents(container):
    """After a write and a pop, which a container must still be able to make."""
    state = {name: tensor.tolist() for name, tensor in container.state_dict().items()}
    if isinstance(container, BucketHeap):
        container.update(299, -99.0)
        return state, container.extract_min(3)[0].tolist()
    return state, container.pop(2)[0].tolist()


def list_outcomes(make, call, inject, stride, *, lasting):
    """Fails the n-th step or allocation, for each n. If `lasting`, all later ones fail too."""
    for n in itertools.count(0, stride):
        container = make()
        counter = itertools.count()
        failed = False
        try:
            with inject(lambda counter=counter, n=n: (i := next(counter)) == n or (lasting and i > n)):
                call(container)
        except (KeyboardInterrupt, MemoryError, torch.OutOfMemoryError):
            failed = True
        yield failed, contents(container)
        if next(counter) <= n:
            return


@pytest.fixture
def _shrunk_policies(monkeypatch):
    monkeypatch.setattr(cpu_policy, "MIN_CAPACITY_FOR_SIDE_RING", 1)
    monkeypatch.setattr(gpu_policy, "MIN_FILTERED", 1)
    monkeypatch.setattr(gpu_policy, "MIN_QUEUES_FOR_WARPS", 0)


@pytest.mark.usefixtures("_shrunk_policies")
@pytest.mark.parametrize("kind, name", [(kind, name) for kind, (_, calls) in CASES.items() for name in calls])
def test_a_failure_leaves_a_call_applied_or_not(target, kind, name):
    """After a lack of memory, it is not applied. `FAILURE_STRIDE=1` interrupts the triton backend at every line too."""
    target.skip_if_interpreted()
    if target.device != "cpu":
        pytest.skip("the simulator runs it on CPU tensors")
    make, calls = CASES[kind]
    call = load_other(make()) if name == "load_state_dict" else calls[name]
    before = contents(make())
    call(whole := make())
    after = contents(whole)
    stride = 1 if target.backend == "cpu" else int(os.environ.get("FAILURE_STRIDE", "47"))

    interrupted = list(list_outcomes(make, call, interrupting, stride, lasting=False))
    assert all(held in (before, after) for _, held in interrupted)
    assert interrupted[0] == (True, before) and interrupted[-1] == (False, after)
    for failed, held in list_outcomes(make, call, failing_allocations, -(-stride // 8), lasting=True):
        assert held == (before if failed else after)


def test_threads_that_share_a_push_complete_it_after_an_interrupt(monkeypatch):
    monkeypatch.setattr(cpu_policy, "MIN_THREADED_PUSH", 1)
    monkeypatch.setattr(cpu_policy, "MIN_THREADED_SURVIVORS", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    call = CASES["queues"][1]["push"]
    call(whole := new_queues())
    outcomes = [held for _, held in list_outcomes(new_queues, call, interrupting, 1, lasting=False)]
    expected = contents(new_queues()), contents(whole)
    assert all(held in expected for held in outcomes) and all(each in outcomes for each in expected)


def test_a_push_that_is_interrupted_between_its_launches_is_completed(target, on_streams, monkeypatch):
    def interrupt(push):
        push._launches[0]()
        raise KeyboardInterrupt

    queues = BatchedQueue(1, 2, device=target.device)
    queues.push([[5.0, 6.0]], [[50, 60]])
    monkeypatch.setattr("torchpq_kernels.gpu.queue.push._DevicePush.apply", interrupt)
    with pytest.raises(KeyboardInterrupt):
        queues.push([[3.0]], [[30]])
    assert [part.tolist() for part in queues.pop(2)[:2]] == [[[3, 5]], [[30, 50]]]


def test_a_push_that_cannot_be_completed_makes_the_queues_refuse_until_they_are_cleared(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    queues = new_queues()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("torchpq_kernels.cpu.queue.push.copy_rows", interrupt)
        push_rows(queues, 6)
    with pytest.raises(RuntimeError, match=r"unusable.*clear\(\)"):
        queues.pop()
    queues.clear()
    push_rows(queues, 6)
    assert contents(queues) == contents(new_queues())


@pytest.mark.parametrize("compiler", ["eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_a_compiled_step_that_fails_keeps_priorities_and_payloads_together(compiler):
    def step(bound):
        queues.push(torch.tensor([[3.0]]), torch.tensor([[30]]))
        return queues.pop(1, bound=bound)

    torch.compiler.reset()
    queues = BatchedQueue(1, 2)
    queues.push([[5.0, 6.0]], [[50, 60]])
    with pytest.raises(ValueError, match="NaN"):
        torch.compile(step, backend=compiler, fullgraph=True)(torch.tensor(torch.nan))
    assert [part.tolist() for part in queues.peek(2)[:2]] == [[[3, 5]], [[30, 50]]]


def drain(containers, expected):
    sys.exit(0 if list(map(contents, containers)) == expected else 1)


@pytest.mark.parametrize("start", ["spawn", pytest.param("forkserver", marks=pytest.mark.slow)])
def test_a_spawned_process_gets_its_own_copies(start):
    containers = [new_heap(), new_queue(), new_queues()]
    expected = list(map(contents, copy.deepcopy(containers)))
    process = multiprocessing.get_context(start).Process(target=drain, args=(containers, expected))
    process.start()
    gc.collect()
    process.join(240)
    assert process.exitcode == 0 and list(map(contents, containers)) == expected


def test_a_fork_waits_for_another_threads_call():
    """The feeder holds the lock over two pushes, as it does over the steps of one."""

    def feed():
        with queue._lock:
            queue.push(1.0, 10)
            has_begun.set()
            threading.Event().wait(0.2)
            queue.push(2.0, 20)

    def read():
        sys.exit(0 if queue.pop(9)[1].tolist() == [0, 10, 20] else 1)

    queue = PriorityQueue()
    queue.push(0.0, 0)
    queue.peek()
    has_begun = threading.Event()
    threading.Thread(target=feed).start()
    has_begun.wait(60)
    process = multiprocessing.get_context("fork").Process(target=read, daemon=True)
    process.start()
    process.join(60)
    assert process.exitcode == 0 and len(queue) == 3
