"""Checks the markers and seeds of the functions on grids, and warns of habits that other libraries teach."""

import torch

from .._core.functorch import under_transforms
from .._core.inputs import TensorLike
from .._core.placement import Placement
from .._core.reporting import warn

_LABEL_COMPONENTS = "`scipy.ndimage.label(markers)[0]`"
_VOLUME_AXIS = -3


def as_markers(value: TensorLike, placement: Placement) -> torch.Tensor:
    markers = placement.to_compute_device(value, "markers", absent=0, keep_dtype=True)
    if markers.is_floating_point() or markers.is_complex() or markers.dtype == torch.bool:
        advice = f": to give each connected region its own label, pass {_LABEL_COMPONENTS}"
        raise TypeError(
            f"markers must be integers, with 0 for none, not {markers.dtype}{advice * (markers.dtype == torch.bool)}"
        )
    if not markers.dim():
        warn(
            "markers is one number, which marks every cell, and is no count of markers as in scikit-image: "
            "pass an array with a label on each marked cell, and 0 elsewhere"
        )
    return markers


def warn_of_unmarked_slices(marks: torch.Tensor, name: str, dims: int) -> None:
    """Warns if what is searched as a batch of images may be a volume, because only some images have a marked cell."""
    if dims != 2 or marks.dim() < -_VOLUME_AXIS or marks.shape[_VOLUME_AXIS] < 2 or under_transforms():
        return
    is_marked = marks.flatten(-dims).any(-1).bool().numpy(force=True)
    if (is_marked.any(-1) & ~is_marked.all(-1)).any():
        warn(
            f"{name} of the shape {list(marks.shape)} is taken for a batch of images, some of which have no {name}, "
            "so that none of their cells is reached. For a volume, pass `dims=3`"
        )


def warn_of_hidden_markers(is_marker: torch.Tensor, mask: torch.Tensor, dims: int) -> None:
    """Warns if a map has markers, and all are outside the mask. Both arguments have the shape of the result."""
    has_marker, has_open_marker = (flags.flatten(-dims).any(-1) for flags in (is_marker, is_marker & mask))
    if (has_marker & ~has_open_marker).any():
        warn(
            "every marker of a map is outside the mask, and so is ignored. To let the water in from all cells outside "
            "the mask, as where terrain lies in a collar of NaN, leave the mask out, and pass tensors such as "
            "`heights=heights.where(mask, -torch.inf), markers=markers.where(mask, 1)`"
        )
