"""Chooses which of a graph's edge attributes is the weight. One that is not named is warned of, and never used."""

import warnings
from collections.abc import Mapping

import torch

from .._core.inputs import TensorLike, as_tensor
from .._core.transforms import under_transforms


def check_choice(edge_weight: TensorLike | str, unweighted: bool) -> None:
    if unweighted and edge_weight is not None:
        raise ValueError("unweighted=True counts edges, so it takes no edge_weight")


def _could_be_lengths(values: TensorLike, n_edges: int) -> bool:
    try:
        tensor = as_tensor(values, "")
    except (TypeError, ValueError, OverflowError):
        return False
    if tensor.shape not in ((n_edges,), (n_edges, 1)) or tensor.dtype == torch.bool or tensor.is_complex():
        return False
    return under_transforms() or bool((tensor >= 0).all() and (tensor != 1).any())


def choose_weights(attributes: Mapping[str, TensorLike], name: str | None, usual: str, n_edges: int) -> TensorLike:
    """The attribute `name`, else the `usual` one, else None."""
    if name is not None:
        if name not in attributes:
            raise ValueError(f"edge_weight is {name!r}, but the edges' attributes are {sorted(attributes)}")
        return attributes[name]
    if usual in attributes:
        return attributes[usual]
    if names := [key for key in attributes if _could_be_lengths(attributes[key], n_edges)]:
        warnings.warn(
            f"every edge counts as 1, though edges have the attribute {' and '.join(map(repr, names))}: "
            f"give edge_weight={names[0]!r} to use it, or unweighted=True",
            stacklevel=2,
        )
    return None
