"""What the user is told during a call: warnings that point at their own line, and progress bars."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from types import FrameType

# The packages whose frames can lie between the user's call and a warning.
_INTERMEDIARIES = frozenset({"torchpq", "torch", "torch_geometric", "contextlib"})


def _is_users(frame: FrameType) -> bool:
    """Whether this is the user's code. The code that `torch.compile` generates belongs to no module."""
    module = frame.f_globals.get("__name__")
    return module is not None and module.partition(".")[0] not in _INTERMEDIARIES


def warn(message: str) -> None:
    """Gives a warning that points at the user's own line.

    Python shows a warning once for each line it points at, so a line of ours would hide it from later callers.
    """
    frame = sys._getframe()
    stacklevel = 1
    while not _is_users(frame) and frame.f_back is not None:
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, stacklevel=stacklevel)  # noqa: TID251


@contextlib.contextmanager
def progress_bar(shown: bool, total: int | None, unit: str, delay: float = 0) -> Iterator[Callable[[int], object]]:
    """Yields a function that advances the bar. It appears after `delay` seconds."""
    if not shown:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=unit, unit_scale=unit == "B", delay=delay) as bar:
        yield bar.update
