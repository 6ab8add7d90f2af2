"""Checks that together launch every kernel, and compare its results with references in plain PyTorch."""

import torch

from .. import ops
from ..generators import dense_dag, grid
from ..heap import BucketHeap
from ..queue import BatchedQueue, PriorityQueue
from ..search import best_first_search, best_first_search_many
from ..shortest_paths import grid_distances, grid_path, grid_watershed, nearest_vertices, par_dijkstra, sssp

_N_KEYS = 20_000
_BATCH = 256
_N_STATES = 4096


def relax_edges(edges: torch.Tensor, weights: torch.Tensor, n_nodes: int) -> torch.Tensor:
    """The distances from vertex 0, by Bellman-Ford."""
    distances = weights.new_full((n_nodes,), torch.inf).index_fill(0, edges.new_zeros(1), 0)
    while True:
        lowered = distances.scatter_reduce(0, edges[1], distances[edges[0]] + weights, "amin")
        if torch.equal(lowered, distances):
            return distances
        distances = lowered


def relax_cells(costs: torch.Tensor, seeds: torch.Tensor) -> torch.Tensor:
    """The same on `[B, H, W]` maps whose cells have 8 neighbours."""
    field = torch.full_like(costs, torch.inf).masked_fill(seeds, 0)
    while True:
        lowered = field.minimum(costs - torch.nn.functional.max_pool2d(-field, 3, stride=1, padding=1))
        if torch.equal(lowered, field):
            return field
        field = lowered


def take_smallest(priorities: torch.Tensor, k: int) -> torch.Tensor:
    """Removes the `k` smallest entries from a flat tensor that is indexed by key, and returns their keys."""
    keys = priorities.argsort(stable=True)[:k]
    priorities[keys] = torch.inf
    return keys


def check_kernels(device: torch.device) -> bool:
    values = torch.randn(50_000)
    keys = torch.randint(9_000, (50_000,)).sort().values
    both = ops.merge(keys.to(device), values.to(device), keys.to(device), -values.to(device))
    unique, inverse = keys.unique(return_inverse=True)
    minima = torch.full((len(unique),), torch.inf).scatter_reduce(0, inverse, values, "amin")
    return (
        torch.equal(both[1].cpu(), torch.cat([values, -values])[keys.repeat(2).argsort(stable=True)])
        and torch.equal(ops.compact_duplicates(keys.to(device), values.to(device))[1].cpu(), minima)
        and torch.equal(ops.select_kth(values.to(device), 12_345).cpu(), values.kthvalue(12_345).values)
    )


def _draw_batch(truth: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Keys and priorities, which it applies to `truth`."""
    keys = torch.randint(_N_KEYS, (_BATCH,))
    priorities = torch.randint(500, (_BATCH,)).float()
    truth.scatter_reduce_(0, keys, priorities, "amin")
    return keys, priorities


def _is_exact(heap: BucketHeap) -> bool:
    truth = torch.full((_N_KEYS,), torch.inf)
    for step in range(48):
        keys, priorities = _draw_batch(truth)
        heap.update(keys.to(heap.device), priorities.to(heap.device))
        if step % 3 == 2 and not torch.equal(heap.extract_min(200)[0].cpu(), take_smallest(truth, 200)):
            return False
    held, _ = heap.get(torch.arange(_N_KEYS, device=heap.device))
    return torch.equal(held.cpu(), truth) and len(heap) == int(truth.isfinite().sum())


def check_heap(device: torch.device) -> bool:
    return _is_exact(BucketHeap(_BATCH, device=device))


def check_capturable_heap(device: torch.device) -> bool:
    return _is_exact(BucketHeap(_BATCH, device=device, num_keys=_N_KEYS, capturable=True))


def check_bounds(device: torch.device) -> bool:
    """A max-heap and a batch of queues give up only what is within a bound."""
    priorities = torch.randperm(_N_KEYS).float()
    ranked, order = priorities.sort(descending=True)
    heap = BucketHeap(_BATCH, device=device, largest=True)
    heap.update(torch.arange(_N_KEYS, device=device), priorities.to(device))
    keys, _ = heap.extract_max(None, bound=ranked[999].to(device))
    queues = BatchedQueue(2, 100, device=device, largest=True)
    queues.push(ranked[:100].repeat(2, 1).to(device))
    _, _, valid = queues.pop(50, bound=ranked[[9, 70]].to(device))
    return torch.equal(keys.cpu(), order[:1000]) and valid.sum(1).tolist() == [10, 50]


def check_queues(device: torch.device) -> bool:
    priorities = torch.randint(100, (4, 600)).float()
    ids = torch.arange(600).repeat(4, 1)
    ranked, order = priorities.sort(stable=True)
    queue = PriorityQueue(device=device)
    queue.push(priorities[0].to(device), ids[0].to(device))
    queues = BatchedQueue(4, 500, device=device)
    for part in slice(400), slice(400, None):
        queues.push(priorities[:, part].to(device), ids[:, part].to(device))
    queues.prune(50)
    expected = order.where(ranked <= 50, 0)[:, :500]
    return torch.equal(queue.pop(600)[1].cpu(), order[0]) and torch.equal(queues.pop(500)[1].cpu(), expected)


def check_shortest_paths(device: torch.device) -> bool:
    """A sparse graph, one with large frontiers, and a dense one, because each has its own kernel."""
    scattered = torch.randint(2000, (2, 20_000)), torch.randint(1, 100, (20_000,))
    for edges, weights in grid(30, 30), scattered, dense_dag(100, 4950):
        truth = relax_edges(edges.long(), weights.float(), int(edges.max()) + 1)
        for method in sssp, par_dijkstra:
            paths = method(edges.to(device), 0, edge_weight=weights.float().to(device))
            if not torch.equal(paths.distances.cpu(), truth):
                return False
    return True


def check_nearest_vertices(device: torch.device) -> bool:
    edges, weights = grid(12, 12)
    truth = relax_edges(edges, weights.float(), 144).sort(stable=True)
    vertices, distances = nearest_vertices(edges.to(device), 20, edge_weight=weights.float().to(device))
    return torch.equal(vertices[0].cpu(), truth.indices[:20]) and torch.equal(distances[0].cpu(), truth.values[:20])


def check_gradients(device: torch.device) -> bool:
    """The gradient counts the paths along each edge, so with the weights it adds up to the sum of their lengths."""
    edges, lengths = grid(20, 20)
    weights = lengths.float().to(device).requires_grad_()
    sssp(edges.to(device), 0, edge_weight=weights).distances.sum().backward()
    assert weights.grad is not None
    n_paths = weights.grad.cpu()
    n_ending = torch.zeros(400).index_add(0, edges[1], n_paths).index_add(0, edges[0], -n_paths)
    total = relax_edges(edges, lengths.float(), 400).sum()
    return bool((n_ending[1:] == 1).all()) and torch.equal((n_paths * lengths).sum(), total)


def check_grids(device: torch.device) -> bool:
    """A small map is one program, and a larger one has tiles."""
    for side in 12, 40:
        costs = torch.randint(1, 10, (2, side, side)).float()
        seeds = torch.arange(side * side).view(side, side) == 0
        truth = relax_cells(costs, seeds)
        field = grid_distances(costs.to(device), seeds.to(device))
        lengths, masks = grid_path(costs.to(device), (0, 0), (side - 1, side - 1))
        along_masks = (masks.cpu() * costs).sum((1, 2)) - costs[:, 0, 0]
        ends = truth[:, -1, -1]
        if not all(map(torch.equal, (field.cpu(), lengths.cpu(), along_masks), (truth, ends, ends))):
            return False
    return True


def check_watershed(device: torch.device) -> bool:
    """With distinct heights, each cell but a marker has the label of its lowest neighbours, and its level follows."""
    side = 40
    heights = torch.randperm(side * side).float().view(1, side, side)
    markers = (heights.long() + 1) * (heights % 100 == 0)
    levels, labels = (part.cpu() for part in grid_watershed(heights.to(device), markers.to(device), diagonal=True))
    truth = heights.where(markers > 0, torch.inf)
    for _ in range(side * side):
        lowest, cells = torch.nn.functional.max_pool2d(-truth, 3, stride=1, padding=1, return_indices=True)
        truth, before = heights.maximum(-lowest), truth
        if torch.equal(truth, before):
            break
    return torch.equal(levels, truth) and torch.equal(labels, markers.where(markers > 0, labels.take(cells)))


def check_search(device: torch.device) -> bool:
    """Each move appends a bit, so the cheapest way from 0 to a number takes a move for each of its bits."""

    def expand(n: torch.Tensor, *goals: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return torch.stack([2 * n, 2 * n + 1], 1) % _N_STATES, torch.ones(len(n), 2, device=device)

    starts = torch.zeros(3, dtype=torch.int64, device=device)
    goals = torch.tensor([1, 37, 600], device=device)
    result = best_first_search(starts[0], expand, lambda n: n < 0)
    costs = [each.cost for each in best_first_search_many(starts, expand, torch.eq, context=goals)]
    return (result.status, result.generated) == ("no_path", _N_STATES) and costs == [1, 6, 10]


def check_capture(device: torch.device) -> bool:
    """A captured step pushes to a heap, and passes its smallest entries through a queue. Eager steps come between."""
    heap = BucketHeap(_BATCH, device=device, validate=False, num_keys=_N_KEYS, capturable=True)
    queues = BatchedQueue(1, _BATCH, device=device, validate=False)
    truth = torch.full((_N_KEYS,), torch.inf)
    batch = [part.to(device) for part in _draw_batch(truth)]

    def step() -> torch.Tensor:
        heap.update(*batch)
        keys, priorities, _ = heap.extract_padded(50)
        queues.push(priorities[None], keys[None])
        return queues.pop(50)[1][0]

    verdicts = [torch.equal(step().cpu(), take_smallest(truth, 50))]
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph, stream=torch.cuda.Stream()):
        replayed = step()
    for number in range(20):
        for static, part in zip(batch, _draw_batch(truth), strict=True):
            static.copy_(part)
        is_replay = number % 4 != 3
        if is_replay:
            graph.replay()
        verdicts.append(torch.equal((replayed if is_replay else step()).cpu(), take_smallest(truth, 50)))
    return all(verdicts)


CHECKS = [
    check_kernels,
    check_heap,
    check_capturable_heap,
    check_queues,
    check_bounds,
    check_shortest_paths,
    check_nearest_vertices,
    check_gradients,
    check_grids,
    check_watershed,
    check_search,
]
