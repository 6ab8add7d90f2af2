"""The heap's kernels, as `torch.library` operators: they compile under `torch.compile` without a graph break.

Inputs have one dimension, and results carry no gradient. `validate=False` skips the checks that read the data
(NaN, sortedness), which on a GPU make the host wait; NaN then sorts last.
"""

import torch

from torchpq_kernels.tensors import WORDS

from ._core.backend import check_size, choose_backend, kernels, launching_on
from ._core.compiling import call_checking, register, register_checking
from ._core.inputs import as_count, as_flag, as_vector, check_lengths
from ._core.priorities import check_dtype, check_not_nan
from ._core.streams import refuse_to_validate, refuse_to_wait

__all__ = ["compact_duplicates", "merge", "select_kth"]

_Pair = tuple[torch.Tensor, torch.Tensor]


def merge(
    a_keys: torch.Tensor,
    a_values: torch.Tensor,
    b_keys: torch.Tensor,
    b_values: torch.Tensor,
    *,
    backend: str | None = None,
    validate: bool = True,
) -> _Pair:
    """Merges two sequences that are sorted by key. Of equal keys, those of `a` come first.

    Args:
        a_keys: `[M]`, ascending: int32, int64, float32 or float64.
        a_values: `[M]`, of any dtype of up to 8 bytes.
        b_keys: `[N]`, ascending, of the dtype of `a_keys`.
        b_values: `[N]`, of the dtype of `a_values`.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.
        validate: False skips the checks that read the data, and so make the host wait for a GPU. A NaN then comes last.

    Returns:
        The keys and the values, each `[M + N]`.

    Raises:
        ValueError: for keys that are NaN or not sorted, or lengths that differ.
        TypeError: for another dtype.

    Example:
        >>> merge(torch.tensor([1, 3]), torch.tensor([10, 30]), torch.tensor([1, 2]), torch.tensor([11, 21]))
        (tensor([1, 1, 2, 3]), tensor([10, 11, 21, 30]))
    """
    a_keys = as_vector(a_keys, "a_keys")
    a_values = as_vector(a_values, "a_values", a_keys.device)
    b_keys = as_vector(b_keys, "b_keys", a_keys.device)
    b_values = as_vector(b_values, "b_values", a_keys.device)
    check_dtype(a_keys.dtype, "a_keys")
    for name, a, b in ("keys", a_keys, b_keys), ("values", a_values, b_values):
        if a.dtype != b.dtype:
            raise TypeError(f"a_{name} and b_{name} must have one dtype, not {a.dtype} and {b.dtype}")
    if a_values.element_size() not in WORDS:
        raise TypeError(f"values must take at most 8 bytes each, which {a_values.dtype} does not")
    return call_checking("merge", a_keys, a_values, b_keys, b_values, backend, validate=as_flag(validate, "validate"))


def compact_duplicates(
    keys: torch.Tensor, priorities: torch.Tensor, *, backend: str | None = None, validate: bool = True
) -> _Pair:
    """Keeps each of the sorted keys once, with its smallest priority. On a GPU, it waits for their number.

    Args:
        keys: `[N]`, ascending: int32 or int64.
        priorities: `[N]`: int32, int64, float32 or float64.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.
        validate: False skips the checks that read the data, and so make the host wait for a GPU. A NaN then comes last.

    Returns:
        The distinct keys and their priorities.

    Raises:
        ValueError: for keys that are not sorted, a NaN, or lengths that differ.
        TypeError: for another dtype.

    Example:
        >>> compact_duplicates(torch.tensor([4, 4, 7]), torch.tensor([2.0, 1.0, 5.0]))
        (tensor([4, 7]), tensor([1., 5.]))
    """
    keys = as_vector(keys, "keys")
    priorities = as_vector(priorities, "priorities", keys.device)
    if keys.dtype not in (torch.int32, torch.int64):
        raise TypeError(f"keys must be integers (int32 or int64), not {keys.dtype}")
    check_dtype(priorities.dtype, "priorities")
    return torch.ops.torchpq.compact_duplicates(keys, priorities, backend, as_flag(validate, "validate"))


def select_kth(values: torch.Tensor, k: int, *, backend: str | None = None, validate: bool = True) -> torch.Tensor:
    """Finds the k-th smallest value.

    Args:
        values: `[N]`: int32, int64, float32 or float64.
        k: from 1 to N.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.
        validate: False skips the checks that read the data, and so make the host wait for a GPU. A NaN then comes last.

    Returns:
        The value, as a tensor of no dimensions.

    Raises:
        ValueError: for a NaN, or a `k` that is out of range.
        TypeError: for another dtype.

    Example:
        >>> select_kth(torch.tensor([5, 1, 9, 3]), 2)
        tensor(3)
    """
    values = as_vector(values, "values")
    check_dtype(values.dtype, "values")
    return call_checking("select_kth", values, as_count(k, "k", 1), backend, validate=as_flag(validate, "validate"))


def _check_sorted(keys: torch.Tensor, name: str) -> None:
    refuse_to_validate(keys)
    data = keys.numpy() if keys.is_cpu else keys
    if not (data[:-1] <= data[1:]).all() or len(keys) == 1:
        check_not_nan(keys, name)
        if len(falls := (keys[:-1] > keys[1:]).nonzero()):
            raise ValueError(f"{name} must be sorted, but fall after index {int(falls[0])}")


def _merge(
    a_keys: torch.Tensor,
    a_values: torch.Tensor,
    b_keys: torch.Tensor,
    b_values: torch.Tensor,
    backend: str | None,
    validate: bool,
) -> _Pair:
    module = kernels(choose_backend(a_keys.device, backend))
    check_lengths(a_keys=len(a_keys), a_values=len(a_values))
    check_lengths(b_keys=len(b_keys), b_values=len(b_values))
    check_size(len(a_keys) + len(b_keys), "keys")
    if validate:
        _check_sorted(a_keys, "a_keys")
        _check_sorted(b_keys, "b_keys")
    a_words, b_words = (values.view(WORDS[values.itemsize]).contiguous() for values in (a_values, b_values))
    with launching_on(a_keys.device):
        keys, words = module.merge(a_keys.contiguous(), a_words, b_keys.contiguous(), b_words)
    return keys, words.view(a_values.dtype)


def _compact_duplicates(keys: torch.Tensor, priorities: torch.Tensor, backend: str | None, validate: bool) -> _Pair:
    module = kernels(choose_backend(keys.device, backend))
    refuse_to_wait(keys.device, "compact_duplicates waits for the length of its result")
    check_lengths(keys=len(keys), priorities=len(priorities))
    if validate:
        _check_sorted(keys, "keys")
        check_not_nan(priorities, "priorities")
    with launching_on(keys.device):
        return module.compact_duplicates(keys.contiguous(), priorities.contiguous())


def _select_kth(values: torch.Tensor, k: int, backend: str | None, validate: bool) -> torch.Tensor:
    module = kernels(choose_backend(values.device, backend))
    if not 1 <= k <= len(values):
        raise ValueError(f"k must be from 1 to the number of values, {len(values)}, not {k}")
    if validate:
        check_not_nan(values, "values")
    with launching_on(values.device):
        return module.select_kth(values.contiguous(), k)


def _fake_merge(a_keys: torch.Tensor, a_values: torch.Tensor, b_keys: torch.Tensor, *_: object) -> _Pair:
    n = a_keys.shape[0] + b_keys.shape[0]
    return a_keys.new_empty(n), a_values.new_empty(n)


def _fake_compact_duplicates(keys: torch.Tensor, priorities: torch.Tensor, *_: object) -> _Pair:
    n = torch.library.get_ctx().new_dynamic_size()
    return keys.new_empty(n), priorities.new_empty(n)


def _fake_select_kth(values: torch.Tensor, *_: object) -> torch.Tensor:
    return values.new_empty(())


register_checking("merge", _merge, _fake_merge)
register("compact_duplicates", _compact_duplicates, _fake_compact_duplicates, waits=True)  # for its length
register_checking("select_kth", _select_kth, _fake_select_kth)
