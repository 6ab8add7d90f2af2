"""The choices of `read_graph`, which says what they mean."""

from collections.abc import Sequence
from typing import NamedTuple

from ..graph.attributes import check_choice

ON_MISSING_WEIGHTS = "give missing_weight=1, or another weight for such edges, or missing_weight=inf to leave them out"


class Options(NamedTuple):
    directed: bool | None
    columns: Sequence[str | int] | None
    header: bool | None
    separator: str | None
    decimal: str | None
    edge_weight: str | None
    unweighted: bool
    missing_weight: float | None = None

    def check(self) -> None:
        if self.columns is not None and len(self.columns) not in (2, 3):
            raise ValueError(f"columns must be source, target and perhaps weight, not {list(self.columns)}")
        if self.separator is not None and len(self.separator) != 1:
            raise ValueError(f"separator must be one character, not {self.separator!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.missing_weight is not None and not self.missing_weight >= 0:
            raise ValueError(f"missing_weight must be zero or more, or inf, not {self.missing_weight}")
        check_choice(self.edge_weight, self.unweighted)

    def refuse(self, kind: str, *names: str) -> None:
        """An option that cannot take effect must not be passed over."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"this is {kind}, which has no use for {name}")
