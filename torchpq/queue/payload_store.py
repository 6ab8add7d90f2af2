"""The storage of a queue's payloads, whose rows are moved as bytes. So any dense dtype comes back as it went in."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch

from torchpq_kernels.queue_layout import Indices, Move, Rows, as_index_tensor
from torchpq_kernels.tensors import IN_NUMPY, as_words, empty

from .._core.guard import Guard
from .._core.inputs import is_plain
from .payloads import Form, Payload
from .rows import RowType, Shape, as_rows, without_repeats


class PayloadStore:
    """A tensor for each leaf of the form, with a row for each payload index. Before any push, there is no form."""

    def __init__(self, form: Form | None, tensors: list[torch.Tensor], backend: str) -> None:
        self.form = form
        self.tensors = tensors
        self._is_on_host = backend == "cpu"
        self._words = [self._as_rows(tensor) for tensor in tensors]
        self._row_types = [RowType(tensor.dtype, tuple(tensor.shape[1:])) for tensor in tensors]

    @classmethod
    def allocate(
        cls, form: Form | None, like: list[torch.Tensor], n_leading: int, n_rows: int, backend: str, guard: Guard
    ) -> Self:
        """Allocates storage for rows such as those of `like`, which follow its first `n_leading` dimensions."""
        with torch.inference_mode(mode=False):  # it is written to in any mode
            tensors = [empty(rows, n_rows, *rows.shape[n_leading:]) for rows in like]
        for tensor in tensors:
            guard.protect(tensor)
        return cls(form, tensors, backend)

    def _as_rows(self, rows: Rows) -> Rows:
        if isinstance(rows, np.ndarray):
            return rows
        words = rows if rows.dtype in IN_NUMPY else as_words(rows)
        return words.numpy() if self._is_on_host else words

    @property
    def is_fixed(self) -> bool:
        """Whether pushes must have the form and the rows of this store."""
        return self.form is not None and not self.form.is_provisional

    def split(self, payload: Payload, shape: Shape, device: torch.device) -> tuple[Form, list[torch.Tensor]]:
        """The form and the tensors of a payload, checked against the `shape` of its priorities and earlier pushes.

        The form is a new one unless this store is fixed.
        """
        form = self.form
        if form is None or form.is_provisional:
            form = Form.of(payload)
            leaves = zip(form.names, form.flatten(payload), strict=True)
            return form, [as_rows(name, leaf, shape, device, None) for name, leaf in leaves]
        tensors = form.flatten(payload)
        for i, (dtype, row_shape) in enumerate(self._row_types):
            leaf = tensors[i]
            if not (shape and is_plain(leaf, device) and leaf.dtype is dtype and leaf.shape == (*shape, *row_shape)):
                tensors[i] = as_rows(form.names[i], leaf, shape, device, self._row_types[i])
        return form, tensors

    def write(self, start: int, end: int, tensors: list[torch.Tensor]) -> None:
        for i, storage in enumerate(self._words):
            storage[start:end] = self._as_rows(tensors[i])  # type: ignore[assignment]

    def list_moves(self, tensors: list[torch.Tensor]) -> list[Move]:
        """What a backend needs in order to copy rows of these `[B, K, ...]` tensors."""
        moves = []
        for i, rows in enumerate(tensors):
            if self._row_types[i].shape and not rows[0, 0].is_contiguous():
                rows = without_repeats(rows).contiguous()
            if 0 not in self._row_types[i].shape:
                moves.append((self._words[i], self._as_rows(rows)))
        return moves

    def new_rows(self, *shape: int, is_traced: bool = False) -> list[Rows]:
        """Allocates room for the result of a pop, which must exist before any entry leaves."""
        rows: list[Rows] = []
        for i, (_, row_shape) in enumerate(self._row_types):
            if is_traced or not self._is_on_host:
                rows.append(self.tensors[i].new_empty(shape + row_shape))
            else:
                rows.append(np.empty(shape + row_shape, self._words[i].dtype))  # type: ignore[arg-type]
        return rows

    def gather(self, payload_indices: Indices, out: Sequence[Rows]) -> None:
        """Fills what `new_rows` has made, without allocating."""
        for i, storage in enumerate(self._words):
            rows = self._as_rows(out[i])
            if isinstance(storage, np.ndarray):
                storage.take(payload_indices, 0, rows, "clip")  # type: ignore[call-overload]
            elif isinstance(rows, torch.Tensor) and rows.numel():
                indices = as_index_tensor(payload_indices).view(-1)
                torch.index_select(storage, 0, indices, out=rows.view(-1, *storage.shape[1:]))

    def as_tensors(self, gathered: Sequence[Rows]) -> list[torch.Tensor]:
        tensors = []
        for i, rows in enumerate(gathered):
            tensor = torch.from_numpy(rows) if isinstance(rows, np.ndarray) else rows
            dtype = self._row_types[i].dtype
            tensors.append(tensor if tensor.dtype is dtype else tensor.view(dtype))
        return tensors

    def join(self, gathered: Sequence[Rows]) -> Payload:
        """The caller's nesting of what `gather` has filled."""
        return self.form and self.form.fill(self.as_tensors(gathered))
