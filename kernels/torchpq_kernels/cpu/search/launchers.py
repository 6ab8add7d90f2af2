"""Hands a search's tensors to its kernels, as arrays."""

import numpy as np
import torch

from ...search_layout import Children, Entries, HashTable, Nodes, Parents, SearchKernels
from .entries import filter_stale, make_entries
from .states import insert_children


class _HostSearch:
    def __init__(self, counters: torch.Tensor, weight: float) -> None:
        self._counters = counters.numpy()
        self._views = self._counters, self._counters.view(np.float64)
        self._weight = weight

    def filter_stale(self, nodes: Nodes, taken: Entries, padding_link: int, out: Parents) -> None:
        known = nodes.words.numpy(), nodes.problems.numpy(), nodes.costs.numpy(), nodes.estimates.numpy()
        parents = tuple(column.numpy() for column in out)
        filter_stale(known, (taken.keys.numpy(), taken.f.numpy()), self._weight, padding_link, self._views, parents)

    def insert_children(self, nodes: Nodes, table: HashTable, parents: Parents, children: Children) -> torch.Tensor:
        move_costs = children.move_costs.numpy().astype(np.float64, copy=False)
        scratch = np.empty((3, move_costs.size + 1), np.int64)
        columns = nodes.words, nodes.problems, nodes.costs, nodes.move_costs, nodes.links
        insert_children(
            nodes=tuple(column.numpy() for column in columns),
            table=(table.slots.numpy(), table.n_nodes, table.hash_mask),
            parents=(parents.links.numpy(), parents.problems.numpy(), parents.costs.numpy()),
            children=(children.words.numpy().reshape(-1, nodes.words.shape[1]), move_costs),
            counters=self._counters,
            scratch=scratch,
        )
        return torch.from_numpy(scratch[0])

    def make_entries(self, nodes: Nodes, improved: torch.Tensor, n_improved: int, first_arrival: int) -> Entries:
        n = n_improved * nodes.estimates.shape[1]
        keys = np.empty(n, np.int64)
        f = np.empty(n, np.float64)
        known = nodes.problems.numpy(), nodes.costs.numpy(), nodes.estimates.numpy(), nodes.goals.numpy()
        make_entries(known, improved.numpy()[:n_improved], first_arrival, self._weight, self._views, (keys, f))
        return Entries(torch.from_numpy(keys), torch.from_numpy(f))


def prepare_search(counters: torch.Tensor, weight: float) -> SearchKernels:
    return _HostSearch(counters, weight)
