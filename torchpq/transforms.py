"""Transforms for PyTorch Geometric, which this module needs: `pip install torch-geometric`."""

from typing import Any

import torch
from torch_geometric.transforms import BaseTransform

from ._core.inputs import TensorLike
from .shortest_paths import sssp


class AddDistances(BaseTransform):
    """Adds shortest-path distances to a `Data`, in a shape that PyG can batch. Uses `edge_weight` if there is one.

    Args:
        anchors: vertices to measure from, for an attribute `[N, len(anchors)]`. By default all pairs, flattened
            to `[N * N]`: `view(N, N)[u, v]` is the distance from u to v.
        attr_name: where the distances go.
        options: passed to `sssp`, such as `edge_weight="length"`, `unweighted=True`, `cutoff` and `dtype`.
    """

    def __init__(self, anchors: TensorLike = None, attr_name: str = "distances", **options: Any) -> None:
        self.anchors = anchors
        self.attr_name = attr_name
        self.options = options

    def forward(self, data: Any) -> Any:
        if self.anchors is None:
            data[self.attr_name] = sssp(data, torch.arange(data.num_nodes), **self.options).distances.flatten()
        else:
            data[self.attr_name] = torch.atleast_2d(sssp(data, self.anchors, **self.options).distances).T.contiguous()
        return data

    def __repr__(self) -> str:
        return f"AddDistances(anchors={self.anchors}, attr_name={self.attr_name!r}, options={self.options})"
