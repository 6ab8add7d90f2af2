"""The host's side of a top level that is so short that each operation on it takes one phase."""

from collections.abc import Sequence

import torch

from ... import gpu_policy
from ...tensors import Bound
from ..primitives.launch import cached_launcher
from ..primitives.phases import TILE
from ..primitives.sample_sort import new_sort_buffers
from .level import BucketLimits, Level
from .merge_select import MergeScratch
from .operations import Extracted
from .short_extract import short_extract_kernel
from .short_update import MOVED, ROWS, short_update_kernel
from .signals import MAX_SHORT, Signals, new_signals

_SIGNALS_PER_BUCKET = 16  # a smaller mean bucket of an extraction would save nothing


def is_short(buckets: Sequence[BucketLimits]) -> bool:
    """Whether the top level of a heap with these buckets is a `ShortLevel`."""
    return bool(buckets) and buckets[0].capacity <= min(gpu_policy.MAX_SHORT_LEVEL, MAX_SHORT)


def _with_kinds(signals: Signals, kinds: torch.Tensor) -> Signals:
    return Signals(signals.keys, signals.codes, kinds, signals.header)


class ShortLevel(Level):
    """An operation reads one buffer and writes another, and leaves gaps. So it must lie above a level that drops them.

    By default the two buffers swap after each operation. A capturable heap cannot do that on the host, so it sets
    `is_copied`, and copies `signals` to `spare` before each operation.
    """

    def __init__(
        self,
        signals: Signals,
        grid_barrier: torch.Tensor,
        dtype: torch.dtype,
        *,
        largest: bool,
        is_copied: bool = False,
    ) -> None:
        super().__init__(signals, grid_barrier, dtype, largest=largest)
        self.spare = new_signals(self.capacity, self._codes, self._device)
        self._buckets = new_sort_buffers(self.capacity, torch.int64, self._device)
        self._is_copied = is_copied
        self._launch_short_update = cached_launcher(short_update_kernel, self._device, dtype)
        self._launch_short_extract = cached_launcher(short_extract_kernel, self._device, dtype)

    def _source_and_target(self) -> tuple[Signals, Signals]:
        return (self.spare, self.signals) if self._is_copied else (self.signals, self.spare)

    def _commit(self, signals: Signals, spare: Signals) -> None:
        """Makes the operation take effect, unless it has written to `self.signals` itself."""
        if not self._is_copied:
            self.signals, self.spare = signals, spare

    def update(
        self, kind: int, keys: torch.Tensor, priorities: torch.Tensor | None, mask: torch.Tensor | None, num_keys: int
    ) -> None:
        n = keys.shape[0]
        source, target = self._source_and_target()
        n_placing = -(-n // ROWS.value) or 1
        self._launch_short_update(
            n_placing + self._size_hint // MOVED.value + 1,
            keys=keys,
            priorities=self._readable(priorities, keys),
            mask=self._no_mask if mask is None else mask,
            masked=int(mask is not None),
            n=n,
            kind=kind,
            num_keys=num_keys,
            largest_first=self._largest_first,
            n_placing=n_placing,
            level=source,
            out=target,
        )
        self._commit(target, source)

    def concatenate(self, keys: torch.Tensor | int, priorities: torch.Tensor) -> None:
        source, target = self._source_and_target()
        _, partials, histograms = self._merge_scratch(0)
        scratch = MergeScratch(target, partials, histograms)
        self._concatenate(-(-self.capacity // TILE.value), keys, priorities, source, scratch, packs=False)
        self._commit(target, source)

    def extract(self, k: int, bound: Bound | None, *, remove: bool) -> Extracted:
        source, target = self._source_and_target()
        rows = self._new_rows(k)
        worst, is_attainable = bound or (None, None)
        self._launch_short_extract(
            min(self._size_hint // _SIGNALS_PER_BUCKET + 1, self._max_workers),
            level=source,
            k=k,
            bound=rows.priorities if worst is None else worst,
            bounded=int(worst is not None),
            is_attainable=self._no_mask if is_attainable is None else is_attainable,
            may_be_unattainable=int(is_attainable is not None),
            remove=int(remove),
            largest_first=self._largest_first,
            rows=rows,
            new_kinds=target.kinds,
            scratch=self._buckets,
        )
        if remove:
            self._commit(_with_kinds(source, target.kinds), _with_kinds(target, source.kinds))
        return rows
