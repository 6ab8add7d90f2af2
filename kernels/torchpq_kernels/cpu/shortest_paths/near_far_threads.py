"""The wide rounds of one search on a graph, shared among threads.

Each thread has a lane: its own part of the frontier. An entry there carries its distance, and is stale once its vertex
has a lower one, so an improvement takes one atomic and no mark. Threads sleep between rounds, and never spin.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...threads import run_chunks
from ..primitives.native import Array, Number, Pointer, inline, jit, lower_atomically, pick, prefetch, raw
from .delta_schedule import (
    CREDIT,
    IN_FRONTIER,
    N_OPEN,
    RELAXED,
    STEP,
    VERTEX_COST,
    Round,
    earned,
    is_narrow,
    step_factor,
)
from .edges import Edges, expect_edges, expect_vertex, follow, span

_N_OFFERS = 256  # that are collected at a time, so that the cache misses at their heads overlap
_VERTEX_AHEAD = 24
_ROW_AHEAD = 12
_SPARE_ROOM = 8  # a lane has room for this many times its entries
_UNEVEN = 1.5  # the entries are dealt out anew once a lane has this many times its share


class _Entries(NamedTuple):
    vertices: Pointer
    labels: Pointer


@inline
def _split(far: _Entries, n: int, near: _Entries, threshold: Number, least: Number) -> tuple[int, int, Number]:
    n_far = 0
    n_near = 0
    unreached = least
    for i in range(n):
        label = far.labels[i]
        far.vertices[n_far] = near.vertices[n_near] = far.vertices[i]
        far.labels[n_far] = near.labels[n_near] = label
        is_far = label > threshold
        least = min(least, pick(is_far, label, unreached))
        n_far += is_far
        n_near += 1 - is_far
    return n_far, n_near, least


@inline
def _keep_up_to(entries: _Entries, n: int, distance: Pointer, with_ties: bool) -> int:
    """Keeps those whose label is under their vertex's distance, or equals it."""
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
def _settle_offers(
    offers: _Entries, n_offers: int, distance: Pointer, far: _Entries, n: int, least: Number
) -> tuple[int, Number]:
    for i in range(_keep_up_to(offers, n_offers, distance, with_ties=False)):
        far.vertices[n] = offers.vertices[i]
        far.labels[n] = offers.labels[i]
        least = min(least, offers.labels[i])
        n += lower_atomically(distance, offers.vertices[i], offers.labels[i])
    return n, least


@jit
def _run_lane(
    edges: Edges, distances: Array, marks: Array, vertices: Array, labels: Array, n_open: int, bounds: Array
) -> tuple[int, Number, int, int, int, int]:
    """One round. The rows of `vertices` and `labels` are the lane's entries, the near ones, and the offers.

    `bounds` has the threshold and the unreached distance. Returns the lane's size and least label; its near vertices,
    their edges and the repeats among those; and the room that it lacked to go on, or 0.
    """
    distance = raw(distances)
    mark = raw(marks)
    far = _Entries(raw(vertices[0]), raw(labels[0]))
    near = _Entries(raw(vertices[1]), raw(labels[1]))
    offers = _Entries(raw(vertices[2]), raw(labels[2]))
    n, n_near, least = _split(far, n_open, near, bounds[0], bounds[1])
    n_near = _keep_up_to(near, n_near, distance, with_ties=True)
    n_offers = n_edges = n_repeated = n_lacking = 0
    for i in range(n_near):
        later = near.vertices[min(i + _VERTEX_AHEAD, n_near - 1)]
        expect_vertex(edges, later)
        prefetch(mark, later)
        expect_edges(edges, near.vertices[min(i + _ROW_AHEAD, n_near - 1)], distance)
        u = near.vertices[i]
        first, end = span(edges, u)
        if n + n_offers + end - first + n_near - i >= vertices.shape[1]:  # it waits for the next round
            n_lacking = max(n_lacking, end - first + 1)
            far.vertices[n] = u
            far.labels[n] = near.labels[i]
            least = min(least, near.labels[i])
            n += 1
            continue
        n_edges += end - first + VERTEX_COST
        n_repeated += (end - first + VERTEX_COST) * (mark[u] & RELAXED)
        mark[u] = RELAXED
        for e in range(first, end):
            v, weight = follow(edges, u, e)
            prefetch(distance, v)
            offers.vertices[n_offers] = v
            offers.labels[n_offers] = near.labels[i] + weight
            n_offers += 1
        if n_offers >= _N_OFFERS:
            n, least = _settle_offers(offers, n_offers, distance, far, n, least)
            n_offers = 0
    n, least = _settle_offers(offers, n_offers, distance, far, n, least)
    return n, least, n_near, n_edges, n_repeated, n_lacking


class _Lane:
    def __init__(self, vertices: Array, labels: Array, n_more: int) -> None:
        """Pages that are not written to cost nothing."""
        room = _SPARE_ROOM * (len(vertices) + _N_OFFERS) + n_more
        self.size = len(vertices)
        self.vertices = np.empty((3, room), vertices.dtype)
        self.labels = np.empty((3, room), labels.dtype)
        self.vertices[0, : self.size] = vertices
        self.labels[0, : self.size] = labels

    def run(self, edges: Edges, distances: Array, marks: Array, bounds: Array) -> None:
        n_scanned = self.size
        self.size, self.least, n_near, n_edges, n_repeated, self.n_lacking = _run_lane(
            edges, distances, marks, self.vertices, self.labels, n_scanned, bounds
        )
        self.done = Round(n_scanned, n_near, n_edges, n_repeated)


def _deal(vertices: Array, labels: Array, n_lanes: int, n_more: int) -> list[_Lane]:
    return [_Lane(vertices[i::n_lanes], labels[i::n_lanes], n_more) for i in range(n_lanes)]


def _collect(lanes: list[_Lane], distances: Array) -> tuple[Array, Array]:
    """The entries that are not stale, which are one for each vertex of the frontier."""
    vertices: Array = np.concatenate([lane.vertices[0, : lane.size] for lane in lanes])
    labels = np.concatenate([lane.labels[0, : lane.size] for lane in lanes])
    is_current = labels == distances[vertices]
    return vertices[is_current], labels[is_current]


class WideRounds(NamedTuple):
    """A search that has paused, as `rounds` left it."""

    edges: Edges
    distances: Array
    marks: Array
    frontier: Array
    progress: Array
    targets: Array
    cutoff: Number
    unreached: Number
    least_step: float

    def run(self, n_threads: int) -> None:
        """Runs rounds while they are wide, and leaves the search as `rounds` can go on with it."""
        vertices = self.frontier[: int(self.progress[N_OPEN])]
        self.marks[vertices] &= RELAXED
        share = len(self.distances) // n_threads  # with room for it, a lane seldom needs a costly new deal
        lanes = _deal(vertices, self.distances[vertices], n_threads, share)
        least = self.distances[vertices].min()
        while self._must_go_on(least):
            done = self._run_round(lanes, least)
            least = min(self.distances.dtype.type(lane.least) for lane in lanes)
            sizes = [lane.size for lane in lanes]
            n_lacking = max(lane.n_lacking for lane in lanes)
            if is_narrow(done) and not n_lacking:
                break
            if n_lacking or max(sizes) > _UNEVEN * sum(sizes) / n_threads + _N_OFFERS:
                lanes = _deal(*_collect(lanes, self.distances), n_threads, share + n_lacking)
        vertices, _ = _collect(lanes, self.distances)
        self.marks[vertices] |= IN_FRONTIER
        self.frontier[: len(vertices)] = vertices
        self.progress[N_OPEN] = len(vertices)

    def _must_go_on(self, least: Number) -> bool:
        are_settled = len(self.targets) > 0 and self.distances[self.targets].max() <= least
        return least <= self.cutoff and self.progress[CREDIT] >= 0 and not are_settled

    def _run_round(self, lanes: list[_Lane], least: Number) -> Round:
        threshold = self.distances.dtype.type(min(float(least) + self.progress[STEP], float(self.cutoff)))
        bounds = np.array([max(threshold, least), self.unreached], self.distances.dtype)
        run_chunks(functools.partial(self._run_lanes, lanes, bounds), len(lanes), 1)
        done = Round(*map(sum, zip(*(lane.done for lane in lanes), strict=True)))
        self.progress[CREDIT] += earned(done)
        self.progress[STEP] = max(self.progress[STEP] * step_factor(done, scan_was_cheap=True), self.least_step)
        return done

    def _run_lanes(self, lanes: list[_Lane], bounds: Array, chosen: slice) -> None:
        for lane in lanes[chosen]:
            lane.run(self.edges, self.distances, self.marks, bounds)
