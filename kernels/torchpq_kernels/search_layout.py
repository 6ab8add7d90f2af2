"""The data that the best-first search launchers of both backends take. A node is a state of one problem.

An open entry is a node, or in Q* search a node and a move, with its f as the priority. Its key is `-(arrival <<
NODE_BITS | node)`, where `arrival` numbers all entries in the order that they were made. So ties in f leave last-in
first-out, and an entry's move is its arrival modulo the number of moves.

There is no decrease-key. When a node gets a cheaper route, its old entries stay in the open list, and are recognised as
stale because their f no longer matches the node's.
"""

from typing import NamedTuple, Protocol

import numpy as np
import torch

NODE_BITS = 30
ACTION_BITS = 32

# The columns of `counters`, which has a row for each problem. The counts are cumulative.
N_GENERATED = 0  # the distinct states seen
N_IMPROVED = 1  # the times that a state got a cheaper route
N_EXPANDED = 2
BEST = 3  # the cheapest goal's cost; this and the next two are the bits of a float64
FIRST_F = 4  # the lowest f among the entries of the latest extraction
LAST_F = 5  # the highest f among them
FAULTS = 6  # error flags, kept in row 0 for all problems
N_COLUMNS = 7

# The bits of FAULTS.
BAD_COST = 1  # a move's cost was negative or NaN
NAN_ESTIMATE = 2


class Nodes(NamedTuple):
    words: torch.Tensor  # int64 [capacity, W]: the state's bytes
    problems: torch.Tensor  # int32
    costs: torch.Tensor  # float64: of the cheapest known route
    move_costs: torch.Tensor  # float64: the cost of that route's last move
    links: torch.Tensor  # int64: `parent << ACTION_BITS | action` of that move; negative for a start
    estimates: torch.Tensor  # float64 [capacity, 1], or [capacity, A] in Q* search
    goals: torch.Tensor  # bool


class HashTable(NamedTuple):
    """The hash table from state to node. A slot holds the hash's upper 32 bits and `node + 1`, or 0 if it is empty."""

    slots: torch.Tensor  # int64
    n_nodes: int
    hash_mask: int  # the bits of the hash that are used; tests clear some to force collisions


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
    links: torch.Tensor  # int64: the link of the first child; the child in column j gets this plus j
    problems: torch.Tensor  # int32
    costs: torch.Tensor  # float64


class Children(NamedTuple):
    words: torch.Tensor  # int64 [B * A * W]
    move_costs: torch.Tensor  # float32 or float64 [B, A]; inf for no move


class SearchKernels(Protocol):
    """The launchers of one search, which update its counters."""

    def filter_stale(self, nodes: Nodes, taken: Entries, padding_link: int, out: Parents) -> None:
        """Writes to the start of `out` the entries that are not stale, and that may still lead to a cheaper goal.

        Its other rows get the node and the move of `padding_link`.
        """

    def insert_children(self, nodes: Nodes, table: HashTable, parents: Parents, children: Children) -> torch.Tensor:
        """Adds unseen children as nodes, and records cheaper routes.

        New nodes are numbered in order of first appearance, and of equally cheap moves the first wins. Returns a buffer
        that begins with the improved nodes, until the next call.
        """

    def make_entries(self, nodes: Nodes, improved: torch.Tensor, n_improved: int, first_arrival: int) -> Entries:
        """The open entries of the improved nodes. A goal's entries get an f of inf, and its cost updates `BEST`."""
