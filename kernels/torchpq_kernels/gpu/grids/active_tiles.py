"""Fields and trees on grids of any size. A round relaxes the tiles that are awake, each of which then wakes those
neighbours that it may have something to offer.

The tiles of all maps share one list, and a round is a phase. A launch begins with every tile awake, so it needs nothing
from the launch before it but the labels.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..primitives.launch import LANES, Buffer, kernel
from ..primitives.phases import DONE, GATE_SIZE, TILE, advance, append_few, enter, leave
from .tile import (
    NO_RANK,
    RANK_LIMIT,
    Map,
    Point,
    Tile,
    choose_parents,
    in_cube,
    is_within,
    lay_tile,
    number_of,
    point_of,
    rank_steps,
    relax_tile,
    weigh_steps,
)

# The steps.
START = tl.constexpr(1)  # labels the seeds
_FINISH = tl.constexpr(2)  # turns ranks into parents
VISIT = tl.constexpr(3)  # plus the number of the round

# The words of a workspace, which starts as zeros. A gate comes first.
_SIZES = tl.constexpr(GATE_SIZE.value)  # three, of lists: a round reads one, fills the next and clears the third
_SPENT = tl.constexpr(GATE_SIZE.value + 3)  # two, for even and odd rounds: the visits of a program so far
UNFINISHED = tl.constexpr(GATE_SIZE.value + 5)  # one for each map. Then each tile has the last round that it woke in

CELLS = LANES  # of a tile. A larger one takes more sweeps, each of them longer
MOST_SWEEPS = tl.constexpr(64)  # of a visit, after which a tile wakes itself
_CUBE = tl.constexpr(32)  # lanes for the 27 tiles around one
_CENTRE = tl.constexpr(13)


class Terrain(NamedTuple):
    """Each has a row for each search, or one for all."""

    costs: Buffer
    halves: Buffer
    image: Buffer


class Searches(NamedTuple):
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
    places: Buffer


class _Tiling(NamedTuple):
    size: Point  # of a tile
    counts: Point  # of the tiles of a map
    n_tiles: tl.tensor  # their product
    n_rows: tl.tensor
    n_cells: tl.tensor  # of a map
    cost_stride: tl.tensor  # between two searches' rows
    image_stride: tl.tensor


@triton.jit
def _start(searches: Searches, trees: Trees, tiling: _Tiling, initial_stride: tl.tensor, worker: tl.tensor) -> None:
    """A negative stride stands for starting distances of 0. A seed is a root unless another has overtaken it."""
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
    terrain: Map, trees: Trees, bounds: tl.tensor, tiling: _Tiling, number: tl.tensor, N_STEPS: tl.constexpr
) -> tuple[Tile, tl.tensor]:
    """The tile of this number, and what each step adds to a label."""
    row = number // tiling.n_tiles
    corner = point_of(number % tiling.n_tiles, tiling.counts)
    size = tiling.size
    own = point_of(tl.arange(0, CELLS), size)
    at = Point(corner.z * size.z + own.z, corner.y * size.y + own.y, corner.x * size.x + own.x)
    tile = lay_tile(at, own.z < size.z, terrain.size, N_STEPS)
    costs = terrain.costs + row * tiling.cost_stride
    image = terrain.image + row.to(tl.int64) * tiling.image_stride
    its_map = Map(
        terrain.size, costs, terrain.halves, terrain.has_spacing, image, terrain.n_channels, terrain.cut_corners
    )
    weight = weigh_steps(its_map, tile, N_STEPS)
    if trees is not None:
        distances = trees.distances + row * tiling.n_cells
        distance = tl.load(distances + tile.cell, mask=tile.inside, other=float("inf"))
        offer = tl.load(distances + tile.tail, mask=tile.exists, other=float("inf")) + weight
        weight = rank_steps((offer == distance[None, :]) & (distance <= tl.load(bounds + row))[None, :], N_STEPS)
    return tile, weight


@triton.jit
def _facing_tiles(lane: tl.tensor, size: Point) -> tl.tensor:
    """A bit for each other tile that the lane's cell touches, in the order of `in_cube`."""
    own = point_of(lane, size)
    along_x = tl.where(own.x == 0, 1, 0) | 1 << 1 | tl.where(own.x == size.x - 1, 1 << 2, 0)
    along_y = tl.where(own.y == 0, 1, 0) | 1 << 3 | tl.where(own.y == size.y - 1, 1 << 6, 0)
    along_z = tl.where(own.z == 0, 1, 0) | 1 << 9 | tl.where(own.z == size.z - 1, 1 << 18, 0)
    return along_x * along_y * along_z & ~(2**_CENTRE)


@triton.jit
def _wake(searches: Searches, tiling: _Tiling, number: tl.tensor, bits: tl.tensor, later: tl.tensor) -> None:
    """Lists the tiles around this one that have a bit for the round `later`, unless they are listed already."""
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
    terrain: Map,
    searches: Searches,
    trees: Trees,
    tiling: _Tiling,
    number: tl.tensor,
    later: tl.tensor,
    N_STEPS: tl.constexpr,
) -> None:
    """The neighbours may be changing. Each wakes this tile after a change that matters, so stale labels are safe."""
    TOP: tl.constexpr = float("inf") if trees is None else NO_RANK
    row = number // tiling.n_tiles
    labels = searches.labels + row * tiling.n_cells
    tile, weight = _load_tile(terrain, trees, searches.bounds, tiling, number, N_STEPS)
    old = tl.load(labels + tile.cell, mask=tile.inside, other=TOP, volatile=True)
    theirs = tl.load(labels + tile.tail, mask=tile.exists, other=TOP, volatile=True)
    bound = tl.full((), TOP, old.dtype)
    if trees is None:
        goal = tl.load(searches.goals + row)
        bound = tl.load(labels + goal, mask=goal >= 0, other=TOP, volatile=True)
        bound = tl.minimum(bound, tl.load(searches.bounds + row))
    label = tl.minimum(old, tl.min(theirs + weight, 0))
    if tl.max(((label < old) & (label <= bound)).to(tl.int32)) > 0:
        lane = tl.arange(0, CELLS)
        lanes = lay_tile(point_of(lane, tiling.size), tl.full(lane.shape, 1, tl.int1), tiling.size, N_STEPS)
        highest_outside = tl.max(tl.where(tile.exists & ~lanes.exists, theirs, 0), 0)
        label, is_changing = relax_tile(label, weight, lanes, MOST_SWEEPS)
        is_better = (label < old) & (label <= bound)
        tl.store(labels + tile.cell, label, mask=is_better)
        bits = tl.reduce_or(tl.where(is_better & (label < highest_outside), _facing_tiles(lane, tiling.size), 0), 0)
        _wake(searches, tiling, number, bits | is_changing.to(tl.int32) << _CENTRE, later)


@triton.jit
def _run_round(
    terrain: Map,
    searches: Searches,
    trees: Trees,
    tiling: _Tiling,
    budget: tl.tensor,
    step: tl.tensor,
    worker: tl.tensor,
    N_STEPS: tl.constexpr,
) -> tl.tensor:
    """Returns the next step. Past the budget, it only marks the maps that still have a tile awake."""
    words = searches.workspace
    number = step - VISIT
    n_all = tiling.n_rows * tiling.n_tiles
    n_awake = tl.where(number == 0, n_all, tl.load(words + _SIZES + number % 3).to(tl.int32))
    spent = tl.load(words + _SPENT + number % 2)
    width = tl.cdiv(n_awake, tl.num_programs(0))
    if worker == 0:
        tl.store(words + _SIZES + (number + 2) % 3, 0)
        tl.store(words + _SPENT + (number + 1) % 2, spent + width)
    # With about a map for each worker, it takes a run of neighbours, each of which builds on the last. With few maps,
    # the busy tiles lie together and must be dealt out.
    takes_a_run = 2 * tiling.n_rows >= tl.num_programs(0)
    first = tl.where(takes_a_run, worker * width, worker)
    stride = tl.where(takes_a_run, 1, tl.num_programs(0))
    for task in range(first, tl.minimum(first + width * stride, n_awake), stride):
        tile = tl.load(searches.lists + number % 2 * n_all + task, mask=number > 0, other=task)
        if spent < budget:
            _visit(terrain, searches, trees, tiling, tile, number + 1, N_STEPS)
        else:
            tl.atomic_max(words + UNFINISHED + tile // tiling.n_tiles, 1, sem="relaxed")
    return tl.where((n_awake > 0) & (spent < budget), step + 1, DONE if trees is None else _FINISH)


@triton.jit
def _finish_trees(
    terrain: Map, searches: Searches, trees: Trees, tiling: _Tiling, worker: tl.tensor, N_STEPS: tl.constexpr
) -> None:
    """A map whose paths are too long for a rank counts as unfinished."""
    for number in range(worker, tiling.n_rows * tiling.n_tiles, tl.num_programs(0)):
        row = tl.cast(number // tiling.n_tiles, tl.int32)
        first = row * tiling.n_cells
        tile, weight = _load_tile(terrain, trees, searches.bounds, tiling, tl.cast(number, tl.int32), N_STEPS)
        rank = tl.load(searches.labels + first + tile.cell, mask=tile.inside, other=NO_RANK)
        offers = tl.load(searches.labels + first + tile.tail, mask=tile.exists, other=NO_RANK) + weight
        parent, place = choose_parents(rank, offers, tile, N_STEPS)
        tl.store(trees.parents + first + tile.cell, parent, mask=tile.inside)
        tl.store(trees.places + first + tile.cell, place, mask=tile.inside)
        is_too_long = tl.max(tl.where(rank == NO_RANK, 0, rank)) >= RANK_LIMIT
        tl.atomic_max(searches.workspace + UNFINISHED + row, 1, mask=is_too_long, sem="relaxed")


@kernel()
def tiles_kernel(
    terrain: Terrain,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    has_spacing: tl.tensor,
    n_channels: tl.tensor,
    cut_corners: tl.tensor,
    cost_stride: tl.tensor,
    image_stride: tl.int64,
    searches: Searches,
    trees: Trees,
    n_rows: tl.tensor,
    initial_stride: tl.tensor,
    tile_depth: tl.tensor,
    tile_height: tl.tensor,
    tile_width: tl.tensor,
    first_step: tl.tensor,
    budget: tl.tensor,
    N_STEPS: tl.constexpr,
) -> None:
    """Finds fields; or with `trees`, the trees of the final fields there. `budget` counts a program's visits."""
    maps = Map(
        Point(depth, height, width), terrain.costs, terrain.halves, has_spacing, terrain.image, n_channels, cut_corners
    )
    counts = Point(tl.cdiv(depth, tile_depth), tl.cdiv(height, tile_height), tl.cdiv(width, tile_width))
    n_tiles = counts.z * counts.y * counts.x
    tile_size = Point(tile_depth, tile_height, tile_width)
    tiling = _Tiling(tile_size, counts, n_tiles, n_rows, depth * height * width, cost_stride, image_stride)
    phase, worker, step = enter(searches.workspace, first_step)
    while step != DONE:
        following = DONE
        if step == START:
            _start(searches, trees, tiling, initial_stride, worker)
            following = VISIT
        elif step >= VISIT:
            following = _run_round(maps, searches, trees, tiling, budget, step, worker, N_STEPS)
        elif trees is not None:
            _finish_trees(maps, searches, trees, tiling, worker, N_STEPS)
        phase, worker, step = advance(searches.workspace, phase, worker, step, following)
    leave(searches.workspace)
