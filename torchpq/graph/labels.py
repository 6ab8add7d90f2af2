"""A graph's own ids for its vertices, and the warning for a program that takes them for vertex numbers."""

import bisect
import functools
import itertools
import operator
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import torch

from .._core.reporting import warn

_N_SHOWN = 3  # labels, in a message


def _as_plain(label: Any) -> Any:
    """A Python number in place of a scalar of torch or NumPy."""
    return label.item() if isinstance(label, (torch.Tensor, np.generic, np.ndarray)) and not label.ndim else label


class Labels:
    """The label of each vertex. A graph shares this with its copies."""

    def __init__(self, values: Sequence[Any], *, are_known: bool = False) -> None:
        self.values = values
        # Whether the program knows that labels differ from vertex numbers: it has used them, or has been warned.
        self.are_known = are_known or (isinstance(values, range) and values.start == 0)

    @functools.cached_property
    def _vertices(self) -> dict[Hashable, int] | None:
        """The vertex of each label; or None if the labels ascend, as a file's numbers do, and so can be bisected."""
        values = self.values
        try:
            if isinstance(values, range) or all(map(operator.lt, values, itertools.islice(values, 1, None))):
                return None
        except TypeError:
            pass
        return {label: vertex for vertex, label in reversed(list(enumerate(values)))}

    def find(self, label: object) -> int | None:
        try:
            if self._vertices is not None:
                return self._vertices.get(label)
            vertex = bisect.bisect_left(self.values, label)  # type: ignore[call-overload]
        except TypeError:
            return None
        return vertex if vertex < len(self.values) and self.values[vertex] == label else None

    def vertex_of(self, label: object) -> int:
        label = _as_plain(label)
        if (vertex := self.find(label)) is None:
            shown = ", ".join(map(repr, self.values[:_N_SHOWN]))
            raise KeyError(f"no vertex has the label {label!r}: the labels begin with [{shown}]")
        return vertex

    def warn_of_numbers(self, numbers: Iterable[int], name: str) -> None:
        """Warns once if one of these vertex numbers is the label of another vertex."""
        for number in () if self.are_known else numbers:
            if self.find(number) not in (None, number):
                self.are_known = True
                warn(
                    f"{name} {number} is taken for a vertex number, and that vertex has the label "
                    f"{self.values[number]!r}. For the vertex with the label {number}, pass `graph.index({number})`"
                )
                return

    def warn_of_tuple(self, given: object, name: str) -> None:
        """Warns once if a tuple, which stands for several vertices, is the label of one."""
        if isinstance(given, tuple) and not self.are_known and self.find(given) is not None:
            self.are_known = True
            warn(
                f"{name} {given} is taken for {len(given)} vertex numbers. "
                f"For the vertex with that label, pass `graph.index({given})` of a torchpq.Graph"
            )

    def advise(self, given: object) -> str:
        """Returns advice for an argument that is no vertex number, if it is a label or a list of labels."""
        labels = given if isinstance(given, list) and given else [given]
        if any(self.find(label) is None for label in labels):
            return ""
        shown = repr(given) if len(labels) <= _N_SHOWN else "labels"
        return f": for a label, pass `graph.index({shown})` of a torchpq.Graph"
