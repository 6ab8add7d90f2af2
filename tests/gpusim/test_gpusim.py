"""The simulator's own tests: right answers for right kernels, a report for each kind of wrong one."""

import importlib.util
import inspect
import linecache

import pytest
import torch
import triton
import triton.language as tl

import gpusim
from gpusim.timing import LAUNCH_US, MULTIPROCESSORS, resident_programs
from torchpq import ops
from torchpq_kernels.gpu.primitives import phases


def ints(n, dtype=torch.int32):
    return torch.zeros(n, dtype=dtype)


@triton.jit
def tile_ops(x, index, out, N: tl.constexpr):
    i = tl.arange(0, N)
    v = tl.load(x + i)
    tl.store(out + i, tl.sort(v))
    tl.store(out + N + i, tl.cumsum(v, 0))
    tl.store(out + 2 * N + i, tl.gather(v, tl.load(index + i), 0))
    tl.store(out + 3 * N + i, tl.reshape(tl.trans(tl.reshape(v, (16, N // 16))), (N,)))
    tl.store(out + 4 * N + i, tl.flip(v, 0) - tl.min(v, 0) + tl.argmax(v, 0))


@pytest.mark.parametrize("dtype", [torch.int16, torch.int32, torch.int64, torch.float32, torch.float64])
@pytest.mark.parametrize("n,warps", [(64, 1), (512, 4)])
def test_tile_operations_match_torch(dtype, n, warps):
    x, index, out = (torch.randperm(n) - n // 2).to(dtype), torch.randint(n, (n,)), torch.empty(5, n, dtype=dtype)
    tile_ops[(1,)](x, index, out, n, num_warps=warps)
    expected = [x.sort().values, x.cumsum(0), x[index], x.view(16, -1).T.flatten(), x.flip(0) - x.min() + x.argmax()]
    assert torch.equal(out, torch.stack([e.to(dtype) for e in expected]))


@triton.jit(noinline=True)
def scaled(pointer, by):
    return tl.load(pointer) * by


@triton.jit
def divide(pair, out, by, N: tl.constexpr):
    i = tl.arange(0, N)
    tl.store(out + i, tl.load(pair[0] + i) // tl.load(pair[1] + i) + scaled(pair[0], by))


def test_divergent_branches_calls_and_tuples():
    a = torch.randint(2**62, (256,)) >> torch.randint(60, (256,))
    b, out = torch.randint(1, 1000, (256,)), ints(256, torch.int64)
    divide[(1,)]((a, b), out, -3, 256)
    assert torch.equal(out, a // b + a[0] * -3)


@triton.jit
def append(data, count, BARRIER: tl.constexpr):
    n = tl.load(count)
    tl.store(data + n + tl.arange(0, 128), 1)
    if BARRIER:
        tl.debug_barrier()
    tl.store(count, n + 128)


def test_counter_rewritten_while_other_warps_read_it():
    append[(1,)](ints(256), ints(1), True)
    with pytest.raises(gpusim.DeviceError, match=r"no tl\.debug_barrier"):
        append[(1,)](ints(256), ints(1), False)


def test_out_of_bounds():
    with pytest.raises(gpusim.DeviceError, match=r"write out of bounds at element 1.. of the 100 behind data"):
        append[(1,)](ints(100), ints(1), True)


@triton.jit
def last_one_sums(parts, ticket, out, ORDER: tl.constexpr):
    i = tl.arange(0, 128)
    tl.store(parts + tl.program_id(0) * 128 + i, i + 1)
    tl.debug_barrier()
    if tl.atomic_add(ticket, 1, sem=ORDER) == tl.num_programs(0) - 1:
        tl.store(out, tl.sum(tl.load(parts + tl.arange(0, 4096))))


def test_handing_data_between_programs():
    out = ints(1)
    last_one_sums[(32,)](ints(4096), ints(1), out, "acq_rel")
    assert out.item() == 32 * 128 * 129 // 2
    with pytest.raises(gpusim.DeviceError, match="nothing to order the two programs"):
        last_one_sums[(32,)](ints(4096), ints(1), out, "relaxed")


SUM_IN_PHASES = """
@triton.jit
def sum_in_phases(parts, out, gate):
    phase, worker, step = enter(gate, 1)
    while step != DONE:
        if step == 1:
            tl.store(parts + worker, worker + 1)
        else:
            tl.store(out + worker, sum_before(parts, tl.num_programs(0)))
        phase, worker, step = advance(gate, phase, worker, step, tl.where(step == 1, 2, DONE))
    leave(gate)
"""


def sum_with_narrowed_barrier(folder, narrowed):
    """Runs 36 programs on a copy of the package's grid barrier, in which these orderings have the scope of a block."""
    source = inspect.getsource(phases)
    for ordering in narrowed:
        assert f'sem="{ordering}"' in source
        source = source.replace(f'sem="{ordering}"', f'sem="{ordering}", scope="cta"')
    (folder / "narrowed.py").write_text(source + SUM_IN_PHASES)
    spec = importlib.util.spec_from_file_location(f"{phases.__package__}.narrowed", folder / "narrowed.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    out = ints(36)
    module.sum_in_phases[(36,)](ints(36), out, phases.new_grid_barrier(out.device))
    return out.tolist()


def test_the_grid_barrier_orders_its_phases(tmp_path):
    assert sum_with_narrowed_barrier(tmp_path, []) == [36 * 37 // 2] * 36


@pytest.mark.parametrize("narrowed", [["acquire"], ["acq_rel"], ["acquire", "acq_rel"]], ids="-".join)
def test_a_grid_barrier_with_the_scope_of_a_block_is_a_race(tmp_path, narrowed):
    with pytest.raises(gpusim.DeviceError, match="nothing to order the two programs"):
        sum_with_narrowed_barrier(tmp_path, narrowed)


@triton.jit
def count_programs(count, SCOPE: tl.constexpr):
    tl.atomic_add(count, 1, sem="relaxed", scope=SCOPE)


def test_atomics_with_the_scope_of_a_block_race_between_programs():
    count = ints(1)
    count_programs[(1,)](count, "cta")
    count_programs[(2,)](count, "gpu")
    assert count.item() == 3
    with pytest.raises(gpusim.DeviceError, match="nothing to order the two programs"):
        count_programs[(2,)](count, "cta")


@triton.jit
def meet(arrived):
    tl.atomic_add(arrived, 1)
    while tl.load(arrived, volatile=True) < tl.num_programs(0):
        pass


def test_waiting_for_programs_that_are_not_resident(monkeypatch):
    monkeypatch.setattr(gpusim.driver, "PATIENCE", 2_000_000)
    meet[(16,)](ints(1))
    with pytest.raises(gpusim.DeviceError, match="no progress"):
        meet[(17,)](ints(1))


@triton.jit
def relax(best, targets, values, N: tl.constexpr):
    i = tl.program_id(0) * N + tl.arange(0, N)
    at, value = best + tl.load(targets + i), tl.load(values + i)
    tl.atomic_min(at, value, mask=value < tl.load(at, volatile=True), sem="relaxed")


@pytest.mark.parametrize("dtype", [torch.int64, torch.float32, torch.float64])
def test_atomic_minimum(dtype):
    targets, values = torch.randint(50, (8192,)), (torch.randn(8192) * 1000).to(dtype)
    best = torch.full((50,), 9999, dtype=dtype)
    expected = best.scatter_reduce(0, targets, values, "amin")
    relax[(32,)](best, targets, values, 256)
    assert torch.equal(best, expected)


@pytest.mark.parametrize("wait", [True, False])
def test_reading_what_another_stream_wrote(wait):
    def program():
        data, count, side = ints(256), ints(1), torch.cpu.Stream()
        side.wait_stream(torch.cpu.current_stream())
        with torch.cpu.stream(side):
            append[(1,)](data, count, True)
        data[128:].add_(1)
        if wait:
            torch.cpu.current_stream().wait_event(side.record_event())
        return data.sum().item()

    if wait:
        with gpusim.watch() as counts:
            assert program() == 256
        assert (counts.launches, counts.host_syncs, len(counts.streams)) == (1, 1, 2)
    else:
        with pytest.raises(gpusim.DeviceError, match="stream race"), gpusim.watch():
            program()


@pytest.mark.parametrize("record", [True, False])
def test_freeing_what_another_stream_uses(record):
    def program():
        x, side = torch.ones(8), torch.cpu.Stream()
        side.wait_stream(torch.cpu.current_stream())
        with torch.cpu.stream(side):
            y = x + 1
        if record:
            x.record_stream(side)
        return y

    if record:
        with gpusim.watch():
            y = program()
        assert y.tolist() == [2] * 8
    else:
        with pytest.raises(gpusim.DeviceError, match="was freed"), gpusim.watch():
            program()


def test_host_syncs_are_counted_and_autograd_still_works():
    model, x = torch.nn.Linear(4, 1), torch.arange(4.0)
    with gpusim.watch() as counts:
        model(x).sum().backward()
        assert counts.host_syncs == 0
        assert (x.tolist(), x.numpy().sum(), int(x[1]), len(x[x > 1])) == ([0, 1, 2, 3], 6, 1, 2)
    assert counts.host_syncs == 4
    assert torch.equal(model.weight.grad[0], x)


@triton.jit
def walk(links, out, gate, n_workers, CHAINED: tl.constexpr):
    """Each program follows 20 links. If chained, it first waits for all programs of the earlier phases."""
    ticket = tl.atomic_add(gate, 1, sem="relaxed")
    if CHAINED:
        while tl.atomic_add(gate + 32, 0, sem="acquire") < ticket - ticket % n_workers:
            pass
    at = 0
    for _ in range(20):
        at = tl.load(links + at, volatile=True)
    tl.store(out + ticket, at)
    tl.atomic_add(gate + 32, 1, sem="release")


@pytest.mark.parametrize("n_workers", [2, 100])
def test_phases_of_one_launch_take_turns_in_the_time_model(n_workers):
    def modelled(chained):
        links, out, gate = ints(1), ints(6 * n_workers), ints(64)
        gpusim.empty_l2()  # the allocator may reuse the addresses of the run before
        with gpusim.watch(timed=True) as counts:
            walk[(6 * n_workers,)](links, out, gate, n_workers, chained)
        return counts.model_us - LAUNCH_US

    assert 5 < modelled(False) < 8  # 21 accesses of 350 cycles, and a fence
    assert 5.5 < modelled(True) / modelled(False) < 7.5


def test_the_model_stays_near_its_calibration_points(capsys):
    from bench.modelled import calibration

    calibration.measure_one_program()
    ratios = [float(row.split()[-1]) for row in capsys.readouterr().out.splitlines()]
    assert len(ratios) == 9 and all(0.6 < ratio < 1.15 for ratio in ratios)


def test_registers_limit_the_resident_programs():
    assert [resident_programs(4, n) // MULTIPROCESSORS for n in (32, 64, 167, 193)] == [16, 8, 3, 2]


def test_operators_inside_a_custom_operator_count():
    keys = torch.arange(6)[::2]
    with gpusim.watch() as counts:
        ops.merge(keys, keys, keys, keys, backend="triton", validate=False)
    assert (counts.launches, counts.kernel_launches["torch.clone"]) == (1, 4)


def test_a_profile_names_the_dearest_line():
    links, out, gate = ints(1), ints(1), ints(64)
    with gpusim.watch(timed=True) as counts:
        walk[(1,)](links, out, gate, 1, False)
    lines = counts.line_us("walk")
    path, number = lines.most_common(1)[0][0].split(":")
    assert "links + at" in linecache.getline(path, int(number))
    assert lines.total() == pytest.approx(counts.model_us - LAUNCH_US)


def test_span_overlaps_streams_and_follows_waits():
    x, side = torch.ones(8), torch.cpu.Stream()
    with gpusim.watch(timed=True) as counts:
        x + 1
        with torch.cpu.stream(side):
            x + 1
        torch.cpu.current_stream().wait_stream(side)
        x + 1
    assert (round(counts.model_us / LAUNCH_US), round(counts.span_us / LAUNCH_US)) == (3, 2)


def test_host_time_runs_no_kernel():
    data, count = ints(128), ints(1)
    assert 0 < gpusim.host_us(lambda: append[(1,)](data, count, True), 16) < 1000
    assert count.item() == 0
