"""Compares a cell's distance with those of all its neighbours, three at a time where they lie side by side."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from ..primitives.native import Pointer, inline, raw
from .edges import RUN, WITHOUT_DIAGONALS, Cells, follow

_LANES = 4


@intrinsic
def _compare_run(_: Any, reached: Any, costs: Any, distances: Any, first: Any, tight: Any) -> Any:
    """A bit for each of three cells from `first`: whether `reached` plus its cost is under, or equals, its distance."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def padded(vector: Any, lanes: list[int]) -> Any:
            """With four lanes, the bits of a comparison take one instruction to collect."""
            return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), _LANES)(lanes))

        def load_run(array: Any) -> Any:
            pointer = builder.bitcast(builder.gep(array, [args[3]]), run.as_pointer())
            return padded(builder.load(pointer, align=1), [0, 1, 2, 2])

        run = ir.VectorType(args[0].type, RUN)
        starts = padded(builder.insert_element(run(None), args[0], ir.IntType(32)(0)), [0] * _LANES)
        offers = builder.fadd(starts, load_run(args[1]))
        distance = load_run(args[2])
        less, equal = (
            builder.bitcast(builder.fcmp_ordered(test, offers, distance), ir.IntType(_LANES)) for test in ("<", "==")
        )
        bits = builder.zext(builder.select(args[4], equal, less), ir.IntType(64))
        return builder.and_(bits, bits.type(2**RUN - 1))

    return types.int64(reached, costs, distances, types.int64, types.boolean), generate


@inline
def compare_neighbours(cells: Cells, u: int, distance: Pointer, tight: bool) -> int:
    """A bit for each direction in which a step from `u` beats the neighbour's distance, or if `tight`, equals it."""
    reached = distance[u]
    costs = raw(cells.weights)
    steps = raw(cells.steps)
    n = len(cells.steps)
    bits = 0
    if raw(cells.sides)[u] or len(cells.halves) or n <= WITHOUT_DIAGONALS:
        for e in range(n):
            v, weight = follow(cells, u, e)
            bits |= (reached + weight == distance[v] if tight else reached + weight < distance[v]) << e
        return bits
    # The directions before the cell's own row, and their mirror images after it.
    n_before = n // 2 - 1
    for e in range(0, n_before, RUN):
        bits |= _compare_run(reached, costs, distance, u + steps[e], tight) << e
        bits |= _compare_run(reached, costs, distance, u - steps[e] - 2, tight) << (n - RUN - e)
    own = _compare_run(reached, costs, distance, u - 1, tight)
    return bits | ((own & 1) | (own >> 2 << 1)) << n_before
