"""Shortest paths from one set of sources, by relaxing the near end of a pile in rounds.

A round takes the pile's vertices within `step` of its least distance. The step adapts so that a round's edges about
pay for scanning the pile. If the work still outgrows the graph, an exact Dijkstra on a 4-ary heap finishes the search,
so no graph makes it quadratic. Integer distances are unsigned here: a sum past int64 then loses to "unreached".
"""

import numpy as np
import torch

from ..graph import NO_LABEL, Csr, Query
from .native import Array, Number, Pointer, inline, jit, pick, prefetch, raw

_PATIENCE = 6  # the work allowed, in multiples of the edges and vertices seen
_SEEN, _QUEUED = 1, 2
_SCATTERED = 1024  # a round this large reaches distances that are out of cache


def as_array(tensor: torch.Tensor) -> Array:
    array = tensor.numpy()
    return array.view(f"u{array.itemsize}") if array.dtype.kind == "i" else array


@inline
def _settle_targets(distance: Pointer, targets: Array, n_settled: int, least: Number) -> int:
    while n_settled < len(targets) and distance[targets[n_settled]] <= least:
        n_settled += 1
    return n_settled


@inline
def _sift_up(heap: Pointer, place: Pointer, distance: Pointer, at: int, v: int) -> None:
    while at > 0 and distance[v] < distance[heap[(at - 1) >> 2]]:
        heap[at] = heap[(at - 1) >> 2]
        place[heap[at]] = at
        at = (at - 1) >> 2
    heap[at], place[v] = v, at


@inline
def _sift_down(heap: Pointer, place: Pointer, distance: Pointer, n: int, v: int) -> None:
    at = 0
    while 4 * at + 1 < n:
        best = 4 * at + 1
        least = distance[heap[best]]
        for child in range(best + 1, min(best + 4, n)):
            its = distance[heap[child]]
            best, least = pick(its < least, child, best), min(its, least)
        if distance[v] <= least:
            break
        heap[at] = heap[best]
        place[heap[at]] = at
        at = best
    heap[at], place[v] = v, at


@jit
def finish_exactly(
    offsets: Array, heads: Array, weights: Array, distances: Array, pile: Array, n: int, places: Array,
    targets: Array, cutoff: Number,
) -> None:  # fmt: skip
    """Dijkstra's algorithm from a search in progress: `pile[:n]` holds the vertices whose edges are not relaxed."""
    offset, head, weight, distance = raw(offsets), raw(heads), raw(weights), raw(distances)
    heap, place, n_settled = raw(pile), raw(places), 0
    for v in range(len(distances)):
        place[v] = -1
    for i in range(n):
        _sift_up(heap, place, distance, i, heap[i])
    while n > 0 and distance[heap[0]] <= cutoff:
        u, n = heap[0], n - 1
        _sift_down(heap, place, distance, n, heap[n])
        reached = distance[u]
        n_settled = _settle_targets(distance, targets, n_settled, reached)
        if 0 < n_settled == len(targets):
            cutoff = reached
        for e in range(offset[u], offset[u + 1]):
            v, offer = head[e], reached + weight[e]
            if offer < distance[v]:
                distance[v] = offer
                new = place[v] < 0
                _sift_up(heap, place, distance, n if new else place[v], v)
                n += new


@inline
def _split(
    pile: Pointer, n: int, near: Pointer, distance: Pointer, limit: Number, least: Number, few: bool
) -> tuple[int, int, Number]:
    """Moves the vertices within `limit` to `near`. Returns both sizes, and the least distance left in the pile."""
    n_far = n_near = 0
    unreached = least
    if few:  # the branch predicts well, and far vertices need not move
        while n_far < n:
            v = pile[n_far]
            if distance[v] >= least:
                n_far += 1
            elif distance[v] > limit:
                least, n_far = distance[v], n_far + 1
            else:
                near[n_near], pile[n_far] = v, pile[n - 1]
                n, n_near = n - 1, n_near + 1
        return n_far, n_near, least
    for i in range(n):
        prefetch(distance, pile[min(i + 32, n - 1)])
        v = pile[i]
        far = distance[v] > limit
        least = min(least, pick(far, distance[v], unreached))
        pile[n_far] = near[n_near] = v
        n_far, n_near = n_far + far, n_near + 1 - far
    return n_far, n_near, least


@jit
def _search(
    offsets: Array, heads: Array, weights: Array, distances: Array, sources: Array, targets: Array, bounds: Array,
    least_step: float, pile_array: Array, near_array: Array, marks: Array,
) -> None:  # fmt: skip
    offset, head, weight, distance = raw(offsets), raw(heads), raw(weights), raw(distances)
    pile, near, mark = raw(pile_array), raw(near_array), raw(marks)
    zero, cutoff, unreached = bounds[0], bounds[1], bounds[2]
    for v in range(len(distances)):
        distance[v], mark[v] = unreached, 0
    n = len(sources)
    for i in range(n):
        pile[i], distance[sources[i]], mark[sources[i]] = sources[i], zero, _QUEUED
    least, step, n_near, n_settled, credit = zero, least_step, n, 0, 4096 + len(heads) // 8
    while n > 0 and least <= cutoff:
        n_settled = _settle_targets(distance, targets, n_settled, least)
        if 0 < n_settled == len(targets):
            cutoff = least
        if credit < 0:
            finish_exactly(offsets, heads, weights, distances, pile_array, n, near_array, targets, cutoff)
            return
        bounds[3] = min(np.float64(least) + step, np.float64(cutoff))
        n_scanned, few = n, 32 * n_near < n
        n, n_near, least = _split(pile, n, near, distance, max(bounds[3], least), unreached, few)

        n_edges = n_repeated = 0
        for i in range(n_near):
            if n_near > 16:
                later = near[min(i + 24, n_near - 1)]
                prefetch(offset, later)
                prefetch(distance, later)
                prefetch(mark, later)
                ahead = offset[near[min(i + 12, n_near - 1)]]
                prefetch(head, ahead)
                prefetch(weight, ahead)
                prefetch(weight, ahead + 7)
                prefetch(head, ahead + 7)
            if n_near > _SCATTERED:
                soon = near[min(i + 4, n_near - 1)]
                for e in range(offset[soon], min(offset[soon + 1], offset[soon] + 16)):
                    prefetch(distance, head[e])
                    prefetch(mark, head[e])
            u = near[i]
            reached, first, end = distance[u], offset[u], offset[u + 1]
            n_edges += end - first + 2
            n_repeated += (end - first + 2) * (mark[u] & _SEEN)
            mark[u] = _SEEN
            if end - first > 32:  # in a long row, nearly all edges improve or nearly none: branches predict well
                for e in range(first, end):
                    v, offer = head[e], reached + weight[e]
                    if offer < distance[v]:
                        distance[v], least = offer, min(least, offer)
                        if mark[v] < _QUEUED:
                            mark[v], pile[n], n = mark[v] | _QUEUED, v, n + 1
                continue
            for e in range(first, end):
                v, offer = head[e], reached + weight[e]
                old, its_mark = distance[v], mark[v]
                better = offer < old
                distance[v], mark[v], pile[n] = pick(better, offer, old), its_mark | _QUEUED * better, v
                n += better & (its_mark < _QUEUED)
                least = min(least, pick(better, offer, unreached))

        credit += _PATIENCE * (n_edges - n_repeated) - 2 * n_repeated - (n_scanned >> 2)
        if (8 * n_repeated > n_edges and 8 * n_repeated > n_scanned) or n_edges > 3 * n_scanned + 64:
            step = max(0.7 * step, least_step / 2)
        elif n_near < n_scanned and n_edges * (1 + 2 * few) < n_scanned + 32:
            step *= 1.5 if 16 * n_edges > n_scanned else 4


@jit
def _grow_tree(
    offsets: Array, heads: Array, weights: Array, distances: Array, sources: Array, bound: Number, labels: Array,
    queue: Array,
) -> None:  # fmt: skip
    offset, head, weight, distance, label = raw(offsets), raw(heads), raw(weights), raw(distances), raw(labels)
    n, i = len(sources), 0
    for v in range(len(labels)):
        label[v] = NO_LABEL
    for j in range(n):
        queue[j], label[sources[j]] = sources[j], 0
    while i < n:
        u, i = queue[i], i + 1
        hops = ((label[u] >> 32) + 1) << 32
        for e in range(offset[u], offset[u + 1]):
            v = head[e]
            if (distance[u] + weight[e] == distance[v]) & (distance[v] <= bound):
                queue[n] = v
                n += label[v] == NO_LABEL
                label[v] = min(label[v], hops | e)


def rows_at_once(csr: Csr) -> int:
    """How many searches make a task of a few milliseconds."""
    return max(1, 2**20 // (len(csr.heads) + len(csr.offsets)))


def search(csr: Csr, sources: torch.Tensor, query: Query, distances: torch.Tensor) -> list[tuple[int, torch.Tensor]]:
    """Fills a row of `distances` from each row of distinct `sources`. No search is left unfinished."""
    n, rows = distances.shape[1], as_array(distances)
    graph = csr.offsets.numpy(), csr.heads.numpy(), as_array(csr.weights)
    bounds = np.array([0, query.cutoff, query.unreached, 0], rows.dtype)
    scratch = np.empty(n + 1, np.int32), np.empty(n + 1, np.int32), np.empty(n, np.uint8)
    for row, row_sources in zip(rows, sources.numpy(), strict=True):
        _search(*graph, row, row_sources, query.targets.numpy(), bounds, csr.least_weight, *scratch)
    return []


def finish(csr: Csr, pile: torch.Tensor, query: Query, distances: torch.Tensor) -> None:
    """Completes a search that another backend began."""
    row, heap = as_array(distances), np.resize(pile.numpy(), len(distances))
    graph = csr.offsets.numpy(), csr.heads.numpy(), as_array(csr.weights)
    cutoff = row.dtype.type(query.cutoff)
    finish_exactly(*graph, row, heap, len(pile), np.empty_like(heap), query.targets.numpy(), cutoff)


def grow_trees(
    csr: Csr, sources: torch.Tensor, distances: torch.Tensor, bounds: torch.Tensor
) -> tuple[torch.Tensor, list[int]]:
    """Labels the vertices within each row's bound by a breadth-first search along the edges of shortest paths.

    No row is left unfinished.
    """
    labels, queue = np.empty(distances.shape, np.int64), np.empty(distances.shape[1] + 1, np.int32)
    graph = csr.offsets.numpy(), csr.heads.numpy(), as_array(csr.weights)
    for row in zip(as_array(distances), sources.numpy(), as_array(bounds), labels, strict=True):
        _grow_tree(*graph, *row, queue)
    return torch.from_numpy(labels), []
