"""`grid_distances` and `grid_nearest`: geodesic distances from seeds, in batches of images and volumes."""

import math
from collections.abc import Sequence

import torch

from torchpq_kernels.graph import ROOT, Forest

from .._core.backend import choose_backend
from .._core.compiling import eager
from .._core.inputs import TensorLike
from ..shortest_paths.gradient import choose_solver
from ..shortest_paths.problem import CostInputs, Endpoints, Options
from ..shortest_paths.tree_sums import sum_paths
from .broadcasting import Operand, Shape
from .inputs import as_real, as_rows, as_shared_rows
from .maps import ChannelAxis, Maps, as_image_rows, as_maps
from .markers import as_markers, warn_of_unmarked_slices
from .problem import GridProblem, Neighbours, as_neighbours


def _search_from_seeds(
    maps: Maps, name: str, seeds: torch.Tensor, initial: TensorLike, neighbours: Neighbours, options: Options
) -> tuple[torch.Tensor, Forest | None]:
    """`name` is the argument that gave the seeds. A starting distance of inf removes its seed."""
    shapes: dict[str, Shape] = {name: seeds.shape}
    if initial is not None:
        initial = as_real(maps.placement.to_compute_device(initial, "initial", absent=math.inf), "initial")
        shapes["initial"] = initial.shape
    shape = maps.broadcast(**shapes)
    maps.warn_of_doubts([Operand(name, each, maps.dims) for name, each in shapes.items()])
    if maps.image is None:  # else the warning about its channels covers this
        warn_of_unmarked_slices(seeds, name, maps.dims)
    problem = GridProblem(maps, shape, neighbours, options)
    if initial is not None:
        seeds = seeds & (initial != torch.inf)
        initial = as_shared_rows(initial.where(seeds, 0), shape, maps.dims)
    inputs = CostInputs(as_shared_rows(maps.costs, shape, maps.dims), as_image_rows(maps, shape), initial)
    endpoints = Endpoints(as_rows(seeds, shape, maps.dims).contiguous(), None)
    field, forest = choose_solver(problem, inputs)(inputs, endpoints, with_trees=options.nearest)
    return maps.placement.to_result_device(field.view(shape)), forest


@eager
def grid_distances(
    costs: TensorLike,
    seeds: TensorLike,
    *,
    dims: int = 2,
    diagonal: bool = True,
    spacing: Sequence[float] | float | None = None,
    image: TensorLike = None,
    channel_axis: ChannelAxis = ...,
    mask: TensorLike = None,
    initial: TensorLike = None,
    cut_corners: bool = True,
    cutoff: float | None = None,
    dtype: torch.dtype | None = None,
    backend: str | None = None,
) -> torch.Tensor:
    """The distance from the nearest seed to each cell, or inf. It is differentiable in `costs`, `image` and `initial`.

    Args:
        costs: `[..., H, W]`, or `[..., D, H, W]` with `dims=3`. A step costs the cell that it enters; inf is a wall.
            With an image or a mask, this may be a scalar.
        seeds: a bool mask that broadcasts with `costs`.
        diagonal: whether a cell has 8 or 26 neighbours, and not 4 or 6.
        spacing: a length for each axis, or for all. A step then costs its length times the mean of its two cells.
        image: `[..., C, H, W]` or `[..., C, D, H, W]`. A step also costs the absolute difference of its two cells,
            summed over the channels.
        channel_axis: the axis of `image` that holds the channels, such as -1; or None if it has none.
        mask: bool, and broadcasts with `costs`. False is a wall.
        initial: each seed's starting distance, in place of 0. It broadcasts with `seeds`.
        cut_corners: if False, a diagonal step needs every cell of the box that it spans to be no wall.
        cutoff: cells further than this count as unreached.
        dtype: of the distances. By default that of `costs` and `image`; float64 for integers.

    >>> grid_distances(torch.tensor([[1.0, 9.0, 2.0], [1.0, 3.0, 1.0]]), [[True, False, False], [False] * 3])
    tensor([[0., 9., 5.],
            [1., 3., 4.]])
    """
    maps = as_maps(costs, image, channel_axis, mask, dims, backend)
    seeds = maps.placement.to_compute_device(seeds, "seeds", absent=0)
    if seeds.dtype != torch.bool:
        raise TypeError(f"seeds must be a bool mask, not {seeds.dtype}")
    neighbours = as_neighbours(diagonal, cut_corners, spacing, dims)
    options = Options(cutoff=cutoff, dtype=dtype, backend=backend)
    return _search_from_seeds(maps, "seeds", seeds, initial, neighbours, options)[0]


@eager
def grid_nearest(
    costs: TensorLike,
    markers: TensorLike,
    *,
    dims: int = 2,
    diagonal: bool = True,
    spacing: Sequence[float] | float | None = None,
    image: TensorLike = None,
    channel_axis: ChannelAxis = ...,
    mask: TensorLike = None,
    initial: TensorLike = None,
    cut_corners: bool = True,
    cutoff: float | None = None,
    dtype: torch.dtype | None = None,
    backend: str | None = None,
) -> tuple[torch.Tensor, torch.Tensor]:
    """The field of `grid_distances` from all markers, and for each cell the marker at which its path starts.

    Args:
        markers: integers that broadcast with `costs`, where 0 is no seed. A cell that is not reached gets 0.

    >>> grid_nearest(torch.tensor([[1.0, 1.0, 5.0, 1.0, 1.0]]), [[7, 0, 0, 0, 2]], initial=[0, 0, 0, 0, 0.5])
    (tensor([[0.0000, 1.0000, 6.0000, 1.5000, 0.5000]]), tensor([[7, 7, 7, 2, 2]]))
    """
    maps = as_maps(costs, image, channel_axis, mask, dims, backend)
    markers = as_markers(markers, maps.placement)
    neighbours = as_neighbours(diagonal, cut_corners, spacing, dims)
    options = Options(cutoff=cutoff, nearest=True, dtype=dtype, backend=backend)
    field, forest = _search_from_seeds(maps, "markers", markers != 0, initial, neighbours, options)
    assert forest is not None
    words = as_rows(markers.to(torch.int64 if markers.itemsize > 4 else torch.int32), field.shape, dims)
    at_roots = words.where(forest.parent_edges == ROOT, 0)
    labels = sum_paths(at_roots, forest.parents, choose_backend(words.device, backend))
    return field, maps.placement.to_result_device(labels.to(markers.dtype).view(field.shape))
