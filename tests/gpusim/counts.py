"""What the work inside a `watch()` would ask of a GPU, and the host's time."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .program import Program


@dataclass
class Counts:
    timed: bool = False
    launches: int = 0
    torch_ops: int = 0
    host_syncs: int = 0
    stream_queries: int = 0  # calls of `current_stream()`, which take microseconds on CUDA
    bytes_moved: int = 0
    instructions: int = 0
    atomics: int = 0
    model_us: float = 0.0  # when timed: all kernels, one after another
    span_us: float = 0.0  # when timed: first start to last end, if streams overlap perfectly
    longest_us: float = 0.0  # when timed: of one kernel
    began_us: float = 0.0
    streams: set[int] = field(default_factory=set)
    kernel_launches: Counter[str] = field(default_factory=Counter)
    kernel_us: Counter[str] = field(default_factory=Counter)
    _instruction_us: dict[tuple[str, Program], np.ndarray] = field(default_factory=dict)

    def add_profile(self, kernel: str, program: Program, cycles: np.ndarray, us: float) -> None:
        """Shares a launch's time among its instructions, by the cycles that its programs spent on each."""
        earlier = self._instruction_us.get((kernel, program), 0)
        self._instruction_us[kernel, program] = earlier + cycles * (us / max(cycles.sum(), 1))

    def line_us(self, kernel: str) -> Counter[str]:
        """When timed: a kernel's time by source line. The wait for a load counts where its value is first used."""
        lines: Counter[str] = Counter()
        for (name, program), times in self._instruction_us.items():
            if name == kernel:
                for op, us in zip(program.ops, times.tolist(), strict=True):
                    lines[op.where.partition(": ")[0]] += us
        return lines

    def __str__(self) -> str:
        head = (
            f"{self.launches} Triton launches, {self.torch_ops} torch kernels, {self.host_syncs} host syncs, "
            f"{len(self.streams)} streams, {self.bytes_moved / 1e6:.2f} MB moved"
        )
        if not self.timed:
            return "\n".join([head, *(f"  {name:32} {n:8} x" for name, n in self.kernel_launches.most_common(12))])
        rows = [
            f"  {name:32} {self.kernel_launches[name]:8} x {us:12.0f} us" for name, us in self.kernel_us.most_common(12)
        ]
        return "\n".join([f"{head}, modelled {self.model_us:.0f} us in all, span {self.span_us:.0f} us", *rows])


watching: list[Counts] = []
dry = False  # inside `host_us`: kernels do not run


def host_us(function: Callable[[], Any], repeats: int = 256) -> float:
    """The measured host time of one call, with its kernels left out. What they should have written is garbage after."""
    global dry
    dry, times = True, []
    try:
        for _ in range(5):
            start = time.perf_counter()
            for _ in range(repeats):
                function()
            times.append(time.perf_counter() - start)
    finally:
        dry = False
    return 1e6 * min(times) / repeats
