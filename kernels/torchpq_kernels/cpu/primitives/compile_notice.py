"""Shows a line in a terminal or a notebook while Numba compiles one of these kernels, and erases it afterwards."""

import contextlib
import sys

from numba.core import event

_PACKAGE = __name__.partition(".")[0]
_NOTICE = "torchpq: compiling CPU kernels, once for this machine (up to 20 s)..."


def _write_if_watched(text: str) -> None:
    """Writes to a terminal or a notebook. A stream that is missing or broken must not fail the call that compiles."""
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"):
            sys.stderr.write(text)
            sys.stderr.flush()


class CompileNotice(event.Listener):
    """Shows a line while Numba compiles.

    Numba sends these events under its compiler lock, and not for a kernel that it loads from its cache.
    """

    _outermost: object = None  # the kernel whose compilation includes the others

    def on_start(self, start: event.Event) -> None:
        kernel = start.data["dispatcher"]
        if self._outermost is None and str(kernel.py_func.__module__).startswith(_PACKAGE):
            self._outermost = kernel
            _write_if_watched("\r" + _NOTICE)

    def on_end(self, end: event.Event) -> None:
        if end.data["dispatcher"] is self._outermost:
            self._outermost = None
            _write_if_watched("\r" + " " * len(_NOTICE) + "\r")
