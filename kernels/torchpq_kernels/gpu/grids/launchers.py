"""The launchers for grids. A map on which the tiles converge slowly, such as a long maze, is left to the host."""

import math
from typing import Any

import torch

from ... import gpu_policy
from ...graph import UNREACHED, Forest, Grid, Query, as_mask, list_moves
from ...tensors import largest_value
from ..host_fallback import cpu_kernels, run_on_host
from ..primitives.launch import ALL_REGISTERS, count_multiprocessors
from ..shortest_paths.tree_sums import sum_paths, sum_subtrees
from .active_tiles import CELLS, MAX_SWEEPS, RESUME, START, CostBuffers, GridBuffers, Trees, tiles_kernel
from .single_tile import count_cells, small_path_kernel
from .tile import HOP_BITS, NO_LEVEL, NO_RANK
from .work_queue import MAX_WORKERS, UNFINISHED, new_work_queue

# The kernel for each number of programs on a multiprocessor. A visit is mostly latency, so more of them are faster.
_KERNELS = {1: tiles_kernel.with_registers(ALL_REGISTERS), 2: tiles_kernel, 3: tiles_kernel.with_registers(80)}


def _count_neighbours(grid: Grid) -> int:
    return len(list_moves(len(grid.shape), diagonal=grid.diagonal))


def _as_volume(grid: Grid) -> tuple[int, ...]:
    return (1, *grid.shape)[-3:]


def _stride(rows: torch.Tensor) -> int:
    return rows.stride(0) if len(rows) > 1 else 0


def _grid_arguments(grid: Grid) -> dict[str, Any]:
    """The arguments that both kernels take."""
    depth, height, width = _as_volume(grid)
    return {
        "cost_map": CostBuffers(grid.weights, grid.half_lengths, grid.image),
        "depth": depth,
        "height": height,
        "width": width,
        "has_spacing": int(len(grid.half_lengths) > 0),
        "n_channels": grid.image.shape[1],
        "cut_corners": int(grid.cut_corners),
        "cost_stride": _stride(grid.weights),
        "image_stride": _stride(grid.image),
        "N_NEIGHBOURS": _count_neighbours(grid),
    }


def _choose_tile(grid: Grid) -> list[int]:
    """The tile's shape: as near to a cube as the grid allows, and longest along the last axis, which is contiguous."""
    sides = _as_volume(grid)
    if math.prod(sides) <= CELLS.value:
        return list(sides)
    tile = [1, 1, 1]
    while math.prod(tile) < CELLS.value:
        axis = min((axis for axis in (2, 1, 0) if tile[axis] < sides[axis]), key=tile.__getitem__)
        tile[axis] *= 2
    return tile


def _count_programs_that_fit(grid: Grid, searches: GridBuffers, trees: Trees | None) -> int:
    """Counts the programs that fit one multiprocessor without spilling registers."""
    if len(grid.shape) == 3:
        return 1 if grid.diagonal or trees is not None else 2
    return 3 if grid.weights.dtype == torch.float32 and trees is None and searches.goals is None else 2


def _visit_tiles(grid: Grid, searches: GridBuffers, trees: Trees | None) -> list[int]:
    """Runs for about as long as the host would need for all maps. Returns the maps that are still unfinished."""
    n_rows, n_cells = searches.labels.shape
    tile = _choose_tile(grid)
    n_all = n_rows * math.prod(-(-side // tile_side) for side, tile_side in zip(_as_volume(grid), tile, strict=True))
    activations = searches.labels.new_empty(n_all, dtype=torch.int32)
    occupancy = _count_programs_that_fit(grid, searches, trees)
    n_workers = min(n_all, occupancy * count_multiprocessors(), MAX_WORKERS.value)
    launch = _KERNELS[occupancy][n_workers]
    is_one_tile = n_all == n_rows
    if is_one_tile:  # these visits always suffice, so the host need not wait to check
        n_visits = max_visits = (n_rows // n_workers + 2) * (n_cells // MAX_SWEEPS.value + 3)
    else:
        n_visits = n_rows * n_cells // gpu_policy.HOST_CELLS_PER_VISIT + gpu_policy.SPARE_VISITS
        max_visits = gpu_policy.VISITS_PER_LAUNCH
    for n_done in range(0, n_visits, max_visits):
        budget = min(max_visits, n_visits - n_done)
        queue = new_work_queue(activations, n_rows, budget * n_workers)
        launch(
            **_grid_arguments(grid),
            searches=searches,
            trees=trees,
            queue=queue,
            n_rows=n_rows,
            initial_stride=_stride(grid.initial) if grid.initial.numel() else -1,
            tile_depth=tile[0],
            tile_height=tile[1],
            tile_width=tile[2],
            first_stage=(RESUME if n_done else START).value,
            budget=budget,
        )
        flags = [] if is_one_tile else queue.counters[UNFINISHED.value : UNFINISHED.value + n_rows].tolist()
        if not any(flags):
            break
    return [row for row, flag in enumerate(flags) if flag]


def _search(
    grid: Grid,
    sources: torch.Tensor,
    bounds: torch.Tensor,
    goals: torch.Tensor | None,
    labels: torch.Tensor,
    trees: Trees | None,
) -> list[int]:
    return _visit_tiles(grid, GridBuffers(labels, as_mask(sources, labels), grid.initial, bounds, goals), trees)


def find_fields(
    grid: Grid, sources: torch.Tensor, query: Query, distances: torch.Tensor, goals: torch.Tensor | None = None
) -> None:
    """Fills in each search's distances. A search stops early only at the nearest cell of a mask of `goals`."""
    bounds = distances.new_full((len(distances),), query.cutoff)
    if rows := _search(grid, sources, bounds, goals, distances, None):
        run_on_host(cpu_kernels().find_distances, (grid, sources, query), [distances], rows)


def rank_paths(
    grid: Grid, sources: torch.Tensor, distances: torch.Tensor, bounds: torch.Tensor, out: Forest
) -> tuple[torch.Tensor, list[int]]:
    """Builds the shortest-path trees. Returns the rank of each cell's path, and the maps that are unfinished."""
    ranks = torch.empty_like(out.parent_edges)
    return ranks, _search(grid, sources, bounds, None, ranks, Trees(distances, out.parents, out.parent_edges))


def _find_large_paths(
    grid: Grid, starts: torch.Tensor, goals: torch.Tensor, lengths: torch.Tensor, out: Forest
) -> list[int]:
    """Returns the maps that are unfinished."""
    distances = torch.empty_like(out.parent_edges, dtype=lengths.dtype)
    targets = starts.new_empty(1, 0) if goals.dtype == torch.bool else goals
    goals = as_mask(goals, distances)
    find_fields(grid, starts, Query(targets, torch.finfo(lengths.dtype).max, torch.inf), distances, goals)
    torch.amin(distances.where(goals, torch.inf), 1, keepdim=True, out=lengths)
    ranks, unfinished = rank_paths(grid, starts, distances, lengths[:, 0].nan_to_num(posinf=0), out)
    if unfinished:  # their parents may form no tree
        out.parents[unfinished] = -1
    ends = ranks.where(goals & (distances == lengths), NO_RANK.value).argmin(1, keepdim=True)
    at_ends = torch.zeros_like(out.parent_edges).scatter_(1, ends, lengths.isfinite().int())
    elsewhere = sum_subtrees(out.parents, at_ends) == 0  # an end's ancestors get 1
    out.parents.masked_fill_(elsewhere, -1)
    out.parent_edges.masked_fill_(elsewhere, UNREACHED)
    return unfinished


def find_paths(grid: Grid, starts: torch.Tensor, goals: torch.Tensor, lengths: torch.Tensor, out: Forest) -> None:
    if math.prod(grid.shape) <= count_cells(_count_neighbours(grid)):
        small_path_kernel[len(starts)](**_grid_arguments(grid), starts=starts, goals=goals, lengths=lengths, out=out)
    elif rows := _find_large_paths(grid, starts, goals, lengths, out):
        run_on_host(cpu_kernels().find_paths, (grid, starts, goals), [lengths, out], rows)


def find_basins(
    grid: Grid, markers: torch.Tensor, mask: torch.Tensor, levels: torch.Tensor, labels: torch.Tensor
) -> None:
    """Floods the ranks of the heights, which leave room in a label for the hops."""
    heights, ranks = (grid.weights.where(mask, 0) if mask.numel() else grid.weights).unique(return_inverse=True)
    ranks <<= HOP_BITS
    seeds = markers != 0
    if mask.numel():
        ranks.masked_fill_(~mask, NO_LEVEL.value)
        seeds &= mask
    ranked = grid._replace(
        half_lengths=ranks.new_empty(0), weights=ranks, image=ranks.new_empty(1, 0, 0), initial=ranks
    )
    water = torch.empty_like(markers)
    trees = Trees(None, torch.empty_like(markers), None)
    bounds = ranks.new_full((len(markers),), NO_LEVEL.value)
    if unfinished := _search(ranked, seeds, bounds, None, water, trees):
        trees.parents[unfinished] = -1  # they may form no tree
    labels.copy_(sum_paths(trees.parents, markers * seeds))
    heights = torch.cat([heights + 0, heights.new_full((1,), largest_value(heights.dtype))])  # -0.0 becomes 0.0
    torch.take(heights, (water >> HOP_BITS).clamp_(0, len(heights) - 1), out=levels)
    if unfinished:
        run_on_host(cpu_kernels().find_basins, (grid, markers, mask), [levels, labels], unfinished)
