"""`Paths`, the result of a shortest-path query, and the gradient of its distances."""

import functools
from collections.abc import Iterator
from typing import Any

import torch

from torchpq_kernels.dtypes import largest_value
from torchpq_kernels.graph import NO_LABEL

from ._core.inputs import as_count
from .graph import Graph

unreached_value = largest_value  # the distance of a vertex that is not reached


class Tree:
    """A tree of shortest paths for each row of labels, `[S, N]`."""

    def __init__(self, graph: Graph, labels: torch.Tensor) -> None:
        self.graph, self.reached = graph, labels != NO_LABEL
        self.places = (labels & 0xFFFFFFFF).where(self.reached & (labels != 0), -1)  # each vertex's edge, in CSR order
        self.parents = graph.tails_of(self.places)

    def ancestors(self) -> Iterator[torch.Tensor]:
        """Each vertex's ancestor 1, 2, 4, ... edges up, or -1, until no vertex has one."""
        up = self.parents
        while (up >= 0).any():
            yield up
            up = up.gather(1, up.clamp(min=0)).where(up >= 0, -1)

    def roots(self) -> torch.Tensor:
        vertices = torch.arange(self.graph.num_nodes, device=self.graph.device)
        roots = self.parents.where(self.parents >= 0, vertices)
        for _ in self.ancestors():
            roots = roots.gather(1, roots)
        return roots.where(self.reached, -1)


class DistanceGradient(torch.autograd.Function):
    """An edge's gradient is the sum of the gradients of the distances whose paths use it: those of its subtree."""

    @staticmethod
    def forward(ctx: Any, weight: torch.Tensor, distances: torch.Tensor, tree: Tree, targets: Any) -> torch.Tensor:
        ctx.tree, ctx.targets, ctx.dtype = tree, targets, weight.dtype
        return distances.clone()

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor, None, None, None]:
        tree, total = ctx.tree, grads[0].to(torch.promote_types(grads[0].dtype, torch.float32))
        if ctx.targets is not None:
            total = total.new_zeros(tree.parents.shape).index_add(1, ctx.targets, total)
        for up in tree.ancestors():
            total = total.scatter_add(1, up.clamp(min=0), total.where(up >= 0, 0))
        used = tree.places >= 0
        edges = tree.graph.edge_ids[tree.places[used]]
        return total.new_zeros(tree.graph.num_edges).index_add(0, edges, total[used]).to(ctx.dtype), None, None, None


class Paths:
    """Shortest paths. Tensors are `[N]` or `[S, N]`; with `targets`, the last dimension runs over those.

    Attributes:
        distances: inf, or the largest integer of the dtype, where unreached.
        reached: whether there is a path, within the cutoff.
        predecessors: -1 for a source or an unreached vertex. None unless asked for.
        nearest: with `nearest=True`, the source vertex that each path starts at, or -1. Otherwise None.
    """

    def __init__(
        self,
        distances: torch.Tensor,
        tree: Tree | None,
        targets: torch.Tensor | None,
        one_row: bool,
        predecessors: bool,
        nearest: bool,
    ) -> None:
        self._tree, self._targets, self._one_row, self._has_nearest = tree, targets, one_row, nearest
        self.distances = distances[0] if one_row else distances
        self.predecessors = self._select(tree.parents) if tree and predecessors else None

    def _select(self, rows: torch.Tensor) -> torch.Tensor:
        rows = rows if self._targets is None else rows[:, self._targets]
        return rows[0] if self._one_row else rows

    @functools.cached_property
    def reached(self) -> torch.Tensor:
        return self.distances != unreached_value(self.distances.dtype)

    @functools.cached_property
    def nearest(self) -> torch.Tensor | None:
        return self._select(self._tree.roots()) if self._tree and self._has_nearest else None

    @functools.cached_property
    def _on_host(self) -> list[tuple[Any, Any]]:
        if self._tree is None or self.predecessors is None:
            raise ValueError("path() needs the query to be made with predecessors=True")
        return list(zip(self._tree.parents.cpu().numpy(), self._tree.reached.cpu().numpy(), strict=True))

    def path(self, target: int) -> Any:
        """The vertices from the source to the vertex `target`, empty if unreached. A list of such for many sources."""
        target, paths = as_count(target, "target"), []
        if self._targets is not None and target not in self._targets:
            raise ValueError(f"vertex {target} was not among the targets")
        for parents, reached in self._on_host:
            if target >= len(parents):
                raise ValueError(f"target {target} is out of range for {len(parents)} vertices")
            vertices, v = [], target if reached[target] else -1
            while v >= 0:
                vertices.append(v)
                v = int(parents[v])
            paths.append(torch.tensor(vertices[::-1], dtype=torch.int64, device=self.distances.device))
        return paths[0] if self._one_row else paths

    def __repr__(self) -> str:
        return f"Paths(distances={self.distances})"
