"""Distance fields, trees and floods on grids of any size, by a block-based fast iterative method.

A visit relaxes an active tile until it converges, and then activates the neighbouring tiles that it may improve. The
tiles of all maps share one work queue, so no program waits at the end of a round for the slowest visit.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..primitives.codes import largest, to_bits
from ..primitives.launch import LANES, Buffer, kernel
from ..primitives.phases import DONE, advance, enter, leave, load_volatile
from .tile import (
    NO_LEVEL,
    NO_RANK,
    ONE_STEP,
    RANK_LIMIT,
    CostMap,
    Point,
    Tile,
    best_offer,
    choose_parents,
    in_cube,
    is_within,
    make_tile,
    number_of,
    point_of,
    rank_steps,
    relax_tile,
    step_weights,
    unreached,
)
from .work_queue import (
    UNFINISHED,
    WorkQueue,
    add_activations,
    begin_visit,
    enqueue_first,
    finish_entry,
    take_first_ticket,
    wait_for_entry,
)

# The stages.
START = tl.constexpr(1)  # labels the seeds, and enqueues their tiles
RESUME = tl.constexpr(2)  # enqueues the tiles that an earlier launch has left active
_VISIT = tl.constexpr(3)
_FINISH = tl.constexpr(4)  # turns ranks or levels into parents

CELLS = LANES  # per tile; a larger tile would take more sweeps, and longer ones
MAX_SWEEPS = tl.constexpr(64)  # per visit, after which a tile activates itself again
_CUBE = tl.constexpr(32)  # lanes for a tile and its 26 neighbours
_CENTRE = tl.constexpr(13)
_SEEDED = tl.constexpr(2**30)  # the activations that a tile with a seed starts with, which tell its first visit


class CostBuffers(NamedTuple):
    """What the steps cost. Each has a row for each search, or one for all."""

    costs: Buffer
    half_lengths: Buffer
    image: Buffer


class GridBuffers(NamedTuple):
    labels: Buffer  # [S, N], whose dtype says what they are
    seeds: Buffer  # [S, N]
    initial: Buffer  # [S or 1, N]
    bounds: Buffer  # [S]: the largest distance that counts. It falls to that of each goal that is reached.
    goals: Buffer | None  # [S, N]


class Trees(NamedTuple):
    distances: Buffer | None  # [S, N], final; None for a flood
    parents: Buffer
    parent_edges: Buffer | None


class _Tiling(NamedTuple):
    size: Point  # of a tile
    counts: Point  # of the tiles of a map
    n_tiles: tl.tensor  # their product
    n_rows: tl.tensor
    n_cells: tl.tensor  # of a map
    cost_stride: tl.tensor  # between two searches' rows
    image_stride: tl.tensor
    initial_stride: tl.tensor  # negative if all seeds start at 0


@triton.jit
def _locate_tile(size: Point, tiling: _Tiling, number: tl.tensor, N_NEIGHBOURS: tl.constexpr) -> Tile:
    corner = point_of(number % tiling.n_tiles, tiling.counts)
    sides = tiling.size
    own = point_of(tl.arange(0, CELLS), sides)
    at = Point(corner.z * sides.z + own.z, corner.y * sides.y + own.y, corner.x * sides.x + own.x)
    return make_tile(at, own.z < sides.z, size, N_NEIGHBOURS)


@triton.jit
def _label_seeds(searches: GridBuffers, trees: Trees, tiling: _Tiling, row: tl.tensor, tile: Tile) -> tl.tensor:
    """Initialises a tile's labels, and returns whether it has a seed. A seed is a root unless it was improved on."""
    i = row * tiling.n_cells + tile.cell
    is_seed = tl.load(searches.seeds + i, mask=tile.inside, other=0) != 0
    has_initial = tiling.initial_stride >= 0
    initial = tl.load(searches.initial + row * tiling.initial_stride + tile.cell, mask=is_seed & has_initial, other=0)
    is_seed &= initial <= tl.load(searches.bounds + row)
    if searches.labels.dtype.element_ty != tl.int32:
        label = tl.where(is_seed, initial, unreached(initial.dtype))
    else:
        label = tl.where(is_seed & (initial == tl.load(trees.distances + i, mask=is_seed, other=0)), 0, NO_RANK)
    tl.store(searches.labels + i, label, mask=tile.inside)
    return tl.max(is_seed.to(tl.int32)) > 0


@triton.jit
def _start(
    size: Point,
    searches: GridBuffers,
    trees: Trees,
    queue: WorkQueue,
    tiling: _Tiling,
    stage: tl.tensor,
    worker: tl.tensor,
) -> None:
    for each in range(worker, tiling.n_rows * tiling.n_tiles, tl.num_programs(0)):
        number = tl.cast(each, tl.int32)
        if stage == START:
            is_active = _label_seeds(
                searches, trees, tiling, number // tiling.n_tiles, _locate_tile(size, tiling, number, 4)
            )
            tl.store(queue.activations + number, tl.where(is_active, _SEEDED, 0))
        else:
            is_active = tl.load(queue.activations + number) != 0
        enqueue_first(queue, number, is_active)


@triton.jit
def _load_tile(
    cost_map: CostMap, trees: Trees, bounds: tl.tensor, tiling: _Tiling, number: tl.tensor, N_NEIGHBOURS: tl.constexpr
) -> tuple[Tile, tl.tensor]:
    """The tile of this number, and what each step adds to a label."""
    row = number // tiling.n_tiles
    tile = _locate_tile(cost_map.size, tiling, number, N_NEIGHBOURS)
    costs = cost_map.costs + row * tiling.cost_stride
    image = cost_map.image + row.to(tl.int64) * tiling.image_stride
    has_spacing = cost_map.has_spacing
    n_channels = cost_map.n_channels
    row_map = CostMap(cost_map.size, costs, cost_map.half_lengths, has_spacing, image, n_channels, cost_map.cut_corners)
    if costs.dtype.element_ty == tl.int64:
        weight = tl.load(costs + tile.cell, mask=tile.inside, other=NO_LEVEL)
    else:
        weight = step_weights(row_map, tile, N_NEIGHBOURS)
    if trees is not None and trees.distances is not None:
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
def _lower_bound(bound: tl.tensor, distance: tl.tensor) -> None:
    """Lowers a search's bound atomically. Distances are never negative, so their bits sort as they do."""
    bits = to_bits(distance)
    tl.atomic_min(bound.to(tl.pointer_type(bits.dtype)), bits, mask=distance < float("inf"), sem="relaxed")


@triton.jit
def _max_useful(
    cost_map: CostMap, costs: tl.tensor, tile: Tile, is_outside: tl.tensor, weight: tl.tensor, labels: tl.tensor
) -> tl.tensor:
    """Finds for each cell the label above which it cannot improve its neighbours' `labels` in other tiles."""
    TOP: tl.constexpr = unreached(labels.dtype)
    if labels.dtype == tl.int32:
        useful = labels - ONE_STEP
    elif labels.dtype == tl.int64:
        is_outside &= labels > tl.load(costs + tile.tail, mask=is_outside, other=TOP)
        useful = labels - 2  # the step adds a hop, and must still be less
    else:
        back = weight if cost_map.has_spacing else tl.load(costs + tile.tail, mask=is_outside, other=TOP)
        is_outside &= back < TOP
        useful = labels - tl.where(is_outside, back, 0)
    return tl.max(tl.where(is_outside, useful, -1), 0)


@triton.jit
def _relax(
    cost_map: CostMap,
    searches: GridBuffers,
    trees: Trees,
    tiling: _Tiling,
    number: tl.tensor,
    is_first: tl.tensor,
    N_NEIGHBOURS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Relaxes one tile. Returns a bit mask of the tiles to activate, and whether it has stored labels.

    It may read stale labels of its neighbours, because they activate it again after a change. If the visit `is_first`
    at a seed, all labels count as new, because the neighbours have not seen them.
    """
    TOP: tl.constexpr = unreached(searches.labels.dtype.element_ty)
    row = number // tiling.n_tiles
    labels = searches.labels + row * tiling.n_cells
    tile, weight = _load_tile(cost_map, trees, searches.bounds, tiling, number, N_NEIGHBOURS)
    old = load_volatile(labels + tile.cell, mask=tile.inside, other=TOP)
    neighbour_labels = load_volatile(labels + tile.tail, mask=tile.exists, other=TOP)
    bound = tl.full((), TOP, old.dtype)
    if trees is None:
        bound = load_volatile(searches.bounds + row)
    label = tl.minimum(old, best_offer(neighbour_labels, weight))
    old = tl.where(is_first, TOP, old)
    bits = 0
    improves = tl.max(((label < old) & (label <= bound)).to(tl.int32)) > 0
    if improves:
        lane = tl.arange(0, CELLS)
        lanes = make_tile(point_of(lane, tiling.size), tl.full(lane.shape, 1, tl.int1), tiling.size, N_NEIGHBOURS)
        costs = cost_map.costs + row * tiling.cost_stride
        max_useful = _max_useful(cost_map, costs, tile, tile.exists & ~lanes.exists, weight, neighbour_labels)
        label, is_changing = relax_tile(label, weight, lanes, MAX_SWEEPS)
        is_better = (label < old) & (label <= bound)
        tl.store(labels + tile.cell, label, mask=is_better)
        if searches.goals is not None:
            is_goal = tl.load(searches.goals + row * tiling.n_cells + tile.cell, mask=is_better, other=0) != 0
            _lower_bound(searches.bounds + row, tl.min(tl.where(is_goal, label, TOP)))
        bits = tl.reduce_or(tl.where(is_better & (label <= max_useful), _facing_tiles(lane, tiling.size), 0), 0)
        bits |= is_changing.to(tl.int32) << _CENTRE
    return bits, improves


@triton.jit
def _visit_all(
    cost_map: CostMap,
    searches: GridBuffers,
    trees: Trees,
    queue: WorkQueue,
    tiling: _Tiling,
    budget: tl.tensor,
    N_NEIGHBOURS: tl.constexpr,
) -> None:
    """Drains the queue. Past the budget, it only flags the map of each tile, and leaves the tile active.

    The time spent is at most the longest chain of visits plus each program's share of all visits (Graham's bound).
    """
    around = tl.arange(0, _CUBE)
    move = in_cube(around)
    ticket = take_first_ticket(queue)
    number, depth = wait_for_entry(queue, ticket)
    while number >= 0:
        others = number + number_of(move, tiling.counts)
        is_enqueued = around < 0
        if depth + ticket // tl.num_programs(0) < budget:
            n_seen = begin_visit(queue, number)
            bits, has_stored = _relax(cost_map, searches, trees, tiling, number, n_seen >= _SEEDED, N_NEIGHBOURS)
            at = point_of(number % tiling.n_tiles, tiling.counts)
            exists = is_within(Point(at.z + move.z, at.y + move.y, at.x + move.x), tiling.counts)
            change = tl.where(exists, bits >> around & 1, 0) - tl.where(around == _CENTRE, n_seen, 0)
            before = add_activations(queue, others, change, around == _CENTRE, has_stored)
            is_enqueued = tl.where(
                around == _CENTRE, (change == 0) | (before + change > 0), (change > 0) & (before == 0)
            )
        else:
            tl.atomic_max(queue.counters + UNFINISHED + number // tiling.n_tiles, 1, sem="relaxed")
        ticket = finish_entry(queue, others, is_enqueued, depth)
        number, depth = wait_for_entry(queue, ticket)


@triton.jit
def _finish_trees(
    cost_map: CostMap,
    searches: GridBuffers,
    trees: Trees,
    queue: WorkQueue,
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
        tl.atomic_max(queue.counters + UNFINISHED + row, 1, mask=is_too_long, sem="relaxed")


@triton.jit
def _finish_floods(
    size: Point, searches: GridBuffers, trees: Trees, tiling: _Tiling, worker: tl.tensor, N_NEIGHBOURS: tl.constexpr
) -> None:
    """Writes each cell's level and parent.

    A cell's parent is its first neighbour with the least label, unless it is a seed or is not reached.
    """
    for each in range(worker, tiling.n_rows * tiling.n_tiles, tl.num_programs(0)):
        number = tl.cast(each, tl.int32)
        first = number // tiling.n_tiles * tiling.n_cells
        tile = _locate_tile(size, tiling, number, N_NEIGHBOURS)
        own = tl.load(searches.labels + first + tile.cell, mask=tile.inside, other=NO_LEVEL)
        is_seed = tl.load(searches.seeds + first + tile.cell, mask=tile.inside, other=0) != 0
        around = tl.load(searches.labels + first + tile.tail, mask=tile.exists, other=NO_LEVEL)
        parent = tl.min(tl.where(around == tl.min(around, 0)[None, :], tile.tail, largest(tl.int32)), 0)
        tl.store(trees.parents + first + tile.cell, tl.where(is_seed | (own == NO_LEVEL), -1, parent), mask=tile.inside)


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
    queue: WorkQueue,
    n_rows: tl.tensor,
    initial_stride: tl.tensor,
    tile_depth: tl.tensor,
    tile_height: tl.tensor,
    tile_width: tl.tensor,
    first_stage: tl.tensor,
    budget: tl.tensor,
    N_NEIGHBOURS: tl.constexpr,
) -> None:
    """Computes distance fields; or given `trees`, the trees of its distances or of a flood.

    `budget` is in visits per program.
    """
    size = Point(depth, height, width)
    maps = CostMap(size, cost_map.costs, cost_map.half_lengths, has_spacing, cost_map.image, n_channels, cut_corners)
    counts = Point(tl.cdiv(depth, tile_depth), tl.cdiv(height, tile_height), tl.cdiv(width, tile_width))
    n_tiles = counts.z * counts.y * counts.x
    tile_size = Point(tile_depth, tile_height, tile_width)
    tiling = _Tiling(
        tile_size, counts, n_tiles, n_rows, depth * height * width, cost_stride, image_stride, initial_stride
    )
    phase, worker, stage = enter(queue.counters, first_stage)
    while stage != DONE:
        next_stage = DONE
        if stage < _VISIT:
            _start(size, searches, trees, queue, tiling, stage, worker)
            next_stage = _VISIT
        elif stage == _VISIT:
            _visit_all(maps, searches, trees, queue, tiling, budget, N_NEIGHBOURS)
            next_stage = DONE if trees is None else _FINISH
        elif trees is not None:
            if trees.distances is None:
                _finish_floods(size, searches, trees, tiling, worker, N_NEIGHBOURS)
            else:
                _finish_trees(maps, searches, trees, queue, tiling, worker, N_NEIGHBOURS)
        phase, worker, stage = advance(queue.counters, phase, worker, stage, next_stage)
    leave(queue.counters)
