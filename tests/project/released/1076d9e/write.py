"""Wrote the checkpoint and the pickles beside it, run from here with that release and `tests/project` on the path."""

import pickle
from pathlib import Path

import torch

import torchpq
from stored_payloads import new_capturable_model
from torchpq.transforms import AddDistances

model = new_capturable_model()
model.heap.update([3, 0, 2], [1.0, 1.0, 0.5])
model.heap.delete(2)
model.queues.push([[3, 1, 2], [5, 4, 6]], {"id": torch.arange(6).view(2, 3)})
model.queues.prune([3, 6])
model.queue.push([2.0, 1.0], torch.tensor([20, 10]))
torch.save(model.state_dict(), "checkpoint.pt")

named = torchpq.Graph([[0, 1], [1, 2]], [2, 5])
named.names = ["Bern", None, "Chur"]
chain = torch.arange(2**18).flip(0)  # so large that a near target is searched in a subgraph
objects = {
    "model": model,
    "named": named,
    "local": torchpq.sssp(torch.stack([chain[:-1], chain[1:]]), 1000, targets=[997], predecessors=True),
    "transform": AddDistances(max_edges=2, fill=-1),
    "result": torchpq.best_first_search(
        torch.tensor(2),
        lambda n: (torch.stack([2 * n, n + 1], 1), torch.ones(len(n), 2)),
        lambda n: n == 10,
        cutoff=2,
    ),
}
torch.save(objects, "objects.pt")
Path("objects.pickle").write_bytes(pickle.dumps(objects))
