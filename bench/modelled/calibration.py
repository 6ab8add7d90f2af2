"""The time model beside published measurements of real cards. Except for CUB's, the kernels are equivalents of theirs.

The model's constants were taken from R and B, so those rows are a fit, and only the others test it. A figure in cycles
is a difference between two loop lengths, which leaves the launch out.
"""

from collections.abc import Callable
from pathlib import Path

import torch
import triton

import gpusim
from gpusim.timing import CYCLES_PER_US, MULTIPROCESSORS

from . import cub, probes

SOURCES = {
    "R": "RRZE-HPC/gpu-benches@1038c5d: gpu-latency, gpu-small-kernels and gpu-strides. A100 80GB, CUDA C",
    "B": "burtscher/SyncPerformance@0b93b5c: results/system2, rows `int,max`. A100 PCIe 40GB, CUDA C",
    "T": "triton-lang/triton@6b1c51c and @8215b88: tutorials 01 and 02. Card not stated; its bandwidth suggests an "
    "A100 80GB. The times hold about 3 us of event overhead",
    "L": "linkedin/Liger-Kernel@ead96b61: benchmark/data/all_benchmark_data.csv. A100 SXM4 80GB, with that overhead",
    "S": "sgl-project/sglang, pull request 5086: 8,192 tokens, 32 experts, top 8 less top 4. H200; 1.98 GHz assumed",
    "M": "supertone-inc/super-monotonic-align@9bb1cb3: README.md. RTX 4090 at 2.52 GHz, both assumed",
    "CM": "NVIDIA/cccl, pull request 6460. A100 80GB PCIe. Here and below, the data and CUB's version differ from ours",
    "CT": "NVIDIA/cccl, pull request 5673. H100 PCIe; k is 256 there and 1,024 here",
    "CS": "NVIDIA/cccl, pull request 3626: 394 to 406 us. Card not stated; the values are int8 there and int64 here",
}
_H200_CYCLES_PER_US = 1980
_RTX_4090_CYCLES_PER_US = 2520
_FEW = probes.FEW.value
_MANY = probes.MANY.value
_N_ROWS = probes.N_ROWS.value
_LINE = 32  # the int32 words of a cache line


def _model_us(launch: Callable[[], object], *, cold: bool = False) -> float:
    """A cold launch starts from an empty L2 cache, as under Triton's `do_bench`. A warm one follows its like."""
    gpusim.empty_l2()
    for _ in range(1 if cold else 2):
        with gpusim.watch(timed=True) as counts:
            launch()
    return counts.model_us


def _cycles_a_turn(launch: Callable[[int], object], n: int, *, cold: bool = False) -> float:
    longer = _model_us(lambda: launch(2 * n), cold=cold)
    return (longer - _model_us(lambda: launch(n), cold=cold)) * CYCLES_PER_US / n


def _us_at(gb_per_s: float, n_bytes: int) -> float:
    """Some sources give a bandwidth in place of a time."""
    return 1e-3 * n_bytes / gb_per_s


def _print_row(work: str, source: str, unit: str, card: float, model: float) -> None:
    print(f"{work:62}{source:8}{unit:8}{card:10,.2f}{model:12,.2f}{card / model:12.2f}", flush=True)


def _latency(memory: str, n_lines: int, n: int, card: float) -> None:
    links = torch.zeros(n_lines, _LINE, dtype=torch.int32)
    order = torch.randperm(n_lines)
    links[order, 0] = _LINE * order.roll(1).int()
    out = torch.zeros(1, dtype=torch.int32)
    cycles = _cycles_a_turn(lambda n: probes.chase[(1,)](links, out, n, num_warps=1), n, cold=memory == "DRAM")
    _print_row(f"dependent loads, {memory}", "R", "cycles", card, cycles / _FEW)


def _barrier(threads: int, card: float) -> None:
    cycles = _cycles_a_turn(lambda n: probes.barriers[(1,)](n, num_warps=threads // 32), 8)
    _print_row(f"barrier, {threads} threads", "B", "cycles", card, cycles / _MANY)


def _shuffle(threads: int, card: float) -> None:
    out = torch.zeros(threads, dtype=torch.int32)
    cycles = _cycles_a_turn(lambda n: probes.shuffles[(1,)](out, n, threads, num_warps=threads // 32), 8)
    _print_row(f"dependent shuffle, {threads} threads", "B", "cycles", card, cycles / _MANY)


def _fence(card: float) -> None:
    a, b = torch.zeros(2, 128, dtype=torch.int32)
    fenced = _cycles_a_turn(lambda n: probes.two_updates[(1,)](a, b, n, FENCE=True), 32)
    plain = _cycles_a_turn(lambda n: probes.two_updates[(1,)](a, b, n, FENCE=False), 32)
    _print_row("device fence between two updates, 128 threads", "B", "cycles", card, fenced - plain)


def _atomics(n_programs: int, stride: int, card: float) -> None:
    words = torch.zeros(n_programs * 512 * _LINE, dtype=torch.int32)
    cycles = _cycles_a_turn(lambda n: probes.atomics[(n_programs,)](words, n, 512, stride, num_warps=16), 4)
    where = {0: "one word", 1: "adjacent words", _LINE: "scattered words"}[stride]
    _print_row(f"an atomic from each of {n_programs} x 512 threads, {where}", "B", "cycles", card, cycles / _FEW)


def _strided_load(stride: int, card: float) -> None:
    n_warps = 32
    data = torch.zeros(4096)
    out = torch.zeros(32 * n_warps)
    cycles = _cycles_a_turn(lambda n: probes.strided_loads[(1,)](data, out, n, 0, stride, num_warps=n_warps), 16)
    work = f"a warp's L1 load on a busy multiprocessor, stride {stride}"
    _print_row(work, "R", "cycles", card, cycles / _FEW / n_warps)


def _launches(size: int, gb_per_s: float) -> None:
    a, b = torch.zeros(2, size, dtype=torch.float64)
    us = _model_us(lambda: probes.scale[(triton.cdiv(size, 512),)](a, b, size, 512, num_warps=16))
    _print_row(f"launches back to back, scaling {size} doubles", "R", "us", _us_at(gb_per_s, 2 * a.nbytes), us)


def _grid_barrier(size: int, threads: int, gb_per_s: float) -> None:
    a, b = torch.zeros(2, size, dtype=torch.float64)
    n_programs = size // threads

    def launch(n: int) -> None:
        barrier = torch.zeros(1, dtype=torch.int32)
        probes.scale_and_meet[(n_programs,)](a, b, size, barrier, n, threads, num_warps=threads // 32)

    work = f"a pass and a grid barrier, {n_programs} x {threads} threads"
    _print_row(work, "R", "us", _us_at(gb_per_s, 2 * a.nbytes), _cycles_a_turn(launch, 8) / CYCLES_PER_US)


def _vector_add(size: int, gb_per_s: float) -> None:
    x, y, out = torch.zeros(3, size)
    us = _model_us(lambda: probes.add[(size // probes.ADD_TILE.value,)](x, y, out, size), cold=True)
    _print_row(f"vector add, {size}", "T", "us", _us_at(gb_per_s, 3 * x.nbytes), us)


def _softmax(width: int, gb_per_s: float) -> None:
    x, out = torch.rand(2, _N_ROWS, width)
    us = _model_us(lambda: probes.softmax[(4 * MULTIPROCESSORS,)](x, out, width, num_warps=8), cold=True)
    _print_row(f"softmax, {_N_ROWS} x {width}", "T", "us", _us_at(gb_per_s, 2 * x.nbytes), us)


def _layer_norm(width: int, n_warps: int, card: float) -> None:
    x, out = torch.rand(2, _N_ROWS, width)
    weights, biases = torch.rand(2, width)
    moments = torch.zeros(2 * _N_ROWS)
    launch = probes.layer_norm[(_N_ROWS,)]
    us = _model_us(lambda: launch(x, weights, biases, out, moments, width, num_warps=n_warps), cold=True)
    _print_row(f"layer norm, {_N_ROWS} x {width}", "L", "us", card, us)


def _counting_sort(card_us: float) -> None:
    n_tokens = 1024  # of each program
    n_experts = probes.N_EXPERTS.value
    experts = torch.randint(n_experts, (2 * n_tokens * n_experts,), dtype=torch.int32)
    starts = torch.arange(n_experts, dtype=torch.int32) * 4096
    counts = torch.zeros(2, n_experts**2, dtype=torch.int32)
    places = torch.zeros(2**18, dtype=torch.int32)
    launch = probes.tally[(n_experts,)]
    cycles = _cycles_a_turn(lambda n: launch(experts, counts[0], starts, places, n, PLACE=False), n_tokens, cold=True)
    cycles += _cycles_a_turn(lambda n: launch(experts, counts[1], starts, places, n, PLACE=True), n_tokens, cold=True)
    card = card_us * _H200_CYCLES_PER_US / n_tokens
    _print_row("moe_align, both serial passes, a token", "S", "cycles", card, cycles)


def _alignment(height: int, card_us: float) -> None:
    n_tables = 16
    width = 4 * height
    scores, path = torch.randn(2, n_tables, height, width)
    us = _model_us(lambda: probes.align[(n_tables,)](scores, path, height, width, num_warps=1), cold=True)
    card = card_us * _RTX_4090_CYCLES_PER_US / width
    _print_row(f"monotonic alignment, {height} rows, a column", "M", "cycles", card, us * CYCLES_PER_US / width)


def measure_one_program() -> None:
    _latency("L1", n_lines=64, n=64, card=33)
    _latency("L2", n_lines=16_384, n=2048, card=206)
    _latency("DRAM", n_lines=65_536, n=512, card=552)
    _barrier(threads=128, card=29)
    _barrier(threads=512, card=53)
    _barrier(threads=1024, card=85)
    _shuffle(threads=128, card=25)
    _shuffle(threads=1024, card=31)
    _fence(card=791)


def _throughput() -> None:
    _atomics(n_programs=1, stride=1, card=80)
    _atomics(n_programs=1, stride=_LINE, card=576)
    _atomics(n_programs=MULTIPROCESSORS, stride=_LINE, card=1358)
    _atomics(n_programs=1, stride=0, card=1024)
    _atomics(n_programs=MULTIPROCESSORS, stride=0, card=72_168)
    _strided_load(stride=1, card=1.02)
    _strided_load(stride=33, card=8.8)
    _strided_load(stride=32, card=32)


def _across_programs() -> None:
    _launches(size=4096, gb_per_s=24)
    _launches(size=766_603, gb_per_s=2105)
    _grid_barrier(size=4096, threads=256, gb_per_s=49)
    _grid_barrier(size=42_060, threads=512, gb_per_s=477)
    _grid_barrier(size=42_060, threads=128, gb_per_s=440)
    _grid_barrier(size=95_080, threads=128, gb_per_s=404)


def _whole_kernels() -> None:
    _vector_add(size=2**12, gb_per_s=8)
    _vector_add(size=2**20, gb_per_s=819.2)
    _vector_add(size=2**24, gb_per_s=1560.4)
    _softmax(width=256, gb_per_s=474.1)
    _softmax(width=4096, gb_per_s=1395.1)
    _layer_norm(width=1024, n_warps=4, card=30.27)
    _layer_norm(width=4096, n_warps=8, card=88.16)
    _counting_sort(card_us=386.88 - 212.50)
    _alignment(height=128, card_us=447.5)
    _alignment(height=512, card_us=5838.8)


def _cub_merge(n: int, card: float) -> None:
    a, b = torch.randint(-128, 128, (2, n // 2), dtype=torch.int8).sort().values
    a_values, b_values = torch.zeros(2, n // 2, dtype=torch.int8)
    us = _model_us(lambda: cub.merge(a, a_values, b, b_values), cold=True)
    _print_row(f"CUB's merge, {n} pairs of int8", "CM", "us", card, us)


def _cub_top_k(n: int, card: float) -> None:
    pairs = torch.randn(n), torch.arange(n, dtype=torch.int32)
    _print_row(f"CUB's top-k, {n} pairs", "CT", "us", card, _model_us(lambda: cub.top_k(*pairs, 1024), cold=True))


def _radix_sort(n: int, card: float) -> None:
    pairs = torch.randint(2**62, (n,)), torch.arange(n)
    _print_row(f"CUB's radix sort, {n} int64 keys", "CS", "us", card, _model_us(lambda: cub.sort(*pairs), cold=True))
    _print_row("torch.sort of the same", "CS", "us", card, _model_us(pairs[0].sort, cold=True))


def _cub_primitives() -> None:
    _cub_merge(2**20, card=29)
    _cub_merge(2**24, card=118)
    _cub_top_k(2**20, card=41)
    _cub_top_k(2**24, card=122)
    _radix_sort(2**20, card=400)


def measure(data: Path | None) -> None:
    print(f"{'work':62}{'source':8}{'unit':8}{'card':>10}{'model':>12}{'card/model':>12}")
    measure_one_program()
    _throughput()
    _across_programs()
    _whole_kernels()
    if cub.is_available():
        _cub_primitives()
    for key, source in SOURCES.items():
        print(f"{key}: {source}.")
