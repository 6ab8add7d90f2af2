import collections
import copy
import warnings

import pytest
import torch

from torchpq import BatchedQueue, BucketHeap, PriorityQueue


@pytest.mark.parametrize("largest, dtype", [(False, torch.float32), (True, torch.int64)], ids=str)
def test_equals_a_stable_sort_and_gives_memory_back(target, largest, dtype):
    queue, held, n = PriorityQueue(dtype, target.device, largest=largest, batch_size=256), [], target.size(250, 4)
    for step in range(target.size(30, 3)):
        priorities, ids = torch.randint(-3, 3, (n,)), torch.arange(step * n, step * n + n, device=target.device)
        queue.push(priorities.tolist(), {"id": ids, "more": (ids[:, None].repeat(1, 2).half(),)})
        held = sorted(
            held + list(zip(priorities.tolist(), ids.tolist(), strict=True)), key=lambda row: row[0], reverse=largest
        )
        assert queue.peek(2)[1]["id"].tolist() == [row[1] for row in held[:2]]
        popped, payload = queue.pop(n - 2)
        assert list(zip(popped.tolist(), payload["id"].tolist(), strict=True)) == held[: n - 2]
        assert torch.equal(payload["more"][0][:, 1], payload["id"].half())
        held = held[n - 2 :]
        assert len(queue) == len(held) and queue._store.capacity < 2500


@pytest.mark.parametrize(
    "priorities, payload, cause",
    [
        ([1, 2], [[1, 1]], "lengths differ"),
        ([1], [[1]], "shape"),
        ([1], ([[1, 1]],), "form"),
        ([torch.nan], [[1, 1]], "NaN"),
    ],
)
def test_bad_input_changes_nothing(priorities, payload, cause):
    queue = PriorityQueue()
    queue.push(5, [7, 8])
    with pytest.raises(ValueError, match=cause):
        queue.push(priorities, payload)
    assert [part.tolist() for part in queue.pop(9)] == [[5], [[7, 8]]]


def test_truncate_keeps_the_best_and_their_order(target):
    queue, n = PriorityQueue(device=target.device, largest=True), target.size(3000, 20)
    priorities = torch.randint(5, (n,), device=target.device).float()
    queue.push(priorities, torch.arange(n, device=target.device))
    queue.truncate(n + 1)
    assert len(queue) == n
    queue.truncate(n // 3)
    queue.push(3, n)
    kept = [*priorities.argsort(descending=True, stable=True)[: n // 3].tolist(), n]
    assert queue.pop(n)[1].tolist() == sorted(kept, key=[*priorities.tolist(), 3].__getitem__, reverse=True)
    queue.truncate(0)
    assert queue.pop()[1].shape == (0,)


Step = collections.namedtuple("Step", "token more")


def test_a_payload_keeps_its_types():
    local = collections.namedtuple("Local", "value")
    payload = Step([7], collections.OrderedDict(top=torch.ones(1, 3).topk(2), local=local([8])))
    queue, loaded = PriorityQueue(), PriorityQueue()
    queue.push([1.0], payload)
    loaded.load_state_dict(queue.state_dict())
    for either in copy.deepcopy(queue), loaded, queue:
        step = either.pop()[1]
        assert (type(step), type(step.more), type(step.more["top"])) == (
            Step,
            type(payload.more),
            torch.return_types.topk,
        )
        assert (step.token.tolist(), step.more["local"].value.tolist()) == ([7], [8])


@pytest.mark.parametrize("priority", [1_700_000_050, 1_700_000_050.0, 1e40, torch.tensor(2**24 + 1)], ids=str)
def test_priorities_that_round_together_are_warned_of(priority):
    calls = (
        lambda p: BucketHeap().update(1, p),
        lambda p: PriorityQueue().push(p),
        lambda p: BatchedQueue(1, 1).push([[p]]),
    )
    for call in calls:
        with pytest.warns(UserWarning, match="dtype=torch"):
            call(priority)
        with warnings.catch_warnings(action="error"):
            call(0.1)
            call(2**30)


def test_a_list_is_taken_for_rows_and_payloads_are_detached():
    queue = PriorityQueue()
    queue.push([2.0, 1.0], [torch.tensor([10, 11]), torch.tensor([20, 21])])
    assert queue.pop()[1].tolist() == [[20, 21]]
    queue.clear()
    queue.push([1.0], torch.ones(1, requires_grad=True))
    assert not queue.pop()[1].requires_grad


@pytest.mark.parametrize(
    "parts",
    [
        [torch.ones(2), torch.ones(2, 3)],
        [torch.ones(2)] * 3,
        [torch.ones(2, requires_grad=True)] * 2,
        [torch.ones(2).bfloat16()] * 2,
        [torch.ones(2).numpy(), {"id": torch.ones(2)}],
    ],
)
def test_a_list_that_makes_no_rows_gets_advice(parts):
    for queue, priorities in (PriorityQueue(), [2, 1]), (BatchedQueue(2, 1), [[2], [1]]):
        with pytest.raises((ValueError, TypeError), match="for several tensors, pass a tuple"):
            queue.push(priorities, parts)
    queue = PriorityQueue()
    queue.push([2, 1], tuple(parts))
    assert len(queue.pop()[1]) == len(parts)


@pytest.mark.parametrize("batch", [(), (2,)], ids=["queue", "batched"])
def test_an_empty_first_push_gives_a_form_that_the_next_push_may_replace(batch):
    def new_queue():
        return BatchedQueue(*batch, 4) if batch else PriorityQueue()

    queue = new_queue()
    nothing = torch.zeros(*batch, 0)
    queue.push(nothing, (nothing, torch.zeros(*batch, 0, 3).long()))
    loaded = new_queue()
    loaded.load_state_dict(queue.state_dict())
    for either in copy.deepcopy(queue), loaded, queue:
        first, second = either.pop(0 if batch else 4)[1]
        assert (first.shape, second.shape, second.dtype) == ((*batch, 0), (*batch, 0, 3), torch.int64)
        either.push(nothing)
        either.push(torch.ones(*batch, 1), {"id": torch.full((*batch, 1), 7)})
        with pytest.raises(ValueError, match="form"):
            either.push(nothing, (nothing, nothing))
        assert (either.pop()[1]["id"] == 7).all()


@pytest.mark.parametrize("largest", [False, True])
@pytest.mark.parametrize("dtype", [torch.int32, torch.int64], ids=str)
def test_pruning_by_every_bound_near_the_limits_of_integers(dtype, largest):
    limits = torch.iinfo(dtype)
    priorities = sorted([limits.min, 0, limits.max], reverse=largest)
    for bound in -torch.inf, -1e30, limits.min, -0.5, 0, 0.5, limits.max, 1e30, torch.inf:
        queue = PriorityQueue(dtype, largest=largest)
        queue.push(priorities)
        queue.prune(bound)
        assert queue.pop(3)[0].tolist() == [p for p in priorities if (p >= bound if largest else p <= bound)]


def test_rows_are_compacted_before_their_indices_overflow(monkeypatch):
    monkeypatch.setattr("torchpq.queue.priority_queue._MAX_INDEX", 4)
    queue = PriorityQueue()
    queue.push([1.0, 9.0, 1.0, 9.0, 1.0], [0, 1, 2, 3, 4])
    queue.pop(3)
    queue.push(9.0, 5)
    assert queue._store.n_used == 3
    assert queue.pop(None)[1].tolist() == [1, 3, 5]
