"""Each word that packs several fields, with the fields at their limits."""

import itertools

import pytest
import torch

from torchpq._core.backend import MAX_ITEMS

triton = pytest.importorskip("triton")

import triton.language as tl  # noqa: E402

from torchpq_kernels import search_layout  # noqa: E402
from torchpq_kernels.gpu.grids import tile, work_queue  # noqa: E402
from torchpq_kernels.gpu.heap import resolve  # noqa: E402
from torchpq_kernels.gpu.primitives import compact, merge, phases  # noqa: E402
from torchpq_kernels.gpu.search import entries, states  # noqa: E402
from torchpq_kernels.gpu.shortest_paths import near_far_single_block as single_block  # noqa: E402
from torchpq_kernels.gpu.shortest_paths.relax import Edges, SearchLabels  # noqa: E402

pytestmark = pytest.mark.usefixtures("on_streams")
MAX_INT32 = 2**31 - 1
TILE = phases.TILE.value


def longs(values, target):
    """Words from 2^63 on wrap round."""
    return torch.tensor([(value + 2**63) % 2**64 - 2**63 for value in values], device=target.device)


@triton.jit
def finish_entry_kernel(counters, ends, first_end, tiles, depth, n_new, out):
    """`ends` is the part of the queue's entries from `first_end` on."""
    queue = work_queue.WorkQueue(counters, ends - tl.load(first_end), counters)
    lane = tl.arange(0, 32)
    tl.store(out, work_queue.finish_entry(queue, tl.load(tiles + lane), lane < tl.load(n_new), tl.load(depth)))


@triton.jit
def wait_kernel(ends, out):
    number, depth = work_queue.wait_for_entry(work_queue.WorkQueue(ends, ends, ends), tl.program_id(0))
    tl.store(out, number)
    tl.store(out + 1, depth)


@pytest.mark.parametrize("is_last", [False, True])
@pytest.mark.parametrize("n_enqueued", [600, 2**27 - 1 - 2 * 512])
@pytest.mark.parametrize("n_workers", [1, 511, work_queue.MAX_WORKERS.value])
def test_the_work_queues_totals_and_entries(target, n_workers, n_enqueued, is_last):
    """The last entry to be finished stops the workers. Any other enqueues the last tile at the greatest depth."""
    ticket = n_enqueued + n_workers - 1
    counters = longs([0] * work_queue._TOTALS.value + [n_workers << 54 | ticket << 27 | n_enqueued], target)
    ends = longs([0] * 512, target)
    tiles = torch.full((32,), MAX_ITEMS - 1, dtype=torch.int32, device=target.device)
    first_end, depth, n_new = (longs([n], target).int() for n in (n_enqueued, MAX_INT32 - 1, 0 if is_last else 27))
    out = longs([0, 0], target)
    finish_entry_kernel[(1,)](counters, ends, first_end, tiles, depth, n_new, out)
    assert out[0] == ticket and ends[0] != 0
    assert counters[-1] == longs([n_workers << 54 | ticket + 1 << 27 | n_enqueued + int(n_new)], target)
    wait_kernel[(1,)](ends, out)
    assert out[0] < 0 if is_last else out.tolist() == [MAX_ITEMS - 1, MAX_INT32]


@triton.jit
def descriptor_kernel(descriptors, n_runs, codes, STATUS: tl.constexpr, out):
    words = descriptors.to(tl.pointer_type(tl.uint64))
    lane = tl.arange(0, 128)
    compact._publish(words, 0, STATUS, tl.load(n_runs + 0 * lane), tl.load(codes + 0 * lane))
    tl.debug_barrier()
    status, n, code = compact._read(words, 0 * lane, codes.dtype.element_ty)
    tl.store(out + lane, tl.where(lane == 0, status, tl.where(lane == 1, n, code)), mask=lane < 3)


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64], ids=str)
def test_the_compactions_descriptor(target, dtype):
    """Only the last tile can count `MAX_ITEMS` runs, and nothing reads its descriptor."""
    limits = torch.iinfo(dtype)
    for status, n_runs, code in itertools.product([1, 2], [0, MAX_ITEMS - 1], [limits.min, -1, limits.max]):
        out = longs([0] * 3, target)
        arguments = longs([0, 0], target), longs([n_runs], target).int(), longs([code], target).to(dtype)
        descriptor_kernel[(1,)](*arguments, status, out)
        assert out.tolist() == [status, n_runs, code]


@triton.jit
def advance_kernel(grid_barrier, phase, out):
    """Only one program runs, as the last of all to finish its phase."""
    if tl.program_id(0) == 0:
        after, worker, stage = phases.advance(grid_barrier, tl.load(phase), tl.program_id(0) + 1, 5, 6)
        tl.store(out, after)
        tl.store(out + 1, worker)
        tl.store(out + 2, stage)


def test_the_grid_barriers_tickets(target):
    n_workers = 2
    phase = MAX_INT32 // n_workers - 2
    n_tickets = (phase + 1) * n_workers
    grid_barrier = longs([n_tickets - 1 << 32 | n_tickets + 1] + [0] * 31, target)
    out = longs([0] * 3, target)
    advance_kernel[(n_workers,)](grid_barrier, longs([phase], target).int(), out)
    assert out.tolist() == [phase + 1, 1, 6] and grid_barrier[0] == n_tickets << 32 | n_tickets + 2


@pytest.mark.parametrize("order", [1, -1])
def test_a_merged_tile_that_comes_from_one_side(target, order):
    """Each lane's word then has its largest start and its largest counts, or zeros."""
    keys = torch.arange(2 * merge._LONG_TILE.value, device=target.device)
    a, b = keys.chunk(2)[::order]
    assert torch.equal(merge.merge(a, a, b, b)[1], keys)


@triton.jit
def fields_kernel(flags, out):
    _, totals = phases.scan(tl.load(flags + 0 * tl.arange(0, phases.TILE)), 0)
    for index in tl.static_range(3):
        tl.store(out + index, resolve._field(totals, index))


def test_the_three_counts_of_a_resolves_full_tile(target):
    for flags in itertools.product([0, 1], repeat=3):
        word = sum(flag << i * resolve._FIELD_BITS.value for i, flag in enumerate(flags))
        out = longs([0] * 3, target)
        fields_kernel[(1,)](longs([word], target).int(), out, num_warps=8)
        assert out.tolist() == [TILE * flag for flag in flags]


@triton.jit
def relax_kernel(offsets, heads, weights, labels, first_vertex, frontier, out, counts):
    """The arrays begin at `first_vertex`, so that they can end at the last vertex that there may be."""
    first = tl.load(first_vertex)
    search = SearchLabels(labels - first, None, tl.full((), 2**40, tl.int64))
    lane = tl.arange(0, single_block.BLOCK_VERTICES)
    edges = Edges(offsets - first, heads, weights)
    totals, _ = single_block._relax_tile(edges, search, tl.load(frontier + lane), lane >= 0, search.bound, out)
    tl.store(counts, totals & single_block._N_OUTPUT)
    tl.store(counts + 1, totals >> single_block._NEAR_SHIFT & single_block._N_NEAR)
    tl.store(counts + 2, (totals >> single_block._HUB_SHIFT != 0).to(tl.int64))


@pytest.mark.parametrize("degree, n_done", [(16, 0), (16, 2), (16, 3), (17, 0)])
def test_a_full_tile_of_the_single_block_kernel(target, degree, n_done):
    """Every vertex is near and improves all that it can; or, past the greatest degree, every one is a hub."""
    n = single_block.BLOCK_VERTICES.value
    n_edges = n * degree
    first = MAX_ITEMS - n - n_edges
    arange = lambda *args: torch.arange(*args, dtype=torch.int32, device=target.device)  # noqa: E731
    offsets = (arange(n + n_edges + 1) - n_edges).clamp(min=0) * degree
    heads = first + arange(n_edges)
    labels = longs([2**50] * n_edges + [0] * n, target)
    vertices = range(MAX_ITEMS - n, MAX_ITEMS)
    frontier = longs([n_done << 30 | v for v in vertices], target).int()
    out = torch.zeros(5 * n, dtype=torch.int32, device=target.device)
    counts = longs([0] * 3, target)
    arguments = offsets, heads, torch.ones_like(heads).long(), labels, longs([first], target), frontier, out, counts
    relax_kernel[(1,)](*arguments, num_warps=16)
    relaxed = heads.view(n, degree)[:, 4 * n_done : 4 * n_done + 4].flatten().tolist()
    staying = longs([n_done + 1 << 30 | v for v in vertices if n_done < 3], target).int().tolist()
    expected = frontier.tolist() if degree > 16 else staying + relaxed
    assert counts.tolist() == [len(expected), n * (degree <= 16), degree > 16]
    assert sorted(out[: len(expected)].tolist()) == sorted(expected)


@triton.jit
def search_words_kernel(slot, n_slots, key, out):
    tl.store(out, states._number(tl.load(slot)))
    tl.store(out + 1, states._home(tl.load(slot), tl.load(n_slots)))
    tl.store(out + 2, entries._node(tl.load(key)))


def test_a_searchs_slots_and_keys(target):
    from torchpq.search.loop import _MAX_ARRIVALS
    from torchpq.search.node_store import _MAX_SLOTS

    node = MAX_ITEMS - 1
    slot = (2**32 - 1) << 32 | node + 1
    key = -((_MAX_ARRIVALS - 1) << search_layout.NODE_BITS | node)
    out = longs([0] * 3, target)
    search_words_kernel[(1,)](longs([slot], target), longs([_MAX_SLOTS], target).int(), longs([key], target), out)
    assert out.tolist() == [node, _MAX_SLOTS - 1, node]


@triton.jit
def offer_kernel(tail_labels, weights, out):
    lane = tl.arange(0, 128)
    around = tl.load(tail_labels + 0 * tl.arange(0, 2)[:, None] + 0 * lane[None, :])
    if weights.dtype.element_ty == tl.int64:
        offer = tile.best_offer(around, tl.load(weights + 0 * lane))
    else:
        offer = tile.best_offer(around, tl.load(weights + 0 * around))
    tl.store(out, tl.max(offer))


def test_the_labels_of_a_flood_and_the_ranks_of_paths(target):
    def offer(label, weight, dtype):
        out = longs([0], target)
        offer_kernel[(1,)](longs([label], target).to(dtype), longs([weight], target).to(dtype), out)
        return int(out)

    highest = MAX_ITEMS - 1 << tile.HOP_BITS
    assert offer(highest | MAX_ITEMS - 2, highest, torch.int64) == highest | MAX_ITEMS - 1 < tile.NO_LEVEL.value
    assert offer(tile.NO_LEVEL.value, 0, torch.int64) > tile.NO_LEVEL.value
    assert offer(tile.NO_RANK.value, tile.NO_RANK.value, torch.int32) > tile.NO_RANK.value
    n_steps = tile.RANK_LIMIT.value // tile.ONE_STEP.value - 1
    step = tile.ONE_STEP.value + 2  # along three axes
    assert divmod(offer((n_steps - 1) * step, step, torch.int32), tile.ONE_STEP.value) == (n_steps, 2 * n_steps)
