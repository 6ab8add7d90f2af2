"""Shortest paths on graphs and on grids."""

from collections.abc import Callable
from pathlib import Path

import torch

from torchpq import Graph, Paths, grid_distances, grid_nearest, grid_path, par_dijkstra, read_graph, sssp
from torchpq.generators import dense_dag, grid

from .harness import modelled, report

SMALL_DAG_VERTICES = 600  # each takes a round
RANDOM_VERTICES = 2**18


def one_source(work: str, graph: Graph, method: Callable[..., Paths], n_units: int = 1, **options: int) -> None:
    expected = sssp(graph, 0, backend="cpu").distances
    with modelled() as counts:
        paths = method(graph, 0, backend="triton", **options)
    report(work, counts, paths.distances, expected, n_units)


def measure_graphs(data: Path | None) -> None:
    small = Graph(*dense_dag(SMALL_DAG_VERTICES, 150_000))
    work = "a round of par_dijkstra(batch=1), the paper's DAG, 150K edges"
    one_source(work, small, par_dijkstra, n_units=SMALL_DAG_VERTICES, batch=1)
    one_source("sssp, the paper's DAG, 4M edges", Graph(*dense_dag(3000, 4_000_000)), sssp)

    edges = torch.randint(RANDOM_VERTICES, (2, 8 * RANDOM_VERTICES))
    one_source("sssp, random, 256K vertices and 2M edges", Graph(edges, torch.rand(edges.shape[1])), sssp)

    line = torch.arange(10**6)
    one_source("sssp, a path of 1M", Graph(torch.stack([line, line + 1])), sssp)

    name = "New York" if data else "a grid"
    roads = read_graph(data / "USA-road-d.NY.gr.gz") if data else Graph(*grid(99, 99))
    one_source(f"sssp, {name}", roads, sssp)
    one_source(f"par_dijkstra, {name}", roads, par_dijkstra)


def _field(shape: tuple[int, ...], dims: int) -> None:
    """From a corner, under costs from 1 to 10."""
    costs = 1 + 9 * torch.rand(shape)
    seeds = torch.zeros(shape[-dims:], dtype=torch.bool)
    seeds[(0,) * dims] = True
    with modelled() as counts:
        field = grid_distances(costs, seeds, dims=dims, backend="triton")
    expected = grid_distances(costs, seeds, dims=dims, backend="cpu")
    report(f"grid_distances, {' x '.join(map(str, shape))}", counts, field, expected)


def _segmentation(side: int) -> None:
    costs = 1 + 9 * torch.rand(side, side)
    image = torch.rand(1, side, side)
    markers = torch.zeros(side, side, dtype=torch.int64)
    markers[0, 0] = 1
    with modelled() as counts:
        field = grid_distances(costs, markers > 0, image=image, backend="triton")
    expected = grid_distances(costs, markers > 0, image=image, backend="cpu")
    report(f"grid_distances with an image, {side} x {side}", counts, field, expected)
    with modelled() as counts:
        _, labels = grid_nearest(costs, markers, backend="triton")
    report(f"grid_nearest, {side} x {side}", counts, labels, grid_nearest(costs, markers, backend="cpu")[1])


def _paths(n_maps: int, side: int, smoothing: float | None) -> None:
    costs = (1 + 9 * torch.rand(n_maps, side, side)).requires_grad_()
    pull = torch.ones(n_maps) if smoothing is None else torch.randn(costs.shape)

    def gradient(backend: str) -> torch.Tensor:
        lengths, masks = grid_path(costs, (0, 0), (side - 1, side - 1), smoothing=smoothing, backend=backend)
        return torch.autograd.grad(lengths if smoothing is None else masks, costs, pull)[0]

    with modelled() as counts:
        grad = gradient("triton")
    work = f"grid_path and the backward pass of its {'length' if smoothing is None else 'mask'}"
    report(f"{work}, {n_maps} x {side} x {side}", counts, grad, gradient("cpu"))


def measure_grids(data: Path | None) -> None:
    _field((512, 512), dims=2)
    _field((256, 64, 64), dims=2)
    _field((64, 64, 64), dims=3)
    _paths(n_maps=128, side=32, smoothing=None)
    _paths(n_maps=128, side=32, smoothing=5.0)
    _segmentation(512)
