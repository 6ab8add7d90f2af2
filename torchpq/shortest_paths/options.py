"""The options of a shortest-path query, and their checks."""

import math
from typing import NamedTuple

import torch

from .._core.inputs import TensorLike, as_vector, to_int64
from .._core.masks import refuse_mask
from .._core.transforms import plainly
from ..graph import Graph


class Options(NamedTuple):
    """As the caller gave them; `sssp` says what they mean."""

    targets: TensorLike = None
    cutoff: float | None = None
    nearest: bool = False
    predecessors: bool = False
    dtype: torch.dtype | None = None
    backend: str | None = None
    progress: bool = False


def _check_range(vertices: torch.Tensor, name: str, num_nodes: int) -> None:
    for v in torch.stack(vertices.aminmax()).tolist() if vertices.numel() else ():
        if not 0 <= v < num_nodes:
            raise ValueError(f"{name} {v} is out of range for {num_nodes} vertices")


def as_vertices(value: TensorLike, name: str, graph: Graph) -> torch.Tensor:
    vertices = to_int64(as_vector(value, name), name)
    plainly(_check_range, vertices, name, graph.num_nodes)
    return vertices.to(graph.heads.device)


def choose_dtypes(weight_dtype: torch.dtype, dtype: torch.dtype | None) -> tuple[torch.dtype, torch.dtype]:
    """The dtype of the result, and that of the sums."""
    if dtype is None:
        dtype = weight_dtype if weight_dtype.is_floating_point else torch.int64
    if dtype in (torch.int32, torch.int64):
        return dtype, torch.int64
    if dtype not in (torch.float16, torch.bfloat16, torch.float32, torch.float64):
        raise TypeError(f"dtype must be a float type, int32 or int64, not {dtype}")
    return dtype, torch.promote_types(dtype, torch.float32)


def as_cutoff(cutoff: TensorLike, dtype: torch.dtype) -> float:
    """The largest finite distance allowed, in the dtype of the sums."""
    cutoff = refuse_mask(cutoff, "cutoff")
    cutoff = math.inf if cutoff is None else cutoff.item() if hasattr(cutoff, "item") else cutoff
    if not cutoff >= 0:
        raise ValueError(f"cutoff must be zero or more, not {cutoff}")
    if dtype.is_floating_point:
        return abs(min(cutoff, torch.finfo(dtype).max))
    return math.floor(min(cutoff, 2**63 - 2))
