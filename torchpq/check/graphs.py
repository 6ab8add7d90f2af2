"""Checks of the shortest paths on graphs: beside the cpu backend, and by conditions that only right answers meet."""

import functools
import math
from collections.abc import Callable

import torch

from ..generators import dense_dag, grid
from ..shortest_paths import all_pairs, all_pairs_paths, nearest_vertices, par_dijkstra, sssp
from ..shortest_paths.result import Paths
from .compare import Check, expect, on_both

_DEGREE = 8
_MAX_WEIGHT = 100
_SMALL_GRAPH = 16  # vertices
_N_NEAREST = 20


def _draw_graph(n_nodes: int) -> tuple[torch.Tensor, torch.Tensor]:
    n_edges = _DEGREE * n_nodes
    return torch.randint(n_nodes, (2, n_edges)), torch.randint(1, _MAX_WEIGHT, (n_edges,)).float()


def _expect_shortest(distances: torch.Tensor, edges: torch.Tensor, weights: torch.Tensor) -> None:
    """Checks Bellman's equations, which have one solution if all weights are positive. The source is vertex 0."""
    tails, heads = edges.long()
    offers = torch.full_like(distances, torch.inf).scatter_reduce(0, heads, distances[tails] + weights, "amin")
    offers[0] = 0
    expect(distances, offers, "the distances do not meet Bellman's equations")


def _check_single_source(method: Callable[..., Paths], device: torch.device, n: int) -> None:
    """Checks a sparse graph, one with large frontiers, and a dense one, because each has its own kernel."""

    def solve(edges: torch.Tensor, weights: torch.Tensor, backend: str | None = None) -> object:
        paths = method(edges, 0, edge_weight=weights, predecessors=True, backend=backend)
        return paths.distances, paths.predecessors, paths.edges(len(paths.distances) - 1)

    side = math.isqrt(n // _DEGREE)
    n_dense = math.isqrt(2 * n)
    for edges, weights in grid(side, side), _draw_graph(n // 4), dense_dag(n_dense, math.comb(n_dense, 2)):
        distances, _, path = on_both(solve, device, edges, weights.float())
        _expect_shortest(distances, edges, weights)
        expect(weights[path].sum().float(), distances[-1].nan_to_num(posinf=0), "a path has another length")


def _check_gradient(device: torch.device, n: int) -> None:
    """Checks the gradient of the distances.

    The gradient counts the paths along each edge, so one more of them enters each vertex than leaves it.
    """

    def count_paths(edges: torch.Tensor, lengths: torch.Tensor, backend: str | None = None) -> torch.Tensor | None:
        weights = lengths.float().requires_grad_()
        sssp(edges, 0, edge_weight=weights, backend=backend).distances.sum().backward()
        return weights.grad

    side = math.isqrt(n // _DEGREE)
    edges, lengths = grid(side, side)
    n_paths = on_both(count_paths, device, edges, lengths)
    n_ending = torch.zeros(side**2).index_add(0, edges[1], n_paths).index_add(0, edges[0], -n_paths)
    expect(n_ending[1:], torch.ones(side**2 - 1), "the gradient is not that of a tree of paths")


def _check_nearest_vertices(device: torch.device, n: int) -> None:
    edges, weights = _draw_graph(_N_NEAREST + n // (_DEGREE * _N_NEAREST))
    vertices, distances = on_both(nearest_vertices, device, edges, _N_NEAREST, edge_weight=weights)
    ranked = sssp(edges, 0, edge_weight=weights, backend="cpu").distances.sort(stable=True)
    expected = ranked.indices.where(ranked.values.isfinite(), -1)[:_N_NEAREST], ranked.values[:_N_NEAREST]
    expect((vertices[0], distances[0]), expected, "it differs from the sorted distances")


def _draw_batch(n: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor, torch.Tensor]:
    """Draws small complete graphs.

    Returns their edges, each vertex's graph, the weights, and the distances by Floyd-Warshall.
    """
    n_graphs = max(n // (_DEGREE * _SMALL_GRAPH**2), 2)
    weights = torch.randint(1, _MAX_WEIGHT, (n_graphs, _SMALL_GRAPH, _SMALL_GRAPH)).float()
    graphs, tails, heads = weights.nonzero().T
    distances = weights * (1 - torch.eye(_SMALL_GRAPH))
    for via in range(_SMALL_GRAPH):
        distances = distances.minimum(distances[:, :, via, None] + distances[:, None, via])
    batch = torch.arange(n_graphs).repeat_interleave(_SMALL_GRAPH)
    return torch.stack([tails, heads]) + graphs * _SMALL_GRAPH, batch, weights.flatten(), distances


def _check_all_pairs(device: torch.device, n: int) -> None:
    edges, batch, weights, distances = _draw_batch(n)
    expect(on_both(all_pairs, device, edges, batch, edge_weight=weights), distances, "it differs from Floyd-Warshall")


def _check_all_pairs_paths(device: torch.device, n: int) -> None:
    edges, batch, weights, distances = _draw_batch(n)
    _, paths = on_both(all_pairs_paths, device, edges, batch, edge_weight=weights, max_edges=_SMALL_GRAPH)
    expect(weights[paths].where(paths >= 0, 0).sum(-1), distances, "a path is not a shortest one")


CHECKS: dict[str, Check] = {
    "sssp": functools.partial(_check_single_source, sssp),
    "sssp, its gradient": _check_gradient,
    "par_dijkstra": functools.partial(_check_single_source, par_dijkstra),
    "nearest_vertices": _check_nearest_vertices,
    "all_pairs": _check_all_pairs,
    "all_pairs_paths": _check_all_pairs_paths,
}
