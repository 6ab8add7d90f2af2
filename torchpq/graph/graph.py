"""`Graph`: any accepted form of a graph, checked once and kept in CSR order."""

from collections.abc import Sequence
from typing import Any

import torch

from torchpq_kernels.graph import Csr
from torchpq_kernels.memory import empty

from .._core.backend import check_size, choose_backend, kernels
from .._core.eager import eager
from .._core.inputs import TensorLike, as_count, as_tensor, to_int64
from .forms import GraphLike, as_weights, device_of, unpack


class Graph:
    """A graph that is checked and indexed once, for many queries. Vertices count from 0.

    Args:
        edge_index: `[2, E]` integers, a PyG `Data` or `Batch`, or a sparse adjacency matrix of torch or SciPy.
        edge_weight: `[E]`, none negative; an infinite weight is no edge. By default the weights that `edge_index`
            carries, else ones. The graph keeps a copy of the values, and gradients flow to the tensor given.
        num_nodes: by default the largest vertex plus one.
        directed: if False, each edge also runs backwards.

    >>> Graph([[0, 1], [1, 2]], [2.0, 5.0])
    Graph(num_nodes=3, num_edges=2, directed=True)
    """

    @eager
    def __init__(
        self, edge_index: GraphLike, edge_weight: TensorLike = None, num_nodes: int | None = None, directed: bool = True
    ) -> None:
        device = device_of(edge_index, edge_weight)
        edge_index, own_weight, own_num_nodes = unpack(edge_index)
        edges = as_tensor(edge_index, "edge_index", device).as_subclass(torch.Tensor)
        if edges.dim() != 2 or len(edges) != 2:
            raise ValueError(f"edge_index must have the shape [2, E], not {list(edges.shape)}")
        backend = choose_backend(edges.device, "cpu" if edges.is_cpu else "triton")
        self.num_edges, self.directed, self.device = edges.shape[1], directed, edges.device
        check_size(self.num_edges * (1 if directed else 2), "edges")
        edges = edges if edges.dtype == torch.int32 else to_int64(edges, "edge_index")
        least, most = torch.stack(edges.aminmax()).tolist() if self.num_edges else (0, -1)
        num_nodes = own_num_nodes if num_nodes is None else num_nodes
        self.num_nodes = most + 1 if num_nodes is None else as_count(num_nodes, "num_nodes")
        if least < 0 or most >= self.num_nodes:
            e = int(((edges < 0) | (edges >= self.num_nodes)).any(0).nonzero()[0])
            u, v = edges[:, e].tolist()
            raise ValueError(f"edge_index: edge {e} ({u} -> {v}) is out of range for {self.num_nodes} vertices")
        check_size(self.num_nodes, "vertices")

        edges = edges.int().contiguous()
        tails, heads = edges if directed else torch.cat([edges, edges.flip(0)], 1)
        self.offsets, order = kernels(backend).group_edges(tails, self.num_nodes)
        self.heads = torch.index_select(heads, 0, order, out=empty(heads, len(order)))
        self.edge_ids = order if directed else order % max(self.num_edges, 1)  # the column of each edge in CSR order
        self.labels: Sequence[Any] = range(self.num_nodes)
        self._set_weights(own_weight if edge_weight is None else edge_weight)

    def _set_weights(self, edge_weight: TensorLike) -> None:
        self._csr: dict[torch.dtype, Csr] = {}
        self.differentiable: torch.Tensor | None = None
        if edge_weight is None:
            self.weights, self.largest_weight = torch.ones_like(self.heads), 1
            return
        given = as_weights(edge_weight, self.num_edges, self.device)
        weights = torch.index_select(given.detach(), 0, self.edge_ids, out=empty(given, len(self.edge_ids)))
        least, most = torch.stack(weights.aminmax()).tolist() if len(weights) else (0, 0)
        if not least >= 0:
            at = (~(weights >= 0)).nonzero()[0]
            fault = "NaN" if weights[at].isnan() else f"negative ({weights[at].item()})"
            edge = f"{int(self.edge_ids[at])} ({int(self.tails_of(at))} -> {int(self.heads[at])})"
            raise ValueError(f"edge_weight: the weight of edge {edge} is {fault}")
        self.weights, self.largest_weight = weights, most
        self.differentiable = given if given.requires_grad else None

    def _copy(self, **changes: Any) -> "Graph":
        graph = Graph.__new__(Graph)
        graph.__dict__.update(self.__dict__, **changes)
        return graph

    def with_weights(self, edge_weight: TensorLike) -> "Graph":
        """The same edges under other weights, given in the order of the original `edge_index`."""
        graph = self._copy()
        graph._set_weights(edge_weight)
        return graph

    def to(self, device: torch.device | str) -> "Graph":
        """The graph on another device."""
        moved = {name: value.to(device) for name, value in vars(self).items() if isinstance(value, torch.Tensor)}
        return self._copy(**moved, device=moved["heads"].device, _csr={})

    def tails_of(self, places: torch.Tensor) -> torch.Tensor:
        """The vertex that each of these edges leaves, for places in CSR order; -1 for -1."""
        return torch.searchsorted(self.offsets, places.int().contiguous(), right=True) - 1

    def csr(self, dtype: torch.dtype) -> Csr:
        """The arrays for sums in float32, float64 or int64."""
        if dtype not in self._csr:
            weights = self.weights
            if not dtype.is_floating_point and weights.is_floating_point():
                if not self.largest_weight < 2**63 or (weights != weights.floor()).any():
                    raise ValueError("dtype is an integer type, but some weights are no whole numbers within int64")
                weights = weights.long()
            weights = weights.to(torch.int32 if dtype == torch.int64 and self.largest_weight < 2**31 else dtype)
            sample = weights[:: len(weights) // 2**16 + 1].double()
            least = float(sample.where(sample > 0, 1e30).min()) if len(sample) else 1.0
            self._csr[dtype] = Csr(self.offsets, self.heads, weights, min(least, 1e30))
        return self._csr[dtype]

    def __repr__(self) -> str:
        return f"Graph(num_nodes={self.num_nodes}, num_edges={self.num_edges}, directed={self.directed})"


def as_graph(graph: GraphLike, edge_weight: TensorLike, num_nodes: int | None) -> Graph:
    if not isinstance(graph, Graph):
        return Graph(graph, edge_weight, num_nodes)
    if num_nodes is not None and num_nodes != graph.num_nodes:
        raise ValueError(f"num_nodes is {num_nodes}, but the Graph has {graph.num_nodes} vertices")
    return graph if edge_weight is None else graph.with_weights(edge_weight)
