"""Shortest paths on graphs and on grids."""

from collections.abc import Callable
from pathlib import Path

import torch

from torchpq import Graph, Paths, grid_distances, par_dijkstra, read_graph, sssp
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


def measure_grids(data: Path | None) -> None:
    for shape in (256, 64, 64), (1, 512, 512):
        costs = 1 + 9 * torch.rand(shape)
        seeds = costs == costs.amin((1, 2), keepdim=True)
        with modelled() as counts:
            field = grid_distances(costs, seeds, backend="triton")
        expected = grid_distances(costs, seeds, backend="cpu")
        report(f"grid_distances, {' x '.join(map(str, shape))}", counts, field, expected)
