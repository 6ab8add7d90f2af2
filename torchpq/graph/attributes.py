"""Chooses which edge attribute is the weight. Any other that could be a length gets a warning, and is never used."""

import re
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction

import numpy as np
import torch

from .._core.functorch import under_transforms
from .._core.inputs import TensorLike, as_tensor
from .._core.masks import unmask
from .._core.reporting import warn

_OF_IDS = re.compile(r".*(id|key|label|name|ref)", re.IGNORECASE)
_OF_LENGTHS = re.compile(r"len|dist|cost|weight", re.IGNORECASE)


def check_choice(edge_weight: TensorLike | str, unweighted: bool) -> None:
    if unweighted and edge_weight is not None:
        raise ValueError("unweighted=True counts edges, so it takes no edge_weight")


def _as_number(value: object) -> object:
    """Parses numbers that are stored as text, as OSMnx stores them. Empty text is a missing value."""
    if isinstance(value, (str, Decimal, Fraction)):
        return float(value) if value != "" else None
    return value


def _as_numbers(values: TensorLike) -> TensorLike:
    if not isinstance(values, list):
        return values
    try:
        return [_as_number(value) for value in values]
    except ValueError as error:
        raise ValueError(f"a weight is not a number: {error}") from None


def _could_be_lengths(name: str, values: TensorLike, n_edges: int) -> bool:
    """Whether the attribute has a non-negative number for each edge, not all of them 1. Some may be missing."""
    try:
        if isinstance(values, list):
            if _OF_IDS.fullmatch(str(name)) and any(isinstance(value, str) for value in values):
                return False
            values = [1 if value is None else value for value in _as_numbers(values)]
            if any(isinstance(value, (bool, np.bool_)) for value in values):
                return False
        tensor = as_tensor(unmask(values, 1, ""), "")
    except (TypeError, ValueError, OverflowError):
        return False
    if tensor.shape not in ((n_edges,), (n_edges, 1)) or tensor.dtype == torch.bool or tensor.is_complex():
        return False
    return under_transforms() or bool(not (tensor < 0).any() and ((tensor != 1) & ~tensor.isnan()).any())


def choose_weights(
    attributes: Mapping[str, TensorLike], name: str | None, usual: str, n_edges: int, instead: str | None = None
) -> TensorLike:
    """The attribute `name`, else the `usual` one, else None. `instead` is advice on lengths that no attribute has."""
    if name is not None:
        if name not in attributes:
            raise ValueError(f"edge_weight is {name!r}, but the edges' attributes are {sorted(attributes)}")
        return _as_numbers(attributes[name])
    if usual in attributes:
        return _as_numbers(attributes[usual])
    if names := [key for key in attributes if _could_be_lengths(key, attributes[key], n_edges)]:
        names.sort(key=lambda key: (not _OF_LENGTHS.search(str(key)), str(key)))
        warn(
            f"every edge counts as 1, though edges have the attribute {' and '.join(map(repr, names))}: "
            f"give edge_weight={names[0]!r} to use it, or unweighted=True"
        )
    elif instead is not None and n_edges:
        warn(f"every edge counts as 1: {instead}; to count edges, give unweighted=True")
    return None
