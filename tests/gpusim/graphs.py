"""CUDA graphs for the pretend devices: a capture records work without running it, and refuses what CUDA refuses."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from . import streams
from .watching import ALLOCATING_OPS, GARBAGE, waits_for_device


class Graph:
    """Its nodes keep their tensors alive, as a graph's pool keeps their memory."""

    def __init__(self) -> None:
        self.nodes: list[Callable[[], Any]] = []

    def replay(self) -> None:
        with torch._C.DisableTorchFunction(), torch.no_grad():
            for node in self.nodes:
                node()


def is_capturing() -> bool:
    return streams.current.graph is not None


@contextlib.contextmanager
def capture(graph: Graph, pool: Any = None, stream: streams.Stream | None = None) -> Iterator[None]:
    streams.synchronize()
    stream = stream or streams.Stream()
    stream.graph = graph
    try:
        with stream:
            yield
    finally:
        stream.graph = None


def run_or_record(work: Callable[[], Any]) -> None:
    if is_capturing():
        streams.current.graph.nodes.append(work)
    else:
        work()


def _garbage_like(like: torch.Tensor) -> torch.Tensor:
    tensor = torch.empty_strided(like.shape, like.stride(), dtype=like.dtype)
    tensor.untyped_storage().fill_(GARBAGE)
    return tensor


def _allocate_outputs(op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    with _disable_current_modes():  # this is no work of the device's
        meta_args, meta_kwargs = tree_map_only(torch.Tensor, lambda tensor: tensor.to("meta"), (args, kwargs))
        takes_device = "device" in kwargs
        shapes = op(*meta_args, **(meta_kwargs | ({"device": "meta"} if takes_device else {})))
        return tree_map_only(torch.Tensor, _garbage_like, shapes)


def _run_into(outputs: Any, op: Any, args: Any, kwargs: dict[str, Any]) -> None:
    for output, value in zip(tree_leaves(outputs), tree_leaves(op(*args, **kwargs)), strict=True):
        output.copy_(value)


class Recording(TorchDispatchMode):
    """Around a torch function on a capturing device. Its results hold garbage until a replay."""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = op.overloadpacket.__name__
        if op.is_view or name == "_unsafe_view":
            return op(*args, **kwargs)
        if waits_for_device(op, args, kwargs):
            streams.refuse_in_capture(f"torch.{name}, which waits for the device,")
        if op._schema.is_mutable:
            run_or_record(functools.partial(op, *args, **kwargs))
            return kwargs.get("out", args[0])
        outputs = _allocate_outputs(op, args, kwargs)
        if name not in ALLOCATING_OPS:
            run_or_record(functools.partial(_run_into, outputs, op, args, kwargs))
        return outputs
