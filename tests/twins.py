"""A heap beside its twin on the cpu backend."""

from torchpq import BucketHeap
from torchpq.check.compare import expect, moved


class Twins:
    """Makes each call on the target and on the cpu backend, and compares the results."""

    def __init__(self, target, *args, **options):
        self.heap = BucketHeap(*args, device=target.device, **options)
        self.twin = BucketHeap(*args, backend="cpu", **options)

    def call(self, name, *args, **options):
        found = getattr(self.heap, name)(*moved(args, self.heap.device), **options)
        expect(found, getattr(self.twin, name)(*args, **options), name)

    def write(self, name, keys, priorities, mask=None):
        self.call(name, keys, *([] if name == "delete" else [priorities]), mask)
