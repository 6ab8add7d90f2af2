"""Makes Numba's disk cache safe for kernels that call helpers in other files, and removes its outdated files.

This relies on private attributes of Numba. The tests notice if those change.
"""

import contextlib
import functools
import hashlib
import secrets
from pathlib import Path
from typing import Any

import numba


@functools.cache
def _version() -> str:
    """A digest of all sources. Numba watches only a function's own file, though its code includes helpers."""
    package = Path(__file__).parents[2]
    sources = sorted([*package.glob("*.py"), *package.glob("cpu/**/*.py")])
    text = b"".join(path.read_bytes() for path in sources) + numba.__version__.encode()
    return hashlib.sha256(text).hexdigest()[:12]


@functools.cache
def _remove_other_versions(folder: str) -> None:
    """Deletes the cache files of other sources.

    Numba has a cache folder for each folder of sources, so this touches no other package's files.
    """
    for path in Path(folder).glob("*.nb[ci]"):
        if _version() not in path.name:
            with contextlib.suppress(OSError):
                path.unlink()


def version_cache_files(compiled: Any) -> None:
    with contextlib.suppress(AttributeError):
        cache = compiled._cache
        files = type(cache._cache_file)(cache.cache_path, f"{cache._impl.filename_base}.{_version()}", _version())
        # Numba numbers a function's data files 1, 2, ... without a lock, so processes that compile different
        # signatures at once could overwrite each other's. Random numbers do not collide.
        name_numbered = files._data_name
        files._data_name = lambda _: name_numbered(secrets.randbits(63))
        cache._cache_file = files
        _remove_other_versions(cache.cache_path)
