"""The paper's parDijkstra on the heap's top level: extract the nearest vertices, relax their edges, bulk-update.

One launch runs round after round, until the level needs a Resolve. A round skips what it does not need. The extracted
vertices are not sorted, extracting a single one takes no selection, and if a single vertex's edges are sorted by head,
they are the update batch as they stand.
"""

import functools
from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ... import gpu_policy
from ...graph import Csr, RoundPlan
from ...tensors import code_dtype
from ..heap.level import Level
from ..heap.merge_select import (
    MergeScratch,
    classify,
    count_entries,
    count_wanted,
    find_range,
    merge_signals,
    new_scratch,
    pack,
)
from ..heap.signals import GAP, HAS_DEEPER, LOWER, SIZE, Signals, extracted, load_signals, new_signals, store_signals
from ..primitives.codes import largest
from ..primitives.launch import CachedLauncher, count_multiprocessors, kernel, work_budget
from ..primitives.phases import DONE, TILE, advance, append_few, count_workers, enter, even_share, leave
from ..primitives.radix_select import MAX_PASSES, CodeRange, clear_histogram
from ..primitives.sample_sort import SortBuffers, SortInput, count_sorters, new_sort_buffers, sort_pass
from .relax import (
    BLOCK_VERTICES,
    Edges,
    Frontier,
    SearchLabels,
    as_edges,
    edge_range,
    load_edge_ranges,
    relax,
    relax_edges,
)

# The stages.
_BEGIN = tl.constexpr(1)  # sets the limits of this launch
_MERGE = tl.constexpr(2)  # merges the last round's batch into the level
_RELAX = tl.constexpr(3)  # relaxes the edges of the extracted vertices
_RELAX_ROW = tl.constexpr(4)  # relaxes those of a single vertex, straight into the batch
_LABEL = tl.constexpr(5)  # makes the batch from the sorted improved vertices
_SELECT = tl.constexpr(6)  # plus the number of the pass
_SORT = tl.constexpr(_SELECT.value + MAX_PASSES.value + 1)  # plus the number of the pass

# The words of `counts`.
_ROUND = tl.constexpr(0)  # the rounds so far
_FINISHED = tl.constexpr(1)  # whether the heap has no entry within the cutoff
_LAST_ROUND = tl.constexpr(2)  # of this launch
_MAX_SIGNALS = tl.constexpr(3)  # that the level may hold before its next Resolve
_N_EXTRACTED = tl.constexpr(4)  # in this round, as are the next two
_N_TIED = tl.constexpr(5)  # the entries tied at the limit that have competed for extraction
_N_IMPROVED = tl.constexpr(6)
_N_COUNTS = tl.constexpr(7)

_BATCHES_PER_MERGE = 6  # a round merges one batch with the top level, which holds up to five
_PASSES_PER_ROUND = 4  # passes over the level, each costing about one edge relaxation per signal


class DijkstraBuffers(NamedTuple):
    labels: torch.Tensor  # [N]: the codes of the distances
    bound: torch.Tensor  # [1]: the code of the cutoff
    stamps: torch.Tensor  # [N]: the round in which each vertex last improved
    vertices: torch.Tensor  # those extracted in this round
    codes: torch.Tensor  # and their labels
    improved: torch.Tensor  # the vertices that got a better label in this round
    counts: torch.Tensor


@triton.jit
def _begin(counts: tl.tensor, level: Signals, batch: Signals, k: tl.tensor, allowance: tl.tuple) -> None:
    """Sets this launch's limits. A level that holds the whole heap needs no Resolve until it is full."""
    width, capacity, n_rounds = allowance
    has_deeper = tl.load(level.header + HAS_DEEPER) != 0
    n_rounds = tl.where(has_deeper, tl.minimum(n_rounds, width // k), n_rounds)
    tl.store(counts + _LAST_ROUND, tl.load(counts + _ROUND) + n_rounds)
    tl.store(counts + _MAX_SIGNALS, tl.where(has_deeper, tl.load(level.header + SIZE) + width, capacity))
    tl.store(batch.header + SIZE, 0)


@triton.jit
def _extract(
    level: Signals, lo: tl.tensor, hi: tl.tensor, code_range: CodeRange, n_tied: tl.tensor, search: DijkstraBuffers
) -> None:
    """Extracts the entries of `level[lo:hi]` below the range; and of those within it, `n_tied` over all workers."""
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        key, code, kind = load_signals(level, i, i < hi)
        taken, tied = classify(code, kind, code_range)
        if n_tied < code_range.n_within:
            tied &= append_few(search.counts + _N_TIED, tied) < n_tied
        taken |= tied
        position = append_few(search.counts + _N_EXTRACTED, taken)
        tl.store(search.vertices + position, key, mask=taken)
        tl.store(search.codes + position, code, mask=taken)
        tl.store(level.kinds + i, extracted(kind), mask=taken)


@triton.jit
def _select(
    level: Signals,
    scratch: MergeScratch,
    search: DijkstraBuffers,
    sizes: tl.tuple,
    n_passes: tl.tensor,
    worker: tl.tensor,
) -> tl.tensor:
    """Runs one pass of selecting the `k` smallest merged entries.

    The last pass writes the level back, and extracts them.
    """
    k, max_improved, rows_ascend = sizes
    fits = tl.load(scratch.merged.header + SIZE) <= tl.load(search.counts + _MAX_SIGNALS) - max_improved
    allowed = fits & (tl.load(search.counts + _ROUND) < tl.load(search.counts + _LAST_ROUND))
    code_range = find_range(scratch, k, n_passes)
    n_tied = count_wanted(code_range, k, k)
    is_within_cutoff = (n_passes > 0) | (code_range.lo <= tl.load(search.bound))  # at first, `lo` is the minimum
    has_work = (code_range.n_within > 0) & is_within_cutoff
    next_stage = DONE
    if allowed & has_work & (n_tied < 0):
        count_entries(scratch, code_range, n_passes, worker)
        next_stage = _SELECT + n_passes + 1
    else:
        lo, hi = pack(scratch, level, worker)
        if allowed & has_work:
            tl.debug_barrier()
            _extract(level, lo, hi, code_range, n_tied, search)
            next_stage = tl.where(rows_ascend != 0, _RELAX_ROW, _RELAX)
        elif worker == 0:
            tl.store(search.counts + _FINISHED, allowed.to(tl.int32))
    return next_stage


@triton.jit
def _relax_row(edges: Edges, search: DijkstraBuffers, batch: Signals, worker: tl.tensor) -> None:
    """Makes the extracted vertex's edges the batch, with a gap for each that improves nothing."""
    u = tl.load(search.vertices)
    label = tl.load(search.codes)
    bound = tl.load(search.bound)
    first, degree = edge_range(edges, u, active=True)
    lo, hi = even_share(degree, worker)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        v, candidate = relax_edges(edges, SearchLabels(search.labels, None, bound), u, label, first + i, i < hi)
        store_signals(batch, i, v, candidate, tl.where(candidate < largest(candidate.dtype), LOWER, GAP), i < hi)
    if worker == 0:
        tl.store(batch.header + SIZE, degree)
        tl.atomic_add(search.counts + _ROUND, 1, sem="relaxed")


@triton.jit
def _relax_all(edges: Edges, search: DijkstraBuffers, worker: tl.tensor) -> None:
    """Relaxes the edges of the extracted vertices.

    If there are more workers than tiles, several share a tile of vertices, and each takes a slice of their edges.
    """
    n = tl.load(search.counts + _N_EXTRACTED)
    bound = tl.load(search.bound)
    n_workers = tl.num_programs(0)
    stamp = tl.load(search.counts + _ROUND) + 1
    improved = Frontier(search.improved, search.counts + _N_IMPROVED, search.stamps, stamp)
    n_tiles = tl.cdiv(n, BLOCK_VERTICES)
    n_parts = tl.maximum(n_workers // n_tiles, 1)
    for task in range(worker, n_tiles * n_parts, n_workers):
        i = task // n_parts * BLOCK_VERTICES + tl.arange(0, BLOCK_VERTICES)
        u = tl.load(search.vertices + i, mask=i < n, other=0)
        label = tl.load(search.codes + i, mask=i < n, other=0)
        rows = load_edge_ranges(edges, u, label, i < n, task % n_parts, n_parts)
        relax(edges, SearchLabels(search.labels, None, bound), rows, improved)


@triton.jit
def _label(search: DijkstraBuffers, sort_buffers: SortBuffers, batch: Signals, worker: tl.tensor) -> None:
    """Makes the improved vertices, now sorted, the batch."""
    n = tl.load(search.counts + _N_IMPROVED)
    lo, hi = even_share(n, worker)
    for start in range(lo, hi, TILE):
        i = start + tl.arange(0, TILE)
        v = tl.load(sort_buffers.codes + i, mask=i < hi, other=0)
        store_signals(batch, i, v, tl.load(search.labels + v, mask=i < hi, other=0), LOWER, i < hi)
    if worker == 0:
        tl.store(batch.header + SIZE, n)
        tl.atomic_add(search.counts + _ROUND, 1, sem="relaxed")


@kernel()
def rounds_kernel(
    edges: Edges,
    search: DijkstraBuffers,
    k: tl.tensor,
    max_improved: tl.tensor,
    rows_ascend: tl.tensor,
    width: tl.tensor,
    capacity: tl.tensor,
    n_rounds: tl.tensor,
    level: Signals,
    sort_buffers: SortBuffers,
    batch: Signals,
    scratch: MergeScratch,
    grid_barrier: tl.tensor,
) -> None:
    phase, worker, stage = enter(grid_barrier, _BEGIN)
    while stage != DONE:
        next_stage = _MERGE
        if stage >= _SORT:
            n_improved = tl.load(search.counts + _N_IMPROVED)
            items = SortInput(search.improved, None, 0, n_improved)
            is_last = sort_pass(items, n_improved, sort_buffers, stage - _SORT, worker)
            next_stage = tl.where(is_last, _LABEL, stage + 1)
        elif stage >= _SELECT:
            next_stage = _select(level, scratch, search, (k, max_improved, rows_ascend), stage - _SELECT, worker)
        elif stage == _MERGE:
            if worker == 0:
                clear_histogram(scratch.histograms)
                for word in tl.static_range(_N_EXTRACTED, _N_COUNTS):
                    tl.store(search.counts + word, 0)
            merge_signals(batch, level, None, scratch, worker)
            next_stage = _SELECT
        elif stage == _RELAX:
            _relax_all(edges, search, worker)
            next_stage = _SORT
        elif stage == _RELAX_ROW:
            _relax_row(edges, search, batch, worker)
        elif stage == _LABEL:
            _label(search, sort_buffers, batch, worker)
        elif worker == 0:
            _begin(search.counts, level, batch, k, (width, capacity, n_rounds))
        phase, worker, stage = advance(grid_barrier, phase, worker, stage, next_stage)
    leave(grid_barrier)


def heads_ascend(csr: Csr) -> bool:
    """Whether the heads of each vertex's edges are distinct and in order."""
    rises = torch.ones(len(csr.heads) + 1, dtype=torch.bool, device=csr.heads.device)
    rises[1:-1] = csr.heads[1:] > csr.heads[:-1]
    return bool(rises.index_fill_(0, csr.offsets.long(), value=True).all())


def choose_batch_size(plan: RoundPlan) -> int:
    """The batch size of the search's heap.

    Once a round needs grid barriers, it takes about as long with one tile on each multiprocessor as with fewer. So the
    top level is then made that large, which makes its Resolves rare.
    """
    batch_size = max(plan.size, plan.max_improved)
    if _BATCHES_PER_MERGE * batch_size <= gpu_policy.MAX_ONE_PROGRAM_SIGNALS:
        return batch_size
    return max(batch_size, count_multiprocessors() * TILE.value // _BATCHES_PER_MERGE)


class Rounds:
    """One search on the heap's top `level`."""

    def __init__(self, csr: Csr, distances: torch.Tensor, cutoff: torch.Tensor, level: Level, plan: RoundPlan) -> None:
        codes = code_dtype(distances.dtype)
        device = distances.device
        heads = csr.heads
        rows_ascend = plan.size == 1 and heads_ascend(csr)
        n_merged = level.capacity + plan.max_improved
        n_mergers = 1 if n_merged <= gpu_policy.MAX_ONE_PROGRAM_SIGNALS else count_workers(n_merged)
        n_sorters = 1 if rows_ascend else count_sorters(plan.max_improved)
        self._n_workers = min(max(n_mergers, n_sorters), count_multiprocessors())
        items_per_pass = n_merged // self._n_workers + TILE.value
        items_per_round = _PASSES_PER_ROUND * items_per_pass + plan.max_edges // self._n_workers
        self.max_rounds = max(1, work_budget(self._n_workers) // items_per_round)  # of a launch
        self._counts = heads.new_zeros(_N_COUNTS.value)
        search = DijkstraBuffers(
            labels=distances.view(codes),
            bound=cutoff.view(codes),
            stamps=heads.new_zeros(len(distances)),
            vertices=heads.new_empty(plan.size),
            codes=heads.new_empty(plan.size, dtype=codes),
            improved=heads.new_empty(plan.max_improved),
            counts=self._counts,
        )
        self._launch = functools.partial(
            CachedLauncher(rounds_kernel),
            edges=as_edges(csr)[0],
            search=search,
            k=plan.size,
            max_improved=plan.max_improved,
            rows_ascend=int(rows_ascend),
            level=level.signals,
            sort_buffers=new_sort_buffers(plan.max_improved, heads.dtype, device),
            batch=new_signals(plan.max_improved, codes, device),
            scratch=new_scratch(n_merged, codes, device),
            grid_barrier=level.grid_barrier,
        )

    def run(self, width: int, capacity: int, n_rounds: int) -> None:
        """Runs at most `n_rounds`, which the level's schedule counts as one operation on `width` entries."""
        self._launch(self._n_workers, width=width, capacity=capacity, n_rounds=n_rounds)

    def status(self) -> tuple[int, bool]:
        """The rounds so far, and whether the search is finished. This waits for the device."""
        counts = self._counts.tolist()
        return counts[_ROUND.value], bool(counts[_FINISHED.value])
