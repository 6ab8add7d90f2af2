"""`Paths`, the result of a shortest-path query."""

import functools
from typing import Any

import numpy as np
import torch

from torchpq_kernels.graph import ROOT, UNREACHED, Forest
from torchpq_kernels.tensors import largest_value

from .._core.backend import choose_backend
from .._core.inputs import as_count
from .._core.placement import choose_placement
from ..graph import Graph
from ..graph.labels import Labels
from .tree_sums import sum_paths


class Tree:
    """A shortest-path tree for each search. `Forest` says what `parents` and `parent_edges` hold.

    If `graph` is a subgraph of the caller's, `vertices` has the caller's number for each of its vertices.
    """

    vertices: torch.Tensor | None = None  # also for pickles that lack it

    def __init__(
        self, graph: Graph, forest: Forest, backend: str | None, vertices: torch.Tensor | None, labels: Labels
    ) -> None:
        self.labels = labels  # of the caller's graph
        self.vertices = vertices
        self.graph = graph
        self.parents, self.parent_edges = forest
        self._backend = backend

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "labels"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.labels = state["graph"].vertex_labels
        self.__dict__.update(state, _backend=None)  # the tensors may be on another device now
        if "places" in state:  # its name in format version 1
            self.parent_edges = self.__dict__.pop("places")
        if "reached" in state:  # format version 1 had -1 for a root too
            is_root = self.__dict__.pop("reached") & (self.parent_edges < 0)
            self.parent_edges = self.parent_edges.masked_fill(is_root, ROOT).int()

    def to_own(self, vertices: torch.Tensor) -> torch.Tensor:
        """Converts the caller's vertex numbers to those of `graph`."""
        return vertices if self.vertices is None else torch.searchsorted(self.vertices, vertices)

    def to_callers(self, own: torch.Tensor) -> torch.Tensor:
        """The inverse of `to_own`, which keeps -1 as it is."""
        return own if self.vertices is None else self.vertices[own].where(own >= 0, -1)

    def roots(self) -> torch.Tensor:
        numbers = torch.arange(1, self.parents.shape[1] + 1, dtype=torch.int32, device=self.parents.device)
        device = choose_placement(self.parents.device, self._backend).compute_device
        at_roots = (numbers * (self.parent_edges == ROOT)).to(device)
        return sum_paths(at_roots, self.parents.to(device), choose_backend(device, self._backend)).long() - 1


class Paths:
    """What `sssp` and `par_dijkstra` return.

    Its tensors are `[N]`, or `[S, N]` for S searches. With `targets`, the last dimension runs over those.

    Attributes:
        distances: inf where unreached, or the largest integer of the dtype. That wraps round to a negative number when
            you add to it, so mask integer distances with `reached` first.
        predecessors: the vertex before each on its path, and -1 for a source or an unreached vertex. None unless the
            query asked for them.

    Example:
        >>> from torchpq import sssp
        >>> paths = sssp([[0, 1, 0], [1, 2, 2]], 0, edge_weight=[2, 5, 9], num_nodes=4, predecessors=True)
        >>> paths.distances[:3], paths.predecessors
        (tensor([0, 2, 7]), tensor([-1,  0,  1, -1]))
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
        self._tree = tree
        self._targets = targets
        self._one_row = one_row
        self._has_nearest = nearest
        self.distances = distances[0] if one_row else distances
        self.predecessors = self._select(tree.parents) if tree and predecessors else None

    def _select(self, rows: torch.Tensor) -> torch.Tensor:
        """Converts rows of the tree's vertex numbers to the caller's numbers, targets, device and shape."""
        assert self._tree is not None
        if self._targets is not None:
            rows = rows[:, self._tree.to_own(self._targets).to(rows.device)]
        rows = self._tree.to_callers(rows).to(self.distances.device)
        return rows[0] if self._one_row else rows

    @functools.cached_property
    def reached(self) -> torch.Tensor:
        """Whether each vertex has a path, within the cutoff.

        Example:
            >>> from torchpq import sssp
            >>> paths = sssp([[0, 1, 0], [1, 2, 2]], 0, edge_weight=[2, 5, 9], num_nodes=4, predecessors=True)
            >>> paths.reached
            tensor([ True,  True,  True, False])
        """
        return self.distances != largest_value(self.distances.dtype)

    @functools.cached_property
    def nearest(self) -> torch.Tensor | None:
        """With `nearest=True`, the source at which each vertex's path starts, or -1. Otherwise None.

        Example:
            >>> from torchpq import sssp
            >>> sssp([[0, 2], [1, 1]], [0, 2], edge_weight=[5, 3], nearest=True).nearest
            tensor([0, 2, 2])
        """
        return self._select(self._tree.roots()) if self._tree and self._has_nearest else None

    @functools.cached_property
    def _host_trees(self) -> list[tuple[np.ndarray, np.ndarray]]:
        if self._tree is None or self.predecessors is None:
            raise ValueError("path() and edges() need the query to be made with predecessors=True")
        return list(zip(self._tree.parents.cpu().numpy(), self._tree.parent_edges.cpu().numpy(), strict=True))

    def _as_target(self, target: int) -> int:
        """Checks a vertex of the caller's, and returns the tree's own number for it."""
        assert self._tree is not None
        labels = self._tree.labels
        if isinstance(target, (str, tuple)):
            raise TypeError(f"target must be a vertex number, not {target!r}{labels.advise(target)}")
        target = as_count(target, "target")
        if self._targets is not None and target not in self._targets:
            raise ValueError(f"vertex {target} was not among the targets")
        if self._tree.vertices is None and target >= (n_nodes := self._tree.graph.num_nodes):
            raise ValueError(f"target {target} is out of range for {n_nodes} vertices{labels.advise(target)}")
        labels.warn_of_numbers([target], "target")
        return target if self._tree.vertices is None else int(self._tree.to_own(self._tree.vertices.new_tensor(target)))

    def _trace(self, target: int) -> list[np.ndarray]:
        """The tree's own vertices on each search's path."""
        trees = self._host_trees
        target = self._as_target(target)
        paths = []
        for parents, parent_edges in trees:
            vertices = []
            v = -1 if parent_edges[target] == UNREACHED else target
            while v >= 0:
                vertices.append(v)
                v = int(parents[v])
            paths.append(np.array(vertices[::-1], np.int64))
        return paths

    def path(self, target: int) -> torch.Tensor | list[torch.Tensor]:
        """Lists the vertices from the source to a target.

        Args:
            target: a vertex, even if the query had `targets`.

        Returns:
            An int64 vector, which is empty if there is no path. For several searches, a list of those.

        Raises:
            ValueError: if the query lacked `predecessors=True`, or the vertex is out of range or was not among its
                targets.

        Example:
            >>> from torchpq import sssp
            >>> paths = sssp([[0, 1, 0], [1, 2, 2]], 0, edge_weight=[2, 5, 9], num_nodes=4, predecessors=True)
            >>> paths.path(2)
            tensor([0, 1, 2])
        """
        traced = self._trace(target)
        assert self._tree is not None
        paths = [self._tree.to_callers(torch.from_numpy(vertices)).to(self.distances.device) for vertices in traced]
        return paths[0] if self._one_row else paths

    def edges(self, target: int) -> torch.Tensor | list[torch.Tensor]:
        """Lists the edges from the source to a target. Unlike its vertices, they tell parallel edges apart.

        Args:
            target: a vertex.

        Returns:
            An int64 vector of columns of `edge_index`. For several searches, a list of those.

        Raises:
            ValueError: if the query lacked `predecessors=True`, or the vertex is out of range or was not among its
                targets.

        Example:
            >>> from torchpq import sssp
            >>> paths = sssp([[0, 1, 0], [1, 2, 2]], 0, edge_weight=[2, 5, 9], num_nodes=4, predecessors=True)
            >>> paths.edges(2)
            tensor([0, 1])
        """
        traced = self._trace(target)
        paths = []
        assert self._tree is not None
        for vertices, (_, parent_edges) in zip(traced, self._host_trees, strict=True):
            edge_ids = self._tree.graph.edge_ids
            edges = edge_ids[torch.from_numpy(parent_edges[vertices[1:]]).to(edge_ids.device)]
            paths.append(edges.to(self.distances.device, torch.int64))
        return paths[0] if self._one_row else paths

    def __repr__(self) -> str:
        return f"Paths(distances={self.distances})"


Paths.__module__ = Tree.__module__ = "torchpq.paths"  # the name that pickles record
