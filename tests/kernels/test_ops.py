import functools

import pytest
import torch

from torchpq import BatchedQueue, BucketHeap, ops
from torchpq_kernels.queue_layout import new_rings

dtypes = pytest.mark.parametrize("dtype", [torch.int32, torch.int64, torch.float32, torch.float64], ids=str)


def samples(target, dtype):
    """Awkward lengths across tile borders; the last gives each of the most programs several tiles."""
    info = torch.finfo(dtype) if dtype.is_floating_point else torch.iinfo(dtype)
    extremes = [
        info.min,
        info.max,
        0,
    ]
    if dtype.is_floating_point:
        extremes += [-0.0, torch.inf, -torch.inf, info.tiny / 4]
    for n in target.size([0, 1, 2, 511, 512, 513, 5000, 300_001], [0, 1, 513]):
        yield (torch.randn(n, dtype=torch.float64) * n).to(dtype).to(target.device)
    yield torch.full((1025,), 7, dtype=dtype, device=target.device)
    yield torch.tensor(extremes * 9, dtype=dtype, device=target.device)


@dtypes
def test_merge_equals_a_stable_sort(target, dtype):
    for values in samples(target, dtype):
        for cut in {0, len(values) // 3, len(values)}:
            a, b = values[:cut].sort().values, values[cut:].sort().values
            places = torch.arange(len(values), device=target.device)
            keys, order = ops.merge(a, places[:cut], b, places[cut:])
            expected = torch.cat([a, b]).sort(stable=True)
            assert torch.equal(keys, expected.values) and torch.equal(order, expected.indices)


@dtypes
def test_compact_keeps_each_keys_least(target, dtype):
    for values in samples(target, dtype):
        for n_keys, kind in (1, torch.int64), (len(values) // 3 + 1, torch.int32):
            keys = torch.randint(n_keys, values.shape, dtype=kind, device=target.device).sort().values
            unique, inverse = keys.unique_consecutive(return_inverse=True)
            least = values.new_zeros(len(unique)).scatter_reduce(0, inverse, values, "amin", include_self=False)
            torch.testing.assert_close(ops.compact_duplicates(keys, values), (unique, least), rtol=0, atol=0)


@dtypes
def test_select_equals_kthvalue(target, dtype):
    for values in filter(len, samples(target, dtype)):
        for k in {1, len(values) // 2 + 1, len(values)}:
            assert torch.equal(ops.select_kth(values, k), values.kthvalue(k).values)


@pytest.mark.parametrize("sampled_value", [-1, 2])
def test_select_when_the_sample_misleads(target, sampled_value):
    target.skip_if_interpreted()
    values, strides = torch.rand(2048 * 34, device=target.device), torch.arange(2048, device=target.device)
    values[34 * strides + (strides * 0x9E3779B9 % 2**32 * 34 >> 32)] = sampled_value  # all that the sample sees
    assert torch.equal(ops.select_kth(values, 30_000), values.kthvalue(30_000).values)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_select_among_many_zeros_infinities_and_nans(target, dtype):
    target.skip_if_interpreted()
    n = 100_000
    special = torch.tensor([-torch.inf, -0.0, 0.0, 1.0, torch.inf, torch.nan, torch.nan], dtype=dtype)
    values = torch.cat([special[torch.randint(7, (n // 2,))], torch.randn(n // 2, dtype=dtype)])[torch.randperm(n)]
    ranked = values.sort().values
    n_numbers = int((~values.isnan()).sum())
    for k in *range(1, n, n // 9), n_numbers, n_numbers + 1, n:
        found = ops.select_kth(values.to(target.device), k, validate=False)
        torch.testing.assert_close(found.cpu(), ranked[k - 1], rtol=0, atol=0, equal_nan=True)


def test_strided_input_and_nan_last_without_validation(target):
    values = torch.tensor([2.0, 0, torch.nan, 0, torch.inf], device=target.device)[::2]
    assert ops.select_kth(values, 2, validate=False) == torch.inf
    assert ops.merge(values[:2], values[:2], values[2:], values[2:], validate=False)[0][2].isnan()


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda t: ops.merge(t([1, 2]), t([1]), t([1]), t([1])), "lengths differ"),
        (lambda t: ops.merge(t([2, 1]), t([1, 1]), t([1]), t([1])), "a_keys must be sorted"),
        (lambda t: ops.merge(t([1.0]), t([1]), t([1]), t([1])), "one dtype"),
        (lambda t: ops.merge(t([1.0]), t([1]), t([torch.nan]), t([1])), "b_keys.0. is NaN"),
        (lambda t: ops.compact_duplicates(t([1.0]), t([1])), "keys must be integers"),
        (lambda t: ops.select_kth(t([1, 2]), 3), "k must be from 1"),
        (lambda t: ops.select_kth(t([1, 2]), 0), "k must be at least 1"),
        (lambda t: ops.select_kth(t([1]).expand(2**30 + 1), 1), "limit"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(torch.tensor)


def list_calls():
    """Arguments for every operator, without `validate`."""
    keys, values = torch.tensor([1, 1, 4]), torch.rand(3)
    heap = BucketHeap(num_keys=5, capturable=True)
    heap.update([0, 2], [1.0, 2.0])
    of_heap = heap._store.buffers, None, "cpu", 8, torch.float32, 5, False
    of_queues = [*new_rings(3, 4, torch.float32, keys.device), torch.zeros(13, 2)], None, "cpu", torch.float32, False
    return {
        "merge": (keys, values, keys, values, None),
        "compact_duplicates": (keys, values, None),
        "select_kth": (values, 2, None),
        "order_stream": (values,),
        "saved_copy": (values,),
        "heap_write": (*of_heap, keys, values, None, False, False),
        "heap_delete": (*of_heap, keys, None),
        "heap_extract": (*of_heap, 3, values[0]),
        "heap_get": (*of_heap, keys),
        "heap_clear": of_heap,
        "push_rows": (*of_queues, values[:, None], None, None, [torch.ones(1, 1, 2)], False),
        "pop_rows": (*of_queues, 2, keys > 1, values, True, [torch.zeros(3, 2, 2)]),
        "prune_rows": (*of_queues, values),
        "count_rows": (*of_queues, False),
        "threshold_rows": of_queues,
        "clear_rows": (*of_queues, keys > 1),
    }


OPERATORS = [name.removeprefix("torchpq::") for name in torch._C._dispatch_get_all_op_names() if "torchpq::" in name]


@pytest.mark.parametrize("name", sorted(OPERATORS))
def test_opcheck_and_tags(name):
    op = getattr(torch.ops.torchpq, name).default
    validates = op._schema.arguments[-1].name == "validate"
    args = (*list_calls()[name.removesuffix("_unchecked")], *[True] * validates)
    assert set(torch.library.opcheck(op, args).values()) == {"SUCCESS"}
    assert torch.Tag.pt2_compliant_tag in op.tags
    assert (torch.Tag.cudagraph_unsafe in op.tags) == validates


@pytest.mark.parametrize("validate", [False, True])
def test_only_validating_calls_are_tagged_as_unsafe_to_capture(validate):
    def step(values):
        heap.update(values.long(), values)
        queues.push(values[None])
        queues.prune(2.0)
        return ops.merge(values, values, values, values, validate=validate), ops.select_kth(
            values, 1, validate=validate
        )

    def note_unsafe(graph, inputs):
        called = [node.target for node in graph.graph.nodes if isinstance(node.target, torch._ops.OpOverloadPacket)]
        unsafe.extend(torch.Tag.cudagraph_unsafe in op.default.tags for op in called)
        return graph

    heap = BucketHeap(num_keys=5, validate=validate, capturable=True)
    queues = BatchedQueue(1, 5, validate=validate)
    unsafe = []
    step(torch.ones(2))
    torch.compile(step, backend=note_unsafe, fullgraph=True)(torch.ones(2))
    assert unsafe == [validate] * 5


def test_a_capture_takes_only_what_never_waits(gpu):
    values = torch.arange(9.0, device=gpu)
    calls = functools.partial(ops.merge, *[values] * 4), functools.partial(ops.select_kth, values, 3)
    for call in calls:
        call()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        for call in calls:
            with pytest.raises(RuntimeError, match="pass validate=False"):
                call()
        with pytest.raises(RuntimeError, match="waits for the length"):
            ops.compact_duplicates(values.long(), values, validate=False)
        (merged, _), third = (call(validate=False) for call in calls)
    values += 1
    graph.replay()
    assert merged.tolist() == sorted(2 * list(range(1, 10))) and third == 3
