"""An indexed 4-ary heap with decrease-key, for Dijkstra's algorithm.

The low 32 bits of an item are its index into `positions`. If `break_ties` is true, equal labels leave in ascending
order of their items. Callers pass a constant for it, so that the comparison is compiled out where it is not needed.
"""

from typing import NamedTuple

from ..primitives.native import Number, Pointer, cmov, inline, prefetch

ABSENT = -1  # as a position
INDEX_BITS = 32
INDEX_MASK = 2**INDEX_BITS - 1
_ARITY = 4


class DaryHeap(NamedTuple):
    items: Pointer
    labels: Pointer  # copies of the items' distances, so that comparing siblings takes one cache miss
    positions: Pointer


@inline
def _store(heap: DaryHeap, position: int, item: int, label: Number) -> None:
    heap.items[position] = item
    heap.labels[position] = label
    heap.positions[item & INDEX_MASK] = position


@inline
def _precedes(label: Number, item: int, other_label: Number, other_item: int, break_ties: bool) -> bool:
    return (label < other_label) | (break_ties & (label == other_label) & (item < other_item))


@inline
def sift_up(heap: DaryHeap, position: int, item: int, label: Number, break_ties: bool) -> None:
    """Inserts an item at the heap's end, or lowers the label of the one at `position`."""
    while position > 0:
        parent = (position - 1) // _ARITY
        if not _precedes(label, item, heap.labels[parent], heap.items[parent], break_ties):
            break
        _store(heap, position, heap.items[parent], heap.labels[parent])
        position = parent
    _store(heap, position, item, label)


@inline
def remove_top(heap: DaryHeap, n_left: int, break_ties: bool) -> None:
    """Sifts the last item down from the top."""
    item = heap.items[n_left]
    label = heap.labels[n_left]
    position = 0
    while _ARITY * position + 1 < n_left:
        first = _ARITY * position + 1
        prefetch(heap.items, first)
        for child in range(first, first + _ARITY):
            prefetch(heap.labels, _ARITY * child + _ARITY)
        best = first
        best_label = heap.labels[first]
        best_item = heap.items[first]
        for child in range(first + 1, min(first + _ARITY, n_left)):
            is_better = _precedes(heap.labels[child], heap.items[child], best_label, best_item, break_ties)
            best = cmov(is_better, child, best)
            best_item = cmov(is_better, heap.items[child], best_item)
            best_label = min(heap.labels[child], best_label)
        if not _precedes(best_label, best_item, label, item, break_ties):
            break
        _store(heap, position, heap.items[best], best_label)
        position = best
    _store(heap, position, item, label)
