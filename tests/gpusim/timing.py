"""The time model's A100, as a whole. `cpp/costs.h` has the costs within a multiprocessor."""

import math

from .engine import Report

ALU, NEAR, DIVIDE = 4, 25, 60  # cycles until a result can be used; NEAR is shared memory's, or a shuffle's
CYCLES_PER_US = 1400
LAUNCH_US = 2.3  # device time of an empty kernel
DRAM_BYTES_PER_US = 1.5e6
L2_BYTES_PER_US = 4e6
ATOMIC_SECTORS_PER_CYCLE = 47
SECTOR_BYTES = 32

MULTIPROCESSORS = 108
MOST_PROGRAMS, MOST_WARPS, REGISTERS = 32, 64, 2**16  # of a multiprocessor
REGISTER_GRAIN = 8  # a thread is given a multiple of this many

MAX_BLOCK_SORT = 4096  # PyTorch sorts a longer row with CUB's radix sort, and int64 indices as the values
# That sort, fitted to CUB's own kernels in this model. The calibration suite has both, and a card's time.
SORT_SETUP_US, SORT_PASS_US, SORT_BYTES_PER_US = 8, 20, 0.92e6
INDEX_BYTES = 8


def radix_sort_us(n: int, key_bytes: int) -> float:
    """Each byte of the key takes a pass, which a short input spends on latency and a long one on traffic."""
    traffic_us = 2 * n * (key_bytes + INDEX_BYTES) / SORT_BYTES_PER_US
    return SORT_SETUP_US + key_bytes * math.hypot(SORT_PASS_US, traffic_us)


def bytes_moved(report: Report) -> int:
    return SECTOR_BYTES * (report.sectors_read + report.sectors_written)


def model_us(report: Report) -> float:
    """A launch, plus the longest of its last program, its busiest word, all its atomics and its traffic."""
    cycles = max(report.cycles, report.busiest_word, report.atomic_sectors / ATOMIC_SECTORS_PER_CYCLE)
    traffic_us = SECTOR_BYTES * max(report.dram_sectors / DRAM_BYTES_PER_US, report.l2_sectors / L2_BYTES_PER_US)
    return LAUNCH_US + max(cycles / CYCLES_PER_US, traffic_us)


def resident_programs(n_warps: int, n_registers: int) -> int:
    """How many programs run at once, if ptxas gave each thread `n_registers`."""
    registers_a_warp = 32 * REGISTER_GRAIN * -(-n_registers // REGISTER_GRAIN)
    fitting = min(MOST_PROGRAMS, MOST_WARPS // n_warps, REGISTERS // (n_warps * registers_a_warp))
    return MULTIPROCESSORS * max(1, fitting)
