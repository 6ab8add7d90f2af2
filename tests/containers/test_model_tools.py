"""Containers inside a model, under the tools that people use on models."""

import copy
import pickle

import pytest
import torch
import torch.distributed.checkpoint as distributed_checkpoint
from torch.utils.checkpoint import checkpoint

from torchpq import BatchedQueue, BucketHeap, PriorityQueue
from torchpq.distributed import ShardedBucketHeap


def new_model(n_entries=0, **options):
    model = torch.nn.ModuleDict(
        {
            "linear": torch.nn.Linear(2, 2),
            "heap": BucketHeap(**options),
            "capturable": BucketHeap(num_keys=9, capturable=True, **options),
            "queue": PriorityQueue(**options),
            "queues": BatchedQueue(1, 9, **options),
        }
    )
    if n_entries:
        ids = torch.arange(n_entries)
        model.heap.update(ids, ids)
        model.capturable.update(ids, ids)
        model.queue.push(ids, ids)
        model.queues.push(ids[None], ids[None])
    return model


def list_sizes(model):
    return [len(model.heap), len(model.capturable), len(model.queue), int(model.queues.sizes)]


def test_a_moving_average_in_place():
    model = new_model(5, persistent=False)
    average = new_model(2, persistent=False)
    assert list(model.state_dict()) == ["linear.weight", "linear.bias"]
    for averaged, value in zip(average.state_dict().values(), model.state_dict().values(), strict=True):
        averaged.lerp_(value, 1)
    assert torch.equal(average.linear.weight, model.linear.weight) and list_sizes(average) == [2] * 4


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_distributed_checkpoint(tmp_path):
    model = new_model(5, persistent=False)
    other = new_model(2, persistent=False)
    distributed_checkpoint.save({"model": model}, checkpoint_id=tmp_path)
    distributed_checkpoint.load({"model": other}, checkpoint_id=tmp_path)
    assert torch.equal(other.linear.weight, model.linear.weight) and list_sizes(other) == [2] * 4


def test_a_model_that_is_built_on_the_meta_device():
    """As `from_pretrained` of transformers builds and loads it."""
    with torch.device("meta"):
        model = new_model(persistent=False)
    for name, value in new_model(5, persistent=False).state_dict().items():
        assert model.get_parameter(name).shape == value.shape
    model.load_state_dict(new_model(5, persistent=False).state_dict(), assign=True)
    model.heap.update([1], model.linear.bias[:1])
    model.capturable.update(1, 1.0)
    model.queue.push([1.0], [1])
    model.queues.push([[1.0]], [[1]])
    assert list_sizes(model) == [1] * 4


def test_contents_that_are_not_persistent_behave_as_such_a_buffer():
    model = new_model(2, persistent=False)
    for other in copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
        assert list_sizes(other) == [2] * 4 and len(other.state_dict()) == 2
    saved = new_model(5).state_dict()
    assert len(model.load_state_dict(saved, strict=False).unexpected_keys) == len(saved) - 2
    assert list_sizes(model) == [2] * 4


def test_a_sharded_heap_that_is_not_persistent(lone_rank):
    lone_rank("cpu:gloo")
    heap = ShardedBucketHeap(persistent=False)
    heap.update(1, 1.0)
    heap.load_state_dict(heap.state_dict())
    assert not heap.state_dict() and len(heap) == 1


def test_activation_checkpointing_repeats_a_pop_unless_it_is_outside():
    """As the manual says."""
    heap = new_model(5).heap
    w = torch.ones(1, requires_grad=True)
    checkpoint(lambda w: w * heap.extract_min()[1], w, use_reentrant=False).backward()
    assert len(heap) == 3
    w.grad = None
    checkpoint(torch.mul, w, heap.extract_min()[1], use_reentrant=False).backward()
    assert len(heap) == 2 and w.grad == 2


def pop_in_worker(models):
    models[0].heap.extract_min()
    models[0].queues.pop()
    return list_sizes(models[0])


def test_another_process_gets_a_copy():
    """As the manual says."""
    model = new_model(5).share_memory()
    loader = torch.utils.data.DataLoader([model], num_workers=1, collate_fn=pop_in_worker)
    assert list(loader) == [[4, 5, 5, 4]] and list_sizes(model) == [5] * 4
