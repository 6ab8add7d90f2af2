"""Duplicate compaction: flag the first of each run of equal keys, scan the flags, and scatter, without a branch."""

import torch

from ...tensors import empty
from .codes import decode, encode
from .native import Array, jit, pick, raw


@jit
def _count_runs(keys: Array) -> int:
    key = raw(keys)
    n_runs = min(len(keys), 1)
    for i in range(1, len(keys)):
        n_runs += key[i] != key[i - 1]
    return n_runs


@jit
def _scatter_runs(keys: Array, priorities: Array, out_keys: Array, out_priorities: Array) -> None:
    place = 0
    previous = keys[0]
    least = encode(priorities[0])
    for i in range(len(keys)):
        key = raw(keys)[i]
        code = encode(raw(priorities)[i])
        first = key != previous
        place += first
        least = pick(first | (code < least), code, least)
        raw(out_keys)[place] = key
        raw(out_priorities)[place] = decode(least, priorities)
        previous = key


def compact_duplicates(keys: torch.Tensor, priorities: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    n_runs = _count_runs(keys.numpy())
    out_keys = empty(keys, n_runs)
    out_priorities = empty(priorities, n_runs)
    if n_runs:
        _scatter_runs(keys.numpy(), priorities.numpy(), out_keys.numpy(), out_priorities.numpy())
    return out_keys, out_priorities
