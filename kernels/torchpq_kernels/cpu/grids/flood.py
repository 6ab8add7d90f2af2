"""The watershed by priority-flood (Barnes, Lehman and Mulla, 2014), on the quickheap.

A cell's level is final as soon as a neighbour is expanded, so the heap needs no decrease-key. It holds only the cells
that rise above the water. Those at or below it go to a plain queue, and are expanded breadth-first.
"""

from typing import NamedTuple

import numpy as np
import torch

from ...graph import Grid
from ..heap.buckets import store
from ..heap.index_heap import new_entries, pack, unpack
from ..heap.levels import EXTRACTED, N_STORED, STATE_SIZE, distribute_pending, extract_top
from ..primitives.codes import MAX_CODE, decode, encode, padding
from ..primitives.native import Array, Pointer, cmov, data_ptr, inline, jit, prefetch
from ..shortest_paths.edges import RUN, WITHOUT_DIAGONALS
from .cells import Cells, as_cells, cells_for, row_in

# A cell has one word. Once it is expanded, the high half is its turn, which cells of equal level and hops share, and
# the low half is its root. Before that, the high half is one of two later turns, and the low half has its borders.
_HALF_BITS = 32
_LOW_HALF = 2**_HALF_BITS - 1
_UNSEEN = 2**31 - 1
_WAITING = _UNSEEN - 1  # in the heap or the queue; a wall waits for ever
_IS_MARKER = 2**8

# Cells leave the heap in batches, so that their neighbours can be prefetched. A new cell that comes before the end of
# the batch is inserted into it, as all are in a rising channel. That takes a shift, so a batch is a small share of the
# heap.
_MAX_BATCH = 64
_BATCH_CAPACITY = 2 * _MAX_BATCH
_ENTRIES_PER_EXTRACTED = 256
_AHEAD = 6


class _Flood(NamedTuple):
    cells: Cells
    words: Pointer
    levels: Array
    entries: Array
    state: Array
    queue: Pointer
    batch_codes: Pointer  # descending, and none is above a code in the heap
    batch_cells: Pointer


@inline
def _push(flood: _Flood, code: int, cell: int) -> None:
    state = data_ptr(flood.state)
    store(flood.entries, state[N_STORED], pack(flood.entries, code, cell))
    state[N_STORED] += 1


@inline
def _add(flood: _Flood, code: int, cell: int, n_batched: int) -> int:
    """Adds a cell that is above the water to the batch or to the heap. Returns the size of the batch."""
    if n_batched == _BATCH_CAPACITY:
        for i in range(n_batched):
            _push(flood, flood.batch_codes[i], flood.batch_cells[i])
        n_batched = 0
    if n_batched == 0 or code >= flood.batch_codes[0]:
        _push(flood, code, cell)
        return n_batched
    at = n_batched
    while flood.batch_codes[at - 1] < code:
        flood.batch_codes[at] = flood.batch_codes[at - 1]
        flood.batch_cells[at] = flood.batch_cells[at - 1]
        at -= 1
    flood.batch_codes[at] = code
    flood.batch_cells[at] = cell
    return n_batched + 1


@inline
def _prefetch_around(flood: _Flood, u: int) -> None:
    offsets = flood.cells.neighbour_offsets
    prefetch(data_ptr(flood.levels), u)
    for e in range(0, len(offsets), RUN if len(offsets) > WITHOUT_DIAGONALS else 1):
        prefetch(flood.words, u + data_ptr(offsets)[e])
        prefetch(data_ptr(flood.cells.weights), u + data_ptr(offsets)[e])


@inline
def _expand(flood: _Flood, u: int, level: int, turn: int, n_queued: int, n_batched: int) -> tuple[int, int]:
    """Settles a cell, and enqueues its unseen neighbours. Returns the queue's length, and the size of the batch."""
    cells = flood.cells
    own = flood.words[u]
    parent = MAX_CODE
    for e in range(len(cells.neighbour_offsets)):
        v = cmov(own & data_ptr(cells.exits)[e] == 0, u + data_ptr(cells.neighbour_offsets)[e], u)
        word = flood.words[v]
        parent = cmov(word >> _HALF_BITS < parent >> _HALF_BITS, word, parent)
        if word >> _HALF_BITS == _UNSEEN:
            flood.words[v] = word - (1 << _HALF_BITS)
            code = encode(data_ptr(cells.weights)[v])
            if code > level:
                n_batched = _add(flood, code, v, n_batched)
            else:
                flood.queue[n_queued] = v
                n_queued += 1
    flood.words[u] = turn << _HALF_BITS | cmov(own & _IS_MARKER != 0, u, parent & _LOW_HALF)
    data_ptr(flood.levels)[u] = decode(level, flood.levels)
    return n_queued, n_batched


@inline
def _drain(flood: _Flood, level: int, turn: int, n_queued: int, n_batched: int) -> tuple[int, int]:
    """Floods all that the queue leads to at this level. Returns the latest turn, and the size of the batch."""
    i = end_of_turn = 0
    while i < n_queued:
        if i == end_of_turn:
            turn += 1
            end_of_turn = n_queued
        if i + _AHEAD < n_queued:
            _prefetch_around(flood, flood.queue[i + _AHEAD])
        n_queued, n_batched = _expand(flood, int(flood.queue[i]), level, turn, n_queued, n_batched)
        i += 1
    return turn, n_batched


@inline
def _refill(flood: _Flood) -> int:
    """Extracts the next batch, and returns its size."""
    state = data_ptr(flood.state)
    distribute_pending(flood.entries, flood.state)
    n_wanted = min(state[N_STORED] // _ENTRIES_PER_EXTRACTED + 1, _MAX_BATCH)
    n = extract_top(flood.entries, flood.state, n_wanted, MAX_CODE, in_order=True)
    for i in range(n):
        code, cell = unpack(flood.entries, (state[EXTRACTED + 2 * i], state[EXTRACTED + 2 * i + 1]))
        flood.batch_codes[n - 1 - i] = code
        flood.batch_cells[n - 1 - i] = cell
        if i < _AHEAD:
            _prefetch_around(flood, cell)
    return n


@inline
def _run(flood: _Flood) -> None:
    """Floods one map.

    The queue is drained only when the heap has no cell left at the current level, since those have no hops.
    """
    level = -MAX_CODE - 1
    turn = 0
    n_queued = 0
    n_batched = 0
    while n_batched or n_queued or data_ptr(flood.state)[N_STORED]:
        if n_batched == 0:
            n_batched = _refill(flood)
        if n_queued and (n_batched == 0 or flood.batch_codes[n_batched - 1] > level):
            turn, n_batched = _drain(flood, level, turn, n_queued, n_batched)
            n_queued = 0
        else:
            n_batched -= 1
            if n_batched >= _AHEAD:
                _prefetch_around(flood, flood.batch_cells[n_batched - _AHEAD])
            turn += flood.batch_codes[n_batched] > level
            level = flood.batch_codes[n_batched]
            n_queued, n_batched = _expand(flood, flood.batch_cells[n_batched], level, turn, n_queued, n_batched)


@inline
def _start(flood: _Flood, markers: Array, mask: Array) -> None:
    flood.state[:] = 0
    for v in range(len(markers)):
        is_open = len(mask) == 0 or mask[v]
        flood.words[v] = cmov(is_open, np.int64(_UNSEEN), _WAITING) << _HALF_BITS | data_ptr(flood.cells.borders)[v]
        if is_open and data_ptr(markers)[v] != 0:
            flood.words[v] += _IS_MARKER - (1 << _HALF_BITS)
            _push(flood, encode(data_ptr(flood.cells.weights)[v]), v)


@jit
def _flood_rows(
    cells: Cells, markers: Array, mask: Array, levels: Array, labels: Array, scratch: tuple[Array, ...]
) -> None:
    """Floods each map. The cells' words live in `labels` until the end."""
    entries, state, queue, batch = scratch
    pointers = data_ptr(queue), data_ptr(batch[0]), data_ptr(batch[1])
    for row in range(len(labels)):
        flood = _Flood(cells_for(cells, row), data_ptr(labels[row]), levels[row], entries, state, *pointers)
        _start(flood, markers[row], mask[row_in(mask, row)])
        _run(flood)
        for v in range(labels.shape[1]):
            word = flood.words[v]
            if word >> _HALF_BITS < _WAITING:
                flood.words[v] = data_ptr(markers[row])[word & _LOW_HALF]
            else:
                flood.words[v] = 0
                levels[row, v] = padding(levels)


def find_basins(
    grid: Grid, markers: torch.Tensor, mask: torch.Tensor, levels: torch.Tensor, labels: torch.Tensor
) -> None:
    n_cells = labels.shape[1]
    entries = new_entries(n_cells, levels.itemsize)
    queue = np.empty(n_cells, np.int32)
    scratch = entries, np.empty(STATE_SIZE, np.int64), queue, np.empty((2, _BATCH_CAPACITY), np.int64)
    _flood_rows(as_cells(grid), markers.numpy(), mask.numpy(), levels.numpy(), labels.numpy(), scratch)
