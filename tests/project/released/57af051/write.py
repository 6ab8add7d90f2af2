"""Wrote the checkpoint and the pickles beside it, run from here with that release and `tests/project` on the path."""

import pickle
from pathlib import Path

import torch

from stored_payloads import new_max_model

model = new_max_model()
model.heap.update([7, -1, 5], [3, 2, 1])
model.scratch.update(4, 0.5)
model.queue.push([], {"id": torch.zeros(0, 2)})
for ids in torch.arange(9000).flip(0).split(500):  # the queue overflows, so some entries are in its side ring
    model.queues.push(ids[None], ids[None].to(torch.uint8))
torch.save(model.state_dict(), "checkpoint.pt")
torch.save({"model": model}, "objects.pt")
Path("objects.pickle").write_bytes(pickle.dumps({"model": model}))
