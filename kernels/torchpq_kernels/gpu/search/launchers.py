"""The host's side of a search's kernels. It keeps their scratch, because a step's time is mostly the host's."""

import torch

from ...search_layout import Children, Entries, HashTable, Nodes, Parents, SearchKernels
from ..primitives.codes import float_bits
from ..primitives.launch import cached_launcher
from ..primitives.phases import N_PARTIALS, TILE, count_resident, count_workers, new_grid_barrier
from .entries import entries_kernel, filter_stale_kernel
from .states import InsertScratch, insert_children_kernel


class _DeviceSearch:
    def __init__(self, counters: torch.Tensor, weight: float) -> None:
        self._counters = counters
        self._weight_bits = float_bits(weight)
        self._device = counters.device
        self._max_workers = count_resident()
        self._grid_barrier = new_grid_barrier(self._device)
        self._counts = counters.new_empty(N_PARTIALS.value, dtype=torch.int32)
        self._no_floats = counters.new_empty(0, dtype=torch.float64)
        self._scratch = self._new_scratch(0)
        self._launch_filter = cached_launcher(filter_stale_kernel, self._device)
        self._launch_entries = cached_launcher(entries_kernel, self._device)

    def _new_scratch(self, n: int) -> InsertScratch:
        return InsertScratch(
            slot_indices=self._counters.new_empty(n),
            marks=self._counters.new_empty(n, dtype=torch.int8),
            counts=self._counts,
            improved=self._counters.new_empty(n),
        )

    def filter_stale(self, nodes: Nodes, taken: Entries, padding_link: int, out: Parents) -> None:
        n = taken.f.shape[0]
        self._launch_filter(
            count_workers(n, max_workers=self._max_workers),
            nodes=nodes,
            taken=taken,
            n=n,
            n_moves=nodes.estimates.shape[1],
            width=nodes.words.shape[1],
            weight_bits=self._weight_bits,
            padding_link=padding_link,
            counters=self._counters,
            out=out,
            counts=self._counts,
            grid_barrier=self._grid_barrier,
        )

    def insert_children(self, nodes: Nodes, table: HashTable, parents: Parents, children: Children) -> torch.Tensor:
        n_parents, n_actions = children.move_costs.shape
        n = n_parents * n_actions
        if n > self._scratch.improved.shape[0]:
            self._scratch = self._new_scratch(n)
        cached_launcher(insert_children_kernel, self._device, children.move_costs.dtype)(
            count_workers(n, max_workers=self._max_workers),
            nodes=nodes,
            slots=table.slots,
            parents=parents,
            child_words=children.words,
            child_move_costs=children.move_costs,
            n_children=n,
            n_slots=table.slots.shape[0],
            n_nodes=table.n_nodes,
            width=nodes.words.shape[1],
            n_actions=n_actions,
            hash_mask=table.hash_mask,
            scratch=self._scratch,
            counters=self._counters,
            grid_barrier=self._grid_barrier,
        )
        return self._scratch.improved

    def make_entries(self, nodes: Nodes, improved: torch.Tensor, n_improved: int, first_arrival: int) -> Entries:
        n_moves = nodes.estimates.shape[1]
        n = n_improved * n_moves
        out = Entries(improved.new_empty(n), self._no_floats.new_empty(n))
        self._launch_entries(
            -(-n // TILE.value),
            nodes=nodes,
            improved=improved,
            n=n,
            n_moves=n_moves,
            first_arrival=first_arrival,
            weight_bits=self._weight_bits,
            counters=self._counters,
            out=out,
        )
        return out


def prepare_search(counters: torch.Tensor, weight: float) -> SearchKernels:
    return _DeviceSearch(counters, weight)
