"""What the launchers of both backends' tables of seen states take. A node is a state of one problem."""

from typing import NamedTuple

import torch

# The columns of the tally, which has a row for each problem.
N_NEW, N_IMPROVED, N_BAD_COSTS = range(3)


class Nodes(NamedTuple):
    words: torch.Tensor  # int64 [room, W]: the state's bytes
    problems: torch.Tensor  # int32
    costs: torch.Tensor  # float64: of the cheapest known route
    steps: torch.Tensor  # float64: the cost of that route's last move
    links: torch.Tensor  # int64: `parent * n_actions + action` of that move


class Moves(NamedTuple):
    """The children of B parents under A actions."""

    words: torch.Tensor  # int64 [B * A, W]
    steps: torch.Tensor  # float64 [B, A]; inf for no move
    parents: torch.Tensor  # int64 [B]
    problems: torch.Tensor  # int32 [B]
    costs: torch.Tensor  # float64 [B]
