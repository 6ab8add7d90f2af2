import copy
import io
import pickle
from math import inf, nan

import pytest
import torch

from torchpq import BatchedQueue, PriorityQueue
from torchpq_kernels import cpu_policy
from torchpq_kernels.queue_layout import SIDE_SIZE


class Checked:
    """Queues beside sorted lists. A payload is the number of its entry."""

    def __init__(self, queues):
        self.queues, self.n_pushed = queues, 0
        self.lists, self.dropped = [[] for _ in range(queues.num_queues)], [0] * queues.num_queues

    def push(self, priorities, mask=None):
        device, ids = self.queues.device, torch.arange(priorities.numel()).view(priorities.shape) + self.n_pushed + 1
        self.queues.push(priorities.to(device), ids.to(device), None if mask is None else mask.to(device))
        self.n_pushed += ids.numel()
        for row, held in enumerate(self.lists):
            chosen = slice(None) if mask is None else mask[row]
            held += zip(priorities[row, chosen].tolist(), ids[row, chosen].tolist(), strict=True)
            held.sort(key=lambda entry: entry[0], reverse=self.queues.largest)
            self.dropped[row] += len(held[self.queues.capacity :])
            del held[self.queues.capacity :]

    def prune(self, bounds):
        self.queues.prune(bounds.to(self.queues.device))
        for held, bound in zip(self.lists, bounds.expand(len(self.lists)).tolist(), strict=True):
            held[:] = [entry for entry in held if (entry[0] >= bound if self.queues.largest else entry[0] <= bound)]

    def read(self, name, k, mask=None):
        dtype, largest = self.queues.dtype, self.queues.largest
        worst = (-inf, inf) if dtype.is_floating_point else (torch.iinfo(dtype).min, torch.iinfo(dtype).max)
        priorities, ids, valid = (part.tolist() for part in getattr(self.queues, name)(k, mask=mask))
        for row, held in enumerate(self.lists):
            held = held if mask is None or mask[row] else []
            expected = held[:k] + [(worst[not largest], 0)] * (k - len(held))
            assert list(zip(priorities[row], ids[row], strict=True)) == expected
            assert valid[row] == [i < len(held) for i in range(k)]
            del held[: k * (name == "pop")]
        assert self.queues.sizes.tolist() == list(map(len, self.lists)) and self.queues.dropped.tolist() == self.dropped


@pytest.mark.parametrize(
    "capacity, widths, dtype, largest",
    [
        (1, [1, 3], torch.int32, True),
        (7, [0, 2, 5, 20], torch.float32, False),
        (300, [1, 40, 700], torch.int64, False),
        (2500, [33, 1500], torch.float64, True),
    ],
    ids=str,
)
def test_equals_sorted_lists(target, capacity, widths, dtype, largest):
    if capacity != 7:
        target.skip_if_interpreted()
    checked = Checked(BatchedQueue(4, capacity, dtype, target.device, largest=largest))
    limits = torch.finfo(dtype) if dtype.is_floating_point else torch.iinfo(dtype)
    values = torch.tensor([limits.min, limits.max, *range(-9, 9)], dtype=dtype)
    checked.push(values[None, :1].expand(4, 1))
    for step in range(target.size(24, 4)):
        shape, shares = (4, widths[step % len(widths)]), torch.tensor([[0], [0.2], [0.9], [1]])
        checked.push(values[torch.randint(len(values), shape)], torch.rand(shape) < shares if step % 3 else None)
        checked.read("peek", capacity + 1)
        checked.read("pop", int(torch.randint(capacity // 2 + 2, ())))
    checked.queues.clear([True, False, False, True])
    for row in 0, 3:
        checked.lists[row], checked.dropped[row] = [], 0
    checked.push(values[None].expand(4, -1))
    checked.read("pop", capacity)


@pytest.mark.parametrize("n_values", [1, 4, 10**6])
def test_a_queue_that_fills_slowly(n_values):
    """The cpu backend sorts only a front, until the queue overflows."""
    checked = Checked(BatchedQueue(3, 3000))
    for step in range(150):
        checked.push(torch.randint(n_values, (3, 50)).float() - (step > 60) * step, torch.rand(3, 50) < 0.9)
        checked.read("pop", 400 if step % 50 == 49 else 12)
    assert min(checked.dropped) > 0
    checked.read("pop", 3000)


@pytest.mark.parametrize("capacity, largest", [(9, False), (400, True), (3000, False)])
def test_masked_pops_and_pruning(target, capacity, largest):
    if capacity != 9:
        target.skip_if_interpreted()
    checked = Checked(BatchedQueue(3, capacity, device=target.device, largest=largest))
    for step in range(target.size(24, 3)):
        checked.push(torch.randint(100, (3, min(capacity, 300))).float())
        mask = (torch.rand(3) < 0.6).tolist()
        checked.read("peek", 3, mask)
        checked.read("pop", 2, mask)
        bounds = torch.randint(100, (3,) if step % 3 else ()).float()
        checked.prune(bounds if step % 4 == 0 else bounds / 9 + (0 if largest else 85))
    checked.read("pop", capacity)


@pytest.mark.parametrize("largest", [False, True])
@pytest.mark.parametrize("dtype", [torch.int32, torch.int64], ids=str)
def test_bounds_that_integer_priorities_cannot_hold(target, dtype, largest):
    target.skip_if_interpreted()
    limits = torch.iinfo(dtype)
    floats = torch.tensor([-inf, -1e30, limits.min, -2.5, 2, 2.5, limits.max + 1.0, inf], dtype=torch.float64)
    for bounds in floats, torch.tensor([-(2**63), -(2**40), 2, 2**31 - 1, 2**40]), torch.tensor([2], dtype=torch.uint8):
        checked = Checked(BatchedQueue(len(bounds), 9, dtype, target.device, largest=largest))
        checked.push(torch.tensor([limits.min, -3, -2, 2, 3, limits.max], dtype=dtype).expand(len(bounds), -1))
        checked.prune(bounds)
        checked.read("pop", 9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.int32], ids=str)
def test_a_bad_bound_or_mask_changes_nothing(dtype):
    queues = BatchedQueue(2, 3, dtype)
    queues.push([[5], [6]])
    for call, cause in (
        (lambda: queues.prune([0, nan]), r"bound\[1\] is NaN"),
        (lambda: queues.prune([0]), r"the shape \[2\]"),
        (lambda: queues.prune([True, False]), "real numbers"),
        (lambda: queues.pop(mask=[1, 0]), "boolean"),
        (lambda: queues.pop(mask=[True]), r"the shape \[2\]"),
    ):
        with pytest.raises((ValueError, TypeError), match=cause):
            call()
    queues.validate = False
    queues.prune(nan)
    assert queues.pop()[0].tolist() == [[5], [6]]


def test_a_bound_is_rounded_as_the_priorities_were():
    queues = BatchedQueue(1, 3)
    queues.push([[0.1, 0.2]])
    queues.prune(0.1)
    assert queues.sizes.tolist() == [1]


@pytest.mark.parametrize("n_values", [3, 10**6])
def test_a_large_full_queue_has_a_side_ring(n_values):
    checked = Checked(BatchedQueue(2, 2**13))
    n_side = checked.queues._store.rings.side_codes.shape[1]
    side_sizes = set()
    checked.push(torch.randint(n_values, (2, 2**13 + 5)).float())
    for step in range(90):
        shape = 2, 2 * n_side if step % 30 == 29 else 100
        checked.push(torch.randint(n_values, shape).float() - step // 45, torch.rand(shape) < 0.9)
        side_sizes.add(int(checked.queues._store.rings.counts[0, SIDE_SIZE]))
        checked.read("pop", 900 if step % 20 == 19 else 25)
        if step % 40 == 39:
            checked.prune(torch.tensor(0.7 * n_values))
    assert 0 in side_sizes and max(side_sizes) > n_side / 2
    checked.queues = copy.deepcopy(checked.queues)
    checked.push(torch.zeros(2, 3000))
    checked.read("pop", 2**13)


def test_a_masked_pop_refills_many_fronts():
    priorities = torch.randint(500, (300, 2000)).float()
    order = priorities.argsort(stable=True)
    chosen = torch.arange(300) % 2 == 0
    queues = BatchedQueue(300, 2000)
    queues.push(priorities, torch.arange(2000).repeat(300, 1))
    _, first, valid = queues.pop(5, chosen)
    assert torch.equal(first[chosen], order[chosen, :5]) and torch.equal(valid.any(1), chosen)
    assert torch.equal(queues.pop(5)[1], order[:, 5:10].where(chosen[:, None], order[:, :5]))


def test_the_largest_capacity_and_a_larger_push(target):
    target.skip_if_interpreted()
    checked = Checked(BatchedQueue(1, 65_536, device=target.device))
    for n in 70_000, 3000:
        checked.push(torch.randint(5000, (1, n)).float())
        checked.read("pop", 1000)
    checked.read("pop", 65_536)


def test_nan_is_last_without_validation_and_unchecked_under_the_mask(target):
    queues = BatchedQueue(1, 4, device=target.device, largest=True, validate=False)
    queues.push([[nan, -inf, -0.0]], [[1, 2, 3]])
    assert queues.pop(3)[1].tolist() == [[3, 2, 1]]
    queues = BatchedQueue(1, 4, device=target.device)
    queues.push([[nan, 1]], mask=[[False, True]])
    assert queues.pop(2)[1] is None and queues.sizes.tolist() == [0]


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (([1.0, 2.0], [1, 2]), r"shape \[2, K\]"),
        (([[1.0], [nan]], [[1], [2]]), r"priorities\[1, 0\] is NaN"),
        (([[1.0], [2.0]], [[1, 1], [2, 2]]), "must begin with"),
        (([[1.0], [2.0]], [[1.0], [2.0]]), "earlier ones were torch.int64"),
        (([[1.0], [2.0]], None), "form"),
        (([[1.0], [2.0]], [[1], [2]], [True, True]), "mask must have the shape"),
        (([[1.0], [2.0]], [[1], [2]], [[1], [1]]), "mask must be boolean"),
    ],
)
def test_bad_input_changes_nothing(arguments, cause):
    queues = BatchedQueue(2, 3)
    queues.push([[5.0], [6.0]], [[50], [60]])
    with pytest.raises((ValueError, TypeError), match=cause):
        queues.push(*arguments)
    assert queues.pop(2)[1].tolist() == [[50, 0], [60, 0]]


@pytest.mark.slow_if_interpreted
def test_contents_survive(target):
    def contents(queues):
        priorities, payload, valid = queues.peek(3)
        return [part.tolist() for part in (priorities, payload["id"], valid, queues.dropped)]

    with torch.inference_mode():
        queues = BatchedQueue(2, 3, device=target.device)
        queues.push([[2, 1, 1, 0], [9] * 4], {"id": [[1, 2, 3, 4]] * 2}, [[True] * 4, [False, True, False, False]])
    queues.pop(0)
    file, other = io.BytesIO(), BatchedQueue(2, 50, torch.float64, backend="cpu")
    torch.save(queues.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    expected = [[[0, 1, 1], [9, inf, inf]], [[4, 2, 3], [2, 0, 0]], [[True] * 3, [True, False, False]], [1, 0]]
    for module in other, copy.deepcopy(queues), pickle.loads(pickle.dumps(queues)), queues.half().to("cpu"):
        assert contents(module) == expected
    for unfit in BatchedQueue(2, 2), BatchedQueue(3, 3), BatchedQueue(2, 3, largest=True), PriorityQueue():
        with pytest.raises(RuntimeError, match="is refused"):
            unfit.load_state_dict(queues.state_dict())


@pytest.mark.parametrize("validate", [False, True])
def test_a_step_compiles_whole(validate):
    def step(queues, priorities):
        queues.push(priorities.cos(), {"row": priorities[:, :, None].expand(-1, -1, 2)}, priorities > 0.2)
        queues.prune(0.95)
        queues.prune(priorities[:, 0] + 0.6)
        best, payload, valid = queues.pop(2, mask=priorities[:, 1] > 0.2)
        queues.clear(queues.dropped > 5)
        return best, payload["row"], valid, queues.sizes, queues.peek()[0]

    both, compiled = (
        [BatchedQueue(3, 5, validate=validate) for _ in range(2)],
        torch.compile(step, backend="aot_eager", fullgraph=True),
    )
    first, *rest = torch.rand(9, 3, 4)
    for queues in both:
        step(queues, first)
    for priorities in rest:
        torch.testing.assert_close(compiled(both[0], priorities), step(both[1], priorities), rtol=0, atol=0)


def test_a_step_never_waits_and_its_launches_can_be_replayed(target, gpusim, monkeypatch):
    queues = BatchedQueue(3, 200, device=target.device, validate=False)
    priorities, twin = torch.rand(3, 150, device=target.device), BatchedQueue(3, 200, backend="cpu")
    launch, recorded = gpusim.driver.Launcher.__call__, []
    monkeypatch.setattr(gpusim.driver.Launcher, "__call__", lambda *args: recorded.append(args) or launch(*args))
    with gpusim.watch() as counts:
        queues.push(priorities)
        popped, _, _ = queues.pop(40)
    assert (counts.launches, counts.torch_ops, counts.host_syncs) == (3, 0, 0)  # a filter, an insertion and a pop
    for _ in range(4):
        twin.push(priorities.cpu())
        assert torch.equal(popped.cpu(), twin.pop(40)[0])
        priorities.copy_(torch.rand(3, 150))
        for args in recorded:
            launch(*args)


def test_calls_may_be_captured(gpu):
    def step(queues, priorities):
        queues.push(priorities, (100 * priorities).long())
        queues.prune(0.9)
        queues.prune(priorities[:, 0] + 0.5)
        queues.clear(queues.dropped > 5)
        return *queues.pop(2, mask=priorities[:, 1] > 0.3), queues.sizes

    queues, twin = (BatchedQueue(3, 5, device=device, validate=False) for device in (gpu, "cpu"))
    first, *rest = torch.rand(9, 3, 4)
    static = first.to(gpu)
    step(queues, static)
    step(twin, first)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        results = step(queues, static)
    for priorities in rest:
        static.copy_(priorities)
        graph.replay()
        assert [part.tolist() for part in results] == [part.tolist() for part in step(twin, priorities)]


def test_what_a_graph_cannot_hold_is_refused(gpu):
    queues, unused = BatchedQueue(1, 2, device=gpu), BatchedQueue(1, 2, device=gpu, validate=False)
    row = torch.ones(1, 1, device=gpu)
    queues.push(row)
    queues.peek()
    refused = {
        "pass a tensor that is on": [
            lambda: unused.push([[2.0, 1.0]]),
            lambda: unused.push(row, [[1]]),
            lambda: unused.pop(mask=[True]),
            lambda: unused.prune([1.0]),
            lambda: unused.clear([True]),
        ],
        "pass validate=False": [lambda: queues.push(row), lambda: queues.prune(row[0])],
        "make it before the capture": [lambda: unused.push(row, row)],
    }
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        for advice, calls in refused.items():
            for call in calls:
                with pytest.raises(RuntimeError, match=advice):
                    call()
        queues.prune(1.0)  # a number is validated on the host
        popped, _, _ = queues.pop(2)
    graph.replay()
    assert popped.tolist() == [[1, inf]]


def test_the_truth_of_queues_is_that_of_any_module_and_sizes_ends_a_loop():
    queues = BatchedQueue(2, 4)
    queues.push([[1.0, 2.0], [3.0, 4.0]], mask=[[True, True], [True, False]])
    n_steps = 0
    while queues.sizes.any():
        queues.pop()
        n_steps += 1
    assert n_steps == 2 and bool(queues)


@pytest.mark.parametrize("capacity", [2, 3])
def test_every_short_history_of_ties_across_the_side_ring(capacity, monkeypatch):
    """A large first push overflows into the main ring, and the later ones go to the side ring."""
    monkeypatch.setattr(cpu_policy, "MIN_CAPACITY_FOR_SIDE_RING", 1)
    monkeypatch.setattr(cpu_policy, "SIDE_RING_FACTOR", 1)
    histories = torch.cartesian_prod(*[torch.arange(3.0)] * 6)
    checked = Checked(BatchedQueue(len(histories), capacity))
    checked.push(torch.cat([histories[:, :2], torch.full((len(histories), 20), 2.0)], 1))
    for column in histories.T[2:]:
        checked.push(column[:, None])
        checked.read("peek", capacity)


@pytest.mark.parametrize("batch", [(), (2,)], ids=["queue", "batched"])
@pytest.mark.parametrize("rows", [torch.ones(3), torch.ones(2, 1), torch.ones(2).double()], ids=["3", "2x1", "double"])
def test_a_tensor_whose_rows_differ_from_the_earlier_ones_is_refused(batch, rows):
    queue = BatchedQueue(*batch, 9) if batch else PriorityQueue()
    priorities = torch.ones(*batch, 1)
    for _ in range(2):
        queue.push(priorities, torch.zeros(*batch, 1, 2))
    with pytest.raises(ValueError, match="earlier ones"):
        queue.push(priorities, rows.expand(*batch, 1, *rows.shape).contiguous())
    assert torch.equal(queue.pop(2)[1], torch.zeros(*batch, 2, 2))
