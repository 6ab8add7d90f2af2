"""Payloads: tensors with a row for each entry, nested in dicts and tuples. The first push fixes their form."""

import ast
import collections
import sys
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeAlias

import torch

from .._core.container import Contents, as_entry
from .._core.inputs import ArrayLike
from .._core.locks import new_lock

PayloadLike: TypeAlias = "ArrayLike | Mapping[Any, PayloadLike] | tuple[PayloadLike, ...] | None"  # as it is pushed
Payload: TypeAlias = Any  # the caller's own nesting, which comes back as it went in
# A payload's structure as plain dicts and tuples, with each tensor replaced by its path: {"id": "payload['id']"}.
Outline: TypeAlias = "dict[str | int, Outline] | tuple[Outline, ...] | str | None"
_ROOT = "payload"
_parser_lock = new_lock()  # in Python 3.11, `ast` can raise SystemError when two threads parse at once


def _outline(payload: Payload, path: str = _ROOT) -> Outline:
    if isinstance(payload, Mapping):
        if not all(type(key) in (str, int) for key, _ in payload.items()):
            raise TypeError(f"the keys of {path} must be strings or integers")
        return {key: _outline(value, f"{path}[{key!r}]") for key, value in payload.items()}
    if isinstance(payload, tuple):
        return tuple(_outline(value, f"{path}[{i}]") for i, value in enumerate(payload))
    return None if payload is None else path


def _parts(payload: Payload, path: str = _ROOT) -> dict[str, Payload]:
    """Returns every part of a payload by its path, dicts and tuples included."""
    parts = {path: payload}
    if isinstance(payload, (Mapping, tuple)):
        for key, value in payload.items() if isinstance(payload, Mapping) else enumerate(payload):
            parts.update(_parts(value, f"{path}[{key!r}]"))
    return parts


def _field_names(kind: type) -> tuple[str, ...] | None:
    """The fields of a named tuple, either Python's or a torch return type such as that of `topk`. Otherwise None."""
    return getattr(kind, "_fields", getattr(kind, "__match_args__", None)) if issubclass(kind, tuple) else None


def _is_kept(kind: type) -> bool:
    """Whether a container type can be rebuilt from its items. Others come back as plain dicts or tuples."""
    if issubclass(kind, dict):
        return kind is not dict and kind.__init__ in (dict.__init__, collections.OrderedDict.__init__)
    return _field_names(kind) is not None


def _find_type(module: str, name: str, fields: tuple[str, ...] | None) -> type:
    """The type that a checkpoint names, if it is imported already. Otherwise a stand-in with the same fields."""
    found: object = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    if isinstance(found, type) and _is_kept(found) and _field_names(found) == fields:
        return found
    return dict if fields is None else collections.namedtuple(name.rpartition(".")[2], fields, rename=True)


def _as_bytes(literal: str) -> torch.Tensor:
    return as_entry(list(literal.encode()), torch.uint8)


def _as_text(data: torch.Tensor) -> str:
    return bytes(data.tolist()).decode()


class Form:
    """A payload's nesting. Its tensors are always listed in the order of `names`.

    The form of an empty push is provisional: it shapes what a pop returns, but the next push replaces it. An empty list
    has no dtype and no row shape to hold later pushes to.
    """

    def __init__(self, outline: Outline, types: dict[str, type]) -> None:
        self.is_provisional = False
        self._outline = outline
        self._types = types
        self.names = sorted(part for part in _parts(outline).values() if isinstance(part, str))
        self._positions = {name: i for i, name in enumerate(self.names)}

    @classmethod
    def of(cls, payload: Payload) -> Self:
        types = {path: type(part) for path, part in _parts(payload).items() if _is_kept(type(part))}
        return cls(_outline(payload), types)

    def flatten(self, payload: Payload) -> list[Payload]:
        """The payload's tensors, in the order of `names`."""
        if self._outline == _ROOT and type(payload) is torch.Tensor:
            return [payload]
        leaves = [None] * len(self.names)
        if not self._collect(self._outline, payload, leaves):
            raise ValueError(f"the payload has the form {_outline(payload)}, but earlier ones had {self._outline}")
        return leaves

    def _collect(self, outline: Outline, payload: Payload, leaves: list[Payload]) -> bool:
        """Puts the tensors of a part of the payload into `leaves`. Returns whether the part has this outline."""
        if isinstance(outline, str):
            leaves[self._positions[outline]] = payload
            return payload is not None and not isinstance(payload, (Mapping, tuple))
        if isinstance(outline, dict):
            if not isinstance(payload, Mapping) or set(payload.keys()) != set(outline):
                return False
            return all(self._collect(part, payload[key], leaves) for key, part in outline.items())
        if isinstance(outline, tuple):
            if not isinstance(payload, tuple) or len(payload) != len(outline):
                return False
            return all(self._collect(part, payload[i], leaves) for i, part in enumerate(outline))
        return payload is None

    def fill(self, tensors: list[torch.Tensor]) -> Payload:
        return tensors[0] if self._outline == _ROOT else self._fill(self._outline, _ROOT, tensors)

    def _fill(self, outline: Outline, path: str, tensors: list[torch.Tensor]) -> Payload:
        if isinstance(outline, str):
            return tensors[self._positions[outline]]
        if isinstance(outline, dict):
            items = {key: self._fill(value, f"{path}[{key!r}]", tensors) for key, value in outline.items()}
            return self._types[path](items) if path in self._types else items
        if isinstance(outline, tuple):
            values = [self._fill(value, f"{path}[{i}]", tensors) for i, value in enumerate(outline)]
            kind: Callable[..., Payload] = self._types.get(path, tuple)
            return kind(*values) if hasattr(kind, "_fields") else kind(values)
        return None


def export_payload(form: Form | None, tensors: list[torch.Tensor]) -> Contents:
    """A checkpoint's entries for the payload. Without a form, nothing has been pushed."""
    contents = {f"payload_{i}": tensor for i, tensor in enumerate(tensors)}
    contents["form"] = _as_bytes(repr(form._outline) if form else "")
    if form and form._types:
        types = {path: (kind.__module__, kind.__qualname__, _field_names(kind)) for path, kind in form._types.items()}
        contents["types"] = _as_bytes(repr(types))
    if form and form.is_provisional:
        contents["provisional"] = as_entry(form.is_provisional)
    return contents


def import_payload(contents: Contents) -> tuple[Form | None, list[torch.Tensor]]:
    if not (outline := _as_text(contents["form"])):
        return None, []
    with _parser_lock:
        nesting = ast.literal_eval(outline)
        types = ast.literal_eval(_as_text(contents["types"])) if "types" in contents else {}
    form = Form(nesting, {path: _find_type(*named) for path, named in types.items()})
    form.is_provisional = "provisional" in contents
    return form, [contents[f"payload_{i}"] for i in range(len(form.names))]


def check_direction(contents: Contents, largest: bool) -> None:
    if bool(contents["largest"]) != largest:
        raise ValueError(f"it is of a queue with largest={not largest}")
