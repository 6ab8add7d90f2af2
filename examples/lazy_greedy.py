"""Batched lazy greedy (Minoux, 1978) picks a subset of points: by facility location, or as a k-centre coreset.

A point's gain can only fall as others are picked, so a stale gain is an upper bound. A max-heap holds the stale gains,
and only those that could still win are evaluated again, in batches. The picks are exactly those of plain greedy.
"""

import argparse
from typing import Protocol

import torch

import torchpq

ALL = slice(None)


class Objective(Protocol):
    def gains(self, candidates: torch.Tensor | slice) -> torch.Tensor: ...

    def add(self, pick: int) -> None: ...


class FacilityLocation:
    """A point's gain is how much it raises the sum, over all points, of the similarity to the most similar pick."""

    def __init__(self, similarities: torch.Tensor) -> None:
        self._similarities = similarities
        self._covered = torch.zeros_like(similarities[0])

    def gains(self, candidates: torch.Tensor | slice) -> torch.Tensor:
        if isinstance(candidates, slice):
            return torch.cat([self._gains_of(rows.clone()) for rows in self._similarities[candidates].split(64)])
        return self._gains_of(self._similarities.index_select(0, candidates))

    def _gains_of(self, rows: torch.Tensor) -> torch.Tensor:
        return rows.sub_(self._covered).relu_().sum(1)

    def add(self, pick: int) -> None:
        self._covered = self._covered.maximum(self._similarities[pick])


class KCentre:
    """A point's gain is its squared distance to the nearest centre. Point 0 is the first of the centres."""

    def __init__(self, points: torch.Tensor, n_picks: int) -> None:
        self._points = points
        self._norms = points.square().sum(1)
        self._centres = points.new_empty(n_picks + 1, points.shape[1])
        self._centre_norms = points.new_empty(n_picks + 1)
        self._n_centres = 0
        self.add(0)

    def gains(self, candidates: torch.Tensor | slice) -> torch.Tensor:
        n = self._n_centres
        partial = torch.addmm(self._centre_norms[:n], self._points[candidates], self._centres[:n].T, alpha=-2)
        return partial.amin(1) + self._norms[candidates]

    def add(self, pick: int) -> None:
        self._centres[self._n_centres] = self._points[pick]
        self._centre_norms[self._n_centres] = self._norms[pick]
        self._n_centres += 1


def lazy_greedy(objective: Objective, n_picks: int, batch: int) -> list[int]:
    gains = objective.gains(ALL)
    heap = torchpq.BucketHeap(batch, gains.dtype, gains.device, largest=True, num_keys=len(gains))
    heap.update(torch.arange(len(gains), device=gains.device), gains)
    picks = []
    for _ in range(n_picks):
        evaluated = []
        best = -torch.inf
        while len(candidates := heap.extract_max(batch, bound=best)[0]):
            gains = objective.gains(candidates)
            evaluated.append((candidates, gains))
            best = max(best, float(gains.max()))
        heap.update(*map(torch.cat, zip(*evaluated, strict=True)))
        picks.append(int(heap.extract_max()[0]))
        objective.add(picks[-1])
    return picks


def plain_greedy(objective: Objective, n_picks: int) -> list[int]:
    picks = []
    for _ in range(n_picks):
        picks.append(int(objective.gains(ALL).argmax()))
        objective.add(picks[-1])
    return picks


def draw_points(n: int, n_features: int, device: str | torch.device) -> torch.Tensor:
    """Clustered, and quantised to small integers, so that distances are exact whatever the order of their sums."""
    centres = 8 * torch.randn(50, n_features)
    return (centres[torch.randint(len(centres), (n,))] + 6 * torch.randn(n, n_features)).round().to(device)


def list_similarities(points: torch.Tensor) -> torch.Tensor:
    norms = points.square().sum(1)
    distances = torch.addmm(norms, points, points.T, alpha=-2).add_(norms[:, None]).double()
    return distances.max() - distances


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=2000)
    parser.add_argument("--picks", type=int, default=30)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    points = draw_points(args.points, 32, args.device)
    similarities = list_similarities(points)
    objectives: dict[str, tuple[Objective, Objective]] = {
        "Facility location": (FacilityLocation(similarities), FacilityLocation(similarities)),
        "k-centre": (KCentre(points, args.picks), KCentre(points, args.picks)),
    }
    for name, (lazy, plain) in objectives.items():
        picks = lazy_greedy(lazy, args.picks, batch=64)
        if picks != plain_greedy(plain, args.picks):
            raise SystemExit(f"{name}: lazy and plain greedy disagree")
        print(f"{name}: the same {args.picks} picks as plain greedy, beginning with {picks[:5]}")


if __name__ == "__main__":
    main()
