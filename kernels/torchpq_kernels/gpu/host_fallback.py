"""Hands searches that a GPU does badly on, such as those along a long path or through a maze, to the cpu backend."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from ..graph import Csr, Forest, Grid, Query, rows_of
from ..interface import Kernels

_ALL_ROWS = slice(None)


def cpu_kernels() -> Kernels:
    """Imports the cpu backend. That is done on demand, because loading Numba takes a second."""
    from .. import cpu

    return cpu


def _to_host(value: object, rows: slice | list[int]) -> Any:
    if isinstance(value, (Csr, Grid, Query)):
        parts: list[Any] = [part.cpu() if isinstance(part, torch.Tensor) else part for part in value.of_rows(rows)]
        return type(value)(*parts)
    if isinstance(value, Forest):
        return Forest(*(_to_host(part, rows) for part in value))
    return rows_of(value, rows).to("cpu", copy=True) if isinstance(value, torch.Tensor) else value


def _copy_back(output: torch.Tensor | Forest, result: Any, rows: slice | list[int]) -> None:
    if isinstance(output, Forest):
        for part, part_of_result in zip(output, result, strict=True):
            _copy_back(part, part_of_result, rows)
    else:
        output[rows] = result.to(output.device)


def run_on_host(
    launcher: Callable[..., object],
    inputs: Sequence[object],
    outputs: Sequence[torch.Tensor | Forest],
    rows: slice | list[int] = _ALL_ROWS,
) -> None:
    """Calls `launcher(*inputs, *outputs)` on host copies of these rows, and copies the outputs back."""
    results = [_to_host(output, rows) for output in outputs]
    launcher(*(_to_host(value, rows) for value in inputs), *results)
    for output, result in zip(outputs, results, strict=True):
        _copy_back(output, result, rows)
