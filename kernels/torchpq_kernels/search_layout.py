"""What the search launchers of both backends take. A node is a state of one problem.

An open entry is a node, or in Q* search a node and a move, under its f. Its key is `-(arrival << NODE_BITS | node)`, so
that of equal f the latest leaves first. Arrivals count entries, and the move is the arrival modulo the number of moves.
When a node gets a cheaper route, its old entries stay, and are known as stale by their f.
"""

from typing import NamedTuple

import numpy as np
import torch

NODE_BITS = 30
ACTION_BITS = 32

# The columns of the tally, which has a row for each problem. The counts only ever grow.
N_GENERATED = 0  # the distinct states seen
N_IMPROVED = 1  # the times that a state got a cheaper route
N_EXPANDED = 2
BEST = 3  # the cheapest goal's cost; this and the next two are the bits of a float64
FIRST_F = 4  # the least f of the entries that were last taken
LAST_F = 5  # and the greatest
FAULTS = 6  # in row 0 alone
N_COLUMNS = 7

# The bits of FAULTS.
BAD_COST = 1  # a move's cost was negative or NaN
NAN_ESTIMATE = 2


class Nodes(NamedTuple):
    words: torch.Tensor  # int64 [room, W]: the state's bytes
    problems: torch.Tensor  # int32
    costs: torch.Tensor  # float64: of the cheapest known route
    move_costs: torch.Tensor  # float64: the cost of that route's last move
    links: torch.Tensor  # int64: `parent << ACTION_BITS | action` of that move; negative for a start
    estimates: torch.Tensor  # float64 [room, 1], or [room, A] in Q* search
    goals: torch.Tensor  # bool


class Table(NamedTuple):
    """Finds a state's node. A slot is the top half of the state's hash beside the node's number plus one, or 0."""

    slots: torch.Tensor  # int64
    n_nodes: int
    hash_mask: int  # the bits of the hash that count; fewer make it collide, which only costs time


class Entries(NamedTuple):
    """Open entries, grouped by problem."""

    keys: torch.Tensor  # int64
    f: torch.Tensor  # float64


class Segments(NamedTuple):
    """How the entries of a call are divided among a batch of heaps, such as the open lists of many problems."""

    heaps: np.ndarray  # ascending
    sizes: np.ndarray  # of each of those heaps before the call
    counts: np.ndarray  # the entries that each one gets or gives


class Parents(NamedTuple):
    """The B entries to expand."""

    words: torch.Tensor  # int64 [B, W]
    links: torch.Tensor  # int64: what the child in column 0 gets; later columns add to it
    problems: torch.Tensor  # int32
    costs: torch.Tensor  # float64


class Children(NamedTuple):
    words: torch.Tensor  # int64 [B * A, W]
    move_costs: torch.Tensor  # float64 [B, A]; inf for no move
