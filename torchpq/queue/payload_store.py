"""The storage of a queue's payloads, whose rows are moved as bytes. So any dense dtype comes back as it went in."""

from typing import Self

import numpy as np
import torch

from torchpq_kernels.queue_layout import Indices, Move, Rows, as_index_tensor
from torchpq_kernels.tensors import as_words, empty

from .._core.guard import Guard
from .payloads import Form, Payload
from .rows import RowType, Shape


class PayloadStore:
    """A tensor for each leaf of the form, with a row for each payload index. Before any push, there is no form."""

    def __init__(self, form: Form | None, tensors: list[torch.Tensor], backend: str) -> None:
        self.form = form
        self.tensors = tensors
        self._backend = backend
        self._words = [self._as_rows(tensor) for tensor in tensors]
        self.row_types = [RowType(tensor.dtype, tuple(tensor.shape[1:])) for tensor in tensors]

    @classmethod
    def allocate(
        cls, form: Form | None, like: list[torch.Tensor], n_leading: int, n_rows: int, backend: str, guard: Guard
    ) -> Self:
        """Uninitialised storage for rows such as those of `like`, which follow its first `n_leading` dimensions."""
        with torch.inference_mode(mode=False):  # it is written to in any mode
            tensors = [empty(rows, n_rows, *rows.shape[n_leading:]) for rows in like]
        for tensor in tensors:
            guard.protect(tensor)
        return cls(form, tensors, backend)

    def _as_rows(self, tensor: torch.Tensor) -> Rows:
        return as_words(tensor).numpy() if self._backend == "cpu" else as_words(tensor)

    @property
    def is_fixed(self) -> bool:
        """Whether pushes must have the form and the rows of this store."""
        return self.form is not None and not self.form.is_provisional

    def split(self, payload: Payload, shape: Shape, device: torch.device) -> tuple[Form, list[torch.Tensor]]:
        """The form and the tensors of a payload, checked against the `shape` of its priorities and earlier pushes.

        The form is a new one unless this store is fixed.
        """
        if self.form is None or self.form.is_provisional:
            form = Form.of(payload)
            return form, form.split(payload, shape, device, None)
        return self.form, self.form.split(payload, shape, device, self.row_types)

    def join(self, tensors: list[torch.Tensor]) -> Payload:
        """The caller's nesting of these tensors."""
        return self.form and self.form.fill(tensors)

    def write(self, start: int, end: int, tensors: list[torch.Tensor]) -> None:
        for storage, rows in zip(self._words, tensors, strict=True):
            storage[start:end] = self._as_rows(rows)  # type: ignore[assignment]

    def list_moves(self, tensors: list[torch.Tensor]) -> list[Move]:
        """What a backend needs in order to copy rows of these `[B, K, ...]` tensors."""
        moves = []
        for storage, rows in zip(self._words, tensors, strict=True):
            has_dense_rows = rows.ndim == 2 or rows[0, 0].is_contiguous()
            if 0 not in storage.shape:
                moves.append(Move(storage, self._as_rows(rows if has_dense_rows else rows.contiguous())))
        return moves

    def new_rows(self, *shape: int) -> list[torch.Tensor]:
        """Room for the result of a pop, which must exist before any entry leaves."""
        return [empty(tensor, *shape, *row) for tensor, (_, row) in zip(self.tensors, self.row_types, strict=True)]

    def gather(self, payload_indices: Indices, out: list[torch.Tensor]) -> list[torch.Tensor]:
        """Fills and returns `out`, without allocating."""
        for storage, tensor in zip(self._words, out, strict=True):
            if isinstance(storage, np.ndarray):
                storage.take(payload_indices, 0, self._as_rows(tensor), "clip")  # type: ignore[call-overload]
            elif tensor.numel():
                rows = as_words(tensor).view(-1, *storage.shape[1:])
                torch.index_select(storage, 0, as_index_tensor(payload_indices).view(-1), out=rows)
        return out
