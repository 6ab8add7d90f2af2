"""Seeded graphs for examples, tests and benchmarks.

Each returns `edge_index` and `edge_weight` on the default device, with the same values on any.
"""

import numpy as np
import torch

from ._core.inputs import as_count


def _on_default_device(edges: torch.Tensor, weights: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    return edges.to(torch.get_default_device()), weights.to(torch.get_default_device())


def dense_dag(num_nodes: int, num_edges: int, seed: int = 0) -> tuple[torch.Tensor, torch.Tensor]:
    """Makes the paper's test graph: a path of unit edges, and random forward edges u -> v of weight 2(v - u).

    Edges are spread over the vertices as evenly as possible. The distance from 0 to v is v.

    Args:
        num_nodes: the number of vertices, N.
        num_edges: from N - 1 to N(N - 1) / 2.
        seed: of the random edges.

    Returns:
        The `[2, E]` edges and their `[E]` weights, both int32.

    Raises:
        ValueError: for a number of edges that is out of range.

    Example:
        >>> dense_dag(3, 3)[1]
        tensor([1, 4, 1], dtype=torch.int32)
    """
    n = as_count(num_nodes, "num_nodes", 1)
    if not n - 1 <= num_edges <= n * (n - 1) // 2:
        raise ValueError(f"num_edges must be from {n - 1} to {n * (n - 1) // 2} for {n} vertices, not {num_edges}")
    max_degrees = np.arange(n - 1, 0, -1)
    degrees = np.minimum(max_degrees, np.searchsorted(np.cumsum(max_degrees), num_edges) + 1)
    degrees[: degrees.sum() - num_edges] -= 1
    edges = np.empty((2, num_edges), np.int32)
    random = np.random.default_rng(seed)
    end = 0
    for u, degree in enumerate(degrees):
        start, end = end, end + degree
        edges[0, start:end] = u
        edges[1, start] = u + 1
        edges[1, start + 1 : end] = u + 2 + np.sort(random.choice(n - u - 2, degree - 1, replace=False, shuffle=False))
    weights = torch.from_numpy(edges[1] - edges[0]).mul_(2)
    return _on_default_device(torch.from_numpy(edges), weights.masked_fill_(weights == 2, 1))


def grid(height: int, width: int, seed: int = 0) -> tuple[torch.Tensor, torch.Tensor]:
    """Makes a map of streets that run both ways, with random lengths from 1 to 100.

    Args:
        height: the number of rows of vertices.
        width: the number of columns. Vertex `y * width + x` lies at (x, y).
        seed: of the lengths.

    Returns:
        The `[2, E]` edges and their `[E]` weights, both int64.

    Example:
        >>> grid(1, 3)[0].tolist()
        [[0, 1, 1, 2], [1, 2, 0, 1]]
    """
    at = torch.arange(height * width, device="cpu").view(height, width)
    edges = torch.cat([torch.stack([at[:, :-1], at[:, 1:]]).flatten(1), torch.stack([at[:-1], at[1:]]).flatten(1)], 1)
    weights = torch.randint(1, 101, (edges.shape[1],), generator=torch.Generator().manual_seed(seed), device="cpu")
    return _on_default_device(torch.cat([edges, edges.flip(0)], 1), weights.repeat(2))
