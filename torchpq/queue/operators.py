"""A `BatchedQueue`'s store, and the operations on it. Each changes priorities and payloads together."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch

from torchpq_kernels.queue_layout import DROPPED, SIZE, Offers, Rings
from torchpq_kernels.tensors import worst_value

from .._core.backend import kernels
from .._core.guard import Guard
from .._core.inputs import check_range
from .._core.priorities import Converter, check_not_nan
from .._core.store import Store, StoreOperator
from .._core.streams import refuse_to_validate
from .payload_store import PayloadStore

_Pair = tuple[torch.Tensor, torch.Tensor]
_N_RINGS = len(Rings._fields)  # a store's buffers are these, and then the payload's tensors
_HALF_PRECISION = (torch.float16, torch.bfloat16)


class QueueSettings(NamedTuple):
    backend: str
    dtype: torch.dtype
    largest: bool


@dataclass(eq=False)
class RingStore(Store):
    settings_type = QueueSettings
    rings: Rings
    payloads: PayloadStore
    guard: Guard
    settings: QueueSettings

    @classmethod
    def from_buffers(cls, buffers: list[torch.Tensor], settings: QueueSettings) -> Self:
        payloads = PayloadStore(None, buffers[_N_RINGS:], settings.backend)
        store = cls(Rings(*buffers[:_N_RINGS]), payloads, Guard(buffers[0].device), settings)
        store.converter = Converter(settings.dtype)
        return store


def _check_offers(store: RingStore, offers: Offers) -> None:
    priorities, mask, index = offers
    if index is None:
        return check_not_nan(priorities, "priorities", mask)
    mask = None if mask is None else mask[0]
    check_not_nan(priorities[0], "priorities", mask)
    check_range(index, "index", mask, num_queues=len(store.rings.counts))


def _push(
    store: RingStore,
    priorities: torch.Tensor,
    mask: torch.Tensor | None,
    index: torch.Tensor | None,
    payload: list[torch.Tensor],
    is_decimal: bool,
    validate: bool,
) -> None:
    """Checks and applies a push. The arguments are those of `Offers`, and the rows of each `Move`."""
    backend, dtype, largest = store.settings
    given = priorities.dtype
    if given is not dtype and not (given in _HALF_PRECISION and dtype.is_floating_point and index is None):
        priorities = store.converter.convert(priorities, mask, is_decimal=is_decimal, validate=validate)
    if not priorities.numel():
        return
    offers = Offers(priorities, mask, None if index is None else index.contiguous())
    push = kernels(backend).prepare_push(store.rings, offers, store.payloads.list_moves(payload), largest=largest)
    if validate and (dtype.is_floating_point or index is not None):
        refuse_to_validate(priorities)
        if push.may_have_faults():
            _check_offers(store, offers)
    store.guard.complete(push.apply, push.finish)


def _apply_bound(
    store: RingStore, bound: torch.Tensor, mask: torch.Tensor | None, validate: bool
) -> tuple[torch.Tensor | None, torch.Tensor]:
    """The mask without the queues that no priority could be within the bound of, and the bound in their dtype."""
    worst, is_attainable = store.round_bound(bound, validate=validate)
    if is_attainable is None:
        return mask, worst
    is_attainable = is_attainable.expand(len(store.rings.counts))
    return is_attainable.contiguous() if mask is None else mask & is_attainable, worst


def _pop(
    store: RingStore,
    k: int,
    mask: torch.Tensor | None,
    bound: torch.Tensor | None,
    remove: bool,
    out: list[torch.Tensor],
    validate: bool,
) -> _Pair:
    """Returns the priorities and which of them are valid, and fills `out` with the payload's tensors."""
    backend, _, largest = store.settings
    if bound is not None:
        mask, bound = _apply_bound(store, bound, mask, validate)
    priorities, indices, valid = kernels(backend).pop_rows(store.rings, k, mask, bound, remove=remove, largest=largest)
    store.payloads.gather(indices, out)
    return priorities, valid


def _prune(store: RingStore, bound: torch.Tensor, validate: bool) -> None:
    backend, _, largest = store.settings
    kernels(backend).prune_rows(store.rings, *_apply_bound(store, bound, None, validate), largest=largest)


def _count(store: RingStore, dropped: bool) -> torch.Tensor:
    return store.rings.counts[:, DROPPED if dropped else SIZE].clone(memory_format=torch.contiguous_format)


def _threshold(store: RingStore) -> torch.Tensor:
    _, dtype, largest = store.settings
    rings = store.rings
    return rings.worst.masked_fill(rings.counts[:, SIZE] < rings.codes.shape[1], worst_value(dtype, largest=largest))


def _clear(store: RingStore, mask: torch.Tensor | None) -> None:
    if mask is None:
        store.rings.counts.zero_()
    else:
        store.rings.counts.masked_fill_(mask[:, None], 0)


def _fake_pop(buffers: list[torch.Tensor], settings: QueueSettings, k: int, *_: object) -> _Pair:
    worst = Rings(*buffers[:_N_RINGS]).worst
    return worst.new_empty(worst.shape[0], k), worst.new_empty(worst.shape[0], k, dtype=torch.bool)


def _fake_count(buffers: list[torch.Tensor], settings: QueueSettings, dropped: bool) -> torch.Tensor:
    return torch.empty_like(_fake_threshold(buffers, settings), dtype=torch.int64)


def _fake_threshold(buffers: list[torch.Tensor], settings: QueueSettings) -> torch.Tensor:
    return torch.empty_like(Rings(*buffers[:_N_RINGS]).worst)


push = StoreOperator("push_rows", RingStore, _push, takes_strides=True)
pop = StoreOperator("pop_rows", RingStore, _pop, _fake_pop)
prune = StoreOperator("prune_rows", RingStore, _prune)
count = StoreOperator("count_rows", RingStore, _count, _fake_count, mutates=False)
threshold = StoreOperator("threshold_rows", RingStore, _threshold, _fake_threshold, mutates=False)
clear = StoreOperator("clear_rows", RingStore, _clear)
