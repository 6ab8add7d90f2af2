"""What the shortest-path launchers of both backends take."""

from typing import NamedTuple

import torch

# A vertex's label in a tree of shortest paths is `hops << 32 | edge`. The least label wins, so both backends choose
# the same tree: fewest edges first, then the first edge in CSR order.
NO_LABEL = 2**63 - 1


class Csr(NamedTuple):
    offsets: torch.Tensor  # int32 [N + 1]
    heads: torch.Tensor  # int32 [E]
    weights: torch.Tensor  # int32, int64, float32 or float64 [E]
    least_weight: float  # the least positive one of a sample: a smaller step saves next to no work

    def on_host(self) -> "Csr":
        return Csr(self.offsets.cpu(), self.heads.cpu(), self.weights.cpu(), self.least_weight)


class Query(NamedTuple):
    targets: torch.Tensor  # int32; a search may stop once they are all settled, unless there are none
    cutoff: float  # or once all that is left lies past this, which is less than `unreached`
    unreached: float

    def on_host(self) -> "Query":
        return self._replace(targets=self.targets.cpu())
