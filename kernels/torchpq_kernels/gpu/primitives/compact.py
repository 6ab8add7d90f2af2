"""Reduce-by-key with min, in one pass: a segmented scan in each tile, and decoupled look-back between tiles.

The method is that of Merrill and Garland, "Single-pass parallel prefix scan with decoupled look-back". A tile first
publishes its own aggregate, then combines those of earlier tiles back to the nearest one that has published an
inclusive prefix, and publishes its own. Tiles are handed out by ticket, so a program waits only for running ones.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from .codes import decode, largest, to_code
from .launch import LANES, Buffer, kernel
from .phases import TILE, even_share, load_volatile

# The standalone kernel has small programs, six to a multiprocessor, so that some can run while others look back.
_N_THREADS = tl.constexpr(128)
_MAX_REGISTERS = 80
_LONG_TILE = tl.constexpr(8 * _N_THREADS.value)

# A tile's descriptor packs a status, a number of runs and 32 bits of a code into one word, so that it needs no fence.
# The status is on top, so an atomic maximum advances it. A 64-bit code takes two such words, which count only once
# they agree on the status.
_NOT_READY = tl.constexpr(0)
_AGGREGATE = tl.constexpr(1)
_PREFIX = tl.constexpr(2)
_STATUS_BITS = tl.constexpr(2)
_STATUS = tl.constexpr(2**_STATUS_BITS.value - 1)
_STATUS_SHIFT = tl.constexpr(64 - _STATUS_BITS.value)
_HALF_BITS = tl.constexpr(32)
_N_RUNS = tl.constexpr(2 ** (_HALF_BITS.value - _STATUS_BITS.value) - 1)

# The layout of the zeroed `tile_states`.
_TICKETS = tl.constexpr(0)
_DESCRIPTORS = tl.constexpr(16)  # on another cache line


class KeyRuns(NamedTuple):
    """`n` sorted keys. With an `order`, the priority of `keys[i]` is `priorities[order[i]]`."""

    keys: Buffer
    priorities: Buffer
    order: Buffer | None
    n: tl.tensor
    keep_last: tl.tensor  # whether a run keeps its last priority, and not its best
    largest_first: tl.tensor


class Compacted(NamedTuple):
    keys: Buffer
    priorities: Buffer  # or their codes, if it holds integers
    size: Buffer


def new_tile_states(n: int, device: torch.device, tile: int = TILE.value) -> torch.Tensor:
    """Allocates uninitialised tile states for up to `n` keys."""
    return torch.empty(_DESCRIPTORS.value + 2 * (n // tile + 1), dtype=torch.int64, device=device)


@triton.jit
def clear_tile_states(tile_states: tl.tensor, n: tl.tensor, worker: tl.tensor) -> None:
    """Prepares for a `compact_runs` of up to `n` keys in a later phase."""
    lo, hi = even_share(2 * (n // TILE + 1) + _DESCRIPTORS, worker)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        tl.store(tile_states + i, 0, mask=i < hi)


@triton.jit
def _combine(n_runs: tl.tensor, code: tl.tensor, n_later: tl.tensor, later: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The scan's operator, on the runs that begin in a range and the least code of its last run."""
    return n_runs + n_later, tl.where(n_later > 0, later, tl.minimum(code, later))


@triton.jit
def _scan_runs(
    n_runs: tl.tensor, code: tl.tensor, N_THREADS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """An exclusive scan by `_combine`; and an inclusive one with a lane for each thread, which ends in the aggregate.

    Pairs of neighbours are combined first, until each thread has one item, because a scan across threads costs more.
    """
    SIZE: tl.constexpr = code.shape[0]
    if SIZE > N_THREADS:
        n_even, n_odd = tl.split(tl.reshape(n_runs, (SIZE // 2, 2)))
        even, odd = tl.split(tl.reshape(code, (SIZE // 2, 2)))
        n_in_pair, of_pair = _combine(n_even, even, n_odd, odd)
        n_before, before, n_through, through = _scan_runs(n_in_pair, of_pair, N_THREADS)
        n_before_odd, before_odd = _combine(n_before, before, n_even, even)
        n_before = tl.interleave(n_before, n_before_odd)
        before = tl.interleave(before, before_odd)
    else:
        n_through, through = tl.associative_scan((n_runs, code), 0, _combine)
        lane = tl.arange(0, SIZE)
        n_before = n_through - n_runs
        before = tl.where(lane > 0, tl.gather(through, tl.maximum(lane - 1, 0), 0), largest(code.dtype))
    return n_before, before, n_through, through


@triton.jit
def _publish(descriptors: tl.tensor, tile: tl.tensor, status: tl.tensor, n_runs: tl.tensor, code: tl.tensor) -> None:
    """Publishes the last lane's values."""
    N_WORDS: tl.constexpr = code.dtype.primitive_bitwidth // _HALF_BITS
    lane = tl.arange(0, code.shape[0])
    high = tl.cast(status, tl.uint64) << _STATUS_SHIFT | n_runs.to(tl.uint64) << _HALF_BITS
    for word in tl.static_range(N_WORDS):
        at = descriptors + tile * N_WORDS + word + 0 * lane
        half = (code >> word * _HALF_BITS).to(tl.uint32).to(tl.uint64)
        tl.atomic_max(at, high | half, mask=lane == code.shape[0] - 1, sem="relaxed")


@triton.jit
def _read(descriptors: tl.tensor, tile: tl.tensor, CODE: tl.constexpr) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The status, the number of runs and the code of each of these tiles. Before the first lies an empty prefix."""
    N_WORDS: tl.constexpr = CODE.primitive_bitwidth // _HALF_BITS
    word = load_volatile(descriptors + tile * N_WORDS, mask=tile >= 0, other=0)
    status = (word >> _STATUS_SHIFT).to(tl.int32)
    code = word.to(tl.uint32).to(CODE)
    if N_WORDS == 2:
        second = load_volatile(descriptors + tile * N_WORDS + 1, mask=tile >= 0, other=0)
        status = tl.where((second >> _STATUS_SHIFT).to(tl.int32) == status, status, _NOT_READY)
        code |= (second << _HALF_BITS).to(CODE)
    return tl.where(tile >= 0, status, _PREFIX), (word >> _HALF_BITS).to(tl.int32) & _N_RUNS, code


@triton.jit
def _sum_and_min(n: tl.tensor, code: tl.tensor, other_n: tl.tensor, other: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    return n + other_n, tl.minimum(code, other)


@triton.jit
def _look_back(
    descriptors: tl.tensor, tile: tl.tensor, CODE: tl.constexpr, WINDOW: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The exclusive prefix of a tile. Lane j looks j + 1 tiles back."""
    lane = tl.arange(0, WINDOW)
    n_runs = 0
    code = largest(CODE)
    end = tile
    while end > 0:
        status, n_earlier, earlier = _read(descriptors, end - 1 - lane, CODE)
        stops = tl.where(status == _AGGREGATE, WINDOW, lane) << _STATUS_BITS | status
        stop, last_head = tl.split(tl.min(tl.join(stops, tl.where(n_earlier > 0, lane, WINDOW)), 0))
        if stop & _STATUS != _NOT_READY:
            counts = lane <= stop >> _STATUS_BITS
            earlier = tl.where(counts & (lane <= last_head), earlier, largest(CODE))
            n_in_window, least = tl.reduce((tl.where(counts, n_earlier, 0), earlier), 0, _sum_and_min)
            n_runs, code = _combine(n_in_window, least, n_runs, code)
            end = tl.where(stop & _STATUS == _PREFIX, 0, end - WINDOW)
    return n_runs, code


@triton.jit
def _compact_tile(
    runs: KeyRuns, out: Compacted, tile_states: tl.tensor, tile: tl.tensor, SIZE: tl.constexpr, N_THREADS: tl.constexpr
) -> None:
    """Compacts one tile.

    The head of a run writes its key, and the priority of the run before it. Past the end, the last key repeats.
    """
    PRIORITY: tl.constexpr = out.priorities.dtype.element_ty
    descriptors = (tile_states + _DESCRIPTORS).to(tl.pointer_type(tl.uint64))
    last = runs.n - 1
    i = tl.minimum(tile * SIZE + tl.arange(0, SIZE), last)
    source = i if runs.order is None else tl.load(runs.order + i)
    key = tl.load(runs.keys + i)
    previous = tile * SIZE + tl.arange(0, SIZE) - 1
    is_head = (key != tl.load(runs.keys + tl.minimum(tl.maximum(previous, 0), last))) | (previous < 0)
    code = to_code(tl.load(runs.priorities + source), runs.largest_first)
    if runs.keep_last:
        code = tl.where((i < last) & (key == tl.load(runs.keys + tl.minimum(i + 1, last))), largest(code.dtype), code)
    n_runs, code, n_in_tile, last_code = _scan_runs(is_head.to(tl.int32), code, N_THREADS)
    _publish(descriptors, tile, _AGGREGATE, n_in_tile, last_code)
    n_before, carried = _look_back(descriptors, tile, code.dtype, N_THREADS)
    n_so_far, last_code = _combine(n_before, carried, n_in_tile, last_code)
    _publish(descriptors, tile, _PREFIX, n_so_far, last_code)
    position, code = _combine(n_before, carried, n_runs, code)
    tl.store(out.keys + position, key, mask=is_head)
    tl.store(out.priorities - 1 + position, decode(code, PRIORITY), mask=is_head & (position > 0))
    if last - tile * SIZE < SIZE:
        is_last = tl.arange(0, N_THREADS) == N_THREADS - 1
        tl.store(out.priorities - 1 + n_so_far, decode(last_code, PRIORITY), mask=is_last)
        tl.store(out.size + 0 * n_so_far, n_so_far, mask=is_last)


@triton.jit
def _take_ticket(tile_states: tl.tensor) -> tl.tensor:
    return tl.atomic_add(tile_states + _TICKETS, 1, sem="relaxed").to(tl.int32)


@triton.jit
def compact_runs(runs: KeyRuns, out: Compacted, tile_states: tl.tensor, worker: tl.tensor) -> None:
    """Does the worker's part of a phase. If there is a worker for each tile, its number serves as its ticket."""
    n_tiles = tl.cdiv(runs.n, TILE)
    tl.store(out.size, 0, mask=(n_tiles == 0) & (worker == 0))
    has_several = n_tiles > tl.num_programs(0)
    tile = _take_ticket(tile_states) if has_several else worker
    while tile < n_tiles:
        _compact_tile(runs, out, tile_states, tile, TILE, LANES)
        tile = _take_ticket(tile_states) if has_several else n_tiles


@kernel(_N_THREADS.value, _MAX_REGISTERS)
def compact_kernel(
    keys: tl.tensor, priorities: tl.tensor, n: tl.tensor, out: Compacted, tile_states: tl.tensor
) -> None:
    runs = KeyRuns(keys, priorities, None, n, keep_last=False, largest_first=0)
    _compact_tile(runs, out, tile_states, _take_ticket(tile_states), _LONG_TILE, _N_THREADS)


def compact_duplicates(keys: torch.Tensor, priorities: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    if not (n := len(keys)):
        return keys.clone(), priorities.clone()
    out = Compacted(keys.new_empty(n), priorities.new_empty(n), keys.new_empty(1, dtype=torch.int32))
    n_tiles = -(-n // _LONG_TILE.value)
    tile_states = new_tile_states(n, keys.device, _LONG_TILE.value).zero_()
    compact_kernel[n_tiles](keys, priorities, n, out, tile_states)
    n_runs = int(out.size)
    return out.keys[:n_runs], out.priorities[:n_runs]
