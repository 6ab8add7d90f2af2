"""Many heaps without tables in one array. Each has a region of it that begins at `starts`, and a row of `states`."""

from ..heap.levels import N_STORED
from ..primitives.codes import encode
from ..primitives.native import Array, jit, raw
from ..queue.entries import extract


@jit
def push(pairs: Array, starts: Array, states: Array, problems: Array, counts: Array, keys: Array, f: Array) -> None:
    first = 0
    for i, problem in enumerate(problems):
        entries = raw(pairs[2 * (starts[problem] + states[problem, N_STORED]) :])
        for j in range(counts[i]):
            entries[2 * j] = encode(raw(f)[first + j])
            entries[2 * j + 1] = raw(keys)[first + j]
        states[problem, N_STORED] += counts[i]
        first += counts[i]


@jit
def take(pairs: Array, starts: Array, states: Array, problems: Array, counts: Array, keys: Array, f: Array) -> None:
    first = 0
    for i, problem in enumerate(problems):
        end = first + counts[i]
        extract(
            pairs[2 * starts[problem] :], states[problem], keys[first:end], f[first:end], largest=False, removing=True
        )
        first = end


@jit
def relocate(pairs: Array, starts: Array, states: Array, problems: Array, new_pairs: Array, new_starts: Array) -> None:
    for i, problem in enumerate(problems):
        source = raw(pairs[2 * starts[problem] :])
        target = raw(new_pairs[2 * new_starts[i] :])
        for word in range(2 * states[problem, N_STORED]):
            target[word] = source[word]
        starts[problem] = new_starts[i]
