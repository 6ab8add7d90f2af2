"""The base of heaps and queues: a thread-safe module whose contents survive moves, pickles and checkpoints exactly."""

import functools
import threading
import zlib
from collections.abc import Callable
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

import torch

from .backend import choose_backend, resolve_device
from .compiling import eager, is_tracing, may_be_traced, without_compiler
from .inputs import as_flag
from .store import Store, StoreOperator

FORMAT_VERSION = 1
Contents = dict[str, torch.Tensor]
S = TypeVar("S", bound=Store)
C = TypeVar("C", bound="Container[Any]")
P = ParamSpec("P")
R = TypeVar("R")


def _checksum(contents: Contents) -> int:
    crc = 0
    for name, tensor in sorted(contents.items()):
        crc = zlib.crc32(f"{name} {tensor.dtype} {list(tensor.shape)}".encode(), crc)
        if tensor.numel():
            crc = zlib.crc32(tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data, crc)
    return crc


def _verified(saved: dict[str, Any]) -> Contents:
    """The contents of a checkpoint, after checking its version and its checksum."""
    for name, value in saved.items():
        if not isinstance(value, torch.Tensor):
            raise ValueError(f"it is damaged: '{name}' is no tensor")
    contents = dict(saved)
    for name in "version", "checksum":
        if name not in contents or contents[name].numel() != 1:
            raise ValueError(f"it is damaged: it has no {name}")
        value = contents.pop(name).item()
        if name == "version" and value != FORMAT_VERSION:
            kind = "it is from a newer release" if value > FORMAT_VERSION else "it is damaged"
            raise ValueError(f"{kind}: its format version is {value}, and this release reads {FORMAT_VERSION}")
    if value != _checksum(contents):
        raise ValueError("it is damaged: its contents do not match their checksum")
    return contents


def _serialised(method: Callable[..., R], *, may_trace: bool) -> Callable[..., R]:
    def guarded(self: "Container[Any]", *args: object, **options: object) -> R:
        with self._lock, self._store.guard.enter():
            return method(self, *args, **options)

    @functools.wraps(method)
    def call(self: "Container[Any]", *args: object, **options: object) -> R:
        if may_be_traced():
            is_traced = may_trace and self._is_traced()
            return (method if is_traced else without_compiler(guarded))(self, *args, **options)
        with self._lock:
            guard = self._store.guard
            if not (guard.on_streams or guard.mutation.n_unfinished):  # it would have nothing to do
                return method(self, *args, **options)
            with guard.enter():
                return method(self, *args, **options)

    return call


def exclusive(method: Callable[Concatenate[C, P], R]) -> Callable[Concatenate[C, P], R]:
    """Runs a container's method eagerly, under the container's lock and inside its store's guard."""
    return _serialised(method, may_trace=False)


def traceable(method: Callable[Concatenate[C, P], R]) -> Callable[Concatenate[C, P], R]:
    """Like `exclusive`, but `torch.compile` may trace the method, which must reach the store through `_dispatch`.

    Decorate private methods only. All decorated methods share one code object, and so would share one recompile limit
    if they were passed to `torch.compile` directly.
    """
    return _serialised(method, may_trace=True)


class Container(torch.nn.Module, Generic[S]):
    """A module whose contents are neither parameters nor buffers, so that `half()` and the like cannot round them.

    Subclasses turn their contents into tensors in `_export`, and back in `_import`. Checkpoints, pickles and moves
    between devices all use those two.

    The lock lasts as long as the container, whereas a reset replaces the store. So `_store` is read under the lock.
    """

    _store: S
    persistent = True  # also for pickles that lack it

    def __init__(
        self, dtype: torch.dtype, device: torch.device | str | int | None, backend: str | None, persistent: bool
    ) -> None:
        super().__init__()
        self._lock = threading.RLock()
        self.dtype = dtype
        self.device = resolve_device(device)
        self.backend = choose_backend(self.device, backend)
        self.persistent = as_flag(persistent, "persistent")

    def _is_traced(self) -> bool:
        return is_tracing()

    def _dispatch(self, operator: StoreOperator) -> Callable[..., Any]:
        """The operator's function, or while tracing, a function that records its call. Both take the store first."""
        return operator.trace if self._is_traced() else operator.function

    def _export(self) -> Contents:
        """The logical contents, with their priorities under "priorities"."""
        raise NotImplementedError

    def _import(self, contents: Contents, device: torch.device, backend: str) -> S:
        """A new store that holds `contents`. Raises ValueError if they do not suit this container."""
        raise NotImplementedError

    def _restore(self, contents: Contents, device: torch.device, backend: str) -> None:
        given = contents["priorities"].dtype
        if given.is_floating_point != self.dtype.is_floating_point or given.itemsize > self.dtype.itemsize:
            raise ValueError(f"its priorities are {given}, which {self.dtype} cannot hold")
        store = self._import({name: tensor.to(device) for name, tensor in contents.items()}, device, backend)
        self.__dict__.update(_store=store, device=device, backend=backend)

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Self:
        device = fn(torch.empty(0, dtype=torch.int64, device=self.device)).device
        with self._lock:
            if device != self.device:
                backend = choose_backend(device, None)
                self._restore(self._export(), device, backend)
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            state = super().__getstate__() | {"_store": self._export()}
        del state["_lock"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._lock = threading.RLock()
        device = state["_store"]["priorities"].device  # `map_location` may have changed it
        self._restore(state["_store"], device, choose_backend(device, self.backend if device == self.device else None))

    @eager
    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.persistent:
            contents = self._export()
            header = {"version": torch.tensor(FORMAT_VERSION), "checksum": torch.tensor(_checksum(contents))}
            destination.update({prefix + name: tensor for name, tensor in (header | contents).items()})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        unclaimed: list[str] = []  # the keys that belong to no parameter, buffer or child of a subclass
        super()._load_from_state_dict(
            state_dict,
            prefix,
            local_metadata,
            strict=True,
            missing_keys=missing_keys,
            unexpected_keys=unclaimed,
            error_msgs=error_msgs,
        )
        if not self.persistent:
            unexpected_keys += unclaimed
            return
        if not unclaimed:
            missing_keys.append(prefix + "version")
            return
        try:
            contents = _verified({key.removeprefix(prefix): state_dict[key] for key in unclaimed})
            with self._lock:
                self._restore(contents, self.device, self.backend)
        except ValueError as error:
            error_msgs.append(f"the checkpoint of {prefix[:-1] or type(self).__name__} is refused: {error}")

    def extra_repr(self) -> str:
        return f"dtype={self.dtype}, device={self.device}, backend={self.backend}"
