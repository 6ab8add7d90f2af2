"""Shortest paths on graphs and on grids."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import _disable_current_modes

from torchpq import (
    Graph,
    Paths,
    grid_distances,
    grid_nearest,
    grid_path,
    grid_watershed,
    par_dijkstra,
    read_graph,
    sssp,
)
from torchpq.generators import dense_dag, grid
from torchpq.heap.triton_levels import Levels
from torchpq.shortest_paths import triton_dijkstra
from torchpq_kernels import gpu_policy
from torchpq_kernels.gpu.shortest_paths.par_dijkstra import Rounds

from .harness import modelled, report

PAPER_VERTICES = 30_000
N_ROUNDS = 128  # that are simulated; each extracts one vertex
RANDOM_VERTICES = 2**18


def one_source(work: str, graph: Graph, method: Callable[..., Paths]) -> None:
    expected = sssp(graph, 0, backend="cpu").distances
    with modelled() as counts:
        paths = method(graph, 0, backend="triton")
    report(work, counts, paths.distances, expected)


@contextlib.contextmanager
def _printing_depth(work: str) -> Iterator[None]:
    """Prints the deepest level that `par_dijkstra` fills. The sizes are read unseen by the model."""
    launch = triton_dijkstra._launch
    depths = [0]

    def launch_and_look(levels: Levels, *args: Any) -> None:
        launch(levels, *args)
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            depths.extend(i for i, level in enumerate(levels.levels) if level.size)

    with mock.patch.object(triton_dijkstra, "_launch", launch_and_look):
        yield
    print(f"{work}: the deepest level with a signal is level {max(depths)}")


def _dijkstra(name: str, graph: Graph) -> None:
    with _printing_depth(work := f"par_dijkstra, {name}"):
        one_source(work, graph, par_dijkstra)


def _first_rows_of_dag(degree: int) -> Graph:
    """The paper's DAG, without the edges of those vertices that no simulated round reaches."""
    tails = torch.arange(2 * N_ROUNDS)
    gaps = [torch.randperm(PAPER_VERTICES - tail - 2)[: degree - 1].sort().values + 2 for tail in tails.tolist()]
    lengths = torch.nn.functional.pad(torch.stack(gaps), (1, 0), value=1)
    edges = torch.stack([tails.repeat_interleave(degree), (tails[:, None] + lengths).flatten()])
    return Graph(edges, (2 * lengths).masked_fill(lengths == 1, 1).int().flatten(), num_nodes=PAPER_VERTICES)


def paper_rounds(degree: int) -> None:
    """The host takes over after `N_ROUNDS` or a few more, and its time is left out."""
    graph = _first_rows_of_dag(degree)
    run_rounds = triton_dijkstra._run_rounds
    watched = []

    def run_watched(*args: Any) -> bool:
        with modelled() as counts:
            watched.append(counts)
            return run_rounds(*args)

    work = f"a round of par_dijkstra(batch=1), {degree:,} edges on each of {PAPER_VERTICES:,}"
    with (
        _printing_depth(work),
        mock.patch.multiple(
            triton_dijkstra,
            _run_rounds=run_watched,
            rounds_worth_running=lambda _: N_ROUNDS,
        ),
        mock.patch.object(gpu_policy, "ROUNDS_PER_LAUNCH", N_ROUNDS),
        mock.patch.object(Rounds, "status", autospec=True, side_effect=Rounds.status) as status,
    ):
        paths = par_dijkstra(graph, 0, batch=1, backend="triton")
    n_rounds, _ = Rounds.status(*status.call_args.args)
    report(work, watched[0], paths.distances, sssp(graph, 0, backend="cpu").distances, n_rounds)


def measure_rounds(data: Path | None) -> None:
    paper_rounds(degree=2000)
    paper_rounds(degree=10_000)


def measure_graphs(data: Path | None) -> None:
    one_source("sssp, the paper's DAG, 4M edges", Graph(*dense_dag(3000, 4_000_000)), sssp)

    edges = torch.randint(RANDOM_VERTICES, (2, 8 * RANDOM_VERTICES))
    random = Graph(edges, torch.rand(edges.shape[1]))
    one_source("sssp, random, 256K vertices and 2M edges", random, sssp)
    _dijkstra("random, 256K vertices and 2M edges", random)

    line = torch.arange(10**6)
    one_source("sssp, a path of 1M", Graph(torch.stack([line, line + 1])), sssp)

    name = "New York" if data else "a grid"
    roads = read_graph(data / "USA-road-d.NY.gr.gz") if data else Graph(*grid(99, 99))
    one_source(f"sssp, {name}", roads, sssp)
    _dijkstra(name, roads)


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


def _watershed(side: int, n_markers: int) -> None:
    """The costs of `grid_nearest` serve as the heights. Each function has its own default for `diagonal`."""
    costs = 1 + 9 * torch.rand(side, side)
    markers = torch.zeros(side, side, dtype=torch.int64)
    markers.view(-1)[torch.randperm(side**2)[:n_markers]] = torch.arange(1, n_markers + 1)
    for method in grid_nearest, grid_watershed:
        with modelled() as counts:
            _, labels = method(costs, markers, backend="triton")
        work = f"{method.__name__}, {side} x {side}, {n_markers:,} markers"
        report(work, counts, labels, method(costs, markers, backend="cpu")[1])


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
    for n_markers in 10, 1000:
        _watershed(512, n_markers)
