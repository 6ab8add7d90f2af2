"""The rounds of parDijkstra on the CPU heap, compiled as one loop: extract, relax, bulk-update."""

from .heap import extract, write
from .native import Array, jit, pick, raw
from .resolve import N_LIVE, N_STORED


@jit
def run_rounds(
    table: Array, pairs: Array, state: Array, offsets: Array, heads: Array, weights: Array, distances: Array,
    batch: Array, batch_priorities: Array, keys: Array, priorities: Array, cutoff: Array, budget: int,
) -> None:  # fmt: skip
    """Runs until the heap is empty, `pairs` has no room for another round, or `budget` edges are relaxed.

    `keys` and `priorities` have room for all edges of a batch, and one more. `distances` and `cutoff` are unsigned
    where the priorities are integers.
    """
    offset, head, weight, distance = raw(offsets), raw(heads), raw(weights), raw(distances)
    while state[N_LIVE] > 0 and budget > 0 and 2 * (state[N_STORED] + len(keys)) <= len(pairs):
        k = min(len(batch), state[N_LIVE])
        extract(table, pairs, state, batch[:k], batch_priorities[:k], True)
        n = 0
        for u in batch[:k]:
            budget -= offset[u + 1] - offset[u] + 8
            for e in range(offset[u], offset[u + 1]):
                v, offer = head[e], distance[u] + weight[e]
                better = (offer < distance[v]) & (offer <= cutoff[0])
                distance[v] = pick(better, offer, distance[v])
                raw(keys)[n], raw(priorities)[n] = v, offer
                n += better
        write(table, pairs, state, keys[:n], priorities[:n], False)
