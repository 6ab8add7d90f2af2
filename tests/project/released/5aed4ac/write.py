"""Wrote the checkpoint and the pickles beside it, run from here with that release and `tests/project` on the path."""

import pickle
from pathlib import Path

import torch

import torchpq
from stored_payloads import Beam, Step, new_model

model = new_model()
model.heap.update([5, -8, 2**62], [9.0, 2.0, 1.0])
model.dense.update([3, 0], [1.0, 1.0])
model.queue.push([1, 3, 3], Beam(torch.tensor([10, 11, 12]), {"last": Step(torch.eye(3).half(), torch.arange(3) > 0)}))
model.queues.push([[3.0, 1.0, 2.0], [5.0, 4.0, 6.0]], Step(torch.arange(6).view(2, 3), torch.ones(2, 3, 2)))
model.queues.push([[9.0], [0.5]], Step([[6], [7]], torch.zeros(2, 1, 2)), mask=[[False], [True]])
model.queues.pop(1)
model.tops.push([2.0, 1.0], torch.tensor([[1.0, 7.0], [4.0, 3.0]]).topk(1))
torch.save(model.state_dict(), "checkpoint.pt")

graph = torchpq.Graph([[0, 1, 0], [1, 2, 2]], [[2.0, 5.0, 9.0], [2.0, 5.0, 3.0]], num_nodes=4)
objects = {
    "model": model,
    "graph": graph,
    "paths": torchpq.sssp(graph, 0, predecessors=True),
    "nearest": torchpq.sssp([[0, 3], [1, 2]], [0, 3], nearest=True),
    "result": torchpq.beam_search(
        torch.tensor(2),
        lambda n: (torch.stack([2 * n, n + 1], 1), torch.ones(len(n), 2)),
        lambda n: n == 10,
        torch.zeros_like,
    ),
}
torch.save(objects, "objects.pt")
Path("objects.pickle").write_bytes(pickle.dumps(objects))
