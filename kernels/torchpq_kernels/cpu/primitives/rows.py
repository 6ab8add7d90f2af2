"""Moves the rows of payload tensors inside a kernel, which saves a small call the conversion of each to an array.

`Addresses` has a line for each tensor. A row is any number of bytes, so one compiled kernel serves every payload.
"""

from typing import TypeAlias

from .native import Array, inline, memcpy_bytes

Addresses: TypeAlias = Array
STORAGE = 0  # the address of the tensor's buffer, which has a row for each payload index
ROW_BYTES = 1
BATCH = 2  # the address of the contiguous rows that the current call pushes or pops
N_COLUMNS = 3
_WORD_BYTES = 8


@inline
def _copy_row(target: int, source: int, n_bytes: int) -> None:
    if n_bytes == _WORD_BYTES:  # a constant size becomes one move
        memcpy_bytes(target, source, _WORD_BYTES)
    else:
        memcpy_bytes(target, source, n_bytes)


@inline
def append_rows(payload: Addresses, first_index: int, n: int) -> None:
    for line in payload:
        memcpy_bytes(line[STORAGE] + first_index * line[ROW_BYTES], line[BATCH], n * line[ROW_BYTES])


@inline
def scatter_rows(payload: Addresses, indices: Array) -> None:
    for line in payload:
        for i, index in enumerate(indices.flat):
            _copy_row(line[STORAGE] + index * line[ROW_BYTES], line[BATCH] + i * line[ROW_BYTES], line[ROW_BYTES])


@inline
def gather_rows(payload: Addresses, indices: Array) -> None:
    for line in payload:
        for i, index in enumerate(indices.flat):
            _copy_row(line[BATCH] + i * line[ROW_BYTES], line[STORAGE] + index * line[ROW_BYTES], line[ROW_BYTES])
