"""A map that fits one tile is one program: its field, its tree and its path never leave the multiprocessor."""

import triton
import triton.language as tl

from ... import graph
from ...graph import Forest
from ..primitives.codes import largest
from ..primitives.launch import kernel
from .rounds import Terrain
from .tile import (
    NO_RANK,
    Map,
    Point,
    at_tails,
    choose_parents,
    count_cells,
    lay_tile,
    point_of,
    rank_steps,
    relax_tile,
    weigh_steps,
)

_UNREACHED = tl.constexpr(graph.UNREACHED)


@triton.jit
def _choose_goal(is_nearest: tl.tensor, rank: tl.tensor) -> tl.tensor:
    """Of the nearest goals, the first one of the least rank; or -1."""
    best = tl.min(tl.where(is_nearest, rank.to(tl.int64) << 32 | tl.arange(0, rank.shape[0]), largest(tl.int64)))
    return best.to(tl.int32)


@triton.jit
def _mark_path(parent: tl.tensor, goal: tl.tensor) -> tl.tensor:
    lane = tl.arange(0, parent.shape[0])
    on_path = lane < 0
    cell = goal
    while cell >= 0:
        on_path |= lane == cell
        cell = tl.gather(parent, tl.zeros((1,), tl.int32) + cell, 0).item()
    return on_path


@kernel(most_registers=255)
def small_path_kernel(
    terrain: Terrain,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    has_spacing: tl.tensor,
    n_channels: tl.tensor,
    cut_corners: tl.tensor,
    cost_stride: tl.tensor,
    image_stride: tl.int64,
    starts: tl.tensor,
    goals: tl.tensor,
    lengths: tl.tensor,
    out: Forest,
    N_STEPS: tl.constexpr,
) -> None:
    """`goals` has a cell for each map, or a mask."""
    row = tl.program_id(0)
    size = Point(depth, height, width)
    n_cells = depth * height * width
    costs = terrain.costs + row * cost_stride
    its_map = Map(size, costs, terrain.halves, has_spacing, terrain.image + row * image_stride, n_channels, cut_corners)
    lane = tl.arange(0, count_cells(N_STEPS))
    tile = lay_tile(point_of(lane, size), lane < n_cells, size, N_STEPS)
    weight = weigh_steps(its_map, tile, N_STEPS)
    is_start = lane == tl.load(starts + row)
    if goals.dtype.element_ty == tl.int32:
        is_goal = lane == tl.load(goals + row)
    else:
        is_goal = tl.load(goals + row * n_cells + lane, mask=tile.inside, other=0) != 0

    distance, _ = relax_tile(tl.where(is_start, 0, float("inf")).to(weight.dtype), weight, tile, n_cells)
    length = tl.min(tl.where(is_goal, distance, float("inf")))
    counts = (distance <= length) & (length < float("inf"))
    steps = rank_steps((at_tails(distance, tile) + weight == distance[None, :]) & counts[None, :], N_STEPS)
    rank, _ = relax_tile(tl.where(is_start, 0, NO_RANK), steps, tile, n_cells)
    parent, place = choose_parents(rank, at_tails(rank, tile) + steps, tile, N_STEPS)
    on_path = _mark_path(parent, _choose_goal(is_goal & counts, rank))

    tl.store(lengths + row, length)
    tl.store(out.parents + row * n_cells + lane, tl.where(on_path, parent, -1), mask=tile.inside)
    tl.store(out.places + row * n_cells + lane, tl.where(on_path, place, _UNREACHED), mask=tile.inside)
