"""The options of a shortest-path query, and their checks."""

import math
from dataclasses import dataclass

import torch

from .._core.inputs import TensorLike, as_vector, to_int64
from ..graph import Graph


@dataclass(frozen=True)
class Options:
    """As the caller gave them; `sssp` says what they mean."""

    targets: TensorLike = None
    cutoff: float | None = None
    nearest: bool = False
    predecessors: bool = False
    dtype: torch.dtype | None = None
    backend: str | None = None
    progress: bool = False


def as_vertices(value: TensorLike, name: str, graph: Graph) -> torch.Tensor:
    vertices = to_int64(as_vector(value, name), name)
    if len(vertices):
        for v in torch.stack(vertices.aminmax()).tolist():
            if not 0 <= v < graph.num_nodes:
                raise ValueError(f"{name} {v} is out of range for {graph.num_nodes} vertices")
    return vertices.to(graph.device)


def choose_dtypes(graph: Graph, dtype: torch.dtype | None) -> tuple[torch.dtype, torch.dtype]:
    """The dtype of the result, and that of the sums."""
    if dtype is None:
        dtype = graph.weights.dtype if graph.weights.is_floating_point() else torch.int64
    if dtype in (torch.int32, torch.int64):
        return dtype, torch.int64
    if dtype not in (torch.float16, torch.bfloat16, torch.float32, torch.float64):
        raise TypeError(f"dtype must be a float type, int32 or int64, not {dtype}")
    return dtype, torch.promote_types(dtype, torch.float32)


def as_cutoff(cutoff: TensorLike, dtype: torch.dtype) -> float:
    """The largest finite distance allowed, in the dtype of the sums."""
    cutoff = math.inf if cutoff is None else cutoff.item() if hasattr(cutoff, "item") else cutoff
    if not cutoff >= 0:
        raise ValueError(f"cutoff must be zero or more, not {cutoff}")
    if dtype.is_floating_point:
        return abs(min(cutoff, torch.finfo(dtype).max))
    return math.floor(min(cutoff, 2**63 - 2))
