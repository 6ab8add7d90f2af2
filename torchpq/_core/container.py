"""The base of heaps and queues: a thread-safe module whose contents survive moves, pickles and checkpoints exactly."""

import functools
import zlib
from collections.abc import Callable
from multiprocessing.context import get_spawning_popen
from typing import Any, Concatenate, Generic, NoReturn, ParamSpec, Self, TypeVar

import torch

from .backend import CPU, NO_CONTEXT, choose_backend, resolve_device
from .compiling import eager, is_tracing, may_be_traced, without_compiler
from .functorch import under_transforms, without_transforms
from .inputs import as_flag
from .locks import new_lock
from .priorities import Converter
from .store import Store, StoreOperator

FORMAT_VERSION = 1
Contents = dict[str, torch.Tensor]
S = TypeVar("S", bound=Store)
C = TypeVar("C", bound="Container[Any]")
P = ParamSpec("P")
R = TypeVar("R")


def as_entry(value: int | list[int], dtype: torch.dtype | None = None) -> torch.Tensor:
    """An entry of a checkpoint. It is on the CPU, whatever the default device."""
    return torch.tensor(value, dtype=dtype, device=CPU)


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


def _serialised(method: Callable[..., R], *, may_trace: bool = False, is_guarded: bool = True) -> Callable[..., R]:
    def locked(self: "Container[Any]", *args: object, **options: object) -> R:
        with self._lock, self._store.guard.enter() if is_guarded else NO_CONTEXT:
            return without_transforms(functools.partial(method, self), *args, **options)

    @functools.wraps(method)
    def call(self: "Container[Any]", *args: object, **options: object) -> R:
        if may_be_traced():
            is_traced = may_trace and self._is_traced()
            return (method if is_traced else without_compiler(locked))(self, *args, **options)
        with self._lock:
            if not is_guarded or under_transforms():
                return locked(self, *args, **options)
            guard = self._store.guard
            if not (guard.on_streams or guard.mutation.n_unfinished):  # it would have nothing to do
                return method(self, *args, **options)
            with guard.enter():
                return method(self, *args, **options)

    return call


def exclusive(method: Callable[Concatenate[C, P], R]) -> Callable[Concatenate[C, P], R]:
    """Runs a container's method eagerly, under the container's lock and inside its store's guard."""
    return _serialised(method)


def resetting(method: Callable[Concatenate[C, P], R]) -> Callable[Concatenate[C, P], R]:
    """Runs a method under the container's lock but outside the guard, because it replaces all of the contents."""
    return _serialised(method, is_guarded=False)


def traceable(method: Callable[Concatenate[C, P], R]) -> Callable[Concatenate[C, P], R]:
    """Works like `exclusive`, but `torch.compile` may trace the method, which must reach the store through `_dispatch`.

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
    # Defaults for pickles from releases that lacked these attributes.
    persistent = True
    largest = False
    validate = True

    def __init__(
        self, dtype: torch.dtype | None, device: torch.device | str | int | None, backend: str | None, persistent: bool
    ) -> None:
        super().__init__()
        self._lock = new_lock()
        self._converter = Converter(dtype)
        self.dtype = self._converter.dtype
        self.device = resolve_device(device)
        self.backend = choose_backend(self.device, backend)
        self.persistent = as_flag(persistent, "persistent")

    def __iter__(self) -> NoReturn:
        raise TypeError(f"a {type(self).__name__} is not iterable: peek(None) lists its entries, and keeps them")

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

    def _adopt(self, store: S, **attributes: object) -> None:
        """Replaces the store and these attributes in one step."""
        store.lock = self._lock
        store.converter = self._converter
        self.__dict__.update(attributes, _store=store)

    @resetting
    def _restore(self, contents: Contents, device: torch.device, backend: str) -> None:
        given = contents["priorities"].dtype
        if given.is_floating_point != self.dtype.is_floating_point or given.itemsize > self.dtype.itemsize:
            raise ValueError(f"its priorities are {given}, which {self.dtype} cannot hold")
        moved = {name: tensor.to(device) for name, tensor in contents.items()}
        moved["priorities"] = moved["priorities"].to(self.dtype).contiguous()
        self._adopt(self._import(moved, device, backend), device=device, backend=backend)

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Self:
        device = fn(torch.empty(0, dtype=torch.int64, device=self.device)).device
        with self._lock:
            if device != self.device:
                backend = choose_backend(device, None)
                self._restore(self._export(), resolve_device(device), backend)
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            state = super().__getstate__() | {"_store": self._export()}
        del state["_lock"]
        state["_has_default_dtype"] = state.pop("_converter").is_default
        if (child := get_spawning_popen()) is not None:  # it gets handles to the tensors, which must outlive this call
            vars(child).setdefault("_torchpq_contents", []).append(state["_store"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._lock = new_lock()
        self._converter = Converter(None if vars(self).pop("_has_default_dtype", None) else self.dtype)
        device = resolve_device(state["_store"]["priorities"].device)  # `map_location` may have changed it
        self._restore(state["_store"], device, choose_backend(device, self.backend if device == self.device else None))

    @eager
    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.persistent:
            contents = self._export()
            header = {"version": as_entry(FORMAT_VERSION), "checksum": as_entry(_checksum(contents))}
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
        direction = ", largest=True" if self.largest else ""
        return f"dtype={self.dtype}, device={self.device}, backend={self.backend}{direction}"
