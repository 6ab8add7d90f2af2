"""Popping up to a bound, in either direction, on every container."""

import math
import pickle

import numpy as np
import pytest
import torch

from torchpq import BatchedQueue, BucketHeap, PriorityQueue


class Heap:
    """Gives the containers one interface, in which ids stand for keys and for payloads."""

    options = ()

    def __init__(self, dtype, device, largest):
        self.container = BucketHeap(4, dtype, device, largest=largest, **dict(self.options))

    def push(self, priorities, ids):
        self.container.update(ids, priorities)

    def take(self, k, bound, remove=True):
        heap = self.container
        method = heap.peek if not remove else heap.extract_max if heap.largest else heap.extract_min
        return method(k, bound=bound)[::-1]


class PaddedHeap(Heap):
    options = ("num_keys", 5000), ("capturable", True)

    def take(self, k, bound, remove=True):
        if k is None or not remove:
            return super().take(k, bound, remove)
        ids, priorities, valid = self.container.extract_padded(k, bound=bound)
        assert not ids[~valid].any() and torch.equal(priorities[~valid], self.container.get([-1] * k)[0][~valid])
        return priorities[valid], ids[valid]


class Queue:
    def __init__(self, dtype, device, largest):
        self.container = PriorityQueue(dtype, device, largest=largest, batch_size=4)

    def push(self, priorities, ids):
        self.container.push(priorities, ids)

    def take(self, k, bound, remove=True):
        return (self.container.pop if remove else self.container.peek)(k, bound=bound)


class Batched:
    def __init__(self, dtype, device, largest):
        self.container = BatchedQueue(1, 5000, dtype, device, largest=largest)

    def push(self, priorities, ids):
        self.container.push(priorities[None], ids[None])

    def take(self, k, bound, remove=True):
        k = int(self.container.sizes) if k is None else k
        priorities, ids, valid = (self.container.pop if remove else self.container.peek)(k, bound=bound)
        return priorities[valid], ids[valid]


each_kind = pytest.mark.parametrize("kind", [Heap, PaddedHeap, Queue, Batched])
each_direction = pytest.mark.parametrize("largest", [False, True])


def filled(kind, priorities, dtype=torch.float32, device="cpu", largest=False):
    container = kind(dtype, device, largest)
    container.push(torch.tensor(priorities, dtype=dtype, device=device), torch.arange(len(priorities), device=device))
    return container


@each_kind
@each_direction
@pytest.mark.slow_if_interpreted
def test_only_entries_within_the_bound_leave(target, kind, largest):
    container = kind(torch.float32, target.device, largest)
    sign = -1 if largest else 1
    n = target.size(300, 20)
    truth = []
    for step in range(target.size(12, 2)):
        ranks = torch.randint(step * 5, step * 5 + 40, (n,))
        ids = torch.arange(step * n, (step + 1) * n)
        container.push((sign * ranks).float().to(target.device), ids.to(target.device))
        truth = sorted(truth + list(zip(ranks.tolist(), ids.tolist(), strict=True)))
        for k, reach, remove in (None, 11, False), (3, 20, True), (9, -1, True), (n, 2, True), (None, 9, True):
            limit = truth[0][0] + reach
            expected = [entry for entry in truth if entry[0] <= limit][:k]
            bound = torch.tensor(sign * limit, device=target.device) if step % 2 else float(sign * limit)
            priorities, found = container.take(k, bound, remove)
            assert list(zip((sign * priorities).tolist(), found.tolist(), strict=True)) == expected
            truth = truth[len(expected) * remove :]
    assert container.take(None, None)[1].tolist() == [entry[1] for entry in truth]


@each_kind
@each_direction
@pytest.mark.slow_if_interpreted
def test_any_number_bounds_integer_priorities_exactly(target, kind, largest):
    values = [-(2**63), -3, 2, 3, 2**53 + 1, 2**63 - 1]
    container = filled(kind, values, torch.int64, target.device, largest)
    for bound in 2.5, -2.5, 2.0**53, 2**53 + 1, 2.0**63, -(2.0**64), math.inf, -math.inf:
        expected = [value for value in values[::-1] if value >= bound] if largest else [v for v in values if v <= bound]
        assert container.take(6, bound, remove=False)[0].tolist() == expected
    assert len(container.take(6, math.inf if largest else -math.inf)[0]) == 0


@each_kind
def test_a_float_bound_is_rounded_as_the_priorities_were(kind):
    container = filled(kind, [0.1, 0.0, 0.2, math.inf])
    counts = [len(container.take(4, bound, remove=False)[0]) for bound in (0.1, -0.0, np.float64(0.2), 1e300)]
    assert counts == [2, 1, 3, 4]


@each_kind
@pytest.mark.parametrize(
    ("bound", "error", "message"),
    [
        (math.nan, ValueError, "bound.* is NaN"),
        (torch.tensor([math.nan]), ValueError, "bound.* is NaN"),
        ([1.0, 2.0], ValueError, r"bound must be a scalar or have the shape \[1\]"),
        (True, TypeError, "bound must be real"),
        ("1", TypeError, "bound must be real"),
    ],
)
def test_a_bad_bound_changes_nothing(kind, bound, error, message):
    container = filled(kind, [2.0, 1.0])
    with pytest.raises(error, match=message):
        container.take(2, bound)
    assert container.take(2, None)[1].tolist() == [1, 0]


def test_a_bound_reaches_past_the_horizon():
    heap = BucketHeap()
    keys = torch.arange(100_000)
    for shift in 3, 2, 1, 0:  # leaves most stored entries stale, so that the next extraction sets a horizon
        heap.update(keys, keys.float() + shift)
    start = 0
    for end in 10, 20, 50_000, 50_000, 99_990:
        found, _ = heap.extract_min(10 if end == 10 else None, bound=end - 1)
        assert torch.equal(found, keys[start:end])
        start = end


@pytest.mark.slow_if_interpreted
def test_each_queue_of_a_batch_has_its_own_bound_and_mask(target):
    queues = BatchedQueue(3, 4, device=target.device)
    queues.push([[1.0, 2.0, 3.0]] * 3)
    priorities, _, valid = queues.pop(2, [True, True, False], bound=[1.5, 9.0, 9.0])
    assert priorities.tolist() == [[1, math.inf], [1, 2], [math.inf] * 2] and valid.sum(1).tolist() == [1, 2, 0]
    assert queues.sizes.tolist() == [2, 1, 3]


@pytest.mark.slow_if_interpreted
def test_a_max_heap_raises_priorities_and_keeps_its_direction(target):
    heap = BucketHeap(2, device=target.device, largest=True)
    heap.update([5, 6, 7, 7, 8], [1.0, 2.0, 3.0, 0.0, 9.0])
    heap.update([5, 6], [3.0, 1.0])
    heap.assign(8, -1.0)
    assert heap.get([6, 9])[0].tolist() == [2.0, -math.inf]
    loaded = BucketHeap(device=target.device, largest=True)
    loaded.load_state_dict(heap.state_dict())
    for each in heap, loaded:
        assert [part.tolist() for part in each.extract_max(None)] == [[5, 7, 6, 8], [3.0, 3.0, 2.0, -1.0]]


def test_the_wrong_direction_is_refused_by_name():
    low = BucketHeap()
    high = pickle.loads(pickle.dumps(BucketHeap(largest=True)))
    with pytest.raises(ValueError, match="call extract_min"):
        low.extract_max()
    with pytest.raises(ValueError, match="call extract_max"):
        high.extract_min()
    for heap, other in (low, high), (high, low):
        with pytest.raises(RuntimeError, match=f"a heap with largest={other.largest}"):
            heap.load_state_dict(other.state_dict())


@each_direction
@pytest.mark.slow_if_interpreted
def test_a_queue_masks_and_prunes(target, largest):
    sign = -1 if largest else 1
    queue = PriorityQueue(device=target.device, largest=largest)
    priorities = [sign * value for value in (2.0, math.nan, 1.0, 3.0, 2.0, 0.0)]
    queue.push(priorities, {"id": list(range(6))}, mask=[True, False, True, True, True, False])
    with pytest.raises(ValueError, match="priorities has 1, mask has 2"):
        queue.push([1.0], {"id": [9]}, mask=[True, True])
    with pytest.raises(ValueError, match="NaN"):
        queue.prune(math.nan)
    queue.prune(sign * 2)
    assert len(queue) == 3 and queue.peek(None)[1]["id"].tolist() == [2, 0, 4]
    queue.prune(0)
    assert queue.pop()[1]["id"].tolist() == []


def bounded_step(heap, queues, keys, bound):
    heap.update(keys, keys.float())
    queues.push(keys.float()[None])
    return heap.extract_padded(4, bound=bound)[2].sum(), queues.pop(4, bound=bound)[2].sum()


def new_fixed_containers(device, validate):
    heap = BucketHeap(4, device=device, largest=True, num_keys=9, capturable=True, validate=validate)
    queues = BatchedQueue(1, 4, device=device, largest=True, validate=validate)
    queues.push(torch.zeros(1, 0, device=device))
    return heap, queues


@pytest.mark.parametrize("validate", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("as_given", [pytest.param(float, marks=pytest.mark.slow), torch.tensor])
@pytest.mark.slow_if_interpreted
def test_a_bound_is_an_input_of_a_compiled_step(target, validate, as_given):
    target.skip_if_pretend()
    torch.compiler.reset()
    compiled = torch.compile(bounded_step, backend="aot_eager", fullgraph=True)
    containers = new_fixed_containers(target.device, validate)
    keys = torch.arange(4, device=target.device)
    bounded_step(*containers, keys, 0.0)
    for step, bound in enumerate([2.5, 1.5, 0.5, 3.5]):
        containers[1].clear()
        with torch.compiler.set_stance("default" if step < 2 else "fail_on_recompile"):
            assert list(compiled(*containers, keys, as_given(bound))) == [int(4 - bound)] * 2


def test_a_bound_on_the_device_is_read_at_each_replay(gpu):
    containers = new_fixed_containers(gpu, validate=False)
    keys = torch.arange(4, device=gpu)
    bound = torch.zeros((), device=gpu)
    bounded_step(*containers, keys, bound)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph, stream=torch.cuda.Stream()):
        counts = bounded_step(*containers, keys, bound)
    for value in 2.5, 0.5, 3.5:
        containers[1].clear()
        bound.fill_(value)
        graph.replay()
        assert [int(count) for count in counts] == [int(4 - value)] * 2
