"""The small rules of the Triton heap, on every combination: how signals compose, and when levels are resolved."""

import itertools
import random

import pytest
import torch

from torchpq import BucketHeap

triton = pytest.importorskip("triton")

import triton.language as tl  # noqa: E402

from torchpq.heap.triton_levels import Schedule, plan_buckets  # noqa: E402
from torchpq_kernels.gpu.heap import capturable, signals  # noqa: E402

pytestmark = pytest.mark.usefixtures("on_streams")
KINDS = [kind.value for kind in (signals.GAP, signals.LOWER, signals.DELETE, signals.ASSIGN, signals.SOLE)]
GAP, LOWER, DELETE, ASSIGN, SOLE = KINDS
CODES = [1, 2, 3]
SIZE = tl.constexpr(256)


def apply(kind, code, deeper):
    """What a signal means: the key's code, given the one that the deeper levels hold. None stands for no entry."""
    lowered = code if deeper is None else min(code, deeper)
    return {GAP: deeper, LOWER: lowered, DELETE: None, ASSIGN: code, SOLE: code}[kind]


@triton.jit
def rules_kernel(rows, out):
    i = tl.arange(0, SIZE)
    old_kind = tl.load(rows + 4 * i).to(tl.uint8)
    new_kind = tl.load(rows + 4 * i + 2).to(tl.uint8)
    kind, code = signals.compose(old_kind, tl.load(rows + 4 * i + 1), new_kind, tl.load(rows + 4 * i + 3))
    tl.store(out + 4 * i, kind)
    tl.store(out + 4 * i + 1, code)
    tl.store(out + 4 * i + 2, signals.at_bottom(old_kind))
    tl.store(out + 4 * i + 3, signals.extracted(old_kind))


def test_every_pair_of_signals_over_every_deeper_entry(target):
    pairs = list(itertools.product(KINDS, CODES, KINDS, CODES))
    rows = torch.tensor(pairs + pairs[: SIZE.value - len(pairs)], device=target.device)
    out = torch.zeros_like(rows)
    rules_kernel[(1,)](rows, out, num_warps=8)
    for (old_kind, old, new_kind, new), (kind, code, at_bottom, left) in zip(rows.tolist(), out.tolist(), strict=True):
        assert at_bottom in (GAP, SOLE) and apply(at_bottom, old, None) == apply(old_kind, old, None)
        for deeper in [None] if old_kind == SOLE else [None, *CODES]:
            between = apply(old_kind, old, deeper)
            if new_kind != SOLE or (between is None and deeper is None):  # SOLE promises that nothing lies deeper
                assert apply(kind, code, deeper) == apply(new_kind, new, between)
                assert kind != SOLE or deeper is None
            if old_kind in (LOWER, ASSIGN, SOLE):
                assert apply(left, old, deeper) is None


@pytest.mark.parametrize("top_width", [1, 2, 6])
@pytest.mark.parametrize("order", ["removals", "writes", "mixed"])
def test_no_level_runs_dry_or_overflows(target, top_width, order):
    """A model that counts entries. Each Resolve leaves as few, or as many, as it may; each removal hits every level."""
    schedule = Schedule(top_width, 1000 * top_width)
    buckets = plan_buckets(schedule.widths)
    fewest = [bucket.min_size for bucket in buckets] + [10**9]
    most = [bucket.max_size for bucket in buckets] + [0]
    draw = random.Random(0)
    for _ in range(3000):
        n = draw.choice([top_width, draw.randint(1, top_width)])
        n_written, n_removed = {"removals": (0, n), "writes": (n, 0), "mixed": draw.choice([(0, n), (n, n)])}[order]
        for i in schedule.due(0, n_written, n_removed):
            schedule.reset(i)
            fewest[i] = buckets[i].min_size
            most[i] = buckets[i].max_size
        schedule.count_operation(n_written, n_removed)
        for i, bucket in enumerate(buckets):
            fewest[i] -= n_removed
            most[i] += n_written
            above = buckets[:i]
            assert fewest[i] >= sum(upper.max_size for upper in above)
            assert most[i] + sum(upper.max_size for upper in above) <= bucket.capacity


@triton.jit
def plan_kernel(buffers, operation, out):
    counts = capturable._Operation(tl.load(operation), tl.load(operation + 1), tl.load(operation + 2))
    tl.store(out, capturable._plan(buffers, 2, counts).end)


def test_the_capturable_schedule_counts_writes_and_removals_alike(target):
    widths = [2, 8]
    buffers = capturable.new_buffers(plan_buckets(widths), 100, torch.float32, torch.device(target.device))
    for row, counts in itertools.product([0, 1], [(0, 0), (1, 7), (2, 2), (0, 8), (2, 8)]):
        first = [capturable._WRITTEN.value, capturable._REMOVED.value][row]
        buffers.schedule.zero_()[first : first + 2] = torch.tensor(counts)
        for operation in [0, 1, 0], [0, 0, 1]:
            out = torch.zeros(1, dtype=torch.int32, device=target.device)
            plan_kernel[(1,)](buffers, torch.tensor(operation, dtype=torch.int32, device=target.device), out)
            due = [i + 1 for i in range(2) if counts[i] + operation[1 + row] > widths[i]]
            assert int(out) == max(due, default=0)


@pytest.mark.parametrize("name, n_removed", [("update", 0), ("assign", 2), ("delete", 2)])
def test_a_write_that_may_take_entries_from_a_level_counts_as_a_removal(target, name, n_removed):
    heap = BucketHeap(1, device=target.device, num_keys=40)
    getattr(heap, name)([3, 4], *([] if name == "delete" else [1.0]))
    schedule = heap._store.engine.levels.schedule
    assert (schedule._n_written, schedule._n_removed) == (2, n_removed)


def test_a_deleted_key_does_not_revive_its_old_priority(target):
    heap = BucketHeap(1, device=target.device, num_keys=100)
    heap.update(range(100), range(100))
    heap.extract_min(2)
    heap.delete(90)
    heap.update(90, 500)
    assert heap.get(90)[0].tolist() == [500]
