"""When each level is resolved. The host decides that from the sizes of the batches, never from the heap's contents."""

import bisect

_GROWTH = 4
_FAST_GROWTH = 8


def list_widths(top_width: int, room: int, fast_growth_up_to: int = 0) -> list[int]:
    """Of all levels but the last, which has `room` for every signal."""
    widths = [top_width]
    while True:
        is_narrow = widths[-1] * _FAST_GROWTH <= fast_growth_up_to
        following = widths[-1] * (_FAST_GROWTH if is_narrow else _GROWTH)
        if following >= room:
            return widths[:-1]
        widths.append(following)


def level_for(widths: list[int], n: int) -> int:
    """The first level wide enough for an operation on `n` entries."""
    return bisect.bisect_left(widths, n)


class Schedule:
    """Level i takes operations on `widths[i]` entries between its Resolves; the last level is never resolved.

    With full batches that is the paper's schedule: Resolve(i) after every fourth Resolve(i - 1).
    """

    def __init__(self, top_width: int, room: int) -> None:
        self.widths = list_widths(top_width, room)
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
