"""The ways in which the Triton heap orders a batch without a sort: on a short level, and by direct addressing."""

import pytest
import torch

from torchpq import BucketHeap, PriorityQueue
from torchpq.check.compare import expect, moved
from torchpq_kernels import gpu_policy
from twins import Twins

pytestmark = pytest.mark.usefixtures("on_streams")
WRITES = ["update", "assign", "delete"]
LARGEST_BATCH = 1092  # whose top level is short, and then holds all the signals that such a level can


def draw(values, n, dtype):
    return torch.tensor(values, dtype=dtype)[torch.randint(len(values), (n,))]


def list_extremes(dtype):
    if dtype.is_floating_point:
        return [-torch.inf, -1.0, 0.0, torch.inf]
    return [torch.iinfo(dtype).min, -1, 0, torch.iinfo(dtype).max]


def has_short_top(heap):
    engine = heap._store.engine
    levels = engine._levels if heap.capturable else engine.levels
    return type(levels.levels[0]).__name__ == "ShortLevel"


@pytest.mark.parametrize("dtype", [torch.int32, torch.float64], ids=str)
def test_extreme_keys_and_priorities_that_repeat_within_and_across_programs(target, dtype):
    both = Twins(target, 12, dtype)
    both.write("update", torch.arange(150), draw(list_extremes(dtype), 150, dtype))
    keys = [*list_extremes(torch.int64), 5, 6, 2**32 + 5]
    for name in WRITES * target.size(20, 1):
        both.write(name, draw(keys, 12, torch.int64), draw(list_extremes(dtype), 12, dtype), torch.rand(12) < 0.8)
        both.call("get", torch.tensor(keys))
        both.call("extract_padded", 5, bound=-1)
    assert has_short_top(both.heap)
    both.call("items")


@pytest.mark.parametrize("name", WRITES)
def test_a_resolve_takes_a_repeated_key_once(target, name):
    both = Twins(target, 1, num_keys=60)
    both.write("update", torch.arange(60), torch.arange(60.0))
    both.write(name, torch.tensor([50, 50, 50]), torch.tensor([41.5, 40.5, 70.0]))
    assert has_short_top(both.heap)
    both.call("items")


def test_a_bound_that_no_priority_can_meet_leaves_the_level_whole(target):
    both = Twins(target, 2, torch.int32, num_keys=60)
    both.write("update", torch.arange(6), torch.full((6,), -(2**31), dtype=torch.int32))
    both.call("extract_padded", 2, bound=-torch.inf)
    both.call("extract_padded", 6)


@pytest.mark.parametrize("capturable", [False, True])
@pytest.mark.parametrize("priorities", ["equal", "ascending", "random"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.int64], ids=str)
def test_a_level_that_is_full(target, dtype, priorities, capturable):
    """Its packed counts and its bitmaps are then at their limits. Ties make a Resolve leave as much as it may."""
    target.skip_if_interpreted()
    width = 3 * LARGEST_BATCH
    n_keys = 20 * width
    keys = torch.randperm(n_keys)
    values = {"equal": 0 * keys, "ascending": keys, "random": torch.randint(99, (n_keys,))}[priorities].to(dtype)
    both = Twins(target, LARGEST_BATCH, dtype, num_keys=n_keys, capturable=capturable)
    for rows in torch.arange(5 * width // 2).split([width, width // 2, width]):
        both.write("update", keys[rows], values[rows])
    assert has_short_top(both.heap) and not has_short_top(Twins(target, 2000, dtype, num_keys=n_keys).heap)
    both.call("extract_padded", width)
    both.call("items")


@pytest.mark.parametrize("largest", [False, True])
@pytest.mark.parametrize("name", WRITES)
def test_a_dense_batch_needs_no_sort(target, name, largest, monkeypatch):
    monkeypatch.setattr(gpu_policy, "MIN_DIRECT_UPDATE", 1)
    monkeypatch.setattr(gpu_policy, "MIN_TORCH_SORT_UPDATE", 1)
    monkeypatch.setattr("torchpq_kernels.gpu.heap.level.sort_with_torch", None)
    n = target.size(5000, 40)
    both = Twins(target, 1, torch.int32, num_keys=n, largest=largest)
    for each in "update", name:
        both.write(each, torch.randint(n, (n,)), draw(list_extremes(torch.int32), n, torch.int32), torch.rand(n) < 0.8)
    both.call("items")


@pytest.mark.parametrize("way", ["short", "direct", "sorted as 32 bits"])
def test_keys_out_of_range_are_skipped_without_validation(target, way, monkeypatch):
    monkeypatch.setattr(gpu_policy, "MIN_DIRECT_UPDATE", 1 if way == "direct" else 99)
    monkeypatch.setattr(gpu_policy, "MAX_KEYS_PER_DIRECT_ROW", 99)
    monkeypatch.setattr(gpu_policy, "MIN_TORCH_SORT_UPDATE", 1)
    heap = BucketHeap(2 if way == "short" else 1, device=target.device, num_keys=60, validate=False)
    heap.update([7, 2**32 + 7, -1, 60, 7 - 2**32, 59], [5.0, 1.0, 1.0, 1.0, 1.0, 6.0])
    assert [part.tolist() for part in heap.items()] == [[7, 59], [5, 6]]


def test_a_queue_without_validation_puts_nan_last(target):
    queue = PriorityQueue(device=target.device, validate=False)
    queue.push([torch.nan, 2.0, torch.inf], [0, 1, 2])
    assert queue.pop(3)[1].tolist() == [1, 2, 0]


@pytest.mark.parametrize("batch_size", [2, 4000], ids=["short", "last"])
def test_a_queue_appends_to_its_top_level(target, batch_size):
    priorities = torch.randint(9, (target.size(2000, 300),)).float()
    queue = PriorityQueue(device=target.device, batch_size=batch_size)
    for rows in torch.arange(len(priorities)).split([len(priorities) - 4, 2, 2]):
        queue.push(*moved((priorities[rows], rows), target.device))
    assert queue.pop(None)[1].tolist() == priorities.argsort(stable=True).tolist()


def test_a_queue_without_validation_never_waits_as_it_grows_and_is_compacted(target, gpusim, monkeypatch):
    monkeypatch.setattr(gpu_policy, "BLIND_GROWTH_BATCHES", 1)
    priorities = torch.randint(50, (40, 100)).float()
    ids = torch.arange(4000).view(40, 100)
    on_device = moved((priorities, ids), target.device)

    def run(queue, *rows):
        popped = []
        for step, batch in enumerate(zip(*rows, strict=True)):
            queue.push(*batch)
            popped.append(queue.pop(30 if step < 20 else 170))
        return popped

    queue = PriorityQueue(device=target.device, batch_size=64, validate=False)
    with gpusim.watch() as counts:
        found = run(queue, *on_device)
    assert counts.host_syncs == 0 and counts.kernel_launches["short_extract_kernel"] > 0
    expect(found, run(PriorityQueue(backend="cpu"), priorities, ids), "the pops")
