"""`grid_distances` and `grid_nearest`: geodesic distances from seeds, in batches of images and volumes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from torchpq_kernels.graph import ROOT, Forest

from .._core.backend import choose_backend
from .._core.compiling import eager
from .._core.inputs import ArrayLike, TensorLike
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
    """Finds the distance field, and its trees if they are asked for.

    `name` is the argument that gave the seeds. A starting distance of inf removes its seed.
    """
    shapes: dict[str, Shape] = {name: seeds.shape}
    if initial is not None:
        initial = as_real(maps.placement.to_compute_device(initial, "initial", absent=math.inf), "initial")
        shapes["initial"] = initial.shape
    shape = maps.broadcast(**shapes)
    maps.warn_of_ambiguous_shapes([Operand(name, each, maps.dims) for name, each in shapes.items()])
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
    costs: ArrayLike,
    seeds: ArrayLike,
    *,
    dims: int = 2,
    diagonal: bool = True,
    spacing: Sequence[float] | float | None = None,
    image: ArrayLike | None = None,
    channel_axis: ChannelAxis = ...,
    mask: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    cut_corners: bool = True,
    cutoff: float | None = None,
    dtype: torch.dtype | None = None,
    backend: str | None = None,
) -> torch.Tensor:
    """Finds each cell's distance from the nearest seed. It is differentiable in `costs`, `image` and `initial`.

    A cost of 0 is a free cell, and not a wall. So without `mask`, integer or bool costs with a zero get a warning, as
    do floats of only 0 and 1. If zeros are walls, pass `mask=costs != 0`; if they are the floor,
    `costs=1, mask=costs == 0`; and to keep them free, `mask=True`. A seed inside a wall spreads from there, unless
    `spacing` makes a step pay for both cells.

    Batches broadcast from the right, and only `image` has channels. Shapes that could mean something else get a
    warning: batches that cross, an image whose `channel_axis` is in doubt, and a stack of images of which only some
    have seeds, which may be a volume.

    In a masked array, a masked cost or pixel is a wall, and a masked seed or starting distance is ignored. A subclass
    of tensors, such as MONAI's `MetaTensor`, gets its gradient, but the result carries no metadata.

    Args:
        costs: `[..., H, W]`, or `[..., D, H, W]` with `dims=3`. A step costs the cell that it enters, and inf is a
            wall. Costs may span many orders of magnitude. With an image or a mask, this may be a scalar.
        seeds: a bool mask that broadcasts with `costs`.
        dims: 2 for images, or 3 for volumes.
        diagonal: whether a cell has 8 or 26 neighbours, and not 4 or 6.
        spacing: a length for each axis, or one for all. A step then costs its Euclidean length times the mean of its
            two cells. The order is that of the axes, so reverse SimpleITK's `GetSpacing()`.
        image: `[..., C, H, W]` or `[..., C, D, H, W]`. A step also costs the absolute difference of its two cells,
            summed over the channels.
        channel_axis: the axis of `image` that holds the channels, as in scikit-image: -1 for a picture from PIL, and
            None if it has none. By default the axis before the grid.
        mask: booleans that broadcast with `costs`. False is a wall, whose cost and pixels may be NaN.
        initial: each seed's starting distance, in place of 0. It broadcasts with `seeds`, and inf removes a seed.
        cut_corners: if False, a diagonal step needs every cell of the box that it spans to be no wall.
        cutoff: cells that are further than this count as unreached.
        dtype: of the distances. By default that of `costs` and `image`, and float64 for integers.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.

    Returns:
        The distances, in the broadcast shape of the arguments, with inf where no seed reaches.

    Raises:
        ValueError: for a cost that is negative or NaN, a pixel that is not finite, or shapes that do not broadcast. The
            message gives the index.
        TypeError: for seeds or a mask that are not boolean.

    Example:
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
    costs: ArrayLike,
    markers: ArrayLike,
    *,
    dims: int = 2,
    diagonal: bool = True,
    spacing: Sequence[float] | float | None = None,
    image: ArrayLike | None = None,
    channel_axis: ChannelAxis = ...,
    mask: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    cut_corners: bool = True,
    cutoff: float | None = None,
    dtype: torch.dtype | None = None,
    backend: str | None = None,
) -> tuple[torch.Tensor, torch.Tensor]:
    """Finds each cell's nearest marker, by geodesic distance. `grid_distances` has the details of the options.

    Args:
        costs: `[..., H, W]`, or `[..., D, H, W]`. A step costs the cell that it enters, and inf is a wall.
        markers: integer labels that broadcast with `costs`, where 0 is no marker. Any other value is one, even -1, so
            for scribbles with -1 as unlabelled, pass `markers + 1`.
        dims: 2 for images, or 3 for volumes.
        diagonal: whether a cell has 8 or 26 neighbours, and not 4 or 6.
        spacing: a cell's length along each axis. A step then costs its length times the mean of its two cells.
        image: `[..., C, H, W]`. A step also costs the absolute difference of its two pixels.
        channel_axis: the axis of `image` that holds the channels, or None if it has none.
        mask: booleans that broadcast with `costs`. False is a wall.
        initial: each seed's starting distance, in place of 0.
        cut_corners: if False, no diagonal step passes a wall.
        cutoff: cells that are further than this count as unreached.
        dtype: of the distances. By default that of `costs` and `image`, and float64 for integers.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.

    Returns:
        The field of `grid_distances` from all markers; and the label at which each cell's path starts, in the markers'
        dtype, with 0 where none reaches.

    Raises:
        ValueError: for a cost that is negative or NaN, a pixel that is not finite, or shapes that do not broadcast. The
            message gives the index.
        TypeError: for markers that are no integers.

    Example:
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
