"""When each level is resolved. The host decides that from the sizes of the batches, never from the heap's contents."""

import bisect

_GROWTH = 4


def list_widths(top_width: int, room: int, growth: int) -> list[int]:
    """Of all levels but the last, which has `room` for every signal."""
    widths: list[int] = []
    while (width := top_width * growth ** len(widths)) * growth < room:
        widths.append(width)
    return widths


def level_for(widths: list[int], n: int) -> int:
    """The first level wide enough for an operation on `n` entries."""
    return bisect.bisect_left(widths, n)


class Schedule:
    """Level i takes operations on `widths[i]` entries between its Resolves; the last level is never resolved.

    With full batches that is the paper's schedule: Resolve(i) after every fourth Resolve(i - 1).
    """

    def __init__(self, top_width: int, room: int) -> None:
        self.widths = list_widths(top_width, room, _GROWTH)
        self._written = [0] * len(self.widths)
        self._removed = [0] * len(self.widths)

    def due(self, level: int, n_written: int, n_removed: int) -> range:
        """The levels to resolve, in order, before such an operation at `level`."""
        for i in range(len(self.widths) - 1, level - 1, -1):
            if self._written[i] + n_written > self.widths[i] or self._removed[i] + n_removed > self.widths[i]:
                return range(i + 1)
        return range(0)

    def charge(self, level: int, n_written: int, n_removed: int) -> None:
        for i in range(level, len(self.widths)):
            self._written[i] += n_written
            self._removed[i] += n_removed

    def reset(self, level: int) -> None:
        self._written[level] = self._removed[level] = 0
