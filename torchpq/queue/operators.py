"""A `BatchedQueue`'s kernels, and their form as `torch.library` operators, which `torch.compile` can trace."""

import torch

from torchpq_kernels.rings import Rings, new_popped

from .._core.backend import kernels, launching_on
from .._core.inputs import to_priorities
from .._core.operators import register

_Triple = tuple[torch.Tensor, torch.Tensor, torch.Tensor]


def push_rows(
    rings: list[torch.Tensor],
    priorities: torch.Tensor,
    mask: torch.Tensor | None,
    dtype: torch.dtype,
    largest: bool,
    validate: bool,
    backend: str,
) -> torch.Tensor:
    mask = None if mask is None else mask.contiguous()
    priorities = to_priorities(priorities, dtype, mask, validate).contiguous()
    with launching_on(priorities.device):
        return kernels(backend).push_rows(Rings(*rings), priorities, mask, largest=largest)


def pop_rows(
    rings: list[torch.Tensor], k: int, remove: bool, dtype: torch.dtype, largest: bool, backend: str
) -> _Triple:
    out = new_popped(Rings(*rings), k, dtype)
    with launching_on(out.valid.device):
        kernels(backend).pop_rows(Rings(*rings), out, remove=remove, largest=largest)
    return out.priorities, out.places, out.valid


def _fake_push(rings: list[torch.Tensor], priorities: torch.Tensor, *_: object) -> torch.Tensor:
    return priorities.new_empty(priorities.shape, dtype=torch.int64)


def _fake_pop(rings: list[torch.Tensor], k: int, remove: bool, dtype: torch.dtype, *_: object) -> _Triple:
    out = new_popped(Rings(*rings), k, dtype)
    return out.priorities, out.places, out.valid


register("push_rows", push_rows, _fake_push, mutates=("rings",))
register("pop_rows", pop_rows, _fake_pop, mutates=("rings",))
