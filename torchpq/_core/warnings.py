"""Warnings that point at the user's line, however deep in the package they arise."""

import sys
import warnings
from types import FrameType

# The packages whose frames can lie between the user's call and a warning.
_INTERMEDIARIES = frozenset({"torchpq", "torch", "torch_geometric", "contextlib"})


def _is_users(frame: FrameType) -> bool:
    """The code that `torch.compile` generates belongs to no module."""
    module = frame.f_globals.get("__name__")
    return module is not None and module.partition(".")[0] not in _INTERMEDIARIES


def warn(message: str) -> None:
    """Python shows a warning once for each line it points at, so a line of ours would hide it from later callers."""
    frame = sys._getframe()
    stacklevel = 1
    while not _is_users(frame) and frame.f_back is not None:
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, stacklevel=stacklevel)  # noqa: TID251
