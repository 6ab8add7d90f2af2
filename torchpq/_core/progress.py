"""An optional progress bar."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(shown: bool, total: int | None, unit: str, delay: float = 0) -> Iterator[Callable[[int], object]]:
    """Yields a function that advances the bar. It appears after `delay` seconds."""
    if not shown:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=unit, unit_scale=unit == "B", delay=delay) as bar:
        yield bar.update
