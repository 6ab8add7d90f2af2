"""What the host knows of a Triton heap's size, which stays on the device."""

import pytest
import torch

from torchpq import BucketHeap
from torchpq_kernels import gpu_policy
from twins import Twins

pytestmark = pytest.mark.usefixtures("on_streams")


@pytest.mark.parametrize("capturable", [False, True])
def test_the_length_counts_no_gaps(target, capturable):
    both = Twins(target, 8, num_keys=8, capturable=capturable)
    both.write("update", torch.arange(6), torch.arange(6.0))
    both.call("extract_padded", 2)
    both.call("__len__")


def test_a_heap_whose_keys_repeat_stops_growing(target, monkeypatch):
    monkeypatch.setattr(gpu_policy, "BLIND_GROWTH_BATCHES", 1)
    heap = BucketHeap(8, device=target.device)
    first_capacity = heap._store.engine.levels.capacity
    for _ in range(first_capacity // 4):
        heap.update(list(range(8)), 1.0)
    assert heap._store.engine.levels.capacity == first_capacity


def test_a_bound_holds_while_the_host_knows_the_size(target):
    both = Twins(target, 4)
    both.write("update", torch.arange(6), torch.arange(6.0))
    both.call("__len__")
    both.call("extract_min", 4, bound=1)
    both.call("__len__")
