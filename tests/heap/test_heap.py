import pickle
import random

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

from torchpq import BucketHeap
from torchpq_kernels.cpu.heap.levels import HORIZON


def pairs(result):
    return list(zip(result[1].tolist(), result[0].tolist(), strict=True))


class Checked:
    """A heap beside a dict."""

    def __init__(self, heap):
        self.heap, self.truth = heap, {}

    def ranked(self):
        return sorted((priority, key) for key, priority in self.truth.items())

    def write(self, name, keys, priorities, mask=None):
        getattr(self.heap, name)(*((keys,) if name == "delete" else (keys, priorities)), mask)
        for key, priority, counts in zip(keys, priorities, mask or [True] * len(keys), strict=True):
            if counts and name == "delete":
                self.truth.pop(key, None)
            elif counts:
                self.truth[key] = min(self.truth.get(key, priority), priority) if name == "update" else priority

    def starve(self, name, skip, n):
        """Takes away the entries that the next refill counts on."""
        keys = [key for _, key in self.ranked()[skip : skip + n]]
        self.write(name, keys, [10**6] * len(keys))

    def read(self, name, k):
        expected, result = self.ranked()[:k], getattr(self.heap, name)(k)
        if name == "extract_padded":
            assert result[2].tolist() == [i < len(expected) for i in range(k)]
        assert pairs(result)[: len(expected) if name == "extract_padded" else None] == expected
        for _, key in expected if name != "peek" else ():
            del self.truth[key]

    def check_all(self):
        keys = [*list(self.truth)[::7], -77, *range(20)]
        priorities, present = self.heap.get(keys)
        assert [p if there else None for p, there in zip(priorities.tolist(), present, strict=True)] == list(
            map(self.truth.get, keys)
        )
        assert bool(self.heap) == bool(self.truth)
        assert len(self.heap) == len(self.truth) and pairs(self.heap.items()) == self.ranked()


@pytest.mark.parametrize("dtype", [torch.float32, pytest.param(torch.int64, marks=pytest.mark.slow)], ids=str)
@pytest.mark.slow_if_interpreted
def test_state_machine(target, dtype):
    keys = st.integers(-20, 400) | st.sampled_from([-(2**63), 2**63 - 1, 0])
    ends = [-np.inf, np.inf] if dtype.is_floating_point else [-(2**63), 2**63 - 1]
    rows = st.lists(st.tuples(keys, st.integers(-1, 3) | st.sampled_from(ends), st.booleans()), max_size=3)

    @seed(1)
    class Machine(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.checked = Checked(BucketHeap(1, dtype, target.device))
            self.checked.write("update", list(range(400)), [key % 3 for key in range(400)])
            assert target.backend == "cpu" or len(self.checked.heap._store.engine.levels.levels) >= 5

        @rule(name=st.sampled_from(["update", "assign", "delete"]), rows=rows)
        def write(self, name, rows):
            self.checked.write(name, *([row[i] for row in rows] for i in range(3)))

        @rule(name=st.sampled_from(["assign", "delete"]), skip=st.sampled_from([0, 3, 15]))
        def starve(self, name, skip):
            self.checked.starve(name, skip, 2)

        @rule(name=st.sampled_from(["extract_min", "extract_padded", "peek"]), k=st.sampled_from([2, 2, 0, 1, 9]))
        def read(self, name, k):
            self.checked.read(name, k)

        def teardown(self):
            self.checked.check_all()

    limits = {"max_examples": target.size(15, 2), "stateful_step_count": target.size(60, 10)}
    options = settings(**limits, deadline=None, database=None, suppress_health_check=list(HealthCheck))
    run_state_machine_as_test(Machine, settings=options)


@pytest.mark.parametrize(
    "d, dtype, kind",
    [
        (1, torch.int32, "hashed"),
        (2, torch.int64, "dense"),
        (4, torch.float32, "hashed"),
        (300, torch.float64, "hashed"),
        (1, torch.float32, "capturable"),
        (3, torch.int64, "capturable"),
        (300, torch.float32, "capturable"),
    ],
    ids=str,
)
def test_long_history(target, d, dtype, kind):
    target.skip_if_interpreted()
    n_keys, n_steps = (3000, 150) if d < 100 else (40_000, 25)
    options = {"num_keys": None if kind == "hashed" else n_keys, "capturable": kind == "capturable"}
    r, checked = random.Random(d), Checked(BucketHeap(d, dtype, target.device, **options))
    for phase in range(6):
        mix = [r.random() ** 2 for _ in range(5)] if phase else [1, 0, 0, 0, 0]
        for step in range(n_steps):
            name = r.choices(["update", "assign", "delete", "extract_min", "starve"], mix)[0]
            n = r.choices([d, r.randint(1, d), 9 * d], [20, 4, 1])[0]
            if name == "extract_min":
                checked.read(name, n)
            elif name == "starve":
                checked.starve(r.choice(["assign", "delete"]), r.choice([0, 2, 8]) * d, n)
            else:
                priorities = [r.randrange(20) - step * (phase % 2) for _ in range(n)]
                checked.write(name, [r.randrange(n_keys) for _ in range(n)], priorities)
    checked.check_all()


def test_descending_pushes_toggled_keys_and_shrinking():
    """More limits than the CPU heap has levels, many identical entries, and a table that drains."""
    checked = Checked(BucketHeap())
    for step in range(400):
        checked.write("update", list(range(40 * step, 40 * step + 40)), [-step] * 40)
        checked.read("extract_min", 1)
    checked.write("assign", [5] * 1001, [-999, -998] * 500 + [-999])
    checked.read("peek", 3)
    checked.write("update", list(range(10**5, 3 * 10**5)), [-500] * (2 * 10**5))
    checked.read("extract_min", 215_000)
    assert checked.heap._store.engine.table.nbytes < 200_000
    checked.check_all()


@pytest.mark.parametrize("num_keys", [None, 3000])
def test_keys_that_change_faster_than_they_leave(num_keys):
    """The CPU heap then keeps only a near share in its levels, and must find the rest again."""
    r, checked, horizons = random.Random(0), Checked(BucketHeap(dtype=torch.int64, num_keys=num_keys)), set()
    for step in range(60):
        for name in "update", "assign":
            checked.write(name, r.sample(range(3000), 2000), [r.randrange(900) - 9 * step for _ in range(2000)])
        checked.starve("delete", 5, r.choice([0, 200]))
        checked.read("extract_min", 2)
        horizons.add(int(checked.heap._store.engine.state[HORIZON]))
        checked.read(r.choice(["peek", "extract_min"]), r.choice([1, 400]))
    assert len(horizons) > 10
    checked.check_all()


@pytest.mark.parametrize("least", [0, -(2**63)])
def test_a_growing_table_drops_the_levels(least):
    """Every kind of call may be the first after it, and the least integer is also the horizon that says so."""
    r, checked = random.Random(0), Checked(BucketHeap(dtype=torch.int64))
    firsts = [("peek", 700), ("extract_min", 3), ("extract_min", 0), None]
    for n, first in zip([300, 1100, 4200, 17_000], firsts, strict=True):
        checked.write("assign", list(range(n)), [least + r.randrange(3) for _ in range(n)])
        assert checked.heap._store.engine.state[HORIZON] == -(2**63)
        if first:
            checked.read(*first)
        checked.starve("delete", 5, 20)
        checked.write("assign", list(range(200)), [least + r.randrange(3) for _ in range(200)])
        checked.read("extract_min", 100)
    checked.check_all()


def test_a_long_masked_batch(target):
    target.skip_if_interpreted()
    keys, priorities = torch.randint(50_000, (2, 2**18), device=target.device)
    heap, mask = BucketHeap(dtype=torch.int64, device=target.device), priorities % 3 > 0
    heap.assign(keys, priorities, mask)
    truth = dict(zip(keys[mask].tolist(), priorities[mask].tolist(), strict=True))
    assert len(heap) == len(truth)
    assert pairs(heap.extract_min(3000)) == sorted((priority, key) for key, priority in truth.items())[:3000]


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64], ids=str)
@pytest.mark.parametrize("order", ["random", "ties", "equal", "falling", "periodic", "extremes"])
def test_wide_levels_are_sorted_through_a_sample(target, on_streams, order, dtype):
    """Both the batch and the level are too long to be ranked in one pass."""
    target.skip_if_interpreted()
    n, info = 7001, torch.iinfo(dtype)
    priorities = {
        "random": torch.randint(-(2**31), 2**31, (n,)),
        "ties": torch.randint(3, (n,)),
        "equal": torch.zeros(n, dtype=torch.int64),
        "falling": -torch.arange(n),
        "periodic": torch.arange(n) % 16,
        "extremes": torch.tensor([info.min, info.min + 1, info.max])[torch.randint(3, (n,))],
    }[order].tolist()
    checked = Checked(BucketHeap(n, dtype, target.device, num_keys=4 * n))
    checked.write("update", torch.randint(4 * n, (n,)).tolist(), priorities, (torch.rand(n) < 0.9).tolist())
    checked.write("assign", list(range(n)), priorities)
    for k in 1, 2500, 2 * n, 5:
        checked.read("extract_padded", k)


def test_a_long_take_is_sorted_by_torch(target, on_streams, monkeypatch):
    monkeypatch.setattr("torchpq_kernels.gpu_policy.MIN_TORCH_SORT_EXTRACT", 4)
    checked = Checked(BucketHeap(device=target.device))
    checked.write("update", list(range(20)), [key % 3 for key in range(20)])
    for k in 2, 7, 30:
        checked.read("extract_padded", k)


def test_get_in_and_a_scalar_priority(target):
    heap = BucketHeap(device=target.device)
    heap.update([1, 2, 3], 5.0)
    heap.assign([2, 4], torch.tensor(7), [True, False])
    heap.extract_min()
    assert [part.tolist() for part in heap.get([3, 2, 1])] == [[5, 7, np.inf], [True, True, False]]
    assert 2 in heap and torch.tensor(3) in heap and 4 not in heap and 2**70 not in heap
    assert heap.get([])[0].shape == (0,)
    with pytest.raises(ValueError, match="one key"):
        [2, 3] in heap  # noqa: B015


def test_num_keys(target):
    heap = BucketHeap(device=target.device, num_keys=4)
    heap.update([3, 0, 9, 3, 3, 3], [2.0, 5.0, 0.0, 1.0, 4.0, 6.0], [True, True, False, True, True, True])
    for call in lambda: heap.update(4, 0.0), lambda: heap.assign([1, -1], [0, 0]), lambda: heap.delete([0, 4]):
        with pytest.raises(ValueError, match=r"keys\[\d\] is -?\d, which is out of range for num_keys=4"):
            call()
    assert pairs(heap.extract_min()) == [(1, 3)] and len(heap) == 1
    assert pickle.loads(pickle.dumps(heap)).num_keys == 4
    wider = BucketHeap(device=target.device)
    wider.update(4, 0.0)
    with pytest.raises(RuntimeError, match="out of range"):
        heap.load_state_dict(wider.state_dict())
    assert pairs(heap.items()) == [(5, 0)]


def test_unchecked_keys_out_of_range_harm_nothing(target):
    heap, keys = BucketHeap(device=target.device, validate=False, num_keys=2), list(range(-9, 9))
    if target.backend == "cpu":
        with pytest.raises(ValueError, match="out of range"):
            heap.update(keys, keys)
    else:
        heap.update(keys, keys)
    assert heap.items()[0].tolist() == ([] if target.backend == "cpu" else [0, 1])


def test_num_keys_never_waits_and_takes_few_launches(target, gpusim):
    heap = BucketHeap(8, device=target.device, validate=False, num_keys=5000)
    keys, priorities = torch.randperm(5000, device=target.device), torch.rand(5000, device=target.device)
    heap.update(keys, priorities)
    with gpusim.watch() as counts:
        for rows in zip(keys[:512].split(8), priorities[:512].split(8), strict=True):
            heap.extract_padded(8)
            heap.update(*rows)
    assert counts.host_syncs == 0 and counts.launches + counts.torch_ops <= 1.5 * 128 and len(counts.streams) > 2
    assert counts.stream_queries == 128


def test_forms_of_input(target):
    heap = BucketHeap(device=target.device)
    heap.update(1, -0.0)
    heap.update(np.broadcast_to(np.int32(2), 2), np.array([3, 0, 2])[::-2])
    heap.assign(torch.tensor(3), torch.ones((), dtype=torch.half, requires_grad=True))
    heap.update([4, 0], [np.nan, 0.0], [False, True])
    heap.update([], [])
    keys, priorities = heap.extract_min(10**12)
    assert pairs((keys, priorities)) == [(0, 0), (0, 1), (1, 3), (2, 2)] and not priorities.signbit().any()
    assert [part.tolist() for part in heap.extract_padded(1)] == [[0], [np.inf], [False]]


def test_delete_keeps_the_order_and_clear_empties(target):
    heap, keys = BucketHeap(device=target.device), [10, 50, 20, 60, 70, 25, 30]
    heap.update(keys, keys)
    heap.delete(60)
    assert heap.peek(9)[0].tolist() == [10, 20, 25, 30, 50, 70]
    heap.clear()
    assert not heap and heap.extract_min()[0].shape == (0,)


def test_nan_sorts_last_without_validation(target):
    heap = BucketHeap(device=target.device, validate=False)
    heap.update([1, 2, 3], [-np.nan, np.inf, 0])
    assert heap.extract_min(3)[0].tolist() == [3, 2, 1]


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda heap: heap.update([1, 2], [1.0]), "lengths differ"),
        (lambda heap: heap.update([1.5], [1.0]), "keys must be integers"),
        (lambda heap: heap.update(2**63, 1.0), "int64"),
        (lambda heap: heap.assign([1, 2], [0.0, np.nan]), r"priorities\[1\] is NaN"),
        (lambda heap: heap.update([[1]], [[1.0]]), "one dimension"),
        (lambda heap: heap.delete([1], [1]), "mask must be boolean"),
        (lambda heap: heap.delete(torch.ones(1, dtype=torch.int64, device="meta")), "on the device 'meta'"),
        (lambda heap: heap.extract_min(-1), "k must be at least 0"),
        (lambda heap: heap.to("meta"), "no backend"),
        (lambda heap: BucketHeap(device="mps"), "no backend for the device 'mps'"),
        (lambda heap: BucketHeap(dtype=torch.int32).update(1, 2**31), "int32"),
        (lambda heap: BucketHeap(dtype=torch.int64).update(1, 0.5), "cannot hold"),
    ],
)
def test_bad_input_changes_nothing(call, cause):
    heap = BucketHeap()
    heap.update(1, 5.0)
    with pytest.raises((ValueError, TypeError, OverflowError), match=cause):
        call(heap)
    assert pairs(heap.items()) == [(5, 1)]


def test_a_repeated_key_is_assigned_its_last_priority(target):
    heap = BucketHeap(device=target.device)
    heap.assign([1, 2, 1, 2, 1], [1.0, 9.0, 7.0, 3.0, 5.0])
    assert pairs(heap.items()) == [(3, 2), (5, 1)]


def test_an_entry_that_equals_the_bound_leaves(target):
    heap = BucketHeap(device=target.device)
    heap.update([1, 2, 3], [1.0, 2.0, 3.0])
    assert pairs(heap.extract_min(3, bound=2)) == [(1, 1), (2, 2)]


def test_a_uint64_key_beyond_int64_is_refused():
    with pytest.raises(OverflowError, match="does not fit in int64"):
        BucketHeap().update(torch.tensor([2**63], dtype=torch.uint64), 1.0)
