"""Interactive segmentation of a generated image from scribbles: by geodesic distance, and by the watershed."""

import argparse

import torch
from matplotlib.figure import Figure

import torchpq

SIDE = 256
SLATE = [0.25, 0.35, 0.45]
AMBER = [0.85, 0.55, 0.2]
GREEN = [0.35, 0.7, 0.4]
COLOURS = torch.tensor([SLATE, AMBER, GREEN, AMBER])  # of the regions: colour alone cannot tell two of them apart
NOISE = 0.08
STEP_COST = 0.001  # so small that going round an edge is cheaper than crossing it


def make_regions() -> torch.Tensor:
    """A background, a ring with a gap, a disc inside it, and a wavy band. They are numbered from 1."""
    y, x = torch.meshgrid(torch.linspace(0, 1, SIDE), torch.linspace(0, 1, SIDE), indexing="ij")
    radius = torch.hypot(y - 0.38, x - 0.5)
    is_gap = (x > 0.5) & ((y - 0.38).abs() < 0.06)
    regions = torch.ones(SIDE, SIDE, dtype=torch.int64)
    regions[(radius > 0.2) & (radius < 0.3) & ~is_gap] = 2
    regions[radius < 0.1] = 3
    regions[y > 0.86 + 0.06 * torch.sin(14 * x)] = 4
    return regions


def make_scribbles() -> torch.Tensor:
    scribbles = torch.zeros(SIDE, SIDE, dtype=torch.int64)
    scribbles[60:140, 240:243] = 1
    scribbles[80:115, 63:66] = 2
    scribbles[96:99, 115:140] = 3
    scribbles[246:249, 90:160] = 4
    return scribbles


def segment(image: torch.Tensor, scribbles: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Noise adds up along a path. So the search sees how much each pixel resembles each scribble, not its colour."""
    smooth = torch.nn.functional.avg_pool2d(image, 3, stride=1, padding=1, count_include_pad=False)
    means = torch.stack([smooth[:, scribbles == label].mean(1) for label in scribbles[scribbles > 0].unique()])
    likeness = (-(smooth - means[:, :, None, None]).square().sum(1) / (2 * NOISE**2)).softmax(0)
    return torchpq.grid_nearest(STEP_COST, scribbles, spacing=1, image=likeness)


def flood(image: torch.Tensor, scribbles: torch.Tensor) -> torch.Tensor:
    """The heights are the strength of the edges. Only a path's highest point counts, so noise does not add up."""
    smooth = torch.nn.functional.avg_pool2d(image, 3, stride=1, padding=1, count_include_pad=False)
    edges = torch.stack(torch.gradient(smooth, dim=(1, 2))).norm(dim=(0, 1))
    return torchpq.grid_watershed(edges, scribbles)[1]


def draw(
    image: torch.Tensor, scribbles: torch.Tensor, field: torch.Tensor, labels: dict[str, torch.Tensor], file: str
) -> None:
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    left, middle, *right = figure.subplots(1, 2 + len(labels), subplot_kw={"xticks": [], "yticks": []})
    left.imshow(image.where(scribbles == 0, 1).movedim(0, 2).clamp(0, 1).numpy())
    left.set_title("image and scribbles")
    middle.imshow(field.numpy(), cmap="magma")
    middle.set_title("geodesic distance")
    for axes, (method, regions) in zip(right, labels.items(), strict=True):
        axes.imshow(regions.numpy(), cmap="Set2", interpolation="nearest")
        axes.set_title(method)
    figure.savefig(file, dpi=70)


def main(argv: list[str] | None = None) -> float:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("-o", "--output", default="segments.png")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    regions = make_regions()
    scribbles = make_scribbles()
    image = COLOURS[regions - 1].movedim(2, 0) + NOISE * torch.randn(3, SIDE, SIDE)
    on_device = image.to(args.device), scribbles.to(args.device)
    field, nearest = (part.cpu() for part in segment(*on_device))
    labels = {"nearest scribble": nearest, "watershed": flood(*on_device).cpu()}
    shares = {method: (found == regions).float().mean().item() for method, found in labels.items()}
    for method, share in shares.items():
        print(f"{method}: {share:.1%} of the pixels went to the scribble of their own region")
    draw(image, scribbles, field, labels, args.output)
    print(f"Saved {args.output}")
    return min(shares.values())


if __name__ == "__main__":
    main()
