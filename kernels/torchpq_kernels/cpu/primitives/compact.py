"""Duplicate compaction: flag the first of each run of equal keys, scan the flags, and scatter, without a branch."""

import torch

from ...tensors import empty
from .codes import decode, encode
from .native import Array, cmov, data_ptr, jit


@jit
def _count_runs(keys: Array) -> int:
    key = data_ptr(keys)
    n_runs = min(len(keys), 1)
    for i in range(1, len(keys)):
        n_runs += key[i] != key[i - 1]
    return n_runs


@jit
def _scatter_runs(keys: Array, priorities: Array, out_keys: Array, out_priorities: Array) -> None:
    position = 0
    previous = keys[0]
    min_code = encode(priorities[0])
    for i in range(len(keys)):
        key = data_ptr(keys)[i]
        code = encode(data_ptr(priorities)[i])
        first = key != previous
        position += first
        min_code = cmov(first | (code < min_code), code, min_code)
        data_ptr(out_keys)[position] = key
        data_ptr(out_priorities)[position] = decode(min_code, priorities)
        previous = key


def compact_duplicates(keys: torch.Tensor, priorities: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    n_runs = _count_runs(keys.numpy())
    out_keys = empty(keys, n_runs)
    out_priorities = empty(priorities, n_runs)
    if n_runs:
        _scatter_runs(keys.numpy(), priorities.numpy(), out_keys.numpy(), out_priorities.numpy())
    return out_keys, out_priorities
