"""Finds the edges and weights in each form of a graph that callers may pass."""

import sys
from typing import Any, TypeAlias

import numpy as np
import torch

from .._core.inputs import TensorLike, as_tensor, check_lengths, to_int64

GraphLike: TypeAlias = Any  # a `Graph`, or anything that makes one; most of the forms are other libraries' types


def unpack(graph: GraphLike) -> tuple[TensorLike, TensorLike, int | None]:
    """The `edge_index`, weights and number of vertices that `graph` carries. Stored zeros are edges."""
    sparse = sys.modules.get("scipy.sparse")
    from_scipy = sparse is not None and sparse.issparse(graph)
    if from_scipy or (isinstance(graph, torch.Tensor) and graph.layout != torch.strided):
        if len(graph.shape) != 2 or graph.shape[0] != graph.shape[1]:
            raise ValueError(f"an adjacency matrix must be square, not {list(graph.shape)}")
        if from_scipy:
            coo = graph.tocoo()
            return np.stack([coo.row, coo.col]), coo.data, graph.shape[0]
        coo = graph.to_sparse_coo()
        if coo.is_coalesced():
            return coo.indices(), coo.values(), graph.shape[0]
        if not coo.requires_grad:
            return coo._indices(), coo._values(), graph.shape[0]  # coalescing would add up parallel edges
        merged = coo.coalesce()
        if merged._nnz() != coo._nnz():
            raise ValueError("a sparse tensor with repeated entries has no gradient for each: pass an edge_index")
        return merged.indices(), merged.values(), graph.shape[0]
    if hasattr(graph, "edge_index"):
        if graph.edge_index is None:
            raise ValueError("the Data object has no edge_index")
        return graph.edge_index, getattr(graph, "edge_weight", None), graph.num_nodes
    return graph, None, None


def as_weights(edge_weight: TensorLike, n_edges: int, device: torch.device) -> torch.Tensor:
    """`[E]` or `[B, E]`, of a float type, int32 or int64. The values are not checked."""
    weights = as_tensor(edge_weight, "edge_weight", device)
    if weights.shape == (n_edges, 1):
        weights = weights[:, 0]
    if weights.dim() == 1:
        check_lengths(edge_index=n_edges, edge_weight=len(weights))
    elif weights.dim() != 2 or weights.shape[1] != n_edges:
        raise ValueError(f"edge_weight must have the shape [{n_edges}] or [B, {n_edges}], not {list(weights.shape)}")
    if not weights.is_floating_point() and weights.dtype != torch.int32:
        weights = weights.long() if weights.dtype == torch.bool else to_int64(weights, "edge_weight")
    return weights


def device_of(graph: GraphLike, edge_weight: TensorLike) -> torch.device:
    """Where a graph lives: with its edges, or with its weights if the edges are no tensor."""
    for part in graph, getattr(graph, "edge_index", None), edge_weight, getattr(graph, "edge_weight", None):
        if isinstance(device := getattr(part, "device", None), torch.device):
            return device
    return torch.device("cpu")
