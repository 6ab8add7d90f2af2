"""Moves payloads of one number a row. Their places are scattered, so each is asked for ahead of its turn."""

from ..primitives.native import Array, jit, prefetch, raw

_AHEAD = 32


@jit
def gather(log: Array, places: Array, out: Array) -> None:
    place = raw(places)
    for i in range(places.size):
        prefetch(raw(log), place[min(i + _AHEAD, places.size - 1)])
        raw(out)[i] = raw(log)[place[i]]


@jit
def scatter(log: Array, places: Array, rows: Array) -> None:
    place = raw(places)
    for i in range(places.size):
        prefetch(raw(log), place[min(i + _AHEAD, places.size - 1)])
        raw(log)[place[i]] = raw(rows)[i]
