"""A shortest path on a map that fits one tile: one program finds the field, the tree and the path in registers."""

import triton
import triton.language as tl

from ... import graph
from ...graph import Forest
from ..primitives.codes import largest
from ..primitives.launch import ALL_REGISTERS, kernel
from .active_tiles import CostBuffers
from .tile import (
    NO_RANK,
    CostMap,
    Point,
    Tile,
    at_tails,
    choose_parents,
    make_tile,
    point_of,
    rank_steps,
    relax_tile,
    step_weights,
)

_UNREACHED = tl.constexpr(graph.UNREACHED)
_TIED = tl.constexpr(-2)  # in place of a parent


@triton.constexpr_function
def count_cells(n_neighbours: int) -> int:
    """The cells of the largest such map, chosen so that a thread holds the weights of 32 steps."""
    return 256 if n_neighbours > 8 else 1024


@triton.jit
def _choose_goal(is_nearest: tl.tensor, rank: tl.tensor) -> tl.tensor:
    """Chooses the first goal with the lowest rank among the nearest; or -1."""
    best = tl.min(tl.where(is_nearest, rank.to(tl.int64) << 32 | tl.arange(0, rank.shape[0]), largest(tl.int64)))
    return best.to(tl.int32)


@triton.jit
def _mark_path(parent: tl.tensor, goal: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Marks the cells from the goal back towards the start, and says whether it stopped at a tie."""
    lane = tl.arange(0, parent.shape[0])
    on_path = lane < 0
    cell = goal
    while cell >= 0:
        on_path |= lane == cell
        cell = tl.gather(parent, tl.zeros((1,), tl.int32) + cell, 0).item()
    return on_path, cell == _TIED


@triton.jit
def _find_path(
    tile: Tile, is_tight: tl.tensor, is_start: tl.tensor, is_nearest: tl.tensor, N_NEIGHBOURS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Each cell's parent and parent edge, and whether it is on the path. Ranks are computed only to break a tie."""
    parent, parent_edge = choose_parents(tl.where(is_start, 0, 1), is_tight.to(tl.int32), tile, N_NEIGHBOURS)
    goal = tl.max(tl.where(is_nearest, tile.cell, -1))
    goal = tl.where(tl.min(tl.where(is_nearest, tile.cell, goal)) < goal, _TIED, goal)
    min_parent = tl.min(tl.where(is_tight, tile.tail, parent[None, :]), 0)  # the first direction has the largest
    on_path, is_tied = _mark_path(tl.where(min_parent < parent, _TIED, parent), goal)
    if is_tied:
        steps = rank_steps(is_tight, N_NEIGHBOURS)
        rank, _ = relax_tile(tl.where(is_start, 0, NO_RANK), steps, tile, is_start.shape[0])
        parent, parent_edge = choose_parents(rank, at_tails(rank, tile) + steps, tile, N_NEIGHBOURS)
        on_path, _ = _mark_path(parent, _choose_goal(is_nearest, rank))
    return parent, parent_edge, on_path


@kernel(max_registers=ALL_REGISTERS)
def small_path_kernel(
    cost_map: CostBuffers,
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
    N_NEIGHBOURS: tl.constexpr,
) -> None:
    """Finds the path on each map that fits one program. `goals` has a cell for each map, or a mask."""
    row = tl.program_id(0)
    size = Point(depth, height, width)
    n_cells = depth * height * width
    costs = cost_map.costs + row * cost_stride
    row_map = CostMap(
        size, costs, cost_map.half_lengths, has_spacing, cost_map.image + row * image_stride, n_channels, cut_corners
    )
    lane = tl.arange(0, count_cells(N_NEIGHBOURS))
    tile = make_tile(point_of(lane, size), lane < n_cells, size, N_NEIGHBOURS)
    weight = step_weights(row_map, tile, N_NEIGHBOURS)
    is_start = lane == tl.load(starts + row)
    distance, _ = relax_tile(tl.where(is_start, 0, float("inf")).to(weight.dtype), weight, tile, n_cells)

    if goals.dtype.element_ty == tl.int32:
        is_goal = lane == tl.load(goals + row)
    else:
        is_goal = tl.load(goals + row * n_cells + lane, mask=tile.inside, other=0) != 0
    length = tl.min(tl.where(is_goal, distance, float("inf")))
    counts = (distance <= length) & (distance < float("inf"))
    is_tight = (at_tails(distance, tile) + weight == distance[None, :]) & counts[None, :]
    parent, parent_edge, on_path = _find_path(tile, is_tight, is_start, is_goal & counts, N_NEIGHBOURS)

    tl.store(lengths + row, length)
    tl.store(out.parents + row * n_cells + lane, tl.where(on_path, parent, -1), mask=tile.inside)
    tl.store(out.parent_edges + row * n_cells + lane, tl.where(on_path, parent_edge, _UNREACHED), mask=tile.inside)
