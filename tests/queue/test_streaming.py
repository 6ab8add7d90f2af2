"""Keeping the best k of a stream: broadcast payloads, `index`, `threshold`, and scores in any precision and layout."""

import copy
import tracemalloc
from math import inf, nan

import pytest
import torch

from torchpq import BatchedQueue
from torchpq_kernels import cpu_policy, gpu_policy


class Stream:
    """Queues beside a stable sort of all that they were offered. A payload is the number of its entry."""

    def __init__(self, *args, **options):
        self.queues = BatchedQueue(*args, **options)
        self.offered = [[] for _ in range(self.queues.num_queues)]
        self.n_pushed = 0

    def new_ids(self, n):
        self.n_pushed += n
        return torch.arange(self.n_pushed - n, self.n_pushed) + 1

    def push(self, scores, mask=None, lay_out=lambda scores: scores):
        ids = self.new_ids(scores.shape[1])
        device = self.queues.device
        self.queues.push(lay_out(scores.to(device)), ids.to(device), None if mask is None else mask.to(device))
        chosen = torch.ones(scores.shape, dtype=torch.bool) if mask is None else mask.expand(scores.shape)
        for entries, row, flags in zip(self.offered, scores, chosen, strict=True):
            entries += zip(row[flags].tolist(), ids[flags].tolist(), strict=True)

    def push_indexed(self, scores, index, mask=None):
        ids = self.new_ids(len(scores))
        arguments = [None if part is None else part.to(self.queues.device) for part in (scores, ids, mask, index)]
        self.queues.push(*arguments[:3], index=arguments[3])
        for i, queue in enumerate(index.tolist()):
            if (mask is None or mask[i]) and 0 <= queue < len(self.offered):
                self.offered[queue].append((scores[i].item(), ids[i].item()))

    def check(self):
        queues = self.queues
        priorities, ids, valid = (part.tolist() for part in queues.peek(None))
        limits = (-inf, inf) if queues.dtype.is_floating_point else (-(2**63), 2**63 - 1)
        limits = (-(2**31), 2**31 - 1) if queues.dtype == torch.int32 else limits
        rows = zip(
            self.offered, priorities, ids, valid, queues.threshold.tolist(), queues.dropped.tolist(), strict=True
        )
        for entries, row, row_ids, flags, threshold, dropped in rows:
            best = sorted(entries, key=lambda entry: entry[0], reverse=queues.largest)[: queues.capacity]
            assert list(zip(row, row_ids, strict=True))[: sum(flags)] == best
            assert dropped == len(entries) - len(best)
            assert threshold == (best[-1][0] if len(best) == queues.capacity else limits[not queues.largest])


@pytest.fixture(params=["usual", "shrunk"])
def policies(request, target, monkeypatch):
    """Shrunk, a few short queues get threads and a side ring, or the filter and a warp each."""
    if request.param == "shrunk":
        monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
        for name in "MIN_THREADED_PUSH", "MIN_THREADED_SURVIVORS", "MIN_CAPACITY_FOR_SIDE_RING", "SIDE_RING_FACTOR":
            monkeypatch.setattr(cpu_policy, name, 1)
        monkeypatch.setattr(gpu_policy, "MIN_FILTERED", 1)
        monkeypatch.setattr(gpu_policy, "MIN_QUEUES_FOR_WARPS", 0)


LAYOUTS = {
    "rows": lambda scores: scores,
    "transposed": lambda scores: scores.T.contiguous().T,
    "sliced": lambda scores: torch.cat([scores, scores], 1)[:, : scores.shape[1]],
    "transposed and sliced": lambda scores: torch.cat([scores.T, scores.T], 1)[:, : len(scores)].T,
    "strided": lambda scores: torch.stack([scores, scores], 2)[..., 0],
}
MASKS = [
    lambda n_queues, n: None,
    lambda n_queues, n: torch.rand(n_queues, n) < 0.7,
    lambda n_queues, n: torch.rand(n) < 0.5,
    lambda n_queues, n: torch.rand(n_queues, 1) < 0.5,
    lambda n_queues, n: (torch.rand(n, n_queues) < 0.7).T,
]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("n_queues, capacity", [(3, 5), (70, 40)])
def test_every_layout_and_mask(target, policies, layout, n_queues, capacity):
    if (n_queues, layout) not in ((3, "rows"), (3, "transposed")):
        target.skip_if_interpreted()
    stream = Stream(n_queues, capacity, device=target.device, largest=n_queues == 3)
    for step, n in enumerate(target.size([3, 300, 1, 64, 129, 700, 65], [70, 40])):
        scores = torch.randint(50 + 20 * step, (n_queues, n)).float() - 9 * step
        stream.push(scores, MASKS[step % len(MASKS)](n_queues, n), LAYOUTS[layout])
        stream.check()


@pytest.mark.parametrize("layout", ["rows", "transposed"])
@pytest.mark.parametrize("largest", [False, True])
@pytest.mark.parametrize(
    "given, dtype",
    [
        (torch.float32, torch.float32),
        (torch.float16, torch.float32),
        (torch.bfloat16, torch.float32),
        *(
            pytest.param(*pair, marks=pytest.mark.slow)
            for pair in [(torch.float16, torch.float64), *[(each, each) for each in (torch.int32, torch.int64)]]
        ),
    ],
    ids=str,
)
def test_extreme_values_and_ties_at_the_threshold(target, given, dtype, largest, layout):
    """Each queue is first offered only one value, so that its threshold is each of the extremes in turn."""
    target.skip_if_interpreted()
    limits = torch.finfo(given) if given.is_floating_point else torch.iinfo(given)
    more = [-inf, inf, -0.0, limits.tiny / 4, -limits.tiny / 4] if given.is_floating_point else [limits.min + 1]
    values = torch.tensor([limits.min, limits.max, 0, 1, -1, *more], dtype=given)
    stream = Stream(len(values), 3, dtype, target.device, largest=largest)
    for n in 2, 200:
        stream.push(values[:, None].repeat(1, n), None, LAYOUTS[layout])
        stream.check()
    for value in values.sort(descending=not largest).values:
        stream.push(values[:, None].repeat(1, 140).index_fill(1, torch.tensor(77), value), None, LAYOUTS[layout])
        stream.check()


@pytest.mark.parametrize("trend", [-1, 0, 1])
@pytest.mark.parametrize("n_queues, capacity, n", [(1, 10, 9000), (2, 3000, 2500), (600, 3, 130)])
def test_streams_that_improve_or_not(target, trend, n_queues, capacity, n):
    target.skip_if_interpreted()
    stream = Stream(n_queues, capacity, device=target.device)
    for step in range(3):
        stream.push((torch.randint(999, (n_queues, n)) + trend * (torch.arange(n) + step * n)).float())
    stream.check()


@pytest.mark.parametrize("n_queues, n", [(4, 40), (5000, 70), (50, 3000)])
def test_indexed_pushes(target, policies, n_queues, n):
    if n_queues != 4:
        target.skip_if_interpreted()
    stream = Stream(n_queues, 4, device=target.device, largest=True, validate=False)
    for step in range(target.size(4, 2)):
        index = (torch.rand(n) ** 6 * (n_queues + 3)).long().roll(1) - (torch.rand(n) < 0.05).long()
        index[0] = 2**32 + 1
        scores = torch.randint(20, (n,)).to(torch.half if step == 2 else torch.float32)
        stream.push_indexed(scores, index, torch.rand(n) < 0.8 if step % 2 else None)
        stream.check()


def test_the_threshold_follows_pops_prunes_and_a_queue_that_fills_exactly(target):
    queues = BatchedQueue(2, 3, device=target.device)
    queues.push([[5.0, 9.0], [4.0, 8.0]])
    queues.prune([6, 9])
    assert queues.threshold.tolist() == [inf, inf]
    queues.push([[7.0, 6.0], [1.0, 99.0]], mask=[[True, True], [True, False]])
    assert queues.threshold.tolist() == [7, 8]
    priorities, _, valid = queues.peek()
    queues.pop(3, valid, bound=priorities + 3)
    queues.clear(~valid)
    assert (queues.sizes.tolist(), queues.threshold.tolist()) == ([0, 1], [inf, inf])
    queues.push([[1.0, 3.0, 2.0], [1.0, 3.0, 2.0]])
    assert (queues.threshold.tolist(), queues.dropped.tolist()) == ([3, 3], [0, 1])


def test_payloads_are_broadcast(target):
    def on_device(values):
        return torch.tensor(values, device=target.device)

    columns = on_device([[10, 11], [20, 21], [30, 31]])
    payload = {
        "vector": on_device([1, 2, 3]),
        "row": columns[None],
        "column": on_device([[7], [8]]),
        "expanded": columns.expand(2, 3, 2),
        "transposed": columns.T,
        "rows apart": columns.T.contiguous().T[None],
        "no width": columns[None, :, :0],
    }
    queues = BatchedQueue(2, 2, device=target.device)
    queues.push([[1.0, 2.0, 3.0], [3.0, 2.0, 1.0]], payload)
    popped = {name: rows.tolist() for name, rows in queues.pop(None)[1].items()}
    assert (
        popped.pop("row") == popped.pop("expanded") == popped.pop("rows apart") == columns[[[0, 1], [2, 1]],].tolist()
    )
    expected = {"vector": [[1, 2], [3, 2]], "column": [[7, 7], [8, 8]], "transposed": [[10, 20], [31, 21]]}
    assert popped == expected | {"no width": [[[], []]] * 2}


def test_a_wide_payload(target):
    target.skip_if_interpreted()
    scores = torch.rand(3, 50)
    rows = torch.rand(1, 50, 1300)
    queues = BatchedQueue(3, 4, device=target.device)
    queues.push(scores.to(target.device), rows.to(target.device))
    assert torch.equal(queues.pop(None)[1].cpu(), rows[0, scores.argsort()[:, :4]])


@pytest.mark.parametrize("layout", ["rows", "transposed"])
def test_nothing_is_made_dense(layout):
    """NumPy reports its allocations to tracemalloc, and PyTorch its own to the profiler."""
    queues = BatchedQueue(64, 2)
    scores = LAYOUTS[layout](torch.rand(64, 4096).bfloat16())
    arguments = scores, torch.ones(4096, 64).expand(64, -1, -1), torch.ones(4096, dtype=torch.bool).expand(64, -1)
    for _ in range(2):  # so that the kernels for full queues are loaded too
        queues.push(*arguments)
    queues = copy.deepcopy(queues)  # which has no buffers to reuse
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        tracemalloc.start()
        queues.push(*arguments)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert peak + sum(max(event.cpu_memory_usage, 0) for event in profile.function_events) < scores.numel()


@pytest.mark.parametrize("layout", ["rows", "transposed"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16], ids=str)
def test_a_nan_in_a_chunk_that_is_otherwise_rejected(target, policies, layout, dtype):
    if dtype != torch.float32:
        target.skip_if_interpreted()
    stream = Stream(3, 2, device=target.device)
    stream.push(torch.zeros(3, 2))
    scores = torch.ones(3, 200, dtype=dtype)
    scores[0, 0] = -1
    scores[2, 70] = nan
    with pytest.raises(ValueError, match=r"priorities\[2, 70\] is NaN"):
        stream.push(scores, None, LAYOUTS[layout])
    stream.check()
    stream.push(scores, ~scores.isnan(), LAYOUTS[layout])
    stream.check()


@pytest.mark.parametrize(
    "arguments, index, cause",
    [
        (([1.0, 2.0], [1, 2]), [0, 2], r"index\[1\] is 2, which is out of range for num_queues=2"),
        (([1.0, 2.0], [1, 2]), [-1, 0], r"index\[0\] is -1"),
        (([1.0, nan], [1, 2]), [0, 1], r"priorities\[1\] is NaN"),
        (([1.0, 2.0], [1, 2]), [0], "lengths differ"),
        (([1.0, 2.0], [1]), [0, 1], "lengths differ"),
        (([1.0, 2.0], [1, 2], [True]), [0, 1], "lengths differ"),
        (([1.0, 2.0], [1, 2]), [0.0, 1.0], "index must be integers"),
        (([[1.0], [2.0]], [1, 2]), [0, 1], "one dimension"),
        (([[1.0] * 3] * 2, [1, 2]), None, "a vector of 3"),
        (([[1.0] * 3] * 2, [[1, 2]]), None, "either size may be 1"),
        (([[1.0] * 3] * 2, [1, 2, 3], [True, True]), None, "mask must have the shape"),
    ],
)
def test_bad_input_changes_nothing(target, arguments, index, cause):
    stream = Stream(2, 3, device=target.device)
    stream.push(torch.ones(2, 1))
    with pytest.raises((ValueError, TypeError), match=cause):
        stream.queues.push(*arguments, index=index)
    stream.check()


def step(queues, scores, ids):
    queues.push(scores.T.half(), ids, scores[:, 0] > 0.1)
    queues.push(scores[:, 1], ids, index=ids % 3)
    return queues.threshold, *queues.peek(None)


@pytest.mark.parametrize("compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_it_compiles(compiler):
    torch.compiler.reset()
    compiled = torch.compile(step, backend=compiler, fullgraph=True)
    queues = BatchedQueue(3, 5, largest=True)
    twin = BatchedQueue(3, 5, largest=True)
    for each in queues, twin:
        step(each, torch.zeros(1, 3), torch.arange(1))
    for n in 9, 9, 70, 12:
        arguments = torch.rand(n, 3), torch.randint(999, (n,))
        torch.testing.assert_close(compiled(queues, *arguments), step(twin, *arguments), rtol=0, atol=0)


def test_it_may_be_captured(gpu):
    queues, twin = (BatchedQueue(3, 5, device=device, validate=False) for device in (gpu, "cpu"))
    first, *rest = [(torch.rand(150, 3) - i / 9, torch.randint(999, (150,))) for i in range(4)]
    static = [part.to(gpu) for part in first]
    step(queues, *static)
    step(twin, *first)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        results = step(queues, *static)
    for arguments in rest:
        for buffer, part in zip(static, arguments, strict=True):
            buffer.copy_(part)
        graph.replay()
        assert [part.tolist() for part in results] == [part.tolist() for part in step(twin, *arguments)]


def test_a_push_and_the_threshold_never_wait(target, gpusim):
    queues = BatchedQueue(3, 5, device=target.device, validate=False)
    arguments = torch.rand(150, 3, device=target.device), torch.arange(150, device=target.device)
    step(queues, *arguments)
    with gpusim.watch() as counts:
        step(queues, *arguments)
    assert counts.host_syncs == 0
