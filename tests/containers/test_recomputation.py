"""A compiled backward pass never repeats a read of a container: it gives the eager gradient, or it raises."""

import contextlib

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from torchpq import BatchedQueue, BucketHeap

WIDTH = 4
KEYS = torch.arange(WIDTH)


class Containers:
    def __init__(self):
        self.heap = BucketHeap(2, num_keys=9, capturable=True)
        self.heap.update(KEYS, KEYS + 1.0)
        self.queues = BatchedQueue(2, WIDTH)
        self.queues.push(torch.arange(1.0, 11).view(2, 5), torch.arange(30.0).view(2, 5, 3))

    def change(self):
        """Afterwards, every read gives another result."""
        self.heap.clear()
        self.heap.update(KEYS[:1] + 2, -7.0)
        self.queues.clear()
        self.queues.push(torch.full((2, 1), -5.0), torch.full((2, 1, 3), 99.0))


READS = {
    "get": lambda both: both.heap.get(KEYS),
    "extract_padded": lambda both: both.heap.extract_padded(2),
    "peek": lambda both: both.queues.peek(2),
    "pop": lambda both: both.queues.pop(2),
    "sizes": lambda both: [both.queues.sizes],
    "dropped": lambda both: [both.queues.dropped],
}
SETTINGS = {
    "default": {},
    "half the memory": {"activation_memory_budget": 0.5},
    "little memory": {"activation_memory_budget": 0.001},
    "aggressive": {"aggressive_recomputation": True},
    "no allowlist": {"ban_recompute_not_in_allowlist": False, "ban_recompute_materialized_backward": False},
}
COMPILERS = ["aot_eager_decomp_partition", pytest.param("inductor", marks=pytest.mark.slow)]


def read_all(both):
    return [read(both) for read in READS.values()]


def find_gradients(reads, compiler=None, region=contextlib.nullcontext):
    """Each result of the reads has its own row of the gradient. The contents change before the backward pass."""

    def step(both, weights):
        with region():
            parts = [part for results in reads(both) for part in results]
            return sum((part[..., None] * weights[i]).sin().sum() for i, part in enumerate(parts))

    torch.compiler.reset()
    both = Containers()
    weights = torch.linspace(0.1, 1, 13 * 8).view(13, 8).requires_grad_()
    loss = (torch.compile(step, backend=compiler, fullgraph=True) if compiler else step)(both, weights)
    both.change()
    return torch.autograd.grad(loss, weights)


@pytest.mark.parametrize("compiler", COMPILERS)
@pytest.mark.parametrize("setting", SETTINGS)
def test_every_read_has_the_eager_gradient(setting, compiler):
    with torch._functorch.config.patch(SETTINGS[setting]):
        torch.testing.assert_close(find_gradients(read_all, compiler), find_gradients(read_all))


def in_a_region():
    return torch.autograd.graph.region_activation_memory_budget(0.001)


def test_the_budget_of_a_region():
    torch.testing.assert_close(find_gradients(read_all, COMPILERS[0], in_a_region), find_gradients(read_all))


@pytest.mark.slow
def test_inductor_takes_a_region_only_if_no_buffer_may_change():
    def reads(both):
        return [READS[name](both) for name in ("get", "sizes", "dropped")]

    torch.testing.assert_close(find_gradients(reads, "inductor", in_a_region), find_gradients(reads))
    with pytest.raises(RuntimeError, match="must cover the entire forward"):
        find_gradients(read_all, "inductor", in_a_region)


@pytest.mark.parametrize("compiler", COMPILERS)
@pytest.mark.parametrize("read", READS)
def test_a_budget_of_zero_is_refused(read, compiler):
    """Autograd refuses first if it has seen the buffers change."""
    refused = pytest.raises(RuntimeError, match=r"outside the compiled function|modified by an inplace operation")
    with torch._functorch.config.patch(activation_memory_budget=0), refused:
        find_gradients(lambda both: [READS[read](both)], compiler)


def test_the_advice_gives_the_eager_gradient():
    outside = read_all(Containers())
    with torch._functorch.config.patch(activation_memory_budget=0):
        found = find_gradients(lambda both: outside, "aot_eager_decomp_partition")
    torch.testing.assert_close(found, find_gradients(read_all))


def test_a_compiled_checkpoint_of_a_read_is_refused():
    def reads(both):
        return [checkpoint(READS["get"], both, use_reentrant=False)]

    with pytest.raises(RuntimeError, match="checkpoint"):
        find_gradients(reads, "aot_eager_decomp_partition")
