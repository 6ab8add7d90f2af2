"""A small network and the heap as one compiled step: Dijkstra's algorithm on a torus whose costs the network predicts.

Only the cells that the search expands are ever shown to the network. On a GPU the step becomes one CUDA graph.
"""

import argparse

import torch

import torchpq

N_FEATURES = 8
MOVES = (0, 1), (1, 0), (0, -1), (-1, 0)
STEPS_A_WAIT = 16  # between two looks at whether the heap is empty


class Planner(torch.nn.Module):
    distances: torch.Tensor
    features: torch.Tensor
    moves: torch.Tensor

    def __init__(self, side: int, batch_size: int) -> None:
        super().__init__()
        nn = torch.nn
        self.side = side
        self.network = nn.Sequential(nn.Linear(N_FEATURES, 16), nn.Tanh(), nn.Linear(16, 1), nn.Softplus())
        self.heap = torchpq.BucketHeap(batch_size, num_keys=side**2, validate=False, capturable=True)
        self.register_buffer("features", 3 * torch.randn(side**2, N_FEATURES))
        self.register_buffer("distances", torch.full((side**2,), torch.inf))
        self.register_buffer("moves", torch.tensor(MOVES))

    def neighbours(self, cells: torch.Tensor) -> torch.Tensor:
        rows = (cells[:, None] // self.side + self.moves[:, 0]) % self.side
        columns = (cells[:, None] + self.moves[:, 1]) % self.side
        return (rows * self.side + columns).flatten()

    def costs(self, cells: torch.Tensor) -> torch.Tensor:
        """Of leaving each cell, once for each move."""
        return self.network(self.features[cells]).expand(-1, len(MOVES))

    def start(self, cell: int) -> None:
        self.distances[cell] = 0
        self.heap.update(cell, 0.0)

    def forward(self) -> None:
        """Every shape is fixed. A padded row has the priority inf, and so improves nothing."""
        cells, distances, _ = self.heap.extract_padded(self.heap.batch_size)
        heads = self.neighbours(cells)
        offers = (distances[:, None] + self.costs(cells)).flatten()
        self.heap.update(heads, offers, offers < self.distances[heads])
        self.distances.scatter_reduce_(0, heads, offers, "amin")


@torch.no_grad()
def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=128)
    parser.add_argument("--compiler", default="inductor", help="a backend of torch.compile")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    planner = Planner(args.side, batch_size=64).to(args.device)
    mode = "reduce-overhead" if args.compiler == "inductor" and planner.distances.is_cuda else None
    step = torch.compile(planner, fullgraph=True, backend=args.compiler, mode=mode)

    planner.start(0)
    n_steps = 0
    while planner.heap:
        for _ in range(STEPS_A_WAIT):
            step()
        n_steps += STEPS_A_WAIT

    cells = torch.arange(args.side**2, device=args.device)
    edges = torch.stack([cells.repeat_interleave(len(MOVES)), planner.neighbours(cells)])
    expected = torchpq.sssp(edges, 0, edge_weight=planner.costs(cells).flatten()).distances
    torch.testing.assert_close(planner.distances, expected)  # a compiled network may round in another way
    print(f"{n_steps} compiled steps found {len(cells):,} distances, equal to those of sssp")


if __name__ == "__main__":
    main()
