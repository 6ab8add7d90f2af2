"""The time model's A100."""

from .engine import Report

ALU, NEAR, FAR, DIVIDE = 4, 25, 350, 60  # cycles until a result can be used
CYCLES_PER_US, BYTES_PER_US, MULTIPROCESSORS, WARPS_PER_MULTIPROCESSOR = 1400, 1.5e6, 108, 32
LAUNCH_US = 2.0  # device time of an empty kernel
SECTOR_BYTES = 32


def bytes_moved(report: Report) -> int:
    return SECTOR_BYTES * (report.sectors_read + report.sectors_written)


def model_us(report: Report) -> float:
    """A launch, plus the longest of its last program, its busiest word, instruction issue and traffic."""
    cycles = max(report.cycles, report.busiest_word, report.instructions / MULTIPROCESSORS / 2)
    return LAUNCH_US + max(cycles / CYCLES_PER_US, bytes_moved(report) / BYTES_PER_US)


def resident_programs(n_warps: int) -> int:
    return MULTIPROCESSORS * max(1, WARPS_PER_MULTIPROCESSOR // n_warps)
