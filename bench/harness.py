"""Timing, verification and the table of results."""

import csv
import itertools
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

_ENOUGH_SECONDS = 1.5
_MAX_RUNS = 9


@dataclass
class Row:
    work: str
    peer: str
    unit: str
    ours: float
    theirs: float
    ratio: float


@dataclass
class Run:
    device: torch.device
    data: Path | None
    full: bool
    trial: bool  # small inputs, run once: the answers count, and the times mean nothing
    rows: list[Row] = field(default_factory=list)

    def size(self, usual: int, for_a_trial: int) -> int:
        return for_a_trial if self.trial else usual

    def time(self, function: Callable[[], Any], prepare: bool = False) -> tuple[float, Any]:
        """The best of several runs, and the answer. With `prepare`, `function` returns what is to be timed."""
        return self.time_in_turn([function], prepare)[0]

    def time_in_turn(self, functions: list[Callable[[], Any]], prepare: bool = False) -> list[tuple[float, Any]]:
        """`time` for each function. Their runs alternate, so that a change in the machine's load meets them all."""
        times = [list[float]() for _ in functions]
        answers = [None] * len(functions)
        module = torch.get_device_module(self.device)
        for _, i in itertools.product(range(self.size(_MAX_RUNS, 1)), range(len(functions))):
            if sum(times[i]) < _ENOUGH_SECONDS:
                timed = functions[i]() if prepare else functions[i]
                answers[i] = None
                module.synchronize()
                start = time.perf_counter()
                answers[i] = timed()
                module.synchronize()
                times[i].append(time.perf_counter() - start)
        return list(zip(map(min, times), answers, strict=True))

    def compare(
        self,
        work: str,
        ours: Callable[[], Any],
        peers: dict[str, Callable[[], Any]],
        n_items: int | None = None,
        read: Callable[[Any], Any] = lambda answer: answer,
        prepare: bool = False,
    ) -> None:
        """Records a row for each peer whose answer, after `read`, equals ours. Any other answer ends the run."""
        ours()() if prepare else ours()  # compiles
        (seconds, answer), *theirs = self.time_in_turn([ours, *peers.values()], prepare)
        unit, scale = ("ns an item", 1e9 / n_items) if n_items else ("ms", 1e3)
        for name, (their_seconds, their_answer) in zip(peers, theirs, strict=True):
            if not _equal(read(answer), read(their_answer)):
                raise SystemExit(f"{work}: the answer differs from that of {name}")
            self.record(work, name, unit, seconds * scale, their_seconds * scale)

    def record(self, work: str, peer: str, unit: str, ours: float, theirs: float) -> None:
        self.rows.append(Row(work, peer, unit, ours, theirs, theirs / ours))
        print(f"{work:56}{peer:24}{ours:10.1f}{theirs:10.1f} {unit:11}{theirs / ours:7.2f}x", flush=True)

    def save(self, folder: Path) -> None:
        from matplotlib.figure import Figure

        folder.mkdir(parents=True, exist_ok=True)
        with open(folder / "results.csv", "w", newline="") as file:
            writer = csv.DictWriter(file, list(Row.__annotations__))
            writer.writeheader()
            writer.writerows(map(asdict, self.rows))
        figure = Figure(figsize=(11, 1 + 0.25 * len(self.rows)), layout="constrained")
        axes = figure.subplots()
        rows = self.rows[::-1]
        axes.barh([f"{row.work}: {row.peer}" for row in rows], [row.ratio - 1 for row in rows], left=1)
        axes.set(xscale="log", xlabel=f"the peer's time over torchpq's, on {self.device}")
        figure.savefig(folder / "results.png")


def to_numpy(value: Any) -> np.ndarray:
    return value.cpu().numpy() if isinstance(value, torch.Tensor) else np.asarray(value)


def _equal(a: Any, b: Any) -> bool:
    if isinstance(a, tuple):
        return all(_equal(x, y) for x, y in zip(a, b, strict=True))
    return np.array_equal(to_numpy(a), to_numpy(b))
