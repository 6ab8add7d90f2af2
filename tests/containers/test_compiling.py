"""Containers under `torch.compile` and `torch.export`: the same results and gradients as in eager code."""

import copy

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch._dynamo.testing import CompileCounterWithBackend

from torchpq import BatchedQueue, BucketHeap, ops

N_KEYS = 12
N_QUEUES = 2
WIDTH = 4


def new_heap(**options):
    heap = BucketHeap(2, num_keys=N_KEYS, capturable=True, **options)
    heap.update(range(0, N_KEYS, 2), range(N_KEYS // 2))
    return heap


def new_queues(dtype=torch.float32, row=(16,), **options):
    queues = BatchedQueue(N_QUEUES, WIDTH, dtype, **options)
    queues.push(torch.arange(WIDTH).repeat(N_QUEUES, 1), torch.ones(N_QUEUES, WIDTH, *row))
    return queues


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


@pytest.mark.parametrize("compiler", ["aot_eager_decomp_partition", pytest.param("inductor", marks=pytest.mark.slow)])
def test_backward_does_not_read_overwritten_payloads(compiler):
    def step(w):
        _, popped, _ = queues.pop(WIDTH)
        queues.push(torch.zeros(N_QUEUES, WIDTH), torch.full_like(popped, 1000))
        return (popped * w).sum()

    queues = new_queues()
    w = torch.ones(16, requires_grad=True)
    torch.compile(step, backend=compiler, fullgraph=True)(w).backward()
    assert w.grad.tolist() == [8] * 16


# Each step takes the container and random values in [0, 1), and returns what it has read.
HEAP_STEPS = {
    "update": lambda heap, x: heap.update((x[0] * N_KEYS).long(), x[1]),
    "assign": lambda heap, x: heap.assign((x[0] * N_KEYS).long(), 9 * x[1], x[0] > 0.2),
    "delete": lambda heap, x: heap.delete((x[1] * N_KEYS).long()),
    "clear": lambda heap, x: heap.clear(),
    "extract": lambda heap, x: heap.extract_padded(3),
    "get": lambda heap, x: heap.get(torch.arange(N_KEYS)),
}
QUEUE_STEPS = {
    "push": lambda queues, x: queues.push(x, 1000 * x[..., None].expand(-1, -1, 16)),
    "prune": lambda queues, x: queues.prune(3 * x[:, 0]),
    "clear": lambda queues, x: queues.clear(x[:, 0] > 0.5),
    "pop": lambda queues, x: queues.pop(WIDTH),
    "pop some": lambda queues, x: queues.pop(1, mask=x[:, 1] > 0.5),
    "peek": lambda queues, x: queues.peek(WIDTH),
    "count": lambda queues, x: (queues.sizes, queues.dropped),
}


def assert_compiles_to_the_same(container, steps, seed):
    def run(container, inputs, weights):
        read = [part for step, x in zip(steps, inputs, strict=True) for part in step(container, x) or ()]
        loss = sum((part.float().clamp(max=1e4)[..., None] * weights).sin().sum() for part in read) + weights.sum()
        return read, loss

    torch.compiler.reset()
    twin = copy.deepcopy(container)
    compiled = torch.compile(run, fullgraph=True)
    generator = torch.Generator().manual_seed(seed)
    for _ in range(3):
        inputs = torch.rand(len(steps), N_QUEUES, WIDTH, generator=generator)
        weights = torch.rand(3, generator=generator, dtype=torch.float64).requires_grad_()
        read, loss = compiled(container, inputs, weights)
        expected_read, expected_loss = run(twin, inputs, weights)
        torch.testing.assert_close(read, expected_read, rtol=0, atol=0)
        torch.testing.assert_close(torch.autograd.grad(loss, weights), torch.autograd.grad(expected_loss, weights))
    torch.testing.assert_close(container.state_dict(), twin.state_dict(), rtol=0, atol=0)


SEEDED = settings(max_examples=8, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))


@pytest.mark.slow
@SEEDED
@given(st.lists(st.sampled_from(list(HEAP_STEPS)), min_size=4, max_size=8), st.integers(0, 99), st.booleans())
def test_random_steps_of_a_heap_under_inductor(names, seed, validate):
    steps = [HEAP_STEPS[name] for name in ("get", *names, "update")]
    assert_compiles_to_the_same(new_heap(validate=validate), steps, seed)


@pytest.mark.slow
@SEEDED
@given(st.lists(st.sampled_from(list(QUEUE_STEPS)), min_size=4, max_size=8), st.integers(0, 99), st.booleans())
def test_random_steps_of_queues_under_inductor(names, seed, validate):
    steps = [QUEUE_STEPS[name] for name in ("peek", *names, "push")]
    assert_compiles_to_the_same(new_queues(validate=validate), steps, seed)


def prune(queues, x):
    queues.push(torch.arange(WIDTH).repeat(N_QUEUES, 1), torch.ones(N_QUEUES, WIDTH, 16))
    queues.prune(x)
    return queues.sizes


def assign(heap, x):
    heap.assign(torch.arange(2), x)
    return heap.get(1)


FLOATS = [0.1 + 0.4 * i for i in range(9)]
WITH_NUMBERS = {
    "prune": (new_queues, prune, FLOATS),
    "prune integers": (lambda: new_queues(torch.int64), prune, FLOATS),
    "prune by a list": (new_queues, prune, [[x, 2 * x] for x in FLOATS]),
    "assign": (lambda: new_heap(dtype=torch.float64), assign, FLOATS),
    "assign integers": (new_heap, assign, range(9)),
    "assign a list": (new_heap, assign, [[x, x + 1] for x in FLOATS]),
    "key": (new_heap, lambda heap, key: heap.get(key), range(9)),
    "extract": (new_heap, lambda heap, k: heap.extract_padded(k), range(2, 11)),
    "pop": (new_queues, lambda queues, k: queues.pop(k), range(2, 11)),
    "select": (lambda: torch.arange(9.0), ops.select_kth, range(1, 10)),
}


@pytest.mark.parametrize("compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", WITH_NUMBERS)
def test_python_numbers_take_at_most_two_graphs(name, compiler):
    make, step, numbers = WITH_NUMBERS[name]
    counter = CompileCounterWithBackend(compiler)
    compiled = torch.compile(step, backend=counter, fullgraph=True)
    container = make()
    twin = make()
    for number in numbers:
        torch.testing.assert_close(compiled(container, number), step(twin, number), rtol=0, atol=0)
    assert counter.frame_count <= 2


def test_an_empty_first_push_is_enough_to_compile():
    queues = BatchedQueue(1, 2)
    queues.push(torch.zeros(1, 0), torch.zeros(1, 0, 3))
    torch.compile(queues.push, backend="aot_eager", fullgraph=True)(torch.ones(1, 1), torch.ones(1, 1, 3))
    with pytest.raises(ValueError, match="earlier ones"):
        queues.push([[2.0]], [[7]])
    assert queues.pop()[1].tolist() == [[[1, 1, 1]]]


class Frontier(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.heap = new_heap()
        self.queues = new_queues(row=())

    def forward(self, keys, priorities):
        self.heap.update(keys, priorities)
        self.queues.push(priorities[:, None], priorities[:, None])
        return self.heap.extract_padded(2)[0], self.queues.pop()[1]


@pytest.mark.parametrize("strict", [False, True])
def test_export(strict):
    inputs = torch.tensor([1, 3]), torch.tensor([-1.0, -2.0])
    exported = torch.export.export(Frontier(), inputs, strict=strict).module()
    twin = Frontier()
    for _ in range(2):
        torch.testing.assert_close(exported(*inputs), twin(*inputs))
