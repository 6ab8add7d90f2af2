"""`grid_watershed`: the marker watershed, as a search whose paths cost their greatest height."""

from __future__ import annotations

import math

import torch

from torchpq_kernels.graph import Grid, rows_of
from torchpq_kernels.tensors import empty
from torchpq_kernels.threads import run_chunks

from .._core.backend import check_size, choose_backend, kernels, launching_on
from .._core.compiling import eager
from .._core.inputs import ArrayLike
from .._core.masks import split_mask
from .._core.priorities import PRIORITY_DTYPES
from .broadcasting import Operand, Shape, broadcast, warn_of_stray_axes
from .inputs import as_diagonal, as_grid_mask, as_rows, as_shared_rows, check_dims, place_like
from .markers import as_markers, warn_of_hidden_markers, warn_of_unmarked_slices

_SIGN_BIT = -(2**63)
_ON_CHANNELS = (
    ". A watershed takes one height for each cell: to segment a colour picture, call "
    "`grid_nearest(1, markers, image=heights, channel_axis=-1)`"
)


def _to_kernel_dtype(heights: torch.Tensor) -> torch.Tensor:
    """Converts heights to 32 or 64 bits, in the same order."""
    if heights.is_complex():
        raise TypeError(f"heights must be real numbers, not {heights.dtype}")
    if heights.dtype in PRIORITY_DTYPES:
        return heights
    if heights.dtype == torch.uint64:
        return heights.view(torch.int64) ^ _SIGN_BIT
    return (
        heights.float() if heights.is_floating_point() else heights.long() if heights.itemsize == 4 else heights.int()
    )


def _from_kernel_dtype(levels: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    """Converts levels back to the heights' dtype. An unreached cell keeps the largest value."""
    if dtype == torch.uint64:
        return (levels ^ _SIGN_BIT).view(dtype)
    if dtype not in (levels.dtype, torch.bool) and not dtype.is_floating_point:
        levels = levels.clamp_(max=torch.iinfo(dtype).max)
    return levels.to(dtype)


def _check_not_nan(heights: torch.Tensor, mask: torch.Tensor | None) -> None:
    if not (heights.is_floating_point() and heights.numel() and heights.max().isnan()):
        return
    is_nan = heights.isnan() if mask is None else (heights.isnan() & mask).sum_to_size(heights.shape)
    if len(places := is_nan.nonzero()):
        raise ValueError(f"heights{places[0].tolist()} is NaN: to leave such cells out, pass `mask=heights == heights`")


def _flood(
    heights: torch.Tensor, markers: torch.Tensor, mask: torch.Tensor, shape: Shape, diagonal: bool, backend: str
) -> tuple[torch.Tensor, torch.Tensor]:
    """Returns the levels and the labels.

    The arguments have a row for each map, or except for `markers`, one for all. `shape` is that of a map.
    """
    n_maps, n_cells = markers.shape
    grid = Grid(
        shape=shape,
        diagonal=diagonal,
        cut_corners=True,
        half_lengths=heights.new_empty(0),
        weights=heights,
        image=heights.new_empty(1, 0, n_cells),
        initial=heights.new_empty(1, 0),
        min_weight=0.0,
    )
    levels = empty(heights, n_maps, n_cells)
    labels = empty(markers, n_maps, n_cells)

    def flood(rows: slice) -> None:
        with torch.inference_mode(levels.is_inference()), launching_on(levels.device):
            kernels(backend).find_basins(
                grid.of_rows(rows), markers[rows], rows_of(mask, rows), levels[rows], labels[rows]
            )

    if n_cells:
        run_chunks(flood, n_maps, kernels(backend).max_rows_per_call(grid, n_cells), threaded=backend == "cpu")
    return levels, labels


def _broadcast(heights: torch.Tensor, markers: torch.Tensor, mask: torch.Tensor | None, dims: int) -> Shape:
    """The shape of the results."""
    shapes: dict[str, Shape] = {"heights": heights.shape, "markers": markers.shape}
    if mask is not None:
        shapes["mask"] = mask.shape
    shape = broadcast(_ON_CHANNELS if heights.shape[:-1] == markers.shape else "", **shapes)
    warn_of_stray_axes([Operand(name, each, dims) for name, each in shapes.items()])
    check_size(math.prod(shape[-dims:]), "cells")
    return shape


@eager
def grid_watershed(
    heights: ArrayLike,
    markers: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    dims: int = 2,
    diagonal: bool = False,
    backend: str | None = None,
) -> tuple[torch.Tensor, torch.Tensor]:
    """Floods a landscape from its markers. There is no gradient.

    A cell's level is the least, over all paths from a marker, of the greatest height on the path. Its label is that of
    its neighbour with the least level. A plateau is divided by the number of steps from where the water came in, and
    the remaining ties go to the first neighbour in row-major order.

    It warns if the mask hides every marker of a map, and if only some of a stack of images have markers, because that
    may be a volume.

    Args:
        heights: `[..., H, W]`, or `[..., D, H, W]` with `dims=3`, of any real dtype and sign.
        markers: integer labels that broadcast with `heights`, where 0 is no marker. Any other value is one, even -1, so
            for scribbles with -1 as unlabelled, pass `markers + 1`.
        mask: booleans that broadcast with `heights`. False is a wall, whose marker is ignored and whose height may be
            NaN.
        dims: 2 for images, or 3 for volumes.
        diagonal: whether a cell has 8 or 26 neighbours, and not 4 or 6.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.

    Returns:
        The levels, in the heights' dtype; and the labels, in the markers'. A cell that no water reaches gets the
        largest level of the dtype, and the label 0.

    Raises:
        ValueError: for a NaN within the mask, or shapes that do not broadcast.
        TypeError: for markers that are no integers, or a mask that is not boolean.

    Example:
        >>> grid_watershed(torch.tensor([[1, 5, 2, 3, 0]]), [[7, 0, 0, 0, 2]])
        (tensor([[1, 5, 3, 3, 0]]), tensor([[7, 7, 2, 2, 2]]))
    """
    check_dims(dims)
    placement = place_like(heights, backend)
    heights, absent = split_mask(heights)
    given = placement.to_compute_device(heights, "heights", keep_dtype=True).detach()
    if given.dim() < dims:
        raise ValueError(
            f"heights must have at least {dims} dimensions for dims={dims}, not the shape {list(given.shape)}"
        )
    markers = as_markers(markers, placement)
    mask = as_grid_mask(mask, placement)
    shape = _broadcast(given, markers, mask, dims)
    if absent is not None:
        present = ~placement.to_compute_device(absent, "heights")
        mask = present if mask is None else mask & present
    heights = _to_kernel_dtype(given)
    _check_not_nan(heights, mask)
    words = markers.long()
    warn_of_unmarked_slices(words, "markers", dims)
    if mask is not None:
        warn_of_hidden_markers((words != 0).expand(shape), mask.expand(shape), dims)
    levels, labels = _flood(
        as_shared_rows(heights, shape, dims).contiguous(),
        as_rows(words, shape, dims).contiguous(),
        heights.new_empty(1, 0, dtype=torch.bool) if mask is None else as_shared_rows(mask, shape, dims).contiguous(),
        shape[-dims:],
        as_diagonal(diagonal),
        choose_backend(placement.compute_device, backend),
    )
    levels = _from_kernel_dtype(levels, given.dtype)
    return placement.to_result_device(levels.view(shape)), placement.to_result_device(
        labels.to(markers.dtype).view(shape)
    )
