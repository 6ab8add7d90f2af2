import copy
import io
import pickle
from pathlib import Path

import pytest
import torch

from torchpq import BucketHeap, PriorityQueue, ops, sssp


def model(device="cpu", batch_size=2, backend=None):
    options = {"dtype": torch.float64, "device": device, "batch_size": batch_size, "backend": backend}
    return torch.nn.ModuleDict({"heap": BucketHeap(**options), "queue": PriorityQueue(**options, largest=True)})


def filled(device="cpu"):
    result = model(device)
    for i in range(5):  # ends in mid-schedule
        result.heap.update([2**62 - i, i], [0.1 + i, 1e300])
        result.queue.push([0.1 * (i % 2)], {"id": [i], 7: ([[True, False]],)})
    result.heap.delete(0)
    return result


def contents(module):
    priorities, payload = module.queue.peek(99)
    return [part.tolist() for part in (*module.heap.items(), priorities, payload["id"], payload[7][0])]


EXPECTED = [
    [2**62 - i for i in range(5)] + [1, 2, 3, 4],
    [0.1 + i for i in range(5)] + [1e300] * 4,
    [0.1, 0.1, 0, 0, 0],
    [1, 3, 0, 2, 4],
    [[True, False]] * 5,
]


@pytest.mark.slow_if_interpreted
def test_contents_survive(target):
    with torch.inference_mode():
        original = filled(target.device)
    file, other = io.BytesIO(), model(batch_size=64, backend="cpu")
    torch.save(original.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for module in other, copy.deepcopy(original), pickle.loads(pickle.dumps(original)), original.half().to("cpu"):
        assert contents(module) == EXPECTED
    original.queue.push([9], {7: ([[True, True]],), "id": [9]})
    assert original.queue.pop()[1]["id"].tolist() == [9]


def test_the_saved_checkpoint_opens(target):
    module = model(target.device)
    module.load_state_dict(
        torch.load(Path(__file__).parents[1] / "project/released/3512e44/checkpoint.pt", weights_only=True)
    )
    assert contents(module) == EXPECTED


@pytest.mark.parametrize(
    "name, value, cause",
    [("version", torch.tensor(2), "newer release"), ("keys", torch.tensor([2]), "checksum"), ("keys", None, "damaged")],
)
def test_a_bad_checkpoint_is_refused(name, value, cause):
    heap, other = BucketHeap(), BucketHeap()
    heap.update(5, 5.0)
    other.update(1, 1.0)
    with pytest.raises(RuntimeError, match=cause):
        heap.load_state_dict(other.state_dict() | {name: value})
    with pytest.raises(RuntimeError, match="cannot hold"):
        heap.load_state_dict(BucketHeap(dtype=torch.float64).state_dict())
    assert heap.items()[0].tolist() == [5]


@pytest.mark.slow
def test_compiled_code_gives_the_eager_answer():
    heap, edges = BucketHeap(), torch.tensor([[0, 1, 0], [1, 2, 2]])

    def forward(x):
        heap.update(torch.arange(3), x.sin())
        return heap.extract_min(3)[1] * sssp(edges, 0, edge_weight=x.exp()).distances

    def whole(x):
        return ops.merge(x, x + 1, x, x + 2)[1] * ops.select_kth(x, 2)

    x = torch.tensor([0.1, 0.2, 3.0], requires_grad=True)
    compiled, eager = torch.compile(forward, backend="aot_eager")(x), forward(x)
    assert torch.equal(compiled, eager)
    assert torch.equal(*(torch.autograd.grad(y.sum(), x)[0] for y in (compiled, eager)))
    assert torch.equal(torch.compile(whole, backend="aot_eager", fullgraph=True)(x.detach()), whole(x.detach()))
