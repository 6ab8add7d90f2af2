"""A small CNN learns what each terrain costs from demonstrated paths alone, through `grid_path(smoothing=...)`."""

import argparse

import torch
from matplotlib.figure import Figure

import torchpq

SIDE = 16
START = 0, 0
GOAL = SIDE - 1, SIDE - 1
# Grass, forest, rock and water. The network sees noisy colours, and never the costs.
COLOURS = torch.tensor([[0.55, 0.8, 0.35], [0.1, 0.45, 0.2], [0.6, 0.55, 0.5], [0.2, 0.4, 0.85]])
COSTS = torch.tensor([1.0, 2.3, 4.1, 9.7])


def make_maps(n: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Images `[n, 3, SIDE, SIDE]` of patchy terrain, and its true costs."""
    patches = torch.nn.functional.interpolate(torch.rand(n, len(COSTS), 7, 7), SIDE, mode="bilinear")
    terrain = patches.argmax(1)
    return COLOURS[terrain].movedim(3, 1) + 0.04 * torch.randn(n, 3, SIDE, SIDE), COSTS[terrain]


class Costs(torch.nn.Module):
    """Positive, and of a fixed mean: paths do not depend on the scale, so training could let it drift to nothing."""

    def forward(self, logits: torch.Tensor) -> torch.Tensor:
        return SIDE**2 * logits.flatten(1).softmax(1).view_as(logits)


def new_network() -> torch.nn.Module:
    nn = torch.nn
    layers = nn.Conv2d(3, 16, 3, padding=1), nn.BatchNorm2d(16), nn.ReLU(), nn.Conv2d(16, 16, 1), nn.ReLU()
    return nn.Sequential(*layers, nn.Conv2d(16, 1, 1), nn.Flatten(1, 2), Costs())


def train(network: torch.nn.Module, n_steps: int, device: str) -> None:
    images, costs = (part.to(device) for part in make_maps(2000))
    _, shown = torchpq.grid_path(costs, START, GOAL)
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, n_steps)
    for rows in torch.randint(len(images), (n_steps, 64)):
        _, mask = torchpq.grid_path(network(images[rows]), START, GOAL, smoothing=0.2)
        optimizer.zero_grad()
        (mask * (1 - 2 * shown[rows])).sum().backward()  # the Hamming distance, less a constant
        optimizer.step()
        schedule.step()


@torch.no_grad()
def accuracy(network: torch.nn.Module, images: torch.Tensor, costs: torch.Tensor) -> float:
    """The share of maps on which the network's path is a cheapest one."""
    (_, ours), (_, best) = (torchpq.grid_path(either, START, GOAL) for either in (network.eval()(images), costs))
    return ((ours * costs).sum((1, 2)) <= (best * costs).sum((1, 2)) + 1e-3).float().mean().item()


@torch.no_grad()
def draw(network: torch.nn.Module, images: torch.Tensor, file: str) -> None:
    learned = network(images)
    _, masks = torchpq.grid_path(learned, START, GOAL)
    figure = Figure(figsize=(2 * len(images), 4.2), layout="constrained")
    top, bottom = figure.subplots(2, len(images), subplot_kw={"xticks": [], "yticks": []})
    for above, below, image, costs, mask in zip(top, bottom, images.cpu(), learned.cpu(), masks.cpu(), strict=True):
        above.imshow(image.movedim(0, 2).clamp(0, 1).numpy())
        above.scatter(*mask.nonzero().flip(1).T.numpy(), color="white", edgecolor="black", s=22)
        below.imshow(costs.numpy(), cmap="magma_r")
    top[0].set_ylabel("unseen map, and path")
    bottom[0].set_ylabel("learned costs")
    figure.savefig(file, dpi=80)


def main(argv: list[str] | None = None) -> float:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("-o", "--output", default="terrain.png")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    network = new_network().to(args.device)
    images, costs = (part.to(args.device) for part in make_maps(500))
    before = accuracy(network, images, costs)
    train(network.train(), args.steps, args.device)
    after = accuracy(network, images, costs)
    print(f"On {len(images)} unseen maps, the path is a cheapest one in {after:.0%}; before training, in {before:.0%}")
    draw(network, images[:4], args.output)
    print(f"Saved {args.output}")
    return after


if __name__ == "__main__":
    main()
