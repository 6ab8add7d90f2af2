"""Warns of a network that was left in training mode, whose estimates then depend on chance or on the batch."""

import contextlib
import ctypes
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.nn.functional as functional
from torch.overrides import TorchFunctionMode

from .._core.reporting import warn

_HARM = "so the route may not be the cheapest, though it is reported as proven: call eval() on the network first"


class _TrainingDetector(TorchFunctionMode):
    """Sees the functions that a callback runs.

    A global forward pre-hook would see its modules, but it also fires in other threads, misses the modules inside a
    compiled function, and makes `torch.compile(module)` warn.
    """

    saw_training = False
    saw_batch_statistics = False

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if kwargs.get("training") or kwargs.get("use_input_stats"):
            self.saw_training = True
            if function in (functional.batch_norm, functional.instance_norm):
                running_mean = args[1] if len(args) > 1 else kwargs.get("running_mean")
                self.saw_batch_statistics |= running_mean is not None  # without one, `eval` would change nothing
        return function(*args, **kwargs)


def _is_scripted_batch_norm(callback: object) -> bool:
    """Tells whether a scripted module has batch normalisation in training mode.

    TorchScript runs no Python, so only a scripted module that is itself the callback can be inspected.
    """
    modules = callback.modules() if isinstance(callback, torch.jit.ScriptModule) else ()
    return any(module.training and getattr(module, "track_running_stats", False) for module in modules)


def _read_generators(device: torch.device) -> list[bytes]:
    states = [torch.get_rng_state(), *([torch.cuda.get_rng_state(device)] if device.type == "cuda" else [])]
    return [ctypes.string_at(state.data_ptr(), state.numel()) for state in states]


@contextlib.contextmanager
def watch_first_call(name: str, callback: object, device: torch.device) -> Iterator[None]:
    """Warns if the callback seems to be a network in training mode.

    Dropout shows in the random generators. `expand` and `is_goal` may draw numbers for other reasons.
    """
    before = _read_generators(device)
    with _TrainingDetector() as detector:
        yield
    if detector.saw_batch_statistics or _is_scripted_batch_norm(callback):
        warn(f"{name} uses batch normalisation in training mode, {_HARM}")
    if (detector.saw_training or name in ("heuristic", "action_values")) and _read_generators(device) != before:
        advice = "If the noise is meant, draw it from a torch.Generator of its own"
        warn(f"{name} draws random numbers, as Dropout does in training mode, {_HARM}. {advice}")
