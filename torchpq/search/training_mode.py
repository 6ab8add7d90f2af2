"""Notices a network that was left in training mode, whose estimates then depend on chance or on their batch."""

import contextlib
import ctypes
import functools
import inspect
import warnings
from collections.abc import Iterator
from typing import Any

import torch

_MOST_STEPS = 6  # from a callback to a module that it uses
_MOST_ITEMS = 8  # of a list, such as an ensemble


def _names_in(code: Any) -> set[str]:
    return set(code.co_names).union(*(_names_in(inner) for inner in code.co_consts if inspect.iscode(inner)))


def _list_used(function: Any) -> list[object]:
    """What a function captures, and the globals that it names."""
    used = [function.__globals__[name] for name in _names_in(function.__code__) if name in function.__globals__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a cell may be empty
            used.append(cell.cell_contents)
    return [*used, *(function.__defaults__ or ())]


def _find_modules(value: Any, names: set[str], n_steps: int, seen: set[int]) -> Iterator[torch.nn.Module]:
    """The modules that a call of `value` may use. Of an object, only the attributes with these `names` count."""
    if n_steps == 0 or id(value) in seen or inspect.ismodule(value) or inspect.isclass(value):
        return
    seen.add(id(value))
    parts: list[object] = []
    if isinstance(value, torch.nn.Module):
        parts = [child for name, child in value.named_children() if name in names]
        yield from () if parts else value.modules()
    elif isinstance(value, (list, tuple)):
        parts = list(value[:_MOST_ITEMS])
    elif isinstance(value, functools.partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    elif inspect.ismethod(value) and inspect.isfunction(value.__func__):
        names = _names_in(value.__func__.__code__)
        parts = [value.__self__, value.__func__]
    elif inspect.isfunction(value):
        names = _names_in(value.__code__)
        parts = _list_used(value)
    elif isinstance(attributes := getattr(value, "__dict__", None), dict):
        if inspect.isfunction(call := inspect.getattr_static(value, "__call__", None)):
            names = names | _names_in(call.__code__)
        parts = [attributes[name] for name in names & attributes.keys()]
    for part in parts:
        yield from _find_modules(part, names, n_steps - 1, seen)


def _read_generators(device: torch.device) -> list[bytes]:
    states = [torch.get_rng_state(), *([torch.cuda.get_rng_state(device)] if device.type == "cuda" else [])]
    return [ctypes.string_at(state.data_ptr(), state.numel()) for state in states]


@contextlib.contextmanager
def watch_first_call(name: str, callback: object, device: torch.device) -> Iterator[None]:
    """Dropout shows in the random numbers that it draws. Batch normalisation must be looked for."""
    training = [module for module in _find_modules(callback, set(), _MOST_STEPS, set()) if module.training]
    harm = "so the route may not be the cheapest, though it is reported as proven: call eval() on the network first"
    if any(getattr(module, "track_running_stats", False) for module in training):
        warnings.warn(f"{name} uses batch normalisation in training mode, {harm}", stacklevel=2)
    before = _read_generators(device)
    yield
    if (training or name in ("heuristic", "action_values")) and _read_generators(device) != before:
        advice = "If the noise is meant, draw it from a torch.Generator of its own"
        warnings.warn(f"{name} draws random numbers, as Dropout does in training mode, {harm}. {advice}", stacklevel=2)
