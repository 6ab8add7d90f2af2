"""`watch()`, which treats PyTorch's operators as kernels on the current stream and counts the host's waits."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from . import streams
from .counts import Counts, watching
from .ledger import DeviceError, Ledger, Touch, enqueue, late_errors
from .streams import TIME, Event, Stream, host_waits, synchronize
from .timing import DRAM_BYTES_PER_US, LAUNCH_US, MAX_BLOCK_SORT, radix_sort_us

SYNCING_OPS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "bincount", "is_nonzero", "allclose"}
ALLOCATING_OPS = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
GARBAGE = 0xA5  # each byte of memory that nothing has written


def named_arguments(op: Any, args: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    return dict(zip((a.name for a in op._schema.arguments), args, strict=False)) | kwargs


def waits_for_device(op: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    name = op.overloadpacket.__name__
    given = named_arguments(op, args, kwargs)
    by_mask = name.startswith("index") and any(t.dtype == torch.bool for t in dense(given.get("indices")))
    unsized = name == "repeat_interleave" and given.get("output_size") is None
    return name in SYNCING_OPS or "unique" in name or by_mask or unsized


def dense(values: Any) -> list[torch.Tensor]:
    tensors = [t for t in tree_leaves(values) if type(t) in (torch.Tensor, torch.nn.Parameter)]
    return [t for t in tensors if t.layout == torch.strided and t.is_cpu and t.numel()]


def touch_of(tensor: torch.Tensor, written: bool) -> Touch:
    size, first = tensor.element_size(), tensor.storage_offset()
    if not tensor.is_contiguous() and tensor.numel() <= 4096:
        offsets = np.array(first)
        for n, step in zip(tensor.shape, tensor.stride(), strict=True):
            offsets = np.add.outer(offsets, np.arange(n) * step)
        ranges = np.unique(offsets)[:, None] + [0, 1]
    else:
        ranges = np.array(
            [[first, first + 1 + sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))]]
        )
    return Touch(tensor.untyped_storage(), ranges * size, written, "a tensor")


def sorts_across_blocks(op: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    name = op.overloadpacket.__name__
    if name in ("sort", "argsort") and args[0].dim():
        return args[0].shape[named_arguments(op, args, kwargs).get("dim", -1)] > MAX_BLOCK_SORT
    return "unique" in name and "consecutive" not in name and args[0].numel() > MAX_BLOCK_SORT


class TorchOps(TorchDispatchMode):
    """Treats every torch operator as a kernel on the current stream."""

    supports_higher_order_operators = True

    @classmethod
    def ignore_compile_internals(cls) -> bool:
        """Else `torch.compile` would compile nothing inside `watch()`."""
        return True

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if isinstance(op, torch._ops.HigherOrderOperator):  # how compiled code runs a mutating operator on copies
            with self, HostReads():
                return op.py_kernels[torch._C.DispatchKey.CompositeExplicitAutograd](*args, **kwargs)
        if op.namespace == "torchpq":  # its body is Python, whose operators and copies to the host count too
            with self, HostReads():
                return op.redispatch(torch._C.DispatchKeySet(torch._C.DispatchKey.CPU), *args, **kwargs)
        result = op(*args, **kwargs)
        name = op.overloadpacket.__name__
        if op.is_view or name in ("set_", "resize_", "_unsafe_view") or op.namespace != "aten":
            return result
        inputs = dense((args, kwargs))
        known = {t.untyped_storage()._cdata for t in inputs}
        fresh = [t for t in dense(result) if t.untyped_storage()._cdata not in known]
        for tensor in fresh:
            Ledger.get(tensor.untyped_storage(), streams.current)
        if name in ALLOCATING_OPS:
            for tensor in fresh:
                tensor.untyped_storage().fill_(GARBAGE)
            return result
        given = named_arguments(op, args, kwargs)
        written = fresh + dense(
            [given.get(a.name) for a in op._schema.arguments if a.alias_info and a.alias_info.is_write]
        )
        if name.endswith("_like") or name.startswith("new_"):
            inputs = []
        sizes = [t.numel() * t.element_size() for t in (*inputs, *written)]
        if name.startswith(("index", "gather", "scatter", "take")) and len(sizes) > 1:
            sizes = [min(size, sorted(sizes)[0] * 4) for size in sizes]
        moved = sum(sizes) * (8 if name in ("sort", "argsort") or "unique" in name else 1)
        for counts in watching:
            counts.torch_ops += 1
        touches = [touch_of(t, False) for t in inputs] + [touch_of(t, True) for t in written]
        us = LAUNCH_US + moved / DRAM_BYTES_PER_US
        if sorts_across_blocks(op, args, kwargs):
            us = radix_sort_us(args[0].numel(), args[0].element_size())
        enqueue(f"torch.{name}", us, moved, touches)
        if waits_for_device(op, args, kwargs):
            host_waits(streams.current.clock)
        return result


class HostReads(TorchFunctionMode):
    """Catches the copies to the host that are no operator for a CPU tensor."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.compiler.is_compiling():
            return function(*args, **(kwargs or {}))
        name = getattr(function, "__name__", "")
        with torch._C.DisableTorchFunction():  # a tensor on a pretend device would deny being on the CPU
            if name in ("tolist", "numpy", "cpu") and dense(args[0]):
                enqueue(f"Tensor.{name}", 0, 0, [touch_of(args[0], False)])
                host_waits(streams.current.clock)
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def watch(timed: bool = False) -> Iterator[Counts]:
    """Counts the work inside, checks its stream order, and fills `torch.empty` with garbage.

    `timed` models the device's time in place of the race checks: a whole A100's programs run, in order of their clocks.
    """
    counts = Counts(timed)
    with contextlib.ExitStack() as stack:
        if not watching:
            synchronize()
            stack.enter_context(TorchOps())
            stack.enter_context(HostReads())
        counts.began_us = max(streams.host[TIME], streams.current.clock[TIME])
        watching.append(counts)
        try:
            yield counts
        finally:
            watching.pop()
    if late_errors:
        first = late_errors[0]
        late_errors.clear()
        raise DeviceError(first)


def run_backward(*args: Any, run: Any = torch.autograd._engine_run_backward, **kwargs: Any) -> Any:
    """`backward` is a torch function itself, so `HostReads` would else be switched off inside it."""
    with HostReads() if watching else contextlib.nullcontext():
        return run(*args, **kwargs)


def install() -> None:
    """Replaces the no-op streams of `torch.cpu`, and watches backward passes too."""
    torch.autograd._engine_run_backward = run_backward
    torch.cpu.Stream, torch.cpu.Event, torch.cpu.synchronize = Stream, Event, synchronize
    torch.cpu.current_stream = streams.current_stream
    torch.cpu.set_stream = streams.set_stream
    torch.cpu.stream = lambda stream: stream or contextlib.nullcontext()
    torch.Tensor.record_stream = lambda tensor, stream: Ledger.get(tensor.untyped_storage()).recorded.add(stream.id)
