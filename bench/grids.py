"""Grids beside dijkstra3d, pyastar2d, scikit-image, and SciPy where only a list of edges will do. Costs are 1 to 10."""

import functools
import itertools

import dijkstra3d
import numpy as np
import pyastar2d
import torch
from scipy import ndimage
from scipy.sparse import csgraph, csr_array
from skimage.segmentation import watershed

from torchpq import grid_distances, grid_nearest, grid_path, grid_watershed

from .harness import Run, to_numpy


def _field(run: Run, shape: tuple[int, ...]) -> None:
    costs = 1 + 9 * torch.rand(shape)
    centre = tuple(n // 2 for n in shape)
    ours = costs.to(run.device)
    seeds = torch.zeros(shape, dtype=torch.bool, device=run.device)
    seeds[centre] = True
    theirs = np.asfortranarray(costs.numpy())  # its own layout
    peers = {"dijkstra3d": lambda: dijkstra3d.distance_field(theirs, centre, connectivity=3 ** len(shape) - 1)}
    work = f"distance field, {' x '.join(map(str, shape))}"
    run.compare(work, lambda: grid_distances(ours, seeds, dims=len(shape)), peers)


def _time_volume(run: Run, side: int, n_fields: int) -> float:
    """The mean milliseconds of so many fields in a row. A short run alone could slip between a machine's busy spells.

    A field is right if each cell but the seed costs its nearest neighbour's distance and its own.
    """
    costs = 1 + 9 * torch.rand(side, side, side, device=run.device)
    seeds = torch.zeros_like(costs, dtype=torch.bool)
    seeds[(side // 2,) * 3] = True
    seconds, (field, *_) = run.time(lambda: [grid_distances(costs, seeds, dims=3) for _ in range(n_fields)])
    nearest = -torch.nn.functional.max_pool3d(-field[None], 3, stride=1, padding=1)[0]
    if not torch.equal((nearest + costs).masked_fill_(seeds, 0), field):
        raise SystemExit("a large volume: wrong answer")
    return 1e3 * seconds / n_fields


def _one_path(run: Run, work: str, costs: torch.Tensor, start: tuple[int, int], goal: tuple[int, int]) -> None:
    ours = costs.to(run.device)
    theirs = costs.numpy()

    def with_astar() -> float:
        path = pyastar2d.astar_path(theirs, start, goal, allow_diagonal=True)
        return theirs[path[1:, 0], path[1:, 1]].sum()

    run.compare(work, lambda: grid_path(ours, start, goal)[0], {"pyastar2d": with_astar})


def _single_paths(run: Run, side: int) -> None:
    """The costs are multiples of 2 ** -10, so sums are exact."""
    centre = side // 2
    costs = torch.randint(1024, 10_240, (side, side)) / 1024
    _one_path(run, f"a path 30 cells long, {side} x {side}", costs, (centre, centre), (centre + 20, centre + 30))
    _one_path(run, f"a path across an open map, {side} x {side}", torch.ones(side, side), (0, 0), (side - 1, side - 1))


def _goal_mask(run: Run, side: int, offset: int) -> None:
    costs = (1 + 9 * torch.rand(side, side)).to(run.device)
    start = side // 2, side // 2
    goal = start[0], start[1] + offset
    goals = torch.zeros_like(costs, dtype=torch.bool)
    goals[goal] = goals[0] = True
    peers = {"the same, to a point": lambda: grid_path(costs, start, goal)}
    run.compare(f"a path of {offset} cells to a mask, {side} x {side}", lambda: grid_path(costs, start, goals), peers)


def _watershed(run: Run, shape: tuple[int, ...], smoothing: float) -> None:
    """The heights are noise, blurred over so many cells. They are distinct, so the labels must be equal."""
    heights = ndimage.gaussian_filter(np.random.default_rng(0).random(shape), smoothing)
    n_markers = run.size(1000, 5)
    markers = np.zeros(shape, np.int32)
    markers.flat[torch.randperm(markers.size)[:n_markers].numpy()] = np.arange(1, n_markers + 1)
    ours = [torch.from_numpy(array).to(run.device) for array in (heights, markers)]
    work = f"watershed, {' x '.join(map(str, shape))}, {'blurred' if smoothing else 'white'} noise"
    peers = {"scikit-image": lambda: watershed(heights, markers)}
    run.compare(work, lambda: grid_watershed(*ours, dims=len(shape))[1], peers)


def _winding_channel(run: Run, side: int) -> None:
    """The floor rises along one channel, so each of its cells comes before all the banks that wait in the heap."""
    heights = 2 + np.random.default_rng(0).random((side, side))
    rising = np.linspace(0, 1, side * side).reshape(side, side)
    heights[0::4] = rising[0::4]
    heights[2::4] = rising[2::4, ::-1]
    heights[1::4, -1] = rising[1::4, 0]
    heights[3::4, 0] = rising[3::4, 0]
    markers = np.zeros((side, side), np.int32)
    markers[0, 0] = 1
    markers[-1, -1] = 2
    ours = [torch.from_numpy(array).to(run.device) for array in (heights, markers)]
    peers = {"scikit-image": lambda: watershed(heights, markers)}
    run.compare(f"watershed, {side} x {side}, a winding channel", lambda: grid_watershed(*ours)[1], peers)


def _list_steps(costs: np.ndarray, pixels: np.ndarray) -> csr_array:
    """A square image of one channel as a graph."""
    side = len(costs)
    numbers = np.arange(side * side, dtype=np.int32).reshape(side, side)
    spans = {-1: slice(side - 1), 0: slice(side), 1: slice(1, side)}
    moves = [move for move in itertools.product(spans, repeat=2) if any(move)]
    tails = np.concatenate([numbers[spans[-dy], spans[-dx]].ravel() for dy, dx in moves])
    heads = np.concatenate([numbers[spans[dy], spans[dx]].ravel() for dy, dx in moves])
    weights = costs.ravel()[heads] + np.abs(pixels.ravel()[heads] - pixels.ravel()[tails])
    return csr_array((weights.astype(np.float64), (tails, heads)), shape=(side * side,) * 2)


def _segmentation(run: Run, side: int, n_labels: int) -> None:
    """Values are multiples of 2 ** -8, so sums are exact. Labels may tie, so one is checked against its own field."""
    costs = torch.randint(256, 2560, (side, side)) / 256
    image = torch.randint(2560, (1, side, side)) / 256
    sources = torch.randperm(side * side)[:n_labels]
    markers = torch.zeros(side * side, dtype=torch.int32).index_put((sources,), 1 + torch.arange(n_labels).int())
    graphs = [_list_steps(costs.numpy(), pixels) for pixels in (image.numpy(), np.zeros((side, side)))]
    costs, image, markers = (tensor.to(run.device) for tensor in (costs, image, markers.view(side, side)))
    seeds = markers > 0

    def with_image() -> torch.Tensor:
        return grid_distances(costs, seeds, image=image).flatten()

    def nearest() -> torch.Tensor:
        return grid_nearest(costs, markers)[0].flatten()

    field, labels = grid_nearest(costs, markers)
    if not torch.equal(grid_distances(costs, markers == 1)[labels == 1], field[labels == 1]):
        raise SystemExit("grid_nearest: a cell has the label of a marker that is not its nearest")
    plain_seconds, _ = run.time(lambda: grid_distances(costs, seeds))
    search = functools.partial(csgraph.dijkstra, indices=sources.numpy(), min_only=True)
    for work, ours, peer in (
        ("field with an image", with_image, lambda: search(graphs[0])),
        ("nearest marker", nearest, lambda: search(graphs[1], return_predecessors=True)[0]),
    ):
        run.compare(f"{work}, {n_labels} seeds, {side} x {side}", ours, {"SciPy": peer})
        row = run.rows[-1]
        run.record(row.work, "a plain field", row.unit, row.ours, 1e3 * plain_seconds)


def _paths(run: Run, side: int) -> None:
    """The answer is each path's cost, from the gradient. The costs are multiples of 2 ** -10, so sums are exact."""
    costs = torch.randint(1024, 10_240, (run.size(256, 3), side, side)) / 1024
    goal = side - 1, side - 1
    ours = costs.to(run.device, copy=True).requires_grad_()
    maps = costs.numpy()

    def with_gradient() -> torch.Tensor:
        lengths, _ = grid_path(ours, (0, 0), goal)
        return torch.autograd.grad(lengths.sum(), ours)[0]

    def loop() -> np.ndarray:
        grad = np.zeros_like(maps)
        for its_costs, its_grad in zip(maps, grad, strict=True):
            path = pyastar2d.astar_path(its_costs, (0, 0), goal, allow_diagonal=True)
            its_grad[path[1:, 0], path[1:, 1]] = 1
        return grad

    work = f"{len(maps)} paths with gradients, {side} x {side}"
    run.compare(work, with_gradient, {"pyastar2d loop": loop}, read=lambda grad: (to_numpy(grad) * maps).sum((1, 2)))


def measure(run: Run) -> None:
    _field(run, (run.size(2048, 20),) * 2)
    _field(run, (run.size(160, 7),) * 3)
    times = _time_volume(run, run.size(345, 9), n_fields=1), _time_volume(run, run.size(160, 4), n_fields=10)
    run.record("distance field, 345 x 345 x 345", "the same, 160 cubed", "ms", *times)
    _single_paths(run, run.size(2048, 64))
    for offset in run.size(30, 3), run.size(400, 9):
        _goal_mask(run, run.size(2048, 64), offset)
    for smoothing in 0, 4:
        _watershed(run, (run.size(2048, 20),) * 2, smoothing)
        _watershed(run, (run.size(128, 4), run.size(256, 8), run.size(256, 8)), smoothing)
    _winding_channel(run, run.size(2048, 20))
    _segmentation(run, run.size(2048, 20), n_labels=100)
    _paths(run, run.size(64, 16))
    _paths(run, 12)
