"""Finds the edges and weights in each form of a graph that callers may pass."""

import math
import re
import sys
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import torch

from .._core.functorch import outside_transforms
from .._core.inputs import ArrayLike, TensorLike, as_tensor, check_lengths, to_int64
from .._core.masks import split_mask, unmask
from .._core.placement import Placement
from .._core.reporting import warn
from .attributes import choose_weights

if TYPE_CHECKING:
    import networkx
    from scipy.sparse import sparray, spmatrix
    from torch_geometric.data import Data

EdgesLike: TypeAlias = "ArrayLike | sparray | spmatrix | networkx.Graph | Data"  # what makes a `Graph`
AnyGraph: TypeAlias = Any  # such a form before it has been told from the others
# The names of PyG attributes that do not describe edges, though they may happen to have one value per edge.
_NOT_OF_EDGES = re.compile(r"x|y|pos|batch|ptr|adj(_t)?|.*(index|node|_id|_type|_label|_mask).*")
_USE_POSITIONS = "to measure lengths in pos, apply `T.Distance(norm=False, cat=False)` and give edge_weight='edge_attr'"

_ON_MISSING_WEIGHTS = (
    ": to leave such edges out, as NetworkX does where a weight is None, pass "
    "`Graph(graph, edge_weight, missing_weight=torch.inf)`; to count them as 1, as it does where one is absent, "
    "`Graph(graph, edge_weight, missing_weight=1)`"
)


class GraphParts(NamedTuple):
    edge_index: TensorLike
    weights: TensorLike = None
    num_nodes: int | None = None
    directed: bool = True
    labels: Sequence[Hashable] | None = None


class WeightRequest(NamedTuple):
    """Which of its own weights a graph is asked for."""

    any: bool = True
    name: str | None = None
    missing: float | None = None  # the weight of an edge that lacks one
    advice: str = _ON_MISSING_WEIGHTS  # for messages: how the user can set `missing`


def _from_matrix(matrix: AnyGraph) -> GraphParts | None:
    """Unpacks a sparse matrix, whose stored zeros are edges. Returns None if `matrix` is none."""
    sparse = sys.modules.get("scipy.sparse")
    from_scipy = sparse is not None and sparse.issparse(matrix)
    if type(matrix).__name__ == "SparseTensor":  # of torch_sparse
        matrix = matrix.to_torch_sparse_coo_tensor()
    if not (from_scipy or (isinstance(matrix, torch.Tensor) and matrix.layout != torch.strided)):
        return None
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"an adjacency matrix must be square, not {list(matrix.shape)}")
    if from_scipy:
        coo = matrix.tocoo()
        return GraphParts(np.stack([coo.row, coo.col]), coo.data, matrix.shape[0])
    coo = matrix.to_sparse_coo()
    if coo.is_coalesced():
        return GraphParts(coo.indices(), coo.values(), matrix.shape[0])
    if not coo.requires_grad:
        return GraphParts(coo._indices(), coo._values(), matrix.shape[0])  # coalescing would add up parallel edges
    merged = coo.coalesce()
    if merged._nnz() != coo._nnz():
        raise ValueError("a sparse tensor with repeated entries has no gradient for each: pass an edge_index")
    return GraphParts(merged.indices(), merged.values(), matrix.shape[0])


def _advise_on_positions(stored: dict[str, Any]) -> str:
    """Returns advice for a mesh or a point cloud that has no edges yet."""
    if "face" not in stored and "pos" not in stored:
        return ""
    connect = "FaceToEdge()" if "face" in stored else "KNNGraph(force_undirected=True)"
    measure = f"; then {_USE_POSITIONS}" if "pos" in stored else ""
    return f". With torch_geometric.transforms as T, apply `T.{connect}`{measure}"


def _from_pyg(data: AnyGraph, wanted: WeightRequest) -> GraphParts:
    """Unpacks a `Data`, one edge type of a `HeteroData`, or any object with the same attributes."""
    stored = {key: data[key] for key in data.keys()} if hasattr(data, "keys") else {}  # noqa: SIM118
    if isinstance(kind := getattr(data, "_key", None), tuple):
        if kind[0] != kind[-1]:
            raise ValueError(f"the edges {kind} join two types of vertex, numbered apart: pass data.to_homogeneous()")
        num_nodes = data.size(0)
    else:
        num_nodes = data.num_nodes
    if (edge_index := getattr(data, "edge_index", None)) is None:
        if (parts := _from_matrix(stored.get("adj_t", stored.get("adj")))) is None:
            advice = _advise_on_positions(stored)
            raise ValueError(f"the Data object has no edge_index, and no sparse adj_t{advice}")
        edge_index = parts.edge_index.flip(0) if "adj_t" in stored else parts.edge_index
        stored = stored | {"edge_weight": parts.weights}
        num_nodes = parts.num_nodes
    elif (edge_weight := getattr(data, "edge_weight", None)) is not None:
        stored["edge_weight"] = edge_weight
    if not wanted.any:
        return GraphParts(edge_index, None, num_nodes)
    of_edges = {key: value for key, value in stored.items() if key == wanted.name or not _NOT_OF_EDGES.fullmatch(key)}
    instead = f"with torch_geometric.transforms as T, {_USE_POSITIONS}" if "pos" in stored else None
    weights = choose_weights(of_edges, wanted.name, "edge_weight", np.shape(edge_index)[-1], instead)
    return GraphParts(edge_index, weights, num_nodes)


def _fill_missing(weights: list[Any], edges: list[Any], wanted: WeightRequest) -> list[Any]:
    """Replaces the weights that are missing. pandas and igraph put NaN where a weight is missing."""
    if wanted.missing is not None:
        if not wanted.missing >= 0:
            raise ValueError(f"missing_weight must be zero or more, or inf, not {wanted.missing}")
        return [wanted.missing if weight is None or weight != weight else weight for weight in weights]
    if (e := next((e for e, weight in enumerate(weights) if weight is None), None)) is not None:
        message = f"the edge {edges[e][:2]} has no {wanted.name or 'weight'}, and counts as 1"
        warn(message + wanted.advice)
    if (e := next((e for e, weight in enumerate(weights) if weight != weight), None)) is not None:
        raise ValueError(f"the weight of the edge {edges[e][:2]} is NaN{wanted.advice}")
    return [1 if weight is None else weight for weight in weights]


def from_networkx(graph: AnyGraph, wanted: WeightRequest) -> GraphParts:
    """Unpacks a NetworkX graph.

    Vertices that are numbered from 0 keep their numbers. Others are numbered in the order of `graph.nodes`.
    """
    labels: Sequence[Hashable] = range(len(graph)) if set(graph) == set(range(len(graph))) else list(graph)
    numbers = {label: v for v, label in enumerate(labels)}
    edges = list(graph.edges(data=True))
    weights = None
    if wanted.any:
        default = graph.graph.get("edge_default", {})  # as GraphML declares it
        names = {*default, *(name for _, _, data in edges for name in data)}
        columns = {name: [data.get(name, default.get(name)) for _, _, data in edges] for name in names}
        weights = choose_weights(columns, wanted.name, "weight", len(edges))
    if weights is not None:
        weights = _fill_missing(weights, edges, wanted)
    edge_index = np.array([(numbers[u], numbers[v]) for u, v, _ in edges], np.int64).reshape(-1, 2).T
    return GraphParts(edge_index, weights, len(labels), graph.is_directed(), labels)


def unpack(graph: AnyGraph, wanted: WeightRequest) -> GraphParts:
    if "networkx" in sys.modules and isinstance(graph, sys.modules["networkx"].Graph):
        return from_networkx(graph, wanted)
    if wanted.missing is not None:
        raise TypeError("missing_weight is for a NetworkX graph: in an array of weights, give a missing edge inf")
    if hasattr(type(graph), "edge_types"):
        advice = f"pass data[edge_type] for one of {graph.edge_types}, or data.to_homogeneous()"
        raise TypeError(f"a HeteroData holds many graphs: {advice}")
    if hasattr(graph, "edge_index") or hasattr(graph, "adj_t"):
        return _from_pyg(graph, wanted)
    if wanted.name is not None:
        raise TypeError(f"edge_weight is the name {wanted.name!r}, but only a Data or a NetworkX graph has attributes")
    return _from_matrix(graph) or GraphParts(graph)


def unmask_edges(edge_index: TensorLike) -> TensorLike:
    """Turns each edge with a masked end into a self-loop. That changes no distance, and keeps the edge numbering."""
    edges, absent = split_mask(edge_index)
    if absent is None:
        return edges
    edges = as_tensor(edges, "edge_index")
    if edges.dim() != 2 or len(edges) != 2 or edges.is_floating_point():
        return edge_index  # a later check refuses it
    return edges.where(~as_tensor(absent, "a mask").any(0), edges.sum(0, dtype=edges.dtype))


def check_edge_shape(edges: torch.Tensor) -> None:
    shape = list(edges.shape)
    advice = ""
    if len(shape) == 2 and shape[0] == shape[1] and (shape[0] != 2 or edges.is_floating_point()):
        advice = ". For a dense adjacency matrix, pass matrix.to_sparse() or scipy.sparse.csr_array(matrix)"
    elif len(shape) == 2 and shape[0] == 2:
        return
    elif shape[1:] == [2]:
        advice = (
            ". For a list of pairs, pass its transpose; and if each edge is listed only once, as those of a mesh are, "
            "`Graph(torch.as_tensor(edge_index).T, directed=False)`"
        )
    raise ValueError(f"edge_index must be integers of the shape [2, E], not {shape}{advice}")


def as_weights(edge_weight: TensorLike, n_edges: int, placement: Placement) -> torch.Tensor:
    """Converts weights to `[E]` or `[B, E]`, of a float type, int32 or int64. The values are not checked.

    A tensor stays on its device, so that a parameter is not replaced by a copy.
    """
    if callable(edge_weight):
        raise TypeError(
            "edge_weight cannot be a function. In a NetworkX graph, store its values as an attribute with "
            "`for u, v, data in graph.edges(data=True): data['cost'] = edge_weight(u, v, data)`, and then pass "
            "`Graph(graph, 'cost', missing_weight=torch.inf)`, which leaves out an edge whose cost is None"
        )
    edge_weight = unmask(edge_weight, math.inf, "edge_weight")
    device = placement.device if isinstance(edge_weight, torch.Tensor) else placement.compute_device
    weights = as_tensor(edge_weight, "edge_weight", device)
    if weights.shape == (n_edges, 1):
        weights = weights[:, 0]
    if weights.dim() == 1:
        check_lengths(edge_index=n_edges, edge_weight=len(weights))
    elif weights.dim() != 2 or weights.shape[1] != n_edges:
        raise ValueError(f"edge_weight must have the shape [{n_edges}] or [B, {n_edges}], not {list(weights.shape)}")
    if weights.dtype == torch.bool and not outside_transforms(lambda plain: bool(plain.all()), weights):
        warn(
            "edge_weight is boolean, so False is an edge that costs nothing: for no edge there, pass "
            "`torch.where(torch.as_tensor(edge_weight), 1.0, torch.inf)`; "
            "for lengths of 0 and 1, pass `torch.as_tensor(edge_weight).long()`"
        )
    if not weights.is_floating_point() and weights.dtype != torch.int32:
        weights = weights.long() if weights.dtype == torch.bool else to_int64(weights, "edge_weight")
    return weights


def device_of(graph: AnyGraph, edge_weight: TensorLike) -> torch.device:
    """A graph's device: that of its edges, or that of its weights if the edges are not a tensor."""
    edges = [getattr(graph, name, None) for name in ("edge_index", "adj_t")]
    for part in graph, *edges, edge_weight, getattr(graph, "edge_weight", None):
        if isinstance(device := getattr(part, "device", None), torch.device):
            return device
    return torch.device("cpu")
