import copy
import pickle

import pytest
import torch

from torchpq import BucketHeap

N_KEYS = 500


def new_heaps(device="cpu", batch_size=4, **options):
    """A capturable heap, and a default one on the cpu backend."""
    heap = BucketHeap(batch_size, device=device, num_keys=N_KEYS, capturable=True, **options)
    return heap, BucketHeap(batch_size, backend="cpu")


def step(heap, keys, priorities):
    heap.update(keys, priorities.double(), keys % 5 > 0)
    heap.assign(keys[:2], 7.5)
    heap.delete(keys[2:] - keys[2:] % 2, priorities[2:] > 15)
    return *heap.extract_padded(2), *heap.get(keys)


def draw(n=8):
    return torch.randint(N_KEYS, (n,)), torch.randint(20, (n,)).float()


def assert_same(found, expected):
    assert [part.tolist() for part in found] == [part.tolist() for part in expected]


def test_it_needs_num_keys():
    with pytest.raises(ValueError, match="needs num_keys"):
        BucketHeap(capturable=True)


@pytest.mark.parametrize("validate", [False, True])
@pytest.mark.parametrize("compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
@pytest.mark.slow_if_interpreted
def test_a_step_compiles_whole_and_once(target, compiler, validate):
    if compiler == "inductor" or not validate:
        target.skip_if_interpreted()
    target.skip_if_pretend()
    torch.compiler.reset()
    compiled = torch.compile(step, backend=compiler, fullgraph=True)
    for stance in "default", "fail_on_recompile":
        heap, twin = new_heaps(target.device, validate=validate)
        for number in range(target.size(30, 2)):
            keys, priorities = draw()
            with torch.compiler.set_stance(stance):
                found = (step if number % 4 == 3 else compiled)(heap, keys.to(heap.device), priorities.to(heap.device))
            assert_same(found, step(twin, keys, priorities))
        assert_same(heap.items(), twin.items())


def test_compiled_calls_take_any_length_and_lists_and_can_clear():
    def restart(heap, keys, priorities):
        heap.clear()
        heap.update([1, 2], [0.25, 30])
        heap.update(3, 1)
        return *step(heap, keys, priorities), *heap.extract_padded(keys.shape[0])

    torch.compiler.reset()
    compiled = torch.compile(restart, backend="aot_eager", fullgraph=True, dynamic=True)
    heap, twin = new_heaps()
    for n in range(5, 20):
        rows = draw(n)
        with torch.compiler.set_stance("default" if n == 5 else "fail_on_recompile"):
            assert_same(compiled(heap, *rows), restart(twin, *rows))


@pytest.mark.slow
def test_inductor_copies_no_buffer(monkeypatch):
    heap, _ = new_heaps()
    compiled = torch.compile(step, fullgraph=True)
    monkeypatch.setattr(type(heap._store.engine), "__init__", lambda *args: pytest.fail("it was given copies"))
    assert compiled(heap, *draw())[2].all()


@pytest.mark.parametrize(
    "keys, priorities, cause", [([1, N_KEYS], [1.0, 1.0], "out of range"), ([1, 2], [1.0, torch.nan], "is NaN")]
)
def test_bad_input_to_a_compiled_call_changes_nothing(keys, priorities, cause):
    heap, _ = new_heaps()
    heap.update(1, 5.0)
    with pytest.raises(ValueError, match=cause):
        torch.compile(heap.update, backend="eager", fullgraph=True)(torch.tensor(keys), torch.tensor(priorities))
    assert_same(heap.items(), torch.tensor([[1], [5]]))


def test_the_cpu_heap_drops_stale_entries_to_make_room():
    heap, twin = new_heaps()
    for n in 100, 50_000, 3, 20_000:
        keys = torch.randint(N_KEYS, (n,))
        priorities = torch.rand(n)
        for each in heap, twin:
            each.assign(keys, priorities, keys % 9 > 0)
        assert_same(heap.extract_min(7), twin.extract_min(7))
    for priority in range(20_000, 0, -1):
        heap.assign(3, priority)
    twin.assign(3, 1)
    assert_same(heap.items(), twin.items())


@pytest.mark.slow_if_interpreted
def test_contents_survive(target):
    with torch.inference_mode():
        heap, twin = new_heaps(target.device, batch_size=64)
    for each in heap, twin:
        each.update([3, 1, 2], [0.5, 2.0, 0.5])
    other, _ = new_heaps(target.device, batch_size=64)
    other.update(9, 0.0)
    other.load_state_dict(twin.state_dict())
    for each in copy.deepcopy(heap), pickle.loads(pickle.dumps(heap)), other, heap.to("cpu"):
        assert each.capturable
        assert_same(each.items(), twin.items())


def test_an_operation_takes_two_launches_on_the_callers_stream(target, gpusim):
    heap, _ = new_heaps(target.device, validate=False)
    calls = heap.update, heap.assign, lambda keys, _: heap.delete(keys), lambda keys, _: heap.get(keys)
    for number in range(100):
        rows = [part.to(heap.device) for part in draw(100 if number % 10 == 0 else 4)]
        with gpusim.watch() as counts:
            calls[number % 4](*rows)
            heap.extract_padded(2)
        assert counts.launches + counts.torch_ops <= 4 and counts.host_syncs == 0 and len(counts.streams) == 1


def test_replays_between_eager_calls(gpu):
    heap, twin = new_heaps(gpu, validate=False)
    rows = draw()
    static = [part.to(gpu) for part in rows]
    assert_same(step(heap, *static), step(twin, *rows))
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        results = step(heap, *static)
    assert_same(heap.items(), twin.items())
    for number in range(60):
        rows = draw()
        for part, values in zip(static, rows, strict=True):
            part.copy_(values)
        graph.replay()
        assert_same(results, step(twin, *rows))
        if number % 7 == 0:
            keys, priorities = draw(150)
            assert_same(step(heap, keys.to(gpu), priorities.to(gpu)), step(twin, keys, priorities))
        if number % 11 == 0:
            assert len(heap) == len(twin)
        if number == 30:
            saved = heap.state_dict()
            heap.clear()
            twin.clear()
        if number == 40:
            heap.load_state_dict(saved)
            twin.load_state_dict(saved)
    assert_same(heap.items(), twin.items())


def test_what_a_graph_cannot_hold_is_refused_and_the_capture_goes_on(gpu):
    heap, _ = new_heaps(gpu)
    keys, priorities = (part.to(gpu) for part in draw())
    heap.update(1, 5.0)
    heap.get(keys)
    refused = {
        "pass validate=False": [lambda: heap.update(keys, priorities), lambda: heap.delete(keys)],
        "use extract_padded": [heap.extract_min, heap.peek, heap.items, lambda: len(heap), lambda: bool(heap)],
        "pass a tensor that is on": [lambda: heap.get([1, 2]), lambda: heap.update(keys, [1.0] * 8)],
        "outside the capture": [lambda: new_heaps(gpu), lambda: 1 in heap],
    }
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        for advice, calls in refused.items():
            for call in calls:
                with pytest.raises(RuntimeError, match=advice):
                    call()
        heap.validate = False
        heap.update(torch.tensor(2), 7)
        found, _, _ = heap.extract_padded(3)
    graph.replay()
    assert found.tolist() == [1, 2, 0]
