"""Compares a device's results with references on the CPU."""

from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch.utils._pytree import tree_leaves, tree_map_only

# A check takes a device and a number of items that fills it. It raises if a result is wrong.
Check: TypeAlias = Callable[[torch.device, int], None]


class WrongAnswerError(Exception):
    pass


def moved(values: Any, device: torch.device | str) -> Any:
    """The same nesting, with each tensor on the device."""
    return tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), values)


def expect(found: Any, expected: Any, what: str) -> None:
    """Raises unless two nestings of tensors and Python values are equal."""
    found_leaves = tree_leaves(moved(found, "cpu"))
    expected_leaves = tree_leaves(moved(expected, "cpu"))
    if len(found_leaves) != len(expected_leaves) or not all(map(_are_equal, found_leaves, expected_leaves)):
        raise WrongAnswerError(what)


def _are_equal(found: Any, expected: Any) -> bool:
    if isinstance(found, torch.Tensor) and isinstance(expected, torch.Tensor):
        return torch.equal(found, expected)
    return type(found) is type(expected) and found == expected


def on_both(function: Callable[..., Any], device: torch.device, *args: Any, **options: Any) -> Any:
    """Returns the result of a call on the device, moved to the CPU. It must be that of the cpu backend too."""
    found = function(*moved(args, device), **moved(options, device))
    expect(found, function(*args, **options, backend="cpu"), "it differs from the cpu backend's")
    return moved(found, "cpu")
