"""The choices of `read_graph`, which says what they mean."""

from collections.abc import Sequence
from typing import NamedTuple

from ..graph.attributes import check_choice


class Options(NamedTuple):
    directed: bool | None
    columns: Sequence[str | int] | None
    header: bool | None
    separator: str | None
    decimal: str | None
    edge_weight: str | None
    unweighted: bool

    def check(self) -> None:
        if self.columns is not None and len(self.columns) not in (2, 3):
            raise ValueError(f"columns must be source, target and perhaps weight, not {list(self.columns)}")
        if self.separator is not None and len(self.separator) != 1:
            raise ValueError(f"separator must be one character, not {self.separator!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        check_choice(self.edge_weight, self.unweighted)

    def refuse(self, kind: str, *names: str) -> None:
        """An option that cannot take effect must not be passed over."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"this is {kind}, which has no use for {name}")
