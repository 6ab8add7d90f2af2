"""A `BatchedQueue`'s store, and the operations on it that it offers to `torch.compile`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Self

import torch

from torchpq_kernels.queue_layout import N_SORTED, SIDE_SIZE, SIZE, Indices, Rings, new_popped

from .._core.backend import kernels
from .._core.guard import Guard
from .._core.inputs import to_priorities
from .._core.store import Store, StoreOperator
from .payload_buffer import PayloadBuffer
from .payloads import Form

if TYPE_CHECKING:
    from .cpu_calls import RingCalls

_Triple = tuple[torch.Tensor, torch.Tensor, torch.Tensor]


class Settings(NamedTuple):
    backend: str
    dtype: torch.dtype
    largest: bool


@dataclass(eq=False)
class RingStore(Store):
    settings_type = Settings
    rings: Rings
    guard: Guard
    settings: Settings
    form: Form | None = None
    payload_buffers: list[PayloadBuffer] = field(default_factory=list)
    cpu_calls: "RingCalls | None" = None

    @classmethod
    def from_buffers(cls, buffers: list[torch.Tensor], settings: Settings) -> Self:
        return cls(Rings(*buffers), Guard(buffers[0].device), settings)

    def set_payload(self, form: Form | None, payload_buffers: list[PayloadBuffer]) -> None:
        self.cpu_calls = None
        self.form = form
        self.payload_buffers = payload_buffers
        if form and self.settings.backend == "cpu" and all(buffer.is_in_numpy for buffer in payload_buffers):
            from .cpu_calls import RingCalls

            self.cpu_calls = RingCalls(self.rings, self.settings.dtype, self.settings.largest, form, payload_buffers)

    def new_buffer(self, rows: torch.Tensor) -> PayloadBuffer:
        buffer = PayloadBuffer(rows.flatten(0, 1), self.rings.count_payload_rows(), self.guard)
        buffer.tensor.zero_()
        return buffer


def _push(store: RingStore, priorities: torch.Tensor, mask: torch.Tensor | None, validate: bool) -> Indices:
    backend, dtype, largest = store.settings
    priorities = to_priorities(priorities, dtype, mask, validate)
    return kernels(backend).push_rows(store.rings, priorities, mask, largest=largest)


def _pop(
    store: RingStore, k: int, mask: torch.Tensor | None, bound: torch.Tensor | None, remove: bool, validate: bool
) -> tuple[torch.Tensor, Indices, torch.Tensor]:
    backend, dtype, largest = store.settings
    worst = None
    if bound is not None:
        worst, is_attainable = store.round_bound(bound, validate=validate)
        if is_attainable is not None:
            is_attainable = is_attainable.expand(len(store.rings.counts))
            mask = is_attainable.contiguous() if mask is None else mask & is_attainable
    return kernels(backend).pop_rows(store.rings, k, mask, worst, dtype, remove=remove, largest=largest)


def _prune(store: RingStore, bound: torch.Tensor, validate: bool) -> None:
    backend, _, largest = store.settings
    worst, is_attainable = store.round_bound(bound, validate=validate)
    if is_attainable is not None:
        for column in N_SORTED, SIDE_SIZE, SIZE:
            store.rings.counts[:, column].mul_(is_attainable)
    kernels(backend).prune_rows(store.rings, worst, largest=largest)


def _count(store: RingStore, column: int) -> torch.Tensor:
    return store.rings.counts[:, column].clone(memory_format=torch.contiguous_format)


def _clear(store: RingStore, mask: torch.Tensor | None) -> None:
    if mask is None:
        store.rings.counts.zero_()
    else:
        store.rings.counts.masked_fill_(mask[:, None], 0)


def _fake_push(buffers: list[torch.Tensor], settings: Settings, priorities: torch.Tensor, *_: object) -> torch.Tensor:
    return priorities.new_empty(priorities.shape, dtype=torch.int64)


def _fake_pop(buffers: list[torch.Tensor], settings: Settings, k: int, *_: object) -> _Triple:
    priorities, payload_indices, valid = new_popped(Rings(*buffers), k, settings.dtype)
    return priorities, payload_indices, valid


def _fake_count(buffers: list[torch.Tensor], settings: Settings, column: int) -> torch.Tensor:
    counts = Rings(*buffers).counts
    return counts.new_empty(counts.shape[0])


push = StoreOperator("push_rows", RingStore, _push, _fake_push)
pop = StoreOperator("pop_rows", RingStore, _pop, _fake_pop)
prune = StoreOperator("prune_rows", RingStore, _prune)
count = StoreOperator("count_rows", RingStore, _count, _fake_count, mutates=False)
clear = StoreOperator("clear_rows", RingStore, _clear)
