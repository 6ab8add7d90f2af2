"""Runs the large rounds of one near-far search on several threads.

Each thread owns a partition of the frontier. An entry carries its distance, and is stale once its vertex has a lower
one, so an improvement takes one atomic minimum and no mark. Threads sleep between rounds, and never spin.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...threads import run_chunks
from ..primitives.native import Array, Number, Pointer, atomic_min, cmov, data_ptr, inline, jit, prefetch
from .delta_schedule import (
    CREDIT,
    DELTA,
    IN_FRONTIER,
    N_OPEN,
    RELAXED,
    VERTEX_COST,
    Round,
    delta_factor,
    earned,
    is_small,
)
from .edges import Edges, edge_range, follow, prefetch_edges, prefetch_vertex

_N_CANDIDATES = 256  # candidate distances are buffered this many at a time, so that their cache misses overlap
_VERTEX_AHEAD = 24
_ROW_AHEAD = 12
_SPARE_CAPACITY = 8  # a partition has capacity for this many times its entries
_UNEVEN = 1.5  # the frontier is redistributed once a partition has this many times its share


class _Entries(NamedTuple):
    vertices: Pointer
    labels: Pointer


@inline
def _split(far: _Entries, n: int, near: _Entries, threshold: Number, min_distance: Number) -> tuple[int, int, Number]:
    n_far = 0
    n_near = 0
    unreached = min_distance
    for i in range(n):
        label = far.labels[i]
        far.vertices[n_far] = near.vertices[n_near] = far.vertices[i]
        far.labels[n_far] = near.labels[n_near] = label
        is_far = label > threshold
        min_distance = min(min_distance, cmov(is_far, label, unreached))
        n_far += is_far
        n_near += 1 - is_far
    return n_far, n_near, min_distance


@inline
def _keep_up_to(entries: _Entries, n: int, distance: Pointer, with_ties: bool) -> int:
    """Keeps the entries whose label is below their vertex's distance, or with `with_ties`, at most that."""
    n_kept = 0
    for i in range(n):
        if with_ties:
            prefetch(distance, entries.vertices[min(i + _VERTEX_AHEAD, n - 1)])
        v = entries.vertices[i]
        label = entries.labels[i]
        entries.vertices[n_kept] = v
        entries.labels[n_kept] = label
        n_kept += label <= distance[v] if with_ties else label < distance[v]
    return n_kept


@inline
def _apply_candidates(
    candidates: _Entries, n_candidates: int, distance: Pointer, far: _Entries, n: int, min_distance: Number
) -> tuple[int, Number]:
    for i in range(_keep_up_to(candidates, n_candidates, distance, with_ties=False)):
        far.vertices[n] = candidates.vertices[i]
        far.labels[n] = candidates.labels[i]
        min_distance = min(min_distance, candidates.labels[i])
        n += atomic_min(distance, candidates.vertices[i], candidates.labels[i])
    return n, min_distance


@jit
def _run_partition(
    edges: Edges, distances: Array, marks: Array, vertices: Array, labels: Array, n_open: int, bounds: Array
) -> tuple[int, Number, int, int, int, int]:
    """Runs one round on one partition.

    The rows of `vertices` and `labels` are its entries, its near entries and candidates.

    `bounds` holds the threshold and the unreached distance. Returns the partition's new size and minimum label; the
    numbers of near vertices, of their edges and of repeated edges; and the capacity that it lacked, or 0.
    """
    distance = data_ptr(distances)
    mark = data_ptr(marks)
    far = _Entries(data_ptr(vertices[0]), data_ptr(labels[0]))
    near = _Entries(data_ptr(vertices[1]), data_ptr(labels[1]))
    candidates = _Entries(data_ptr(vertices[2]), data_ptr(labels[2]))
    n, n_near, min_distance = _split(far, n_open, near, bounds[0], bounds[1])
    n_near = _keep_up_to(near, n_near, distance, with_ties=True)
    n_candidates = n_edges = n_repeated = n_missing = 0
    for i in range(n_near):
        later = near.vertices[min(i + _VERTEX_AHEAD, n_near - 1)]
        prefetch_vertex(edges, later)
        prefetch(mark, later)
        prefetch_edges(edges, near.vertices[min(i + _ROW_AHEAD, n_near - 1)], distance)
        u = near.vertices[i]
        first, end = edge_range(edges, u)
        if n + n_candidates + end - first + n_near - i >= vertices.shape[1]:  # no room, so defer this vertex
            n_missing = max(n_missing, end - first + 1)
            far.vertices[n] = u
            far.labels[n] = near.labels[i]
            min_distance = min(min_distance, near.labels[i])
            n += 1
            continue
        n_edges += end - first + VERTEX_COST
        n_repeated += (end - first + VERTEX_COST) * (mark[u] & RELAXED)
        mark[u] = RELAXED
        for e in range(first, end):
            v, weight = follow(edges, u, e)
            prefetch(distance, v)
            candidates.vertices[n_candidates] = v
            candidates.labels[n_candidates] = near.labels[i] + weight
            n_candidates += 1
        if n_candidates >= _N_CANDIDATES:
            n, min_distance = _apply_candidates(candidates, n_candidates, distance, far, n, min_distance)
            n_candidates = 0
    n, min_distance = _apply_candidates(candidates, n_candidates, distance, far, n, min_distance)
    return n, min_distance, n_near, n_edges, n_repeated, n_missing


class _Partition:
    def __init__(self, vertices: Array, labels: Array, n_more: int) -> None:
        """Allocates one thread's frontier. It is oversized, because untouched pages cost no memory."""
        capacity = _SPARE_CAPACITY * (len(vertices) + _N_CANDIDATES) + n_more
        self.size = len(vertices)
        self.vertices = np.empty((3, capacity), vertices.dtype)
        self.labels = np.empty((3, capacity), labels.dtype)
        self.vertices[0, : self.size] = vertices
        self.labels[0, : self.size] = labels

    def run(self, edges: Edges, distances: Array, marks: Array, bounds: Array) -> None:
        n_scanned = self.size
        self.size, self.min_distance, n_near, n_edges, n_repeated, self.n_missing = _run_partition(
            edges, distances, marks, self.vertices, self.labels, n_scanned, bounds
        )
        self.done = Round(n_scanned, n_near, n_edges, n_repeated)


def _distribute(vertices: Array, labels: Array, n_partitions: int, n_more: int) -> list[_Partition]:
    return [_Partition(vertices[i::n_partitions], labels[i::n_partitions], n_more) for i in range(n_partitions)]


def _collect(partitions: list[_Partition], distances: Array) -> tuple[Array, Array]:
    """The entries that are not stale. There is exactly one for each vertex of the frontier."""
    vertices: Array = np.concatenate([partition.vertices[0, : partition.size] for partition in partitions])
    labels = np.concatenate([partition.labels[0, : partition.size] for partition in partitions])
    is_current = labels == distances[vertices]
    return vertices[is_current], labels[is_current]


class ThreadedRounds(NamedTuple):
    """A paused search, as `near_far.search_rows` left it."""

    edges: Edges
    distances: Array
    marks: Array
    frontier: Array
    progress: Array
    targets: Array
    cutoff: Number
    unreached: Number
    min_delta: float

    def run(self, n_threads: int) -> None:
        """Runs rounds while they are large, and leaves the search in a state that `search_rows` can resume."""
        vertices = self.frontier[: int(self.progress[N_OPEN])]
        self.marks[vertices] &= RELAXED
        share = len(self.distances) // n_threads  # spare capacity, which makes redistribution rare
        partitions = _distribute(vertices, self.distances[vertices], n_threads, share)
        min_distance = self.distances[vertices].min()
        while self._is_unfinished(min_distance):
            done = self._run_round(partitions, min_distance)
            min_distance = min(self.distances.dtype.type(partition.min_distance) for partition in partitions)
            sizes = [partition.size for partition in partitions]
            n_missing = max(partition.n_missing for partition in partitions)
            if is_small(done) and not n_missing:
                break
            if n_missing or max(sizes) > _UNEVEN * sum(sizes) / n_threads + _N_CANDIDATES:
                partitions = _distribute(*_collect(partitions, self.distances), n_threads, share + n_missing)
        vertices, _ = _collect(partitions, self.distances)
        self.marks[vertices] |= IN_FRONTIER
        self.frontier[: len(vertices)] = vertices
        self.progress[N_OPEN] = len(vertices)

    def _is_unfinished(self, min_distance: Number) -> bool:
        are_settled = len(self.targets) > 0 and self.distances[self.targets].max() <= min_distance
        return min_distance <= self.cutoff and self.progress[CREDIT] >= 0 and not are_settled

    def _run_round(self, partitions: list[_Partition], min_distance: Number) -> Round:
        threshold = self.distances.dtype.type(min(float(min_distance) + self.progress[DELTA], float(self.cutoff)))
        bounds = np.array([max(threshold, min_distance), self.unreached], self.distances.dtype)
        run_chunks(functools.partial(self._run_partitions, partitions, bounds), len(partitions), 1)
        done = Round(*map(sum, zip(*(partition.done for partition in partitions), strict=True)))
        self.progress[CREDIT] += earned(done)
        self.progress[DELTA] = max(self.progress[DELTA] * delta_factor(done, scan_was_cheap=True), self.min_delta)
        return done

    def _run_partitions(self, partitions: list[_Partition], bounds: Array, chosen: slice) -> None:
        for partition in partitions[chosen]:
            partition.run(self.edges, self.distances, self.marks, bounds)
