"""The choices of `read_graph`, which says what they mean."""

from collections.abc import Sequence
from typing import NamedTuple


class Options(NamedTuple):
    directed: bool | None
    columns: Sequence[str | int] | None
    header: bool | None
    separator: str | None
    decimal: str | None
    edge_weight: str | None
    unweighted: bool

    def refuse(self, kind: str, *names: str) -> None:
        """An option that cannot take effect must not be passed over."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"this is {kind}, which has no use for {name}")
