"""Tests the steps from a cell to all of its neighbours with SIMD, for three adjacent neighbours at a time."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from ..primitives.native import Pointer, count_trailing_zeros, data_ptr, inline
from ..primitives.vectors import load_vector, repeat, shuffle
from ..shortest_paths.edges import RUN, WITHOUT_DIAGONALS
from .cells import Cells, cuts_a_corner, follow_step

_LANES = 4  # one more than needed, so that a single instruction collects the comparison's bits


def _load_run(builder: Any, pointer: Any, first: Any, kind: Any) -> Any:
    return shuffle(builder, load_vector(builder, pointer, first, kind, RUN), [0, 1, 2, 2])


def _compare(builder: Any, reached: Any, weights: Any, distances: Any, tight: Any) -> Any:
    candidates = builder.fadd(repeat(builder, [reached], _LANES), weights)
    less, equal = (
        builder.bitcast(builder.fcmp_ordered(test, candidates, distances), ir.IntType(_LANES)) for test in ("<", "==")
    )
    bits = builder.zext(builder.select(tight, equal, less), ir.IntType(64))
    return builder.and_(bits, bits.type(2**RUN - 1))


@intrinsic
def _compare_plain_run(_: Any, reached: Any, costs: Any, distances: Any, first: Any, tight: Any) -> Any:
    """Compares three cells from `first`.

    Returns a bit for each: whether `reached + cost` is below its distance, or if `tight` equal.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        reached, costs, distances, first, tight = args
        weights = _load_run(builder, costs, first, reached.type)
        return _compare(builder, reached, weights, _load_run(builder, distances, first, reached.type), tight)

    return types.int64(reached, costs, distances, types.int64, types.boolean), generate


def _add_differences(builder: Any, weights: Any, image: Any, u: Any, first: Any) -> Any:
    """Adds the absolute differences of pixels to the costs of steps.

    `image` is an array structure of the shape `[rows, channels, cells]`.
    """
    _, n_channels, n_cells = cgutils.unpack_tuple(builder, image.shape)
    kind = weights.type.element
    name = f"llvm.fabs.v{_LANES}{kind.intrinsic_name}"
    absolute = cgutils.get_or_insert_function(builder.module, ir.FunctionType(weights.type, [weights.type]), name)
    total = cgutils.alloca_once_value(builder, weights)
    with cgutils.for_range(builder, n_channels) as loop:
        channel = builder.gep(image.data, [builder.mul(loop.index, n_cells)])
        own = repeat(builder, [builder.load(builder.gep(channel, [u]))], _LANES)
        difference = builder.call(absolute, [builder.fsub(_load_run(builder, channel, first, kind), own)])
        builder.store(builder.fadd(builder.load(total), difference), total)
    return builder.load(total)


@intrinsic
def _compare_weighted_run(_: Any, cells: Any, distances: Any, u: Any, first: Any, e: Any, tight: Any) -> Any:
    """The same with spacing and an image, as in `step_cost`. The first and third step have direction `e`'s length."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def member(name: str) -> Any:
            index = Cells._fields.index(name)
            return context.make_array(cells[index])(context, builder, builder.extract_value(args[0], index))

        _, distances, u, first, e, tight = args
        reached = builder.load(builder.gep(distances, [u]))
        costs = member("weights").data
        half_lengths = member("half_lengths")
        weights = cgutils.alloca_once_value(builder, _load_run(builder, costs, first, reached.type))
        with builder.if_then(cgutils.is_not_null(builder, half_lengths.nitems)):
            sums = builder.fadd(repeat(builder, [builder.load(builder.gep(costs, [u]))], _LANES), builder.load(weights))
            lengths = shuffle(builder, _load_run(builder, half_lengths.data, e, reached.type), [0, 1, 0, 0])
            builder.store(builder.fmul(sums, lengths), weights)
        full = _add_differences(builder, builder.load(weights), member("image"), u, first)
        return _compare(builder, reached, full, _load_run(builder, distances, first, reached.type), tight)

    return types.int64(cells, distances, types.int64, types.int64, types.int64, types.boolean), generate


@inline
def _compare_run(cells: Cells, distance: Pointer, u: int, first: int, e: int, is_plain: bool, tight: bool) -> int:
    if is_plain:
        return _compare_plain_run(distance[u], data_ptr(cells.weights), distance, first, tight)
    return _compare_weighted_run(cells, distance, u, first, e, tight)


@inline
def _compare_inner(cells: Cells, u: int, distance: Pointer, is_plain: bool, tight: bool) -> int:
    """Compares the neighbours of a cell that is on no border.

    It takes each row before the cell with its mirror image, and then the cell's own row.
    """
    neighbour_offsets = data_ptr(cells.neighbour_offsets)
    n = len(cells.neighbour_offsets)
    n_before = n // 2 - 1
    bits = 0
    for e in range(0, n_before, RUN):
        bits |= _compare_run(cells, distance, u, u + neighbour_offsets[e], e, is_plain, tight) << e
        bits |= _compare_run(cells, distance, u, u - neighbour_offsets[e] - 2, e, is_plain, tight) << (n - RUN - e)
    own = _compare_run(cells, distance, u, u - 1, n_before, is_plain, tight)
    return bits | ((own & 1) | (own >> 2 << 1)) << n_before


@inline
def _without_corners(cells: Cells, u: int, directions: int) -> int:
    left = directions
    while left:
        e = count_trailing_zeros(left)
        left &= left - 1
        directions ^= cuts_a_corner(cells, u, e) << e
    return directions


@inline
def compare_neighbours(cells: Cells, u: int, distance: Pointer, tight: bool) -> int:
    """A bit for each direction in which a step from `u` lowers the neighbour's distance, or if `tight`, equals it."""
    if data_ptr(cells.borders)[u] or len(cells.neighbour_offsets) <= WITHOUT_DIAGONALS:
        reached = distance[u]
        bits = 0
        for e in range(len(cells.neighbour_offsets)):
            v, weight = follow_step(cells, u, e)
            bits |= (reached + weight == distance[v] if tight else reached + weight < distance[v]) << e
        return bits
    if len(cells.half_lengths) or cells.image.shape[1]:
        bits = _compare_inner(cells, u, distance, is_plain=False, tight=tight)
    else:
        bits = _compare_inner(cells, u, distance, is_plain=True, tight=tight)
    return _without_corners(cells, u, bits) if len(cells.boxes) else bits
