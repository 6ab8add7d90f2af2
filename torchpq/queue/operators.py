"""A `BatchedQueue`'s kernels, and their form as `torch.library` operators, which `torch.compile` can trace.

Each takes the rings, and the ticket of `Guard.take_turn`.
"""

import torch

from torchpq_kernels.rings import N_SORTED, SIDE_SIZE, SIZE, Rings, new_popped

from .._core.backend import kernels, launching_on
from .._core.inputs import check_not_nan, to_int64, to_priorities
from .._core.operators import register, register_checking, returns_nothing

_Triple = tuple[torch.Tensor, torch.Tensor, torch.Tensor]


def push_rows(
    rings: list[torch.Tensor],
    ticket: torch.Tensor | None,
    priorities: torch.Tensor,
    mask: torch.Tensor | None,
    dtype: torch.dtype,
    largest: bool,
    backend: str,
    validate: bool,
) -> torch.Tensor:
    mask = None if mask is None else mask.contiguous()
    priorities = to_priorities(priorities, dtype, mask, validate).contiguous()
    with launching_on(priorities.device):
        return kernels(backend).push_rows(Rings(*rings), priorities, mask, largest=largest)


def pop_rows(
    rings: list[torch.Tensor],
    ticket: torch.Tensor | None,
    k: int,
    mask: torch.Tensor | None,
    remove: bool,
    dtype: torch.dtype,
    largest: bool,
    backend: str,
) -> _Triple:
    mask = None if mask is None else mask.contiguous()
    with launching_on(rings[0].device):
        out = kernels(backend).pop_rows(Rings(*rings), k, mask, dtype, remove=remove, largest=largest)
    return out.priorities, out.places, out.valid


def _as_whole_bounds(bounds: torch.Tensor, dtype: torch.dtype, largest: bool) -> tuple[torch.Tensor, torch.Tensor]:
    """The worst priority of an integer dtype that each bound lets stay, and where it lets none stay."""
    limits = torch.iinfo(dtype)
    if bounds.is_floating_point():
        worst = -torch.inf if largest else torch.inf
        bounds = bounds.double().nan_to_num(worst, torch.inf, -torch.inf)
        bounds = bounds.ceil() if largest else bounds.floor()
        is_above = bounds >= float(limits.max + 1)
    else:
        bounds = to_int64(bounds, "bound")
        is_above = bounds > limits.max
    is_below = bounds < limits.min
    whole = bounds.to(dtype).masked_fill(is_above, limits.max).masked_fill(is_below, limits.min)
    return whole, is_above if largest else is_below


def prune_rows(
    rings: list[torch.Tensor],
    ticket: torch.Tensor | None,
    bounds: torch.Tensor,
    dtype: torch.dtype,
    largest: bool,
    backend: str,
    validate: bool,
) -> None:
    with launching_on(bounds.device):
        if dtype.is_floating_point or bounds.dtype == dtype:
            bounds = bounds.to(dtype)
            if validate:
                check_not_nan(bounds, "bound")
        else:
            if validate:
                check_not_nan(bounds.double(), "bound")
            bounds, is_emptied = _as_whole_bounds(bounds, dtype, largest)
            for column in N_SORTED, SIDE_SIZE, SIZE:
                Rings(*rings).counts[:, column].masked_fill_(is_emptied, 0)
        kernels(backend).prune_rows(Rings(*rings), bounds.contiguous(), largest=largest)


def count_rows(rings: list[torch.Tensor], ticket: torch.Tensor | None, column: int) -> torch.Tensor:
    return Rings(*rings).counts[:, column].clone(memory_format=torch.contiguous_format)


def clear_rows(rings: list[torch.Tensor], ticket: torch.Tensor | None, mask: torch.Tensor | None) -> None:
    counts = Rings(*rings).counts
    if mask is None:
        counts.zero_()
    else:
        counts.masked_fill_(mask[:, None], 0)


def _fake_push(rings: list[torch.Tensor], ticket: object, priorities: torch.Tensor, *_: object) -> torch.Tensor:
    return priorities.new_empty(priorities.shape, dtype=torch.int64)


def _fake_pop(
    rings: list[torch.Tensor], ticket: object, k: int, mask: object, remove: bool, dtype: torch.dtype, *_: object
) -> _Triple:
    out = new_popped(Rings(*rings), k, dtype)
    return out.priorities, out.places, out.valid


register_checking("push_rows", push_rows, _fake_push, mutates=("rings",))
register("pop_rows", pop_rows, _fake_pop, mutates=("rings",))
register_checking("prune_rows", prune_rows, returns_nothing, mutates=("rings",))
register("count_rows", count_rows, count_rows)
register("clear_rows", clear_rows, returns_nothing, mutates=("rings",))
