"""The tally of a search, as kernels see it."""

import triton
import triton.language as tl

from ... import nodes
from ..primitives.codes import largest

N_GENERATED = tl.constexpr(nodes.N_GENERATED)
N_IMPROVED = tl.constexpr(nodes.N_IMPROVED)
N_EXPANDED = tl.constexpr(nodes.N_EXPANDED)
BEST = tl.constexpr(nodes.BEST)
FIRST_F = tl.constexpr(nodes.FIRST_F)
LAST_F = tl.constexpr(nodes.LAST_F)
N_COLUMNS = tl.constexpr(nodes.N_COLUMNS)
BAD_COST = tl.constexpr(nodes.BAD_COST)
NAN_ESTIMATE = tl.constexpr(nodes.NAN_ESTIMATE)
_FAULTS = tl.constexpr(nodes.FAULTS)


@triton.jit
def count(tally: tl.tensor, problem: tl.tensor, flags: tl.tensor, column: tl.tensor) -> tl.tensor:
    """Adds the flagged lanes to their problems' counts, and returns how many. The first problem's share one atomic."""
    first = tl.min(tl.where(flags, problem, largest(tl.int32)))
    n_first = tl.sum((flags & (problem == first)).to(tl.int32))
    tl.atomic_add(
        tally + first.to(tl.int64) * N_COLUMNS + column, n_first.to(tl.int64), mask=n_first > 0, sem="relaxed"
    )
    tl.atomic_add(tally + problem.to(tl.int64) * N_COLUMNS + column, 1, mask=flags & (problem != first), sem="relaxed")
    return tl.sum(flags.to(tl.int32))


@triton.jit
def report(tally: tl.tensor, flags: tl.tensor, fault: tl.tensor) -> None:
    tl.atomic_or(tally + _FAULTS, fault, mask=tl.max(flags.to(tl.int32)) > 0, sem="relaxed")
