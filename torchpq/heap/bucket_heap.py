"""`BucketHeap`: checks each call in full, then hands it to the backend's engine."""

from typing import NamedTuple

import torch

from .._core.backend import check_size
from .._core.container import Container, Contents
from .._core.eager import eager
from .._core.guard import Guard
from .._core.inputs import (
    Batch,
    TensorLike,
    as_batch,
    as_count,
    as_keys,
    as_mask,
    check_dtype,
    check_key_range,
    to_priorities,
)
from .engine import Engine, new_engine

# Numbers of these types that are under the bound fit the dtype, and round by less than a half.
_SURELY_HELD = {
    torch.float32: ((float, int), 2.0**23),
    torch.float64: ((float, int), 2.0**53),
    torch.int32: ((int,), 2**31),
    torch.int64: ((int,), 2**63),
}
_SINGLE = (1,), ()
_Pair = tuple[torch.Tensor, torch.Tensor]


class _Store(NamedTuple):
    engine: Engine
    guard: Guard


def _item(value: TensorLike) -> TensorLike:
    """The number in a CPU tensor of one element, which is cheaper to check than the tensor. Else the value itself."""
    return value.item() if type(value) is torch.Tensor and value.shape in _SINGLE and value.is_cpu else value


class BucketHeap(Container[_Store]):
    """An exact priority queue of distinct int64 keys, which works on batches and grows as needed.

    Entries leave in ascending order of (priority, key). Arguments may be tensors on the heap's device, arrays, lists
    or scalars, and a scalar priority serves all keys. A call with bad input raises before anything changes.

    Args:
        batch_size: the batch that the triton backend is tuned for. Any batch is allowed.
        dtype: of the priorities: float32, float64, int32 or int64.
        backend: "cpu" or "triton". By default `TORCHPQ_BACKEND`, else the device's own.
        validate: False skips the checks that make the host wait for the device. NaN then sorts last.
        num_keys: a promise that keys lie in `range(num_keys)`. The heap then hashes nothing, and on a GPU it allocates
            once and never waits to grow.

    >>> heap = BucketHeap()
    >>> heap.update([7, 8, 9], [3.0, 2.0, 1.0])
    >>> heap.update(7, 0.5)
    >>> heap.extract_min(2)
    (tensor([7, 9]), tensor([0.5000, 1.0000]))
    """

    num_keys: int | None = None  # also for pickles that lack it

    def __init__(
        self,
        batch_size: int = 1024,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str | int | None = None,
        *,
        backend: str | None = None,
        validate: bool = True,
        num_keys: int | None = None,
    ) -> None:
        check_dtype(dtype, "dtype")
        super().__init__(dtype, device, backend)
        self.batch_size = as_count(batch_size, "batch_size", 1)
        self.validate = validate
        if num_keys is not None:
            self.num_keys = as_count(num_keys, "num_keys", 1)
            check_size(self.num_keys, "keys")
        self.clear()

    @eager
    def update(self, keys: TensorLike, priorities: TensorLike, mask: TensorLike = None) -> None:
        """Inserts each key, or lowers its priority. A repeated key gets its least. Only `mask`'s true rows count."""
        self._store.guard.call(self._write, self._store, keys, priorities, mask, replace=False)

    @eager
    def assign(self, keys: TensorLike, priorities: TensorLike, mask: TensorLike = None) -> None:
        """Inserts each key, or replaces its priority, up or down. A repeated key gets its last."""
        self._store.guard.call(self._write, self._store, keys, priorities, mask, replace=True)

    @eager
    def delete(self, keys: TensorLike, mask: TensorLike = None) -> None:
        """Removes the keys. An absent key is no error."""
        self._store.guard.call(self._delete, keys, mask)

    @eager
    def extract_min(self, k: int = 1) -> _Pair:
        """Removes and returns the keys and priorities of the `k` least entries, or of all if there are fewer."""
        engine, guard = self._store
        return guard.call(guard.change, engine.extract, as_count(k, "k"), remove=True)

    @eager
    def extract_padded(self, k: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """`extract_min` that never waits for the device: keys, priorities and `valid`, each `k` long.

        Rows that are not valid come last, with key 0 and the largest priority of the dtype.
        """
        engine, guard = self._store
        check_size(k := as_count(k, "k"), "entries")
        return guard.call(guard.change, engine.extract_padded, k)

    @eager
    def peek(self, k: int = 1) -> _Pair:
        """What `extract_min(k)` would return. Nothing is removed."""
        engine, guard = self._store
        return guard.call(guard.change, engine.extract, as_count(k, "k"), remove=False)

    @eager
    def get(self, keys: TensorLike) -> _Pair:
        """The priority of each key, and whether it is present. An absent key gets the largest priority of the dtype."""
        engine, guard = self._store
        return guard.call(lambda: engine.get(as_keys(keys, self.device)))

    def __contains__(self, key: TensorLike) -> bool:
        if isinstance(key, int) and not -(2**63) <= key < 2**63:
            return False
        _, present = self.get(key)
        if len(present) != 1:
            raise ValueError(f"`in` takes one key, not {len(present)}: use get() for a batch")
        return bool(present)

    def items(self) -> _Pair:
        """The keys and priorities of all entries, in order."""
        return self.peek(len(self))

    @eager
    def clear(self) -> None:
        """Removes all entries and frees their memory."""
        self._store = self._new_store(self.device, self.backend)

    @eager
    def __len__(self) -> int:
        engine, guard = self._store
        return guard.call(guard.change, engine.size)

    @eager
    def __bool__(self) -> bool:
        engine, guard = self._store
        return not guard.call(guard.change, engine.is_empty)

    def _new_store(self, device: torch.device, backend: str) -> _Store:
        guard = Guard(device, on_streams=backend == "triton")
        return _Store(guard.call(new_engine, backend, self.batch_size, self.dtype, device, self.num_keys), guard)

    def _write(self, store: _Store, keys: TensorLike, priorities: TensorLike, mask: TensorLike, replace: bool) -> None:
        engine, guard = store
        if mask is None:
            key, priority = (_item(keys), _item(priorities)) if self.backend == "cpu" else (keys, priorities)
            if self._is_plain_entry(key, priority):
                engine.reserve(1)
                return guard.change(engine.write_one, key, priority, replace)
        batch = as_batch(keys, priorities, mask, self.dtype, self.device, self.validate)
        self._check_keys(batch.keys, batch.mask)
        if n := batch.keys.shape[0]:
            engine.reserve(n)
            guard.change(engine.write, batch, replace)

    def _is_plain_entry(self, key: TensorLike, priority: TensorLike) -> bool:
        """Whether these are Python numbers that need no further check, and so no tensors."""
        if type(key) is not int or not (0 <= key < self.num_keys if self.num_keys else -(2**63) <= key < 2**63):
            return False
        kinds, bound = _SURELY_HELD[self.dtype]
        return type(priority) in kinds and -bound < priority < bound

    def _check_keys(self, keys: torch.Tensor, mask: torch.Tensor | None) -> None:
        """The cpu backend indexes a table with them, and has no device to wait for, so it always checks."""
        if self.num_keys and (self.validate or self.backend == "cpu"):
            check_key_range(keys, mask, self.num_keys)

    def _delete(self, keys: TensorLike, mask: TensorLike) -> None:
        engine, guard = self._store
        keys = as_keys(keys, self.device)
        mask = as_mask(mask, len(keys), self.device)
        self._check_keys(keys, mask)
        if len(keys):
            engine.reserve_deletes(len(keys))
            guard.change(engine.delete, keys, mask)

    def _export(self) -> Contents:
        return dict(zip(("keys", "priorities"), self.items(), strict=True))

    def _import(self, contents: Contents, device: torch.device, backend: str) -> _Store:
        if contents.keys() != {"keys", "priorities"}:
            raise ValueError("it is not a BucketHeap's")
        keys = contents["keys"]
        priorities = to_priorities(contents["priorities"], self.dtype, None, self.validate)
        if self.num_keys:
            check_key_range(keys, None, self.num_keys)
        engine, guard = store = self._new_store(device, backend)
        if len(keys):
            guard.call(engine.reserve, len(keys))
            guard.call(engine.write, Batch(keys.contiguous(), priorities.contiguous(), None), replace=False)
        return store
