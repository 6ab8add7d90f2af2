"""Transforms for PyTorch Geometric, which this module needs: `pip install torch-geometric`."""

from typing import Any

import torch
from torch_geometric.transforms import BaseTransform

from ._core.inputs import TensorLike
from .shortest_paths import all_pairs, all_pairs_paths, sssp


class AddDistances(BaseTransform):
    """Adds shortest-path distances to a `Data`, in a shape that PyG can batch. Uses `edge_weight` if there is one.

    Args:
        anchors: vertices to measure from, for an attribute `[N, len(anchors)]`. By default all pairs, flattened
            to `[N * N]`: `view(N, N)[u, v]` is the distance from u to v.
        attr_name: where the distances go.
        max_edges: for all pairs, adds `path_edges` too: the `[N * N, max_edges]` edges of `all_pairs_paths`.
        fill: replaces the unreached distance, for all pairs.
        options: passed to `sssp`, such as `edge_weight="length"`, `unweighted=True`, `cutoff` and `dtype`. With
            `max_edges` or `fill`, they are those of `all_pairs`.
    """

    # Defaults for pickles from releases that lacked these attributes.
    max_edges: int | None = None
    fill: float | None = None

    def __init__(
        self,
        anchors: TensorLike = None,
        attr_name: str = "distances",
        *,
        max_edges: int | None = None,
        fill: float | None = None,
        **options: Any,
    ) -> None:
        if anchors is not None and (max_edges is not None or fill is not None):
            raise ValueError("max_edges and fill are for all pairs, so they take no anchors")
        self.anchors = anchors
        self.attr_name = attr_name
        self.max_edges = max_edges
        self.fill = fill
        self.options = options

    def forward(self, data: Any) -> Any:
        if self.anchors is not None:
            data[self.attr_name] = torch.atleast_2d(sssp(data, self.anchors, **self.options).distances).T.contiguous()
        elif self.max_edges is not None:
            distances, edges = all_pairs_paths(data, max_edges=self.max_edges, fill=self.fill, **self.options)
            data[self.attr_name] = distances.flatten()
            data.path_edges = edges.flatten(0, 2)
        elif self.fill is not None:
            data[self.attr_name] = all_pairs(data, fill=self.fill, **self.options).flatten()
        else:
            data[self.attr_name] = sssp(data, torch.arange(data.num_nodes), **self.options).distances.flatten()
        return data

    def __repr__(self) -> str:
        """PyG compares this with a stored one, to tell whether a dataset must be processed again."""
        given = {name: value for name in ("max_edges", "fill") if (value := getattr(self, name)) is not None}
        return f"AddDistances(anchors={self.anchors}, attr_name={self.attr_name!r}, options={self.options | given})"
