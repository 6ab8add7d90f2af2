"""`grid_distances` and `grid_nearest`: geodesic distances from seeds, in batches of images and volumes."""

import math
from collections.abc import Sequence

import torch

from torchpq_kernels.graph import ROOT, Forest

from .._core.compiling import eager
from .._core.inputs import TensorLike
from ..shortest_paths.gradient import choose_solver
from ..shortest_paths.problem import CostInputs, Endpoints, Options
from ..shortest_paths.tree_sums import sum_paths
from .broadcasting import Shape
from .inputs import Maps, as_image_rows, as_maps, as_real, as_rows, as_shared_rows, as_spacing
from .problem import GridProblem, Neighbours


def _as_initial(value: TensorLike, maps: Maps) -> torch.Tensor | None:
    return (
        None
        if value is None
        else as_real(maps.placement.to_compute_device(value, "initial", absent=math.inf), "initial")
    )


def _shape_of(initial: torch.Tensor | None) -> dict[str, Shape]:
    return {} if initial is None else {"initial": initial.shape}


def _search_from_seeds(
    problem: GridProblem,
    maps: Maps,
    shape: Shape,
    seeds: torch.Tensor,
    initial: torch.Tensor | None,
    *,
    with_trees: bool,
) -> tuple[torch.Tensor, Forest | None]:
    """Only the seeds' starting distances count, and one of inf makes no seed."""
    if initial is not None:
        seeds = seeds & (initial != torch.inf)
        initial = as_shared_rows(initial.where(seeds, 0), shape, maps.dims)
    inputs = CostInputs(as_shared_rows(maps.costs, shape, maps.dims), as_image_rows(maps, shape), initial)
    endpoints = Endpoints(as_rows(seeds, shape, maps.dims).contiguous(), None)
    field, forest = choose_solver(problem, inputs)(inputs, endpoints, with_trees=with_trees)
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
    initial: TensorLike = None,
    cut_corners: bool = True,
    cutoff: float | None = None,
    dtype: torch.dtype | None = None,
    backend: str | None = None,
) -> torch.Tensor:
    """The distance from the nearest seed to each cell, or inf. It is differentiable in `costs`, `image` and `initial`.

    Args:
        costs: `[..., H, W]`, or `[..., D, H, W]` with `dims=3`. A step costs the cell that it enters; inf is a wall.
            With an image, this may be a scalar.
        seeds: a bool mask that broadcasts with `costs`.
        diagonal: whether a cell has 8 or 26 neighbours, and not 4 or 6.
        spacing: a length for each axis, or for all. A step then costs its length times the mean of its two cells.
        image: `[..., C, H, W]` or `[..., C, D, H, W]`. A step also costs the absolute difference of its two cells,
            summed over the channels.
        initial: each seed's starting distance, in place of 0. It broadcasts with `seeds`.
        cut_corners: if False, a diagonal step needs every cell of the box that it spans to be no wall.
        cutoff: cells further than this count as unreached.
        dtype: of the distances. By default that of `costs` and `image`; float64 for integers.

    >>> grid_distances(torch.tensor([[1.0, 9.0, 2.0], [1.0, 3.0, 1.0]]), [[True, False, False], [False] * 3])
    tensor([[0., 9., 5.],
            [1., 3., 4.]])
    """
    maps = as_maps(costs, image, dims, backend)
    seeds = maps.placement.to_compute_device(seeds, "seeds", absent=0)
    if seeds.dtype != torch.bool:
        raise TypeError(f"seeds must be a bool mask, not {seeds.dtype}")
    initial = _as_initial(initial, maps)
    shape = maps.broadcast(seeds=seeds.shape, **_shape_of(initial))
    neighbours = Neighbours(bool(diagonal), bool(cut_corners), as_spacing(spacing, dims))
    problem = GridProblem(maps, shape, neighbours, Options(cutoff=cutoff, dtype=dtype, backend=backend))
    return _search_from_seeds(problem, maps, shape, seeds, initial, with_trees=False)[0]


@eager
def grid_nearest(
    costs: TensorLike,
    markers: TensorLike,
    *,
    dims: int = 2,
    diagonal: bool = True,
    spacing: Sequence[float] | float | None = None,
    image: TensorLike = None,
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
    maps = as_maps(costs, image, dims, backend)
    markers = maps.placement.to_compute_device(markers, "markers", absent=0)
    if markers.is_floating_point() or markers.is_complex() or markers.dtype == torch.bool:
        raise TypeError(f"markers must be integers, with 0 for none, not {markers.dtype}")
    initial = _as_initial(initial, maps)
    shape = maps.broadcast(markers=markers.shape, **_shape_of(initial))
    neighbours = Neighbours(bool(diagonal), bool(cut_corners), as_spacing(spacing, dims))
    problem = GridProblem(maps, shape, neighbours, Options(cutoff=cutoff, dtype=dtype, backend=backend))
    field, forest = _search_from_seeds(problem, maps, shape, markers != 0, initial, with_trees=True)
    assert forest is not None
    words = as_rows(markers.to(torch.int64 if markers.itemsize > 4 else torch.int32), shape, dims)
    labels = sum_paths(words.where(forest.parent_edges == ROOT, 0), forest.parents, problem.backend)
    return field, maps.placement.to_result_device(labels.to(markers.dtype).view(shape))
