"""One tile of a grid: the weights of the steps into its cells, and Bellman-Ford sweeps until nothing changes.

A lane is a cell, and a row of a two-dimensional value is a direction. An image is a volume of depth 1. The labels are
distances (floats), the ranks that break ties among shortest paths (int32), or the water levels of a flood (int64).
Rounding is monotonic, so every order of relaxation ends at the same bits. `N_NEIGHBOURS` is 4 or 8 in an image, and 6
or 26 in a volume.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ... import graph
from ..primitives.launch import Buffer

_UNREACHED = tl.constexpr(graph.UNREACHED)
_ROOT = tl.constexpr(graph.ROOT)
_SWEEPS_PER_CHECK = tl.constexpr(4)  # sweeps between two tests for convergence

# A path's rank packs two counts: its steps in the upper bits, and the extra axes of its diagonal steps in the lower.
ONE_STEP = tl.constexpr(2**15)
RANK_LIMIT = tl.constexpr(2**29)  # from this rank on, the lower count could overflow into the upper
NO_RANK = tl.constexpr(2**30 - 1)  # two of these add up without overflow

# A flood's label packs the rank of its level among all heights, and below that the hops since the water last rose.
HOP_BITS = 30
NO_LEVEL = tl.constexpr(2**62)  # also the height of a wall


@triton.constexpr_function
def unreached(dtype: tl.dtype) -> float:
    """The label of a cell that no path reaches."""
    return {tl.int32: NO_RANK.value, tl.int64: NO_LEVEL.value}.get(dtype, float("inf"))


class Point(NamedTuple):
    z: tl.tensor
    y: tl.tensor
    x: tl.tensor


class CostMap(NamedTuple):
    """What the steps of one search cost."""

    size: Point
    costs: Buffer
    half_lengths: Buffer
    has_spacing: tl.tensor
    image: Buffer
    n_channels: tl.tensor
    cut_corners: tl.tensor


class Tile(NamedTuple):
    cell: tl.tensor  # its number in the grid
    inside: tl.tensor  # whether the lane has a cell
    tail: tl.tensor  # the cell from which each direction leads to it
    exists: tl.tensor  # whether that is in the grid


@triton.constexpr_function
def _count_rows(n_neighbours: int) -> int:
    return 1 << (n_neighbours - 1).bit_length()


@triton.jit
def _directions(N_NEIGHBOURS: tl.constexpr) -> tl.tensor:
    return tl.arange(0, _count_rows(N_NEIGHBOURS))[:, None]


@triton.jit
def _moves(N_NEIGHBOURS: tl.constexpr) -> Point:
    """Returns the offsets of a cell's neighbours, in the order of `graph.list_moves`."""
    direction = _directions(N_NEIGHBOURS)
    is_late = direction >= N_NEIGHBOURS // 2
    if N_NEIGHBOURS >= 8:
        move = in_cube(direction + is_late + (13 - N_NEIGHBOURS // 2))  # the centre of the cube is 13
    else:
        sign = tl.where(is_late, 1, -1)
        axis = tl.where(is_late, direction - N_NEIGHBOURS // 2, -direction + (N_NEIGHBOURS // 2 - 1))
        move = Point(sign * (axis == 2), sign * (axis == 1), sign * (axis == 0))
    return move


@triton.jit
def in_cube(number: tl.tensor) -> Point:
    """Returns one of the 27 offsets from -1 to 1."""
    return Point(number // 9 - 1, number // 3 % 3 - 1, number % 3 - 1)


@triton.jit
def number_of(point: Point, size: Point) -> tl.tensor:
    return (point.z * size.y + point.y) * size.x + point.x


@triton.jit
def point_of(number: tl.tensor, size: Point) -> Point:
    return Point(number // (size.y * size.x), number // size.x % size.y, number % size.x)


@triton.jit
def is_within(point: Point, size: Point) -> tl.tensor:
    within = point.z.to(tl.uint32) < size.z.to(tl.uint32)
    return within & (point.y.to(tl.uint32) < size.y.to(tl.uint32)) & (point.x.to(tl.uint32) < size.x.to(tl.uint32))


@triton.jit
def _count_axes(move: Point) -> tl.tensor:
    return move.z * move.z + move.y * move.y + move.x * move.x


@triton.jit
def make_tile(at: Point, is_used: tl.tensor, size: Point, N_NEIGHBOURS: tl.constexpr) -> Tile:
    """The cell and the incoming steps of each lane, given its coordinates in a grid of this size."""
    move = _moves(N_NEIGHBOURS)
    cell = number_of(at, size)
    inside = is_used & is_within(at, size)
    tail = Point(at.z[None, :] - move.z, at.y[None, :] - move.y, at.x[None, :] - move.x)
    exists = inside[None, :] & (_directions(N_NEIGHBOURS) < N_NEIGHBOURS) & is_within(tail, size)
    return Tile(cell, inside, cell[None, :] - number_of(move, size), exists)


@triton.jit
def _block_corners(cost_map: CostMap, tile: Tile, weight: tl.tensor, N_NEIGHBOURS: tl.constexpr) -> tl.tensor:
    """Gives a diagonal step the weight inf if the box that it spans holds a wall."""
    move = _moves(N_NEIGHBOURS)
    is_diagonal = tile.exists & (_count_axes(move) > 1)
    for corner in range(1, 8 if N_NEIGHBOURS > 8 else 4):
        back = Point(move.z * (corner >> 2), move.y * (corner >> 1 & 1), move.x * (corner & 1))
        cell = tile.cell[None, :] - number_of(back, cost_map.size)
        cost = tl.load(cost_map.costs + cell, mask=is_diagonal, other=0)
        weight = tl.where(cost == float("inf"), cost, weight)
    return weight


@triton.jit
def step_weights(cost_map: CostMap, tile: Tile, N_NEIGHBOURS: tl.constexpr) -> tl.tensor:
    """The weight of each step into each cell. Terms are added in the CPU's order, so that the bits agree."""
    cost = tl.load(cost_map.costs + tile.cell, mask=tile.inside, other=0)[None, :]
    weight = tl.where(tile.exists, cost, float("inf"))
    if cost_map.has_spacing:
        direction = _directions(N_NEIGHBOURS)
        half = tl.load(cost_map.half_lengths + direction, mask=direction < N_NEIGHBOURS, other=1)
        weight = (weight + tl.load(cost_map.costs + tile.tail, mask=tile.exists, other=0)) * half
    channel = cost_map.image
    for _ in range(cost_map.n_channels):
        value = tl.load(channel + tile.cell, mask=tile.inside, other=0)[None, :]
        weight += tl.abs(value - tl.load(channel + tile.tail, mask=tile.exists, other=0))
        channel += cost_map.size.z * cost_map.size.y * cost_map.size.x
    if N_NEIGHBOURS >= 8:  # noqa: SIM102 (the first condition is settled by the compiler)
        if cost_map.cut_corners == 0:
            weight = _block_corners(cost_map, tile, weight, N_NEIGHBOURS)
    return weight


@triton.jit
def rank_steps(is_tight: tl.tensor, N_NEIGHBOURS: tl.constexpr) -> tl.tensor:
    """What each step adds to a path's rank. Only the steps of shortest paths count."""
    return tl.where(is_tight, _count_axes(_moves(N_NEIGHBOURS)) + (ONE_STEP - 1), NO_RANK)


@triton.jit
def at_tails(labels: tl.tensor, lanes: Tile) -> tl.tensor:
    """The label at each step's tail, by one trip through shared memory. `lanes` is the tile as a grid of its own."""
    tail = tl.where(lanes.exists, lanes.tail, tl.arange(0, labels.shape[0])[None, :])
    return tl.reshape(tl.gather(labels, tl.ravel(tail), 0), tail.shape)


@triton.jit
def best_offer(tail_labels: tl.tensor, weight: tl.tensor) -> tl.tensor:
    """The least label that a step offers each cell. In a flood, `weight` is its height, and `max` replaces `+`."""
    if weight.dtype == tl.int64:
        offer = tl.maximum(tl.min(tail_labels, 0) + 1, weight)
    else:
        offer = tl.min(tail_labels + weight, 0)
    return offer


@triton.jit
def relax_tile(labels: tl.tensor, weight: tl.tensor, lanes: Tile, max_sweeps: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Returns the new labels, and whether they are still changing. A step from outside the tile acts as a self-loop."""
    n_sweeps = 0
    is_changing = True
    while is_changing & (n_sweeps < max_sweeps):
        for _ in tl.static_range(_SWEEPS_PER_CHECK):
            before = labels
            labels = tl.minimum(labels, best_offer(at_tails(labels, lanes), weight))
        is_changing = tl.max((labels < before).to(tl.int32)) > 0
        n_sweeps += _SWEEPS_PER_CHECK
    return labels, is_changing


@triton.jit
def choose_parents(
    rank: tl.tensor, candidates: tl.tensor, tile: Tile, N_NEIGHBOURS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Each cell's parent and parent edge in a `Forest`: the first direction whose candidate rank is the cell's rank."""
    direction = _directions(N_NEIGHBOURS)
    parent_edge = tl.min(tl.where(candidates == rank[None, :], direction, N_NEIGHBOURS), 0)
    parent_edge = tl.where(rank == 0, _ROOT, tl.where(rank == NO_RANK, _UNREACHED, parent_edge))
    return tl.max(tl.where(direction == parent_edge[None, :], tile.tail, -1), 0), parent_edge
