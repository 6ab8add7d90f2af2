"""Ordinary input in unusual forms: it gives the right value, or an error with advice that works."""

import collections
import copy
import pickle
import warnings
from math import inf

import numpy as np
import pytest
import torch

from torchpq import BatchedQueue, BucketHeap, PriorityQueue, grid_distances


class Heap(BucketHeap):
    """The calls of a queue, so that one test serves all three containers."""

    def push(self, priorities, ids):
        self.update(ids, priorities)

    def pop(self, k=1, **options):
        return self.extract_min(k, **options)[::-1]


class Row(BatchedQueue):
    def __init__(self, *args, **options):
        super().__init__(1, 9, *args, **options)

    def push(self, priorities, payload):
        super().push(priorities, payload, index=[0] * len(priorities))

    def pop(self, k=1, **options):
        priorities, payload, valid = super().pop(k, **options)
        n = int(valid.sum())
        return priorities[0, :n], torch.utils._pytree.tree_map(lambda rows: rows[0, :n], payload)


QUEUES = [PriorityQueue, Row]
CONTAINERS = [Heap, *QUEUES]
DTYPES = "bool uint16 uint32 uint64 float16 bfloat16 float8_e4m3fn float8_e5m2 complex64 complex128"


def as_bytes(tensor):
    return tensor.cpu().contiguous().view(torch.uint8).tolist()


@pytest.mark.parametrize("dtype", [getattr(torch, name) for name in DTYPES.split()], ids=str)
@pytest.mark.parametrize("kind", QUEUES)
def test_any_dense_dtype_comes_back_as_it_went_in(target, kind, dtype):
    if dtype != torch.uint16:
        target.skip_if_interpreted()
    rows = torch.randint(2 if dtype == torch.bool else 256, (3, 2 * dtype.itemsize), dtype=torch.uint8).view(dtype)
    queue = kind(device=target.device)
    queue.push([3.0, 1.0, 2.0], rows.to(target.device))
    queue.prune(2)
    loaded = kind(device=target.device)
    loaded.load_state_dict(queue.state_dict())
    for either in queue, loaded:
        popped = either.pop(3)[1]
        assert popped.dtype == dtype and as_bytes(popped) == as_bytes(rows[1:])


@pytest.mark.parametrize("dtype", [np.uint16, np.uint64, np.complex64])
@pytest.mark.parametrize("kind", QUEUES)
def test_an_array_keeps_its_dtype(kind, dtype):
    queue = kind()
    queue.push([2.0, 1.0], np.array([7, 2**16 - 1], dtype))
    popped = queue.pop(2)[1].numpy()
    assert popped.dtype == dtype and popped.tolist() == [2**16 - 1, 7]


def test_int64_rows_take_numpys_unsigned_integers_and_a_mask_takes_any_dtype():
    queue = PriorityQueue()
    queue.push([1.0, 0.0], (torch.tensor([5, 0]), torch.tensor([6, 0], dtype=torch.uint16)), [True, False])
    queue.push([2.0], (np.array([7], np.uint16), np.array([8], np.uint16)))
    assert [rows.tolist() for rows in queue.pop(2)[1]] == [[5, 7], [6, 8]]


@pytest.mark.parametrize("kind", QUEUES)
def test_a_sparse_payload_is_refused_first(kind):
    queue = kind()
    sparse = torch.eye(2).to_sparse()
    with pytest.raises(TypeError, match=r"\.to_dense\(\)"):
        queue.push([1.0, 2.0], sparse)
    queue.push([1.0, 2.0], sparse.to_dense())
    assert torch.equal(queue.pop(9)[1], torch.eye(2))


@pytest.mark.parametrize("kind", CONTAINERS)
def test_views(target, kind):
    container = kind(device=target.device)
    negated = torch.tensor([2j], device=target.device).conj().imag
    container.push(negated, torch.tensor([[7, 9]], device=target.device)[:, 0])
    container.push(np.array([5.0, 6.0])[::-1][:1], np.argsort([3, 4])[::-1][:1])
    assert [part.tolist() for part in container.pop(9, bound=-3 * negated)] == [[-2, 6], [7, 1]]


def test_views_as_deleted_keys_as_payloads_and_on_grids(target):
    heap = BucketHeap(device=target.device)
    heap.update([7, 9], [1.0, 2.0])
    heap.delete(torch.tensor([[7, 9]], device=target.device)[:, 0])
    assert heap.items()[0].tolist() == [9]
    queues = BatchedQueue(1, 1, device=target.device)
    conjugate = torch.tensor([[2j]], device=target.device).conj()
    queues.push([[1.0]], (conjugate, conjugate.imag))
    assert [rows.item() for rows in queues.pop()[1]] == [-2j, -2]
    costs = np.array([[9.0, 9.0], [1.0, 2.0]])[::-1][:1]
    assert grid_distances(costs, [[True, False]]).tolist() == [[0, 2]]


@pytest.mark.parametrize("kind", CONTAINERS)
def test_transforms_and_modes(kind):
    def push_and_pop(x):
        container.push(x.clone().add_(1), [10, 20, 30])
        return container.pop()[0] * x.sum()

    container = kind()
    assert torch.func.functionalize(push_and_pop)(torch.tensor([0.0, 1.0, 2.0])).tolist() == [3]
    assert torch.func.grad(lambda x: (container.pop()[0] * x).sum())(torch.tensor(1.0)) == 2
    with pytest.raises(RuntimeError, match="outside vmap"):
        torch.func.vmap(push_and_pop)(torch.ones(2, 3))
    with torch.device("meta"):
        copies = [copy.deepcopy(container), kind()]
        copies[1].load_state_dict(container.state_dict())
    for either in *copies, container:
        assert [part.tolist() for part in either.pop(9)] == [[3], [30]]


LOSING_DIGITS = {
    "timestamps": [86400.002, 86400.001],
    "tiny": [1e-50, 1e-300],
    "clock": [40000 + 0.001, 40000.0],
    "array": np.array([0.1, 0.1 - 1e-12]),
    "tensor": torch.tensor([0.1, 0.1 - 1e-12], dtype=torch.float64),
}


@pytest.mark.parametrize("priorities", LOSING_DIGITS.values(), ids=LOSING_DIGITS)
@pytest.mark.parametrize("kind", CONTAINERS)
def test_the_default_dtype_warns_once_of_lost_digits(kind, priorities):
    container = pickle.loads(pickle.dumps(kind()))
    with pytest.warns(UserWarning, match=r"dtype=torch\.float64.*dtype=torch\.float32") as caught:
        container.push(priorities, [1, 2])
        container.clear()
        container.push(priorities, [1, 2])
    assert len(caught) == 1 and caught[0].filename == __file__
    for dtype, order in (torch.float64, [2, 1]), (torch.float32, [1, 2]):
        with warnings.catch_warnings(action="error"):
            container = copy.deepcopy(kind(dtype=dtype))
            container.push(priorities, [1, 2])
        assert container.pop(2)[1].tolist() == order


@pytest.mark.parametrize("kind", CONTAINERS)
def test_priorities_that_keep_their_digits_pass_silently(kind):
    single = torch.rand(2)
    with warnings.catch_warnings(action="error"):
        for priorities in [0.1, 3.14159], [1e-30, inf], single, single.double(), single.tolist(), np.array([0.5, 3]):
            kind().push(priorities, [1, 2])


def test_single_masked_and_compiled_writes_follow_the_same_rule():
    with warnings.catch_warnings(action="error"):
        BucketHeap().update(1, 0.1)
        BucketHeap().update([1, 2], [0.5, 86400.002], [True, False])
        BucketHeap(validate=False).update([1], [86400.002])
        heap = BucketHeap(num_keys=2, capturable=True)
        update = torch.compile(heap.update, backend="eager", fullgraph=True)
        update(1, 0.1)
    for call in BucketHeap().update, BucketHeap().assign, update:
        with pytest.warns(UserWarning, match="86400.002 becomes 86400.0 in float32"):
            call(1, 86400.002)
    with pytest.warns(UserWarning, match="in float32"):
        BucketHeap().update(1, torch.tensor(0.1, dtype=torch.float64))


Pair = collections.namedtuple("Pair", "token score")


@pytest.mark.parametrize("kind", QUEUES)
def test_a_list_that_reads_both_ways_is_warned_of(kind):
    loaded = [torch.tensor([10, 11]), torch.tensor([0, 1])]
    for payload, first in (loaded, [10, 11]), ([Pair(1, 2), Pair(3, 4)], [1, 2]):
        queue = kind()
        with pytest.warns(UserWarning, match="pass a tuple"):
            queue.push([1.0, 2.0], payload)
        assert queue.pop()[1].tolist() == [first]
    with warnings.catch_warnings(action="error"):
        kind().push([1.0, 2.0], [torch.ones(3), torch.ones(3)])
        queue = kind()
        queue.push([1.0, 2.0], tuple(loaded))
    assert [rows.tolist() for rows in queue.pop()[1]] == [[10], [0]]


@pytest.mark.parametrize("kind", QUEUES)
def test_any_mapping_comes_back_as_a_dict(kind):
    queue = kind()
    for priority in 2, 1:
        queue.push([priority], collections.UserDict(ids=torch.tensor([[priority]]), more=collections.UserDict(a=[3])))
    payload = queue.pop(2)[1]
    assert (type(payload), type(payload["more"]), payload["ids"].tolist()) == (dict, dict, [[1], [2]])


@pytest.mark.parametrize("kind", QUEUES)
def test_rows_of_other_lengths_get_the_advice_to_pad(kind):
    queue = kind()
    queue.push([1.0], [[1, 2]])
    for priorities, rows in ([2.0], [[1, 2, 3]]), ([2.0, 3.0], [[1, 2], [1, 2, 3]]):
        with pytest.raises(ValueError, match="pad"):
            queue.push(priorities, rows)
    assert queue.pop(9)[1].tolist() == [[1, 2]]


@pytest.mark.parametrize("kind", CONTAINERS)
def test_dates_lists_of_scores_and_iteration(kind):
    dates = np.array(["2026-01-01T00:00:00.002", "2026-01-01T00:00:00.001"], "datetime64[ms]")
    container = kind(dtype=torch.int64)
    with pytest.raises(TypeError, match=r'\.astype\("int64"\).*dtype=torch\.int64'):
        container.push(dates, [1, 2])
    container.push(dates.astype("int64"), [1, 2])
    with pytest.raises(TypeError, match=r"peek\(None\)"):
        list(container)
    assert container.peek(None)[0].numel() >= 2 and container.pop(2)[1].tolist() == [2, 1]
    container = kind()
    container.push(list(torch.tensor([2.0, 1.0], requires_grad=True).bfloat16()), [1, 2])
    assert container.pop(2)[1].tolist() == [2, 1]


def test_rows_of_scores_that_differ_in_length_get_advice():
    with pytest.raises(ValueError, match="pad its rows"):
        BatchedQueue(2, 4).push([torch.zeros(2), torch.zeros(3)])


@pytest.mark.parametrize("dtype", [torch.float32, torch.int64], ids=str)
@pytest.mark.parametrize("kind", CONTAINERS)
def test_bounds_beyond_int64(kind, dtype):
    container = kind(dtype=dtype)
    container.push([-(2**63) if dtype == torch.int64 else 0, 5], [1, 2])
    assert container.pop(9, bound=-(2**63) - 1)[1].tolist() == container.pop(9, bound=-(10**400))[1].tolist() == []
    assert container.pop(9, bound=10**30)[1].tolist() == [1, 2]


def test_an_empty_mask_and_the_direction_in_a_repr():
    queues = BatchedQueue(1, 2, largest=True)
    queues.push([[]], mask=[[]])
    assert queues.sizes.tolist() == [0]
    for kind in CONTAINERS:
        assert "largest=True" in repr(kind(largest=True)) and "largest" not in repr(kind())
