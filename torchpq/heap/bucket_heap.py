"""`BucketHeap`: checks each call in full, and then hands it to the backend's engine."""

from __future__ import annotations

import numpy as np
import torch

from .._core.backend import check_size
from .._core.bounds import as_bound
from .._core.compiling import is_tracing
from .._core.container import Container, Contents, as_entry, exclusive, resetting, traceable
from .._core.guard import Guard
from .._core.inputs import (
    ArrayLike,
    TensorLike,
    as_batch,
    as_count,
    as_flag,
    as_keys,
    as_limit,
    as_masked_keys,
    check_range,
    to_vector,
)
from .._core.priorities import DECIMALS, check_not_nan
from .._core.streams import refuse_to_wait
from . import operators
from .engine import HeapSettings, new_capturable, new_engine
from .operators import HeapStore

_Pair = tuple[torch.Tensor, torch.Tensor]
_Triple = tuple[torch.Tensor, torch.Tensor, torch.Tensor]
_PYTHON_TYPES = {np.int64: int, np.int32: int, np.float64: float, np.float32: float}


def _item(value: TensorLike) -> TensorLike:
    """The Python number in a scalar on the host, which is cheaper to check. Else the value itself."""
    if (convert := _PYTHON_TYPES.get(type(value))) is not None:
        return convert(value)
    return value.item() if type(value) is torch.Tensor and not value.ndim and value.is_cpu else value


class BucketHeap(Container[HeapStore]):
    """An exact priority queue of distinct int64 keys, which works on batches and grows as needed.

    Entries leave in ascending order of (priority, key), and both backends give the same bits. Infinities are ordinary
    priorities, -0.0 counts as 0.0, and NaN is refused. Calls may come from any thread and any CUDA stream, and run one
    at a time.

    Args:
        batch_size: the usual number of entries in a call, which tunes the triton backend. Any other number works too.
        dtype: of the priorities: float32, float64, int32 or int64. None is float32, with one warning if a priority
            loses digits in it. A dtype that is given warns only if it moves a value by 0.5 or more.
        device: a CPU or a CUDA device. By default PyTorch's default device, or the CPU if that is `meta`.
        largest: makes it a max-heap: the largest priorities leave first, and `update` increases them. Ties still leave
            in ascending order of key.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own. On CPU tensors, "triton" needs `TRITON_INTERPRET=1`.
        validate: False skips the checks that read the data, and so make the host wait for a GPU. A NaN then comes last,
            int32 priorities can wrap, and rounding gives no warning.
        num_keys: a promise that keys lie in `range(num_keys)`, as vertex ids do. The heap then hashes nothing, and on a
            GPU it allocates once and never waits to grow. Another key is refused; with `validate=False`, the triton
            backend skips it.
        capturable: keeps all state in fixed buffers on the device, and needs `num_keys`. `update`, `assign`, `delete`,
            `extract_padded`, `get` and `clear` then compile under `torch.compile(fullgraph=True)`, and with
            `validate=False` they can be captured in a CUDA graph.
        persistent: False keeps the entries out of `state_dict`, as for a buffer.

    Raises:
        TypeError: for another dtype.
        ValueError: for a size below 1, a device that the backend cannot use, or `capturable` without `num_keys`.

    Example:
        >>> heap = BucketHeap()
        >>> heap.update([7, 8, 9], [3.0, 2.0, 1.0])
        >>> heap.update(7, 0.5)
        >>> heap.extract_min(2), 8 in heap
        ((tensor([7, 9]), tensor([0.5000, 1.0000])), True)
    """

    # Defaults for pickles from releases that lacked these attributes.
    num_keys: int | None = None
    capturable = False

    def __init__(
        self,
        batch_size: int = 1024,
        dtype: torch.dtype | None = None,
        device: torch.device | str | int | None = None,
        *,
        largest: bool = False,
        backend: str | None = None,
        validate: bool = True,
        num_keys: int | None = None,
        capturable: bool = False,
        persistent: bool = True,
    ) -> None:
        super().__init__(dtype, device, backend, persistent)
        self.batch_size = as_count(batch_size, "batch_size", 1)
        self.largest = as_flag(largest, "largest")
        self.validate = as_flag(validate, "validate")
        if num_keys is not None:
            self.num_keys = as_count(num_keys, "num_keys", 1)
            check_size(self.num_keys, "keys")
        if capturable and num_keys is None:
            raise ValueError("capturable=True needs num_keys, because such a heap cannot grow")
        self.capturable = as_flag(capturable, "capturable")
        self._renew()

    def update(self, keys: ArrayLike, priorities: ArrayLike, mask: ArrayLike | None = None) -> None:
        """Inserts keys, or decreases their priorities. With `largest=True`, it increases them.

        A worse priority is ignored: use `assign` to replace one. A key that is repeated gets its best priority. On a
        GPU, a write waits for the device to validate, and now and then to grow.

        Args:
            keys: `[N]` integers, or one.
            priorities: `[N]`, or one number for all keys. They are detached, and converted to the heap's dtype.
            mask: `[N]` booleans. Rows that are False are skipped, as are the masked elements of a masked array.

        Raises:
            ValueError: for a NaN, lengths that differ, or a key outside `range(num_keys)`. Nothing has changed then.
            TypeError: for keys that are no integers, or float priorities in a heap of integers.

        Example:
            >>> heap = BucketHeap()
            >>> heap.update([7, 7], [3.0, 1.0])
            >>> heap.peek()
            (tensor([7]), tensor([1.]))
        """
        self._write(keys, priorities, mask, replace=False)

    def assign(self, keys: ArrayLike, priorities: ArrayLike, mask: ArrayLike | None = None) -> None:
        """Inserts keys, or replaces their priorities. A key that is repeated gets its last priority.

        Args:
            keys: `[N]` integers, or one.
            priorities: `[N]`, or one number for all keys. They are detached, and converted to the heap's dtype.
            mask: `[N]` booleans. Rows that are False are skipped, as are the masked elements of a masked array.

        Raises:
            ValueError: for a NaN, lengths that differ, or a key outside `range(num_keys)`. Nothing has changed then.
            TypeError: for keys that are no integers, or float priorities in a heap of integers.

        Example:
            >>> heap = BucketHeap()
            >>> heap.assign([7, 7], [1.0, 3.0])
            >>> heap.peek()
            (tensor([7]), tensor([3.]))
        """
        self._write(keys, priorities, mask, replace=True)

    def delete(self, keys: ArrayLike, mask: ArrayLike | None = None) -> None:
        """Removes keys. An absent key is no error.

        Args:
            keys: `[N]` integers, or one.
            mask: `[N]` booleans. Rows that are False are skipped, as are the masked elements of a masked array.

        Raises:
            ValueError: for lengths that differ, or a key outside `range(num_keys)`.
            TypeError: for keys that are no integers.

        Example:
            >>> heap = BucketHeap()
            >>> heap.update([7, 8, 9], [3.0, 2.0, 1.0])
            >>> heap.delete([9, 100])
            >>> len(heap)
            2
        """
        self._delete(keys, mask)

    @exclusive
    def extract_min(self, k: int | None = 1, *, bound: ArrayLike | None = None) -> _Pair:
        """Removes the `k` smallest entries, or all if there are fewer.

        On a GPU it waits for their number, unless there is no bound and the heap has read its size since the last
        write.

        Args:
            k: the most entries to return. None sets no limit.
            bound: a number or a tensor of one element. Entries that are worse than it stay, and those that equal it
                leave. It is rounded as float priorities are; with integers it may be any number, such as 2.5 or inf.

        Returns:
            The int64 keys and the priorities, each `[n]` with n <= k, in order.

        Raises:
            ValueError: in a heap with `largest=True`, and for a negative `k`, or a bound that is NaN.

        Example:
            >>> heap = BucketHeap()
            >>> heap.update([7, 8, 9], [3.0, 2.0, 1.0])
            >>> heap.extract_min(None, bound=2)
            (tensor([9, 8]), tensor([1., 2.]))
        """
        if self.largest:
            raise ValueError("this heap has largest=True: call extract_max, not extract_min")
        return self._extract(k, bound, remove=True)

    @exclusive
    def extract_max(self, k: int | None = 1, *, bound: ArrayLike | None = None) -> _Pair:
        """Removes the `k` largest entries of a heap with `largest=True`, or all if there are fewer.

        Args:
            k: the most entries to return. None sets no limit.
            bound: a number or a tensor of one element. Entries that are worse than it stay, and those that equal it
                leave.

        Returns:
            The int64 keys and the priorities, each `[n]` with n <= k, in order.

        Raises:
            ValueError: in a heap with `largest=False`, and for a negative `k`, or a bound that is NaN.

        Example:
            >>> heap = BucketHeap(largest=True)
            >>> heap.update([7, 8, 9], [3.0, 2.0, 1.0])
            >>> heap.extract_max(2)
            (tensor([7, 8]), tensor([3., 2.]))
        """
        if not self.largest:
            raise ValueError("this heap has largest=False: call extract_min, or make it with largest=True")
        return self._extract(k, bound, remove=True)

    def extract_padded(self, k: int, *, bound: ArrayLike | None = None) -> _Triple:
        """Removes up to `k` best entries, and returns exactly `k` rows.

        Its shapes are fixed, so it compiles and captures. It waits for a GPU only to validate a bound that is on the
        device.

        Args:
            k: the number of rows.
            bound: a number or a tensor of one element. Entries that are worse than it stay, and those that equal it
                leave.

        Returns:
            The keys, the priorities, and which rows are valid, each `[k]`. The others come last, with key 0 and the
            worst priority of the dtype.

        Raises:
            ValueError: for a negative `k`, or a bound that is NaN.

        Example:
            >>> heap = BucketHeap()
            >>> heap.update(7, 3.0)
            >>> heap.extract_padded(2)
            (tensor([7, 0]), tensor([3., inf]), tensor([ True, False]))
        """
        return self._extract_padded(k, bound)

    @exclusive
    def peek(self, k: int | None = 1, *, bound: ArrayLike | None = None) -> _Pair:
        """Returns the `k` best entries, and leaves them in the heap.

        Args:
            k: the most entries to return. None sets no limit.
            bound: a number or a tensor of one element. Entries that are worse than it are left out.

        Returns:
            The int64 keys and the priorities, each `[n]` with n <= k, in order.

        Raises:
            ValueError: for a negative `k`, or a bound that is NaN.

        Example:
            >>> heap = BucketHeap()
            >>> heap.update([7, 8, 9], [3.0, 2.0, 1.0])
            >>> heap.peek(), len(heap)
            ((tensor([9]), tensor([1.])), 3)
        """
        return self._extract(k, bound, remove=False)

    def get(self, keys: ArrayLike) -> _Pair:
        """Looks keys up. It never waits for a GPU, as `key in heap` does.

        Args:
            keys: `[N]` integers, or one.

        Returns:
            The priorities, and whether each key is present, each `[N]`. An absent key gets the worst priority of the
            dtype.

        Raises:
            TypeError: for keys that are no integers.

        Example:
            >>> heap = BucketHeap()
            >>> heap.update(7, 3.0)
            >>> heap.get([7, 8])
            (tensor([3., inf]), tensor([ True, False]))
        """
        return self._get(keys)

    def __contains__(self, key: ArrayLike) -> bool:
        if isinstance(key, int) and not -(2**63) <= key < 2**63:
            return False
        refuse_to_wait(self.device, "`in` waits for its answer", "use get, or make the call outside the capture")
        _, present = self.get(key)
        if len(present) != 1:
            raise ValueError(f"`in` takes one key, not {len(present)}: use get() for a batch")
        return bool(present)

    @exclusive
    def items(self) -> _Pair:
        """Lists all entries, and leaves them in the heap.

        After a write, this and `len(heap)` cost a GPU a pass over the heap, and a wait. `bool(heap)` costs only the
        wait.

        Returns:
            The keys and the priorities, each `[len(heap)]`, in order.

        Example:
            >>> heap = BucketHeap()
            >>> heap.update([7, 8, 9], [3.0, 2.0, 1.0])
            >>> heap.items()
            (tensor([9, 8, 7]), tensor([1., 2., 3.]))
        """
        return self._extract(len(self), None, remove=False)

    def clear(self) -> None:
        """Removes all entries, and frees their memory unless the heap is capturable.

        Example:
            >>> heap = BucketHeap()
            >>> heap.update([7, 8, 9], [3.0, 2.0, 1.0])
            >>> heap.clear()
            >>> len(heap)
            0
        """
        if self._is_traced():
            operators.clear.trace(self._store)
        elif self.capturable:
            self._clear_in_place()
        else:
            self._renew()

    @exclusive
    def __len__(self) -> int:
        self._refuse_to_wait_for_size()
        return self._store.engine.size()

    @exclusive
    def __bool__(self) -> bool:
        self._refuse_to_wait_for_size()
        return not self._store.engine.is_empty()

    def _is_traced(self) -> bool:
        return self.capturable and is_tracing()

    def _new_store(self, device: torch.device, backend: str) -> HeapStore:
        guard = Guard(device, on_streams=backend == "triton", ordered=self.capturable, capturable=self.capturable)
        settings = HeapSettings(backend, self.batch_size, self.dtype, self.num_keys or 0, self.largest)
        with guard.enter():
            if not self.capturable:
                growing = new_engine(backend, self.batch_size, self.dtype, device, self.num_keys, largest=self.largest)
                return HeapStore(growing, guard, settings)
            refuse_to_wait(device, "making a heap copies from the host")
            engine = new_capturable(settings, device)
        guard.protect(engine)
        store = HeapStore(engine, guard, settings)
        store.expose(engine.buffers)
        return store

    def _refuse_to_wait_for_size(self) -> None:
        advice = "use extract_padded, or make the call outside the capture"
        refuse_to_wait(self.device, "this call waits for the heap's size", advice)

    def _extract(self, k: int | None, bound: TensorLike, *, remove: bool) -> _Pair:
        store = self._store
        k = as_limit(k)
        rounded = None if bound is None else store.round_bound(as_bound(bound, self.device), validate=self.validate)
        if self.capturable:  # any other heap's guard has refused a capture already
            self._refuse_to_wait_for_size()
        return store.engine.extract(k, remove, rounded)

    @traceable
    def _write(self, keys: TensorLike, priorities: TensorLike, mask: TensorLike, *, replace: bool) -> None:
        is_decimal = isinstance(priorities, DECIMALS)
        is_vector = type(keys) is torch.Tensor and keys.ndim > 0
        if not is_vector and mask is None and not self._is_traced() and self._admits(key := _item(keys)):
            priority = _item(priorities)
            if self._converter.admits(priority, is_decimal=is_decimal):  # one entry needs no tensors
                return self._store.engine.write_one(key, priority, replace)
        batch = as_batch(keys, priorities, mask, self.device)
        self._dispatch(operators.write)(self._store, *batch, replace, is_decimal, validate=self.validate)

    def _admits(self, key: TensorLike) -> bool:
        """Whether this is a Python integer that needs no further check."""
        return type(key) is int and (0 <= key < self.num_keys if self.num_keys else -(2**63) <= key < 2**63)

    @traceable
    def _delete(self, keys: TensorLike, mask: TensorLike) -> None:
        keys, mask = as_masked_keys(keys, mask, self.device)
        self._dispatch(operators.delete)(self._store, keys, mask, validate=self.validate)

    @traceable
    def _extract_padded(self, k: int, bound: TensorLike) -> _Triple:
        k = as_count(k, "k")
        check_size(k, "entries")
        bound = None if bound is None else as_bound(bound, self.device)
        return self._dispatch(operators.extract)(self._store, k, bound, validate=self.validate and bound is not None)

    @traceable
    def _get(self, keys: TensorLike) -> _Pair:
        return self._dispatch(operators.get)(self._store, as_keys(keys, self.device))

    @resetting
    def _renew(self) -> None:
        self._adopt(self._new_store(self.device, self.backend))

    @resetting
    def _clear_in_place(self) -> None:
        with self._store.guard.overwriting():
            operators.clear.function(self._store)

    def _export(self) -> Contents:
        keys, priorities = self.items()
        direction = {"largest": as_entry(self.largest)} if self.largest else {}
        return {"keys": keys, "priorities": priorities} | direction

    def _import(self, contents: Contents, device: torch.device, backend: str) -> HeapStore:
        if contents.keys() - {"largest"} != {"keys", "priorities"}:
            raise ValueError("it is not a BucketHeap's")
        if ("largest" in contents) != self.largest:
            raise ValueError(f"it is of a heap with largest={not self.largest}")
        keys = to_vector(contents["keys"], "keys")
        if self.validate:
            check_not_nan(contents["priorities"], "priorities")
        if self.num_keys:
            check_range(keys, "keys", None, num_keys=self.num_keys)
        store = self._new_store(device, backend)
        if len(keys):
            with store.guard.enter():
                store.engine.write(keys, contents["priorities"], None, replace=False)
        is_in_use = isinstance(self._store, HeapStore) and (device, backend) == (self.device, self.backend)
        return self._overwrite_with(store) if self.capturable and is_in_use else store

    def _overwrite_with(self, source: HeapStore) -> HeapStore:
        """Loads in place, as parameters are loaded, so that a captured graph stays valid."""

        def copy_buffers() -> None:
            for target, buffer in zip(store.buffers, source.buffers, strict=True):
                target.copy_(buffer)

        store = self._store
        with store.guard.overwriting():
            store.guard.complete(copy_buffers, copy_buffers)
        return store
