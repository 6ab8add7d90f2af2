"""Transforms for PyTorch Geometric, which this module needs: `pip install torch-geometric`."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Data
from torch_geometric.transforms import BaseTransform

from torchpq_kernels.tensors import largest_value

from ._core.inputs import ArrayLike
from .shortest_paths import all_pairs_paths, sssp
from .shortest_paths.pairs import check_fill
from .shortest_paths.problem import as_cutoff


def _is_abridged(value: object) -> bool:
    """Whether this is an array that prints without some of its values or digits."""
    if not isinstance(value, (torch.Tensor, np.ndarray)):
        return False
    return "..." in str(value) or torch.as_tensor(value).is_floating_point()


class AddDistances(BaseTransform):
    """Adds shortest-path distances to a PyG `Data`, in a shape that PyG can batch.

    Args:
        anchors: vertices to measure from, for an attribute `[N, len(anchors)]`. By default all pairs, flattened to
            `[N * N]`, where `view(N, N)[u, v]` is the distance from u to v. A batch gets the pairs of each of its
            graphs.
        attr_name: where the distances go.
        max_edges: for all pairs, also adds `path_edges`, the `[N * N, max_edges]` edges of `all_pairs_paths`. In a
            batch they stay the numbers of each graph's own edges: for columns of the batch's `edge_index`, add the
            number of edges in the graphs before, except to -1.
        fill: replaces the unreached distance.
        **options: `edge_weight`, `unweighted`, `cutoff`, `dtype` and `backend`, as in `sssp`.

    Raises:
        ValueError: for `max_edges` with `anchors`.

    Example:
        >>> data = Data(edge_index=torch.tensor([[0], [1]]), num_nodes=2)
        >>> AddDistances(fill=-1)(data).distances
        tensor([ 0,  1, -1,  0])
    """

    # Defaults for pickles from releases that lacked these attributes.
    max_edges: int | None = None
    fill: float | None = None

    def __init__(
        self,
        anchors: ArrayLike | None = None,
        attr_name: str = "distances",
        *,
        max_edges: int | None = None,
        fill: float | None = None,
        **options: Any,
    ) -> None:
        if anchors is not None and max_edges is not None:
            raise ValueError("max_edges is for all pairs, so it takes no anchors")
        self.anchors = anchors
        self.attr_name = attr_name
        self.max_edges = max_edges
        self.fill = fill
        self.options = options

    def forward(self, data: Data) -> Data:
        if self.anchors is not None:
            distances = torch.atleast_2d(sssp(data, self.anchors, **self.options).distances).T.contiguous()
        elif self.max_edges is None and getattr(data, "batch", None) is None:
            distances = sssp(data, torch.arange(data.num_nodes), **self.options).distances.flatten()
        else:
            distances, edges = self._solve_each_graph(data)
            if self.max_edges is not None:
                data.path_edges = edges
        data[self.attr_name] = self._filled(distances)
        return data

    def _solve_each_graph(self, data: Data) -> tuple[torch.Tensor, torch.Tensor]:
        """The distances and the paths' edges for the pairs of each graph, joined as batching would join them."""
        options = dict(self.options)
        cutoff = options.pop("cutoff", None)
        distances, edges = all_pairs_paths(data, max_edges=self.max_edges or 0, **options)
        if cutoff is not None:
            is_beyond = distances > as_cutoff(cutoff, distances.dtype)
            distances = distances.masked_fill(is_beyond, largest_value(distances.dtype))
            edges = edges.masked_fill(is_beyond[..., None], -1)
        if getattr(data, "batch", None) is None:
            return distances.flatten(), edges.flatten(0, 2)
        n_graphs, width, _ = distances.shape
        is_vertex = torch.arange(width, device=edges.device) < data.batch.bincount(minlength=n_graphs)[:, None]
        is_pair = is_vertex[:, :, None] & is_vertex[:, None, :]
        if self.max_edges:
            n_edges = data.batch[data.edge_index[0]].bincount(minlength=n_graphs)
            edges = (edges - (n_edges.cumsum(0) - n_edges)[:, None, None, None]).where(edges >= 0, -1)
        return distances[is_pair], edges[is_pair]

    def _filled(self, distances: torch.Tensor) -> torch.Tensor:
        if self.fill is None:
            return distances
        check_fill(self.fill, distances.dtype)
        return distances.masked_fill(distances == largest_value(distances.dtype), self.fill)

    def __repr__(self) -> str:
        """Shows all arguments.

        PyG compares this with a stored one, to tell whether a dataset must be processed again.
        """
        given = {name: value for name in ("max_edges", "fill") if (value := getattr(self, name)) is not None}
        arguments = f"anchors={self.anchors}, attr_name={self.attr_name!r}, options={self.options | given}"
        abridged: list[Any] = [value for value in (self.anchors, *self.options.values()) if _is_abridged(value)]
        if abridged:
            checksum = zlib.crc32(repr([value.tolist() for value in abridged]).encode())
            arguments += f", checksum={checksum:08x}"
        return f"AddDistances({arguments})"
