"""Peak memory that only the operating system sees, on Linux. Each work needs a process of its own."""

import itertools
import sys
from pathlib import Path

import torch

from torchpq import all_pairs, beam_search

_BEAM_WIDTH = 4000
_BEAM_STEPS = 100


def _peak_bytes() -> int:
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def _uneven_pairs() -> None:
    def solve(n_largest: int) -> torch.Tensor:
        batch = torch.repeat_interleave(torch.tensor([n_largest] + [25] * 63))
        tails = (batch[:-1] == batch[1:]).nonzero()[:, 0]
        return all_pairs(torch.stack([tails, tails + 1]), batch, edge_weight=torch.ones(len(tails)))

    solve(200)  # loads the kernels
    before = _peak_bytes()
    distances = solve(3000)
    ratio = (_peak_bytes() - before) / distances.nbytes
    if not torch.equal(distances[0, 0], torch.arange(3000.0)) or distances[-1, 0, 24] != 24:
        raise SystemExit("all_pairs: wrong answer")
    print(f"all_pairs, 63 small graphs and one of 3,000 vertices: {ratio:.2f} times the result at the peak")


def _list_turns() -> torch.Tensor:
    """The 12 quarter turns of Rubik's cube, as permutations of its 54 stickers. A face's own coordinate is 2 or -2."""
    stickers = [at for at in itertools.product(range(-2, 3), repeat=3) if [*map(abs, at)].count(2) == 1]
    stickers.sort(key=lambda at: [x // 2 * (abs(x) == 2) for x in at])
    turns = []
    for axis, side, way in itertools.product(range(3), (-1, 1), (-1, 1)):
        i, j = (axis + 1) % 3, (axis + 2) % 3
        moved = [{axis: at[axis], i: way * at[j], j: -way * at[i]} for at in stickers]
        ends = [(to[0], to[1], to[2]) if at[axis] * side > 0 else at for at, to in zip(stickers, moved, strict=True)]
        turns.append(list(map(stickers.index, ends)))
    return torch.tensor(turns)


def _beam(history: int | None) -> None:
    turns = _list_turns()
    solved = start = (torch.arange(54) // 9).byte()
    for turn in torch.randint(len(turns), (100,), generator=torch.Generator().manual_seed(0)):
        start = start[turns[turn]]

    def search(width: int) -> int:
        return beam_search(
            start,
            lambda states: (states[:, turns], torch.ones(len(states), len(turns))),
            lambda states: (states == solved).all(1),
            lambda states: (states != solved).sum(1),
            width=width,
            max_steps=_BEAM_STEPS,
            history=history,
        ).expanded

    search(2)  # loads the kernels
    before = _peak_bytes()
    if search(_BEAM_WIDTH) < 0.9 * _BEAM_WIDTH * _BEAM_STEPS:
        raise SystemExit("the beam was not full")
    print(f"a beam of 4,000 on the cube, history={history}: {(_peak_bytes() - before) / 1e6:.0f} MB in 100 steps")


WORKS = {"pairs": _uneven_pairs, "beam": lambda: _beam(None), "short beam": lambda: _beam(2)}

if __name__ == "__main__":
    WORKS[sys.argv[1]]()
