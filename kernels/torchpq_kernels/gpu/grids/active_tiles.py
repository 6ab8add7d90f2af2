"""Distance fields and trees on grids of any size, by a block-based fast iterative method.

A round relaxes each active tile until it converges, and the tile then activates the neighbouring tiles that it may
improve. The tiles of all maps share one active list, and each round is a phase. A launch begins with every tile active,
so it needs nothing from the launch before it but the labels.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..primitives.launch import LANES, Buffer, kernel
from ..primitives.phases import DONE, GRID_BARRIER_SIZE, TILE, advance, append_few, enter, leave
from .tile import (
    NO_RANK,
    RANK_LIMIT,
    CostMap,
    Point,
    Tile,
    choose_parents,
    in_cube,
    is_within,
    make_tile,
    number_of,
    point_of,
    rank_steps,
    relax_tile,
    step_weights,
)

# The stages.
START = tl.constexpr(1)  # labels the seeds
_FINISH = tl.constexpr(2)  # turns ranks into parents
VISIT = tl.constexpr(3)  # plus the number of the round

# The layout of the zeroed workspace, after its grid barrier.
_SIZES = tl.constexpr(GRID_BARRIER_SIZE.value)  # three list sizes: a round reads one, fills one and clears one
_SPENT = tl.constexpr(_SIZES.value + 3)  # the visits per program so far, for even and for odd rounds
UNFINISHED = tl.constexpr(_SPENT.value + 2)  # a flag for each map; then each tile's stamp: its last active round

CELLS = LANES  # per tile; a larger tile would take more sweeps, and longer ones
MAX_SWEEPS = tl.constexpr(64)  # per visit, after which a tile activates itself again
_CUBE = tl.constexpr(32)  # lanes for a tile and its 26 neighbours
_CENTRE = tl.constexpr(13)


class CostBuffers(NamedTuple):
    """Each has a row for each search, or one for all."""

    costs: Buffer
    half_lengths: Buffer
    image: Buffer


class GridBuffers(NamedTuple):
    labels: Buffer  # [S, N]: distances, or the ranks of trees
    seeds: Buffer  # [S, N]
    initial: Buffer  # [S or 1, N]
    bounds: Buffer  # [S]: the largest distance that counts
    goals: Buffer  # [S]: no distance past this cell's counts; -1 for none
    lists: Buffer  # [2, tiles]: of the even and the odd rounds
    workspace: Buffer


class Trees(NamedTuple):
    distances: Buffer  # [S, N], final
    parents: Buffer
    parent_edges: Buffer


class _Tiling(NamedTuple):
    size: Point  # of a tile
    counts: Point  # of the tiles of a map
    n_tiles: tl.tensor  # their product
    n_rows: tl.tensor
    n_cells: tl.tensor  # of a map
    cost_stride: tl.tensor  # between two searches' rows
    image_stride: tl.tensor


@triton.jit
def _start(searches: GridBuffers, trees: Trees, tiling: _Tiling, initial_stride: tl.tensor, worker: tl.tensor) -> None:
    """Initialises the labels. A negative stride means starting distances of 0. A seed is a root unless improved on."""
    for start in range(worker * TILE, tiling.n_rows * tiling.n_cells, tl.num_programs(0) * TILE):
        i = start + tl.arange(0, TILE)
        inside = i < tiling.n_rows * tiling.n_cells
        row = i // tiling.n_cells
        is_seed = tl.load(searches.seeds + i, mask=inside, other=0) != 0
        at = row * initial_stride + (i - row * tiling.n_cells)
        initial = tl.load(searches.initial + at, mask=is_seed & (initial_stride >= 0), other=0)
        is_seed &= initial <= tl.load(searches.bounds + row, mask=is_seed, other=0)
        if trees is None:
            label = tl.where(is_seed, initial, float("inf"))
        else:
            label = tl.where(is_seed & (initial == tl.load(trees.distances + i, mask=is_seed, other=0)), 0, NO_RANK)
        tl.store(searches.labels + i, label, mask=inside)


@triton.jit
def _load_tile(
    cost_map: CostMap, trees: Trees, bounds: tl.tensor, tiling: _Tiling, number: tl.tensor, N_NEIGHBOURS: tl.constexpr
) -> tuple[Tile, tl.tensor]:
    """The tile of this number, and what each step adds to a label."""
    row = number // tiling.n_tiles
    corner = point_of(number % tiling.n_tiles, tiling.counts)
    size = tiling.size
    own = point_of(tl.arange(0, CELLS), size)
    at = Point(corner.z * size.z + own.z, corner.y * size.y + own.y, corner.x * size.x + own.x)
    tile = make_tile(at, own.z < size.z, cost_map.size, N_NEIGHBOURS)
    costs = cost_map.costs + row * tiling.cost_stride
    image = cost_map.image + row.to(tl.int64) * tiling.image_stride
    has_spacing = cost_map.has_spacing
    n_channels = cost_map.n_channels
    row_map = CostMap(cost_map.size, costs, cost_map.half_lengths, has_spacing, image, n_channels, cost_map.cut_corners)
    weight = step_weights(row_map, tile, N_NEIGHBOURS)
    if trees is not None:
        distances = trees.distances + row * tiling.n_cells
        distance = tl.load(distances + tile.cell, mask=tile.inside, other=float("inf"))
        candidate = tl.load(distances + tile.tail, mask=tile.exists, other=float("inf")) + weight
        is_tight = (candidate == distance[None, :]) & (distance <= tl.load(bounds + row))[None, :]
        weight = rank_steps(is_tight, N_NEIGHBOURS)
    return tile, weight


@triton.jit
def _facing_tiles(lane: tl.tensor, size: Point) -> tl.tensor:
    """A bit mask of the neighbouring tiles that the lane's cell touches, in the order of `in_cube`."""
    own = point_of(lane, size)
    along_x = tl.where(own.x == 0, 1, 0) | 1 << 1 | tl.where(own.x == size.x - 1, 1 << 2, 0)
    along_y = tl.where(own.y == 0, 1, 0) | 1 << 3 | tl.where(own.y == size.y - 1, 1 << 6, 0)
    along_z = tl.where(own.z == 0, 1, 0) | 1 << 9 | tl.where(own.z == size.z - 1, 1 << 18, 0)
    return along_x * along_y * along_z & ~(2**_CENTRE)


@triton.jit
def _activate(searches: GridBuffers, tiling: _Tiling, number: tl.tensor, bits: tl.tensor, later: tl.tensor) -> None:
    """Lists the neighbouring tiles whose bit is set for the round `later`, unless they are listed already."""
    n_all = tiling.n_rows * tiling.n_tiles
    around = tl.arange(0, _CUBE)
    move = in_cube(around)
    at = point_of(number % tiling.n_tiles, tiling.counts)
    wanted = (bits >> around & 1 != 0) & is_within(Point(at.z + move.z, at.y + move.y, at.x + move.x), tiling.counts)
    other = number + number_of(move, tiling.counts)
    stamps = searches.workspace + UNFINISHED + tiling.n_rows
    is_new = wanted & (tl.atomic_max(stamps + other, later.to(tl.int64), mask=wanted, sem="relaxed") < later)
    size = (searches.workspace + _SIZES + later % 3).to(tl.pointer_type(tl.int32))
    tl.store(searches.lists + later % 2 * n_all + append_few(size, is_new), other, mask=is_new)


@triton.jit
def _visit(
    cost_map: CostMap,
    searches: GridBuffers,
    trees: Trees,
    tiling: _Tiling,
    number: tl.tensor,
    later: tl.tensor,
    N_NEIGHBOURS: tl.constexpr,
) -> None:
    """Relaxes one tile. It may read stale labels of its neighbours, because they activate it again after a change."""
    TOP: tl.constexpr = float("inf") if trees is None else NO_RANK
    row = number // tiling.n_tiles
    labels = searches.labels + row * tiling.n_cells
    tile, weight = _load_tile(cost_map, trees, searches.bounds, tiling, number, N_NEIGHBOURS)
    old = tl.load(labels + tile.cell, mask=tile.inside, other=TOP, volatile=True)
    neighbour_labels = tl.load(labels + tile.tail, mask=tile.exists, other=TOP, volatile=True)
    bound = tl.full((), TOP, old.dtype)
    if trees is None:
        goal = tl.load(searches.goals + row)
        bound = tl.load(labels + goal, mask=goal >= 0, other=TOP, volatile=True)
        bound = tl.minimum(bound, tl.load(searches.bounds + row))
    label = tl.minimum(old, tl.min(neighbour_labels + weight, 0))
    if tl.max(((label < old) & (label <= bound)).to(tl.int32)) > 0:
        lane = tl.arange(0, CELLS)
        lanes = make_tile(point_of(lane, tiling.size), tl.full(lane.shape, 1, tl.int1), tiling.size, N_NEIGHBOURS)
        highest_outside = tl.max(tl.where(tile.exists & ~lanes.exists, neighbour_labels, 0), 0)
        label, is_changing = relax_tile(label, weight, lanes, MAX_SWEEPS)
        is_better = (label < old) & (label <= bound)
        tl.store(labels + tile.cell, label, mask=is_better)
        bits = tl.reduce_or(tl.where(is_better & (label < highest_outside), _facing_tiles(lane, tiling.size), 0), 0)
        _activate(searches, tiling, number, bits | is_changing.to(tl.int32) << _CENTRE, later)


@triton.jit
def _run_round(
    cost_map: CostMap,
    searches: GridBuffers,
    trees: Trees,
    tiling: _Tiling,
    budget: tl.tensor,
    stage: tl.tensor,
    worker: tl.tensor,
    N_NEIGHBOURS: tl.constexpr,
) -> tl.tensor:
    """Returns the next stage. Once the budget is spent, it only flags the maps that still have an active tile."""
    words = searches.workspace
    number = stage - VISIT
    n_all = tiling.n_rows * tiling.n_tiles
    n_active = tl.where(number == 0, n_all, tl.load(words + _SIZES + number % 3).to(tl.int32))
    spent = tl.load(words + _SPENT + number % 2)
    width = tl.cdiv(n_active, tl.num_programs(0))
    if worker == 0:
        tl.store(words + _SIZES + (number + 2) % 3, 0)
        tl.store(words + _SPENT + (number + 1) % 2, spent + width)
    # With about one map per worker, a worker takes consecutive tiles, so each sees the result of the one before. With
    # few maps, the busy tiles are clustered, and are distributed round-robin.
    is_contiguous = 2 * tiling.n_rows >= tl.num_programs(0)
    first = tl.where(is_contiguous, worker * width, worker)
    stride = tl.where(is_contiguous, 1, tl.num_programs(0))
    for task in range(first, tl.minimum(first + width * stride, n_active), stride):
        tile = tl.load(searches.lists + number % 2 * n_all + task, mask=number > 0, other=task)
        if spent < budget:
            _visit(cost_map, searches, trees, tiling, tile, number + 1, N_NEIGHBOURS)
        else:
            tl.atomic_max(words + UNFINISHED + tile // tiling.n_tiles, 1, sem="relaxed")
    return tl.where((n_active > 0) & (spent < budget), stage + 1, DONE if trees is None else _FINISH)


@triton.jit
def _finish_trees(
    cost_map: CostMap,
    searches: GridBuffers,
    trees: Trees,
    tiling: _Tiling,
    worker: tl.tensor,
    N_NEIGHBOURS: tl.constexpr,
) -> None:
    """Turns ranks into parents. A map whose paths are too long for a rank is flagged as unfinished."""
    for number in range(worker, tiling.n_rows * tiling.n_tiles, tl.num_programs(0)):
        row = tl.cast(number // tiling.n_tiles, tl.int32)
        first = row * tiling.n_cells
        tile, weight = _load_tile(cost_map, trees, searches.bounds, tiling, tl.cast(number, tl.int32), N_NEIGHBOURS)
        rank = tl.load(searches.labels + first + tile.cell, mask=tile.inside, other=NO_RANK)
        candidates = tl.load(searches.labels + first + tile.tail, mask=tile.exists, other=NO_RANK) + weight
        parent, parent_edge = choose_parents(rank, candidates, tile, N_NEIGHBOURS)
        tl.store(trees.parents + first + tile.cell, parent, mask=tile.inside)
        tl.store(trees.parent_edges + first + tile.cell, parent_edge, mask=tile.inside)
        is_too_long = tl.max(tl.where(rank == NO_RANK, 0, rank)) >= RANK_LIMIT
        tl.atomic_max(searches.workspace + UNFINISHED + row, 1, mask=is_too_long, sem="relaxed")


@kernel()
def tiles_kernel(
    cost_map: CostBuffers,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    has_spacing: tl.tensor,
    n_channels: tl.tensor,
    cut_corners: tl.tensor,
    cost_stride: tl.tensor,
    image_stride: tl.int64,
    searches: GridBuffers,
    trees: Trees,
    n_rows: tl.tensor,
    initial_stride: tl.tensor,
    tile_depth: tl.tensor,
    tile_height: tl.tensor,
    tile_width: tl.tensor,
    first_stage: tl.tensor,
    budget: tl.tensor,
    N_NEIGHBOURS: tl.constexpr,
) -> None:
    """Computes distance fields; or given `trees`, the trees of its distances. `budget` is in visits per program."""
    size = Point(depth, height, width)
    maps = CostMap(size, cost_map.costs, cost_map.half_lengths, has_spacing, cost_map.image, n_channels, cut_corners)
    counts = Point(tl.cdiv(depth, tile_depth), tl.cdiv(height, tile_height), tl.cdiv(width, tile_width))
    n_tiles = counts.z * counts.y * counts.x
    tile_size = Point(tile_depth, tile_height, tile_width)
    tiling = _Tiling(tile_size, counts, n_tiles, n_rows, depth * height * width, cost_stride, image_stride)
    phase, worker, stage = enter(searches.workspace, first_stage)
    while stage != DONE:
        next_stage = DONE
        if stage == START:
            _start(searches, trees, tiling, initial_stride, worker)
            next_stage = VISIT
        elif stage >= VISIT:
            next_stage = _run_round(maps, searches, trees, tiling, budget, stage, worker, N_NEIGHBOURS)
        elif trees is not None:
            _finish_trees(maps, searches, trees, tiling, worker, N_NEIGHBOURS)
        phase, worker, stage = advance(searches.workspace, phase, worker, stage, next_stage)
    leave(searches.workspace)
