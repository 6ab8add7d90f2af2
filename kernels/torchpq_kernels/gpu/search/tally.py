"""The tally of a search, as kernels see it."""

import triton
import triton.language as tl

from ... import nodes
from ..primitives.codes import largest

N_GENERATED, N_IMPROVED, N_EXPANDED = map(tl.constexpr, (nodes.N_GENERATED, nodes.N_IMPROVED, nodes.N_EXPANDED))
BEST, FIRST_F, LAST_F, N_COLUMNS = map(tl.constexpr, (nodes.BEST, nodes.FIRST_F, nodes.LAST_F, nodes.N_COLUMNS))
BAD_COST, NAN_ESTIMATE, _FAULTS = map(tl.constexpr, (nodes.BAD_COST, nodes.NAN_ESTIMATE, nodes.FAULTS))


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
